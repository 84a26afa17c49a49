"""Where a grid lies in the world."""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np

from geomm.errors import GeommError
from geomm.grid import Colours, Grid, Shape, describe_size, placement

_SECTIONS = {"xz": (0, 2), "yz": (1, 2)}


@dataclasses.dataclass(frozen=True)
class Place:
    """A grid's origin, spacing, angle, CRS, unit and J, as in `Grid`.

    A vertical `section`, "xz" or "yz", is a 2D array with a 3D place. One `of_field` stands for a
    field's cells, whose geometry it need not hold.
    """

    origin: tuple[float, ...]
    spacing: tuple[float, ...]
    angle: float = 0.0
    crs: str = ""
    section: str = ""
    unit: str = ""
    j_runs: str = ""
    of_field: bool = False

    @classmethod
    def plain(cls, ndim: int) -> "Place":
        """Cells of size 1 from 0."""
        return cls(*placement((), (), ndim))

    @classmethod
    def of(cls, grid: Grid, ndim: int | None = None) -> "Place":
        """The grid's place. For `ndim` 2, a grid one cell thick in x or y is a section."""
        section = section_of(grid) if ndim == 2 else ""
        return cls(grid.origin, grid.spacing, grid.angle, grid.crs, section, grid.unit, grid.j_runs)

    @property
    def axes(self) -> tuple[int, ...]:
        """The world's axes that the array spans, x first."""
        return _SECTIONS.get(self.section, tuple(range(len(self.origin))))

    @property
    def is_plain(self) -> bool:
        """Whether it says nothing."""
        return not (any(self.origin) or set(self.spacing) != {1} or self.angle)

    @property
    def box(self) -> "Place":
        """What a model keeps of it."""
        return self

    def same_as(self, other: "Place") -> bool:
        """Whether their cells coincide."""
        moved = dataclasses.replace(
            self, origin=other.origin, spacing=other.spacing, angle=other.angle
        )
        return self == moved and type(self) is type(other)

    def changed(
        self, origin: Sequence[float], spacing: float | Sequence[float], angle: float | None
    ) -> "Place":
        """With whichever of these are given, along the axes that the array spans."""
        corner, cell = np.array(self.origin), np.array(self.spacing)
        given = placement(origin, spacing, len(self.axes))
        for target, new, old in zip((corner, cell), given, (origin, spacing), strict=True):
            if np.size(old):
                target[list(self.axes)] = new
        if angle is not None and not math.isfinite(angle):
            raise GeommError(f"The angle is a finite number of degrees, not {angle}.")
        turn = self.angle if angle is None else float(angle)
        new_origin, new_spacing = tuple(corner.tolist()), tuple(cell.tolist())
        return dataclasses.replace(self, origin=new_origin, spacing=new_spacing, angle=turn)

    @property
    def rotation(self) -> np.ndarray:
        """The matrix whose columns are the grid's axes in the world."""
        cos = math.cos(math.radians(self.angle))
        sin = math.sin(math.radians(self.angle))
        ndim = len(self.origin)
        return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])[:ndim, :ndim]

    def to_cells(self, points: np.ndarray) -> np.ndarray:
        """(n, 2 or 3) world coordinates in cells from the lower corner, in the array's order.

        A 2D map ignores z. On a section, two coordinates are taken as its own two.
        """
        world = np.tile(self.origin, (len(points), 1))
        if points.shape[1] >= len(self.origin):
            world = points[:, : len(self.origin)]
        elif self.section:
            world[:, self.axes] = points
        else:
            raise GeommError("The grid is 3D, but the points have no z column.")
        return ((world - self.origin) @ self.rotation / self.spacing)[:, self.axes[::-1]]

    def to_world(self, cells: np.ndarray) -> np.ndarray:
        """The inverse of `to_cells`."""
        local = np.zeros((len(cells), len(self.origin)))
        local[:, self.axes[::-1]] = cells
        return self.origin + local * self.spacing @ self.rotation.T

    def outline(self, shape: Shape) -> np.ndarray:
        """A grid's corners in the world, with the lowest four first and in their order round it."""
        cells = np.array(list(itertools.product(*((0, n) for n in shape))))
        return self.to_world(cells[[0, 1, 3, 2, 4, 5, 7, 6][: len(cells)]])

    def describe(self, shape: Shape) -> str:
        """The extent of a grid of this shape, for a message."""
        sides = zip(self.axes, shape[::-1], strict=True)
        ends = ((a, self.origin[a], self.origin[a] + n * self.spacing[a]) for a, n in sides)
        text = ", ".join(f"{'xyz'[a]} from {low:.12g} to {high:.12g}" for a, low, high in ends)
        turned = f", turned by {self.angle:g} degrees" * bool(self.angle)
        unit = f" {self.unit}" * bool(self.unit)
        crs = f", in {self.crs[:40]}" * bool(self.crs)
        return f"{describe_size(shape)} cells, {text}{unit}{turned}{crs}"

    def grid(self, values: np.ndarray, names: tuple[str, ...], colours: Colours = ()) -> Grid:
        """The values at this place. A section gets its third axis back."""
        if self.section:
            values = np.expand_dims(values, 1 if self.section == "xz" else 2)
        rest = {name: getattr(self, name) for name in ("angle", "crs", "unit", "j_runs")}
        return Grid(values, names, self.origin, self.spacing, colours, **rest)


def section_of(grid: Grid) -> str:
    """ "xz" or "yz" for a 3D grid that is one cell thick along y or x, and else nothing."""
    thin = grid.ndim == 3 and grid.shape[0] > 1 and grid.shape[1:].count(1) == 1
    return ("xz" if grid.shape[1] == 1 else "yz") if thin else ""


def flattened(grid: Grid) -> Grid:
    """A vertical section as a 2D grid, and any other grid as it is."""
    place = Place.of(grid, 2)
    if not place.section:
        return grid
    origin, spacing = (tuple(part[a] for a in place.axes) for part in (grid.origin, grid.spacing))
    values = grid.values.squeeze(1 if place.section == "xz" else 2)
    return dataclasses.replace(grid, values=values, origin=origin, spacing=spacing)
