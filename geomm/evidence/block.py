"""Block data: a proportion or a mean over a region."""

import dataclasses
from typing import Any, Self

import numpy as np
from jax import Array

from geomm.arrays import static
from geomm.errors import GeommError
from geomm.evidence import regions
from geomm.evidence.protocol import Datum, Evidence, Judge, Setting, number
from geomm.field.target import Target

_ROUNDING = 1 + 1e-6


class _Mean(Datum):
    cells: Any
    table: Any
    value: Any
    tolerance: Any
    index: int = static()
    # The first draw takes the tolerance as a deviation, and each further one less.
    tighter: float = static(0.8)
    tightest: float = static(0.2)

    def misfits(self, channels: Array) -> Array:
        mean = self.expected(channels[*self.cells.T], self.index, self.table).mean(keepdims=True)
        return (mean - self.value) / self.tolerance

    def judge(self, target: Target) -> Judge:
        def met(grid: np.ndarray) -> bool:
            mean = self.exact(grid[*self.cells.T], self.index, self.table).mean(dtype=float)
            return abs(mean - self.value) <= _ROUNDING * self.tolerance

        return met

    def at(self, attempt: int) -> Self:
        return self.replace(tolerance=self.tolerance * max(self.tighter**attempt, self.tightest))


@dataclasses.dataclass(frozen=True, eq=False)
class Block(Evidence):
    """The share of some facies in a region's cells, or their mean value, is near `value`.

    Attributes:
        where: The region, as docs/evidence.md lists them.
        tolerance: How far from the value it may be.
        facies: Codes or names. By default the net ones, which are all but the shale.
        variable: Its name, if the exemplar has several.
    """

    where: Any
    value: float
    tolerance: float
    _: dataclasses.KW_ONLY
    facies: Any = None
    variable: str | None = None

    def on(self, setting: Setting) -> Datum:
        index = setting.variable(self.variable, None if self.facies is None else True)
        value, tolerance = number("value", self.value), number("tolerance", self.tolerance, 0)
        cells = np.unique(regions.cells_of(self.where, setting)[0], axis=0)
        variable = setting.variables[index]
        low, *_, high = (0, 1) if variable.codes else variable.quantiles
        if not low - tolerance < value < high + tolerance:
            raise GeommError(f"its value must be from {low:g} to {high:g}, not {value:g}.")
        table = setting.among(self.facies, index) if variable.codes else None
        return _Mean(setting.variables, cells, table, value, tolerance, index)
