"""An exemplar's variables: their codes, names and units, and their channels in [−1, 1].

Two facies share one channel. More have one channel each, so that none lies between two others.
A continuous variable has one channel, its score: the mean of its rank and its scaled value.
The rank spreads out a skewed variable, and the value keeps the tails apart.

Synthesis works on logits, one for each channel.
"""

import dataclasses
import functools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from geomm.arrays import AnyArray, interpolate
from geomm.errors import GeommError
from geomm.grid import Grid
from geomm.io.units import split_unit

KINDS = ("auto", "categorical", "continuous")
MAX_FACIES = 64
LEVELS = 1025
_OPEN_END = 1e-6
_PLATEAU = 3e-6
Channels = Float[AnyArray, "*cells channels"]


@dataclasses.dataclass(frozen=True)
class Variable:
    """Facies `codes`, `proportions` and any `labels`, or else its `quantiles` and `scores`."""

    name: str
    codes: tuple[float, ...] = ()
    proportions: tuple[float, ...] = ()
    quantiles: tuple[float, ...] = ()
    scores: tuple[float, ...] = ()
    labels: tuple[str, ...] = ()

    @property
    def titles(self) -> list[str]:
        """Each facies' code, with its name if it has one."""
        labels = self.labels or [""] * len(self.codes)
        pairs = zip(self.codes, labels, strict=True)
        return [f"{code:.12g} {name}".strip() for code, name in pairs]

    @property
    def width(self) -> int:
        """The number of channels."""
        return len(self.codes) if len(self.codes) > 2 else 1

    def describe(self) -> str:
        """One line for the user."""
        if not self.codes:
            return f"{self.name}: continuous, from {self.quantiles[0]:g} to {self.quantiles[-1]:g}"
        listed = (f"{t} ({s:.1%})" for t, s in zip(self.titles, self.proportions, strict=True))
        return f"{self.name}: categorical, facies {', '.join(listed)}"


Variables = tuple[Variable, ...]


def _looks_categorical(
    values: np.ndarray, levels: np.ndarray, whole_levels: int = 16, any_levels: int = 8
) -> bool:
    if (levels % 1).any():
        return len(levels) <= any_levels
    if len(levels) <= whole_levels or len(levels) > MAX_FACIES:
        return len(levels) <= whole_levels
    # Many facies form bodies with contacts of all sorts; a rounded field moves level by level.
    jumps = np.abs(np.diff(np.searchsorted(levels, values), axis=-1))
    return bool((jumps == 0).mean() > 0.5 and (jumps > 1).sum() > (jumps == 1).sum())


def infer_variable(name: str, values: np.ndarray, kind: str) -> Variable:
    """Describe a grid of values, in which NaN is no data."""
    known = values[~np.isnan(values)]
    levels, counts = np.unique(known, return_counts=True)
    if len(levels) < 2:
        held = f"only the value {levels[0]:g}" if len(levels) else "no data"
        raise GeommError(
            f"The exemplar's variable {name!r} holds {held}; it needs two values or more."
        )
    if kind == "categorical" and len(levels) > MAX_FACIES:
        raise GeommError(
            f"The variable {name!r} has {len(levels):,} levels; the limit is {MAX_FACIES} facies. "
            "Use the kind 'continuous', or save the picture with flat colours (JPEG blurs them)."
        )
    if kind == "categorical" or (kind == "auto" and _looks_categorical(values, levels)):
        return Variable(name, tuple(map(float, levels)), tuple((counts / counts.sum()).tolist()))
    quantiles = np.quantile(known, np.linspace(0, 1, LEVELS), method="nearest").astype(float)
    below = np.searchsorted(quantiles, quantiles)
    ranks = (below + np.searchsorted(quantiles, quantiles, "right")) / 2
    scores = sum((a - a[0]) / (a[-1] - a[0]) for a in (ranks, quantiles)) - np.ones(LEVELS)
    return Variable(name, quantiles=tuple(quantiles.tolist()), scores=tuple(scores.tolist()))


def spans(variables: Variables) -> Iterator[tuple[Variable, slice]]:
    """Each variable with its slice of the channels."""
    start = 0
    for variable in variables:
        yield variable, slice(start, start + variable.width)
        start += variable.width


def channel_owners(variables: Variables) -> list[Variable]:
    """The variable that each channel belongs to."""
    return [variable for variable in variables for _ in range(variable.width)]


def channel_count(variables: Variables) -> int:
    """The channels of all variables together."""
    return sum(variable.width for variable in variables)


def to_channels(variables: Variables, values: np.ndarray) -> np.ndarray:
    """(..., variables) values -> (..., channels). No data gives NaN."""
    channels = np.empty((*values.shape[:-1], channel_count(variables)), np.float32)
    for index, (variable, span) in enumerate(spans(variables)):
        column = values[..., index, None]
        if variable.codes:
            is_facies = column == variable.codes[-variable.width :]
            part = np.where(is_facies, np.float32(1), np.float32(-1))
        else:
            part = np.interp(column, variable.quantiles, variable.scores)
        channels[..., span] = np.where(np.isnan(column), np.nan, part)
    return channels


def _softmax(logits: Channels) -> Float[Array, "*cells channels"]:
    """Column by column, because a CPU is several times slower at reducing a short last axis."""
    top = functools.reduce(jnp.maximum, jnp.unstack(jax.lax.stop_gradient(logits), axis=-1))
    odds = [jnp.exp(column - top) for column in jnp.unstack(logits, axis=-1)]
    scale = 1 / functools.reduce(jnp.add, odds)
    return jnp.stack([column * scale for column in odds], axis=-1)


def activate(variables: Variables, logits: Channels) -> Float[Array, "*cells channels"]:
    """Logits -> channels, smoothly: tanh, or its counterpart for several facies."""
    parts = [logits[..., span] for _, span in spans(variables)]
    parts = [2 * _softmax(2 * part) - 1 if part.shape[-1] > 1 else jnp.tanh(part) for part in parts]
    return jnp.concatenate(parts, axis=-1)


def facies_scores(part: Channels) -> Float[Array, "*cells facies"]:
    """One variable's logits or channels, with one column for each facies."""
    return jnp.asarray(part) if part.shape[-1] > 1 else jnp.concatenate([-part, part], axis=-1)


def nearest_facies(part: Channels) -> Int[Array, "*cells"]:
    """The index of the facies that one variable's logits or channels are nearest to."""
    best, *rivals = jnp.unstack(facies_scores(part), axis=-1)
    index = jnp.zeros(best.shape, jnp.int8)
    for facies, rival in enumerate(rivals, 1):
        index = jnp.where(rival > best, facies, index)
        best = jnp.maximum(rival, best)
    return index


def discretize(variables: Variables, channels: Channels) -> Float[Array, "*cells channels"]:
    """Channels moved to their nearest facies. Continuous ones stay as they are."""
    parts = []
    for variable, span in spans(variables):
        part = channels[..., span]
        if variable.codes:
            chosen = jax.nn.one_hot(nearest_facies(part), len(variable.codes))
            part = 2 * chosen[..., -variable.width :] - 1
        parts.append(part)
    return jnp.concatenate(parts, axis=-1)


def score_logits(scores: Sequence[float] | np.ndarray) -> np.ndarray:
    """The logits of a continuous variable's scores."""
    return np.arctanh(np.clip(scores, -1 + _OPEN_END, 1 - _OPEN_END))


def to_units(variable: Variable, part: Float[AnyArray, "*cells 1"]) -> Float[Array, "*cells"]:
    """A continuous variable's channel in the exemplar's units.

    Each level has a short plateau, so that a value which many cells share survives rounding.
    """
    scores, first = np.unique(variable.scores, return_index=True)
    edges = (scores[:, None] + np.array([-_PLATEAU, _PLATEAU])).ravel()
    return interpolate(part[..., 0], edges, np.array(variable.quantiles)[first].repeat(2))


def to_columns(variables: Variables, channels: Channels) -> list[Array]:
    """For each variable, the index of the nearest facies, or the value in its units."""
    parts = ((variable, channels[..., span]) for variable, span in spans(variables))
    return [nearest_facies(part) if v.codes else to_units(v, part) for v, part in parts]


def output_dtype(variables: Variables, *, gaps: bool = False) -> np.dtype:
    """The smallest signed integer that holds the codes, or a float for units and NaN `gaps`."""
    codes = np.array([code for variable in variables for code in variable.codes])
    integers = [np.int8, np.int16, np.int32, np.int64]
    choices: list[Any] = integers if all(v.codes for v in variables) and not gaps else []
    with np.errstate(invalid="ignore"):
        exact = (t for t in [*choices, np.float32] if (codes.astype(t) == codes).all())
        return np.dtype(next(exact, np.float64))


def to_values(variables: Variables, columns: list[Array] | list[np.ndarray]) -> np.ndarray:
    """The result of `to_columns` in the exemplar's own codes, variables last if several."""
    dtype = output_dtype(variables)
    values = [
        np.array(v.codes, dtype)[np.asarray(column)] if v.codes else np.asarray(column, dtype)
        for v, column in zip(variables, columns, strict=True)
    ]
    return values[0] if len(values) == 1 else np.stack(values, axis=-1)


_STOCK_WORDS = re.compile(
    r"(?<![a-z])(p|f|v|prob(ability)?|prop(ortion)?|frac(tion)?|share|pct|facies|code|class|of"
    r"|cat(egory)?|value|var(iable)?|band|col(umn)?|soft|real)(?![a-z])"
)
_TIGHT = re.compile(
    r"(?i).*(shale|clay|mud|silt|background|flood|overbank|offshore|plug|coal|cement|calcite"
    r"|non.?net).*"
)


def _key(name: str) -> str:
    """Nothing for a name that only repeats a code."""
    key = re.sub(r"[\W_]", "", name.lower())
    return "" if re.fullmatch(r"(code|facies)?\d*", key) else key


def labelled(variable: Variable, legend: Mapping[float, str]) -> Variable:
    """With the names of its codes, if it has any."""
    labels = tuple(legend[code] if _key(legend.get(code, "")) else "" for code in variable.codes)
    return dataclasses.replace(variable, labels=labels if any(labels) else ())


def code_of(word: Any, variable: Variable) -> float | None:
    """The code of the facies that has this name or this code."""
    labels = list(zip(variable.labels, variable.codes, strict=False))
    names = {_key(part): code for label, code in labels for part in label.split("/")}
    names |= {_key(label): code for label, code in labels}
    codes = {f"{code:.12g}": code for code in variable.codes}
    text = f"{word:.12g}" if isinstance(word, float) else str(word).strip()
    return codes.get(text, names.get(_key(text)) if _key(text) else None)


def with_names(variable: Variable, legend: Mapping[str, float]) -> Variable:
    """With the names that a user gives its codes. Several for one code have slashes between."""
    labels = []
    for code, label in zip(
        variable.codes, variable.labels or [""] * len(variable.codes), strict=True
    ):
        new = [
            name for name, its in legend.items() if its == code and code_of(name, variable) is None
        ]
        labels.append("/".join(filter(_key, [label, *new])))
    return dataclasses.replace(variable, labels=tuple(labels) if any(labels) else ())


def is_generic(name: str) -> bool:
    """Whether a column's name says no more than its number."""
    return not re.sub(r"[\W\d_]", "", _STOCK_WORDS.sub("", split_unit(name)[0].lower()))


def facies_columns(names: Sequence[str], variable: Variable) -> list[int]:
    """For columns of shares or probabilities, the index of each one's facies.

    They go by name or code. Those that are only numbered otherwise, or not at all, are in order.
    One column alone is the second of two facies, unless it names the first.
    """
    words = [_STOCK_WORDS.sub("", name.lower()).strip(" _()[]%") for name in names]
    words = [split_unit(word)[0] for word in words]
    codes = [code_of(word, variable) for word in words]
    codes = [
        code_of(name, variable) if c is None else c for c, name in zip(codes, names, strict=True)
    ]
    count = len(variable.codes)
    if len(names) not in (count, 1 if count == 2 else count):
        raise GeommError(f"A column is needed for each facies ({variable.describe()}).")
    if None not in codes and len(set(codes)) == len(codes):
        return [variable.codes.index(code) for code in codes]  # type: ignore[arg-type]
    if len(names) == 1 and not (
        _TIGHT.fullmatch(names[0]) or variable.labels and "sand" in words[0]
    ):
        return [1]
    if all(map(is_generic, names)):
        numbers = [int(re.sub(r"\D", "", word)[:9] or 0) for word in words]
        return np.argsort(np.argsort(numbers, kind="stable")).tolist()
    strangers = [name for name, code in zip(names, codes, strict=True) if code is None] or names
    raise GeommError(
        f"its column {strangers[0]} is no facies of its own ({variable.describe()}). Head each "
        "column with its code, or give the names their codes in a `legend`."
    )


def net_codes(words: Sequence[Any], variable: Variable) -> list[float]:
    """Those that are named, or else those that are no shale by name, or else all but the first."""
    codes = [code_of(word, variable) for word in words]
    if None in codes:
        raise GeommError(f"There is no facies {words[codes.index(None)]} ({variable.describe()}).")
    named = zip(variable.codes, variable.labels, strict=False)
    tight = [code for code, label in named if _TIGHT.fullmatch(label)]
    tight = tight if 0 < len(tight) < len(variable.codes) else [variable.codes[0]]
    return codes or [code for code in variable.codes if code not in tight]  # type: ignore[return-value]


def _recoded(values: np.ndarray, changes: Mapping[float, float]) -> np.ndarray:
    moved = {old: new for old, new in changes.items() if old != new}
    if not moved:
        return values
    return np.select([values == old for old in moved], list(moved.values()), values)


def in_codes_of(
    variable: Variable, values: np.ndarray, legend: Mapping[float, str], what: str
) -> np.ndarray:
    """The values in the exemplar's codes, where both have names."""
    used = {code: name for code, name in legend.items() if _key(name) and (values == code).any()}
    changes = {code: code_of(name, variable) for code, name in used.items() if variable.labels}
    if strangers := [used[code] for code, changed in changes.items() if changed is None]:
        raise GeommError(
            f"{what}: the exemplar has no facies named {', '.join(strangers)} "
            f"({variable.describe()}). For wells, give each name its code in a `legend`."
        )
    return _recoded(values, changes)  # type: ignore[arg-type]


def with_one_legend(grids: Sequence[Grid]) -> list[Grid]:
    """Exemplars in which each name has one code: the first that it has, if that is free."""
    columns = [list(np.moveaxis(g.values.reshape(*g.shape, -1), -1, 0)) for g in grids]
    legends: dict[str, dict[float, str]] = {}
    for index, variable in enumerate(grids[0].names):
        shared: dict[float, str] = {}
        for grid, grid_columns in zip(grids, columns, strict=True):
            changes = {}
            for code, name in grid.legend(index).items():
                if _key(name) and (grid_columns[index] == code).any():
                    known = {_key(other): c for c, other in shared.items()}
                    free = max([*shared, *grid.legend(index)]) + 1 if code in shared else code
                    changes[code] = known.get(_key(name), free)
                    shared.setdefault(changes[code], name)
            grid_columns[index] = _recoded(grid_columns[index], changes)
        legends |= {variable: shared} if shared else {}
    if not legends:
        return list(grids)
    return [
        dataclasses.replace(
            grid, values=np.stack(each, -1).reshape(grid.values.shape), legends=legends
        )
        for grid, each in zip(grids, columns, strict=True)
    ]


def in_order_of_facies(shares: np.ndarray, names: Sequence[str], variable: Variable) -> np.ndarray:
    """(..., facies) for shares from 0 to 1, whose last axis has these names."""
    columns = facies_columns(names, variable)
    if len(columns) == 1:
        shares = np.concatenate([shares, 1 - shares], axis=-1)
        columns = [columns[0], 1 - columns[0]]
    return shares[..., np.argsort(columns)]
