"""The protocol of evidence: what the user states, and the two forms that it takes on a grid."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from flax import struct
from jax import Array

from geomm.arrays import static
from geomm.errors import GeommError
from geomm.exemplars.variables import Variables, code_of, facies_scores, net_codes, spans, to_units
from geomm.field.target import Target, Zones

# Whether a realization, as (*space, variables) codes and units, meets a datum.
Judge = Callable[[np.ndarray], bool]


class Setting(NamedTuple):
    """What evidence may refer to. `wells` are the hard data as they were given."""

    variables: Variables
    target: Target
    wells: Any = None
    zones: Zones | None = None
    skip_outside: bool = False

    def variable(self, name: Any, facies: bool | None) -> int:
        """The one with this name, or else the only one that is of facies, continuous or either."""
        kind = {True: "categorical ", False: "continuous ", None: ""}[facies]
        fitting = [
            index
            for index, candidate in enumerate(self.variables)
            if facies in (None, bool(candidate.codes))
            and (name is None or str(name).lower() == candidate.name.lower())
        ]
        if len(fitting) != 1:
            listed = "; ".join(candidate.describe() for candidate in self.variables)
            wanted = f"no {kind}variable {name}" if name else f"{len(fitting)} {kind}variables"
            raise GeommError(f"the exemplar has {wanted} ({listed}).")
        return fitting[0]

    def among(self, facies: Any, index: int) -> np.ndarray:
        """1 for each of a variable's facies that is named, by default the net ones, and else 0."""
        words = () if facies is None else np.ravel(np.array(facies, object)).tolist()
        variable = self.variables[index]
        if facies is not None and not words:
            raise GeommError("its list of facies is empty.")
        return np.isin(variable.codes, net_codes(words, variable)).astype(np.float32)

    def table(self, values: Any, index: int, what: str) -> np.ndarray:
        """A number for each facies, from a list in their order or a dictionary by name or code."""
        variable = self.variables[index]
        if isinstance(values, dict):
            by_code = {code_of(word, variable): value for word, value in values.items()}
            values = [by_code.get(code, np.nan) for code in variable.codes] * (None not in by_code)
        entries = numbers(what, values)
        if entries.shape != (len(variable.codes),) or not np.isfinite(entries).all():
            raise GeommError(f"{what} needs one value for each of {variable.describe()}.")
        return entries.astype(np.float32)


class Uncertain(struct.PyTreeNode):
    """Cells whose value each realization draws for itself, and then has as hard data.

    Attributes:
        cells: (n, ndim) indices.
        allowed: The likelihood of each facies there, or the lowest and the highest value.
    """

    cells: Any
    allowed: Any
    variable: int = static()


class Datum(struct.PyTreeNode):
    """It guides the passes by its misfits, and a realization that misses it is drawn again."""

    variables: Variables = struct.field(pytree_node=False)

    def misfits(self, channels: Array) -> Array:
        """A vector in units of the noise, which is smooth in the (*space, channels) cells."""
        raise NotImplementedError

    def judge(self, target: Target) -> Judge:
        """The exact test."""
        raise NotImplementedError

    def at(self, attempt: int) -> Self | None:
        """How it guides after so many draws have missed, or None for not at all."""
        return self

    def expected(self, channels: Any, index: int, table: Any) -> Array:
        """A variable's value in each cell, where the table has that of each facies."""
        variable, span = list(spans(self.variables))[index]
        if not variable.codes:
            return to_units(variable, channels[..., span])
        return ((facies_scores(channels[..., span]) + 1) / 2 * table).sum(axis=-1)

    def exact(self, grid: np.ndarray, index: int, table: Any) -> np.ndarray:
        """The same for (..., variables) codes and units."""
        codes = self.variables[index].codes
        return table[np.searchsorted(codes, grid[..., index])] if codes else grid[..., index]


class Evidence(abc.ABC):
    """One statement, in the user's coordinates and names."""

    @abc.abstractmethod
    def on(self, setting: Setting) -> Datum | Uncertain:
        """It, checked and laid on the grid."""


def numbers(name: str, given: Any) -> np.ndarray:
    """An array of floats, or a refusal."""
    try:
        return np.array(given, float)
    except (TypeError, ValueError):
        raise GeommError(f"{name} must be numbers, not {given!r:.60}.") from None


def number(name: str, given: Any, above: float = -np.inf) -> float:
    """One finite number, or a refusal."""
    value = numbers(name, given)
    if value.ndim or not above < value < np.inf:
        bound = f" above {above:g}" * bool(np.isfinite(above))
        raise GeommError(f"{name} must be one number{bound}, not {given!r:.60}.")
    return float(value)
