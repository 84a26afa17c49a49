"""Facies by name. The files of one field often give the same facies different codes."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from geomm.errors import GeommError
from geomm.exemplars.variables import Variable
from geomm.grid import Grid

_TIGHT = re.compile(r"(?i).*(shale|clay|mud|silt|background|flood|overbank|coal|cement|non.?net).*")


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
    names = dict(zip(map(_key, variable.labels), variable.codes, strict=False))
    codes = {f"{code:.12g}": code for code in variable.codes}
    text = f"{word:.12g}" if isinstance(word, float) else str(word).strip()
    return codes.get(text, names.get(_key(text)) if _key(text) else None)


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
    return (
        np.select([values == old for old in moved], list(moved.values()), values)
        if moved
        else values
    )


def in_codes_of(
    variable: Variable, values: np.ndarray, legend: Mapping[float, str], what: str
) -> np.ndarray:
    """The values in the exemplar's codes, where both have names."""
    used = {code: name for code, name in legend.items() if _key(name) and (values == code).any()}
    changes = {code: code_of(name, variable) for code, name in used.items() if variable.labels}
    if strangers := [used[code] for code, own in changes.items() if own is None]:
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
        for grid, own in zip(grids, columns, strict=True):
            changes = {}
            for code, name in grid.legend(index).items():
                if _key(name) and (own[index] == code).any():
                    known = {_key(other): c for c, other in shared.items()}
                    free = max([*shared, *grid.legend(index)]) + 1 if code in shared else code
                    changes[code] = known.get(_key(name), free)
                    shared.setdefault(changes[code], name)
            own[index] = _recoded(own[index], changes)
        legends |= {variable: shared} if shared else {}
    return [
        dataclasses.replace(g, values=np.stack(own, -1).reshape(g.values.shape), legends=legends)
        if legends
        else g
        for g, own in zip(grids, columns, strict=True)
    ]
