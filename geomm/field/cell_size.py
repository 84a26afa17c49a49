"""The size of a cell, by which bodies keep their size in metres from the exemplar to the grid."""

import dataclasses

import numpy as np

from geomm.grid import Grid
from geomm.io.units import METRES
from geomm.place import Place


@dataclasses.dataclass(frozen=True)
class CellSize:
    """Its sides along the array's axes, x first, and their unit if that is known."""

    sides: tuple[float, ...]
    unit: str = ""

    @classmethod
    def of_place(cls, place: Place) -> "CellSize":
        """That of a grid to fill."""
        return cls(tuple(place.spacing[axis] for axis in place.axes), place.unit)

    @classmethod
    def stated_by(cls, exemplar: Grid) -> "CellSize | None":
        """An exemplar's, or None. Files hold a spacing of 1 where they know of none."""
        return None if set(exemplar.spacing) == {1} else cls(exemplar.spacing, exemplar.unit)

    def sides_in(self, unit: str) -> tuple[float, ...]:
        """The sides in a unit. If either unit is not known, they count as the same."""
        factor = METRES[self.unit] / METRES[unit] if {unit, self.unit} <= set(METRES) else 1
        return tuple(side * factor for side in self.sides)

    def is_like(self, other: "CellSize", factor: float = 1.1) -> bool:
        """Whether each side is within this factor of the other's."""
        ratios = np.divide(self.sides_in(other.unit), other.sides)
        return bool(np.maximum(ratios, 1 / ratios).max() <= factor)

    def __str__(self) -> str:
        return f"{' x '.join(f'{side:.4g}' for side in self.sides)} {self.unit}".strip()
