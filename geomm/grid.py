"""A regular grid of values, and sizes as geomodellers write them."""

import dataclasses
import itertools
import math
import numbers
import re
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from geomm.errors import GeommError

MAX_VALUES = 1_000_000_000
Shape = tuple[int, ...]
Size = int | str | Sequence[int]
Colours = tuple[tuple[float, int, int, int], ...]


def unmasked(values: ArrayLike) -> np.ndarray:
    """A plain array, with NaN for what a masked array hides."""
    if isinstance(values, np.ma.MaskedArray) and values.mask.any():
        return np.where(values.mask, np.nan, values.data)
    return np.asarray(values)


@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    """Cell values with their place in the world.

    Attributes:
        values: Indexed (y, x) or (z, y, x), with variables last if there are several. y runs
            northward and z upward. NaN marks no data.
        names: One name for each variable.
        origin: The lower corner, as (x, y[, z]). Zero by default.
        spacing: The cell size, as (x, y[, z]). One by default.
        colours: (code, red, green, blue) for each facies of a picture.
        axes_guessed: The file does not say whether its last axis holds variables or layers.
        angle: The degrees by which it is turned anticlockwise about its origin, seen from above.
        crs: Its coordinate reference system, as "EPSG:32632" or WKT.
        georeferenced: Its place came from a format made for that, and realizations take it over.
        notes: How a file was read.
        unit: That of its lengths, "m" or "ft", if it is known.
        j_runs: For a simulator's grid, "southward" if its J does, and "unknown" if the file has no
            geometry. `values` runs northward all the same, or else along J.
        legends: The name of each code, for the variables that have those, by their names.
        is_bare: It is a matrix of text, which does not say which way its rows run.
    """

    values: np.ndarray
    names: tuple[str, ...] = ("value",)
    origin: tuple[float, ...] = ()
    spacing: tuple[float, ...] = ()
    colours: Colours = ()
    axes_guessed: bool = False
    angle: float = 0.0
    crs: str = ""
    georeferenced: bool = False
    notes: tuple[str, ...] = ()
    unit: str = ""
    j_runs: str = ""
    legends: Mapping[str, Mapping[float, str]] | None = None
    is_bare: bool = False

    def __post_init__(self) -> None:
        values = unmasked(self.values)
        if values.dtype.kind not in "biuf":
            raise GeommError(f"A grid holds real numbers, not {values.dtype}.")
        names = (self.names,) if isinstance(self.names, str) else tuple(self.names)
        values = values.astype(np.int8) if values.dtype == bool else values
        object.__setattr__(self, "values", values)
        object.__setattr__(self, "names", names)
        wrong_count = len(names) != 1 and values.shape[-1:] != (len(names),)
        if self.ndim not in (2, 3) or wrong_count or not values.size:
            raise GeommError(
                f"An array of shape {values.shape} is no 2D or 3D grid of {len(names)} variable(s)."
            )
        origin, spacing = placement(self.origin, self.spacing, self.ndim)
        object.__setattr__(self, "origin", origin)
        object.__setattr__(self, "spacing", spacing)
        if not isinstance(self.angle, numbers.Real) or not math.isfinite(self.angle):
            raise GeommError(f"The angle is a finite number of degrees, not {self.angle!r}.")

    def noting(self, *notes: str) -> "Grid":
        """With further notes."""
        return dataclasses.replace(self, notes=(*self.notes, *notes))

    def legend(self, index: int) -> Mapping[float, str]:
        """The names of one variable's codes, if it has any."""
        return (self.legends or {}).get(self.names[index], {})

    def placed(self, georeferenced: bool = True) -> "Grid":
        """Marked as `georeferenced`."""
        return dataclasses.replace(self, georeferenced=georeferenced)

    @property
    def ndim(self) -> int:
        """The number of axes in space."""
        return self.values.ndim - (len(self.names) > 1)

    @property
    def shape(self) -> Shape:
        """The cells along each axis in space, as ([z,] y, x)."""
        return self.values.shape[: self.ndim]


def select(grid: Grid, wanted: Sequence[str | int], what: str) -> Grid:
    """Some of a grid's variables, by name or by number from 1."""
    columns = []
    for given in wanted:
        name = str(given)
        if isinstance(given, str) and name in grid.names:
            columns.append(grid.names.index(name))
        elif name.isdecimal() and 1 <= int(name) <= len(grid.names):
            columns.append(int(name) - 1)
        else:
            raise GeommError(
                f"{what} has no variable {name!r}, only {', '.join(grid.names)}, "
                "which are numbered from 1."
            )
    values = grid.values.reshape(*grid.shape, -1)[..., columns if len(columns) > 1 else columns[0]]
    names = tuple(grid.names[column] for column in columns)
    return dataclasses.replace(grid, values=values, names=names, axes_guessed=False)


def as_volume(grid: Grid) -> tuple[np.ndarray, tuple[float, ...], tuple[float, ...]]:
    """The values as (z, y, x, variable), with an origin and a spacing of three numbers."""
    values = grid.values.reshape(-1, *grid.shape[-2:], len(grid.names))
    return values, (*grid.origin, 0.0)[:3], (*grid.spacing, 1.0)[:3]


def from_volume(
    values: np.ndarray,
    names: Sequence[str],
    origin: Sequence[float] = (),
    spacing: Sequence[float] = (),
) -> Grid:
    """The grid for (z, y, x, variable) values. One layer makes a 2D grid."""
    ndim = 2 if len(values) == 1 else 3
    values = values[0] if ndim == 2 else values
    values = values[..., 0] if len(names) == 1 else values
    return Grid(values, tuple(names), tuple(origin[:ndim]), tuple(spacing[:ndim]))


def placement(
    origin: Sequence[float], spacing: float | Sequence[float], ndim: int
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """A checked origin and spacing, with one number for each axis in (x, y[, z]) order."""
    corner = [float(value) for value in origin] or [0.0] * ndim
    cell = [float(value) for value in np.atleast_1d(spacing)] or [1.0]
    corner += [0.0] * (len(corner) == 2 and ndim == 3)
    cell *= ndim if len(cell) == 1 else 1
    if len(corner) != ndim or not np.isfinite(corner).all():
        raise GeommError(f"The origin of a {ndim}D grid is {ndim} finite numbers, not {corner}.")
    if len(cell) != ndim or not all(0 < value < math.inf for value in cell):
        raise GeommError(f"The spacing of a {ndim}D grid is 1 or {ndim} numbers > 0, not {cell}.")
    return tuple(corner), tuple(cell)


def parse_size(size: Size, ndim: int | None = None) -> Shape:
    """The array shape for `256`, `"NXxNY"`, `"NXxNYxNZ"` or a ([z,] y, x) tuple."""
    if isinstance(size, str):
        words = re.split("[x×]", size.lower())
        parts: list = [int(word) if word.strip().isdecimal() else None for word in words[::-1]]
    else:
        parts = list(size) if isinstance(size, Sequence) else [size]
    if not 1 <= len(parts) <= 3 or not all(
        isinstance(n, numbers.Integral) and int(n) > 0 for n in parts
    ):
        raise GeommError(f"A size is N, NXxNY or NXxNYxNZ in whole cells, not {size!r}.")
    shape = tuple(int(n) for n in parts) * ((ndim or 2) if len(parts) == 1 else 1)
    if ndim == 2 and len(shape) == 3 and 1 in shape:
        shape = tuple(np.delete(shape, shape.index(1)).tolist())
    if ndim is not None and len(shape) != ndim:
        form = "NXxNY" if ndim == 2 else "NXxNYxNZ"
        raise GeommError(
            f"The exemplar is {ndim}D but the size {describe_size(shape)} is {len(shape)}D. "
            f"Give the size as {form}, or use a {len(shape)}D exemplar."
        )
    return shape


def describe_size(shape: Shape) -> str:
    """An array shape as NXxNY[xNZ]."""
    return "x".join(str(n) for n in shape[::-1])


def centre(shape: Shape, cells: int) -> tuple[slice, ...]:
    """The largest central window, as near to a cube as fits, within a number of cells."""
    side = max(shape)
    while math.prod(min(n, side) for n in shape) > cells:
        side -= 1
    return tuple(slice(max(n - side, 0) // 2, (n + side) // 2) for n in shape)


def spread_windows(shape: Shape, cells: int) -> list[tuple[slice, ...]]:
    """Equal windows of at most so many cells, which cover the shape with little overlap."""
    parts = zip(centre(shape, cells), shape, strict=True)
    largest = [part.indices(n)[1] - part.start for part, n in parts]
    axes = []
    for n, most in zip(shape, largest, strict=True):
        count = math.ceil(n / most)
        side = math.ceil(n / count)
        starts = np.linspace(0, n - side, count).astype(int).tolist()
        axes.append([slice(start, start + side) for start in starts])
    return list(itertools.product(*axes))


def check_value_count(shape: Sequence[int]) -> None:
    """Refuse a file's declared shape, before anything is allocated for it."""
    if min(shape, default=0) < 1:
        raise GeommError(f"its shape {tuple(shape)} holds no cells.")
    if math.prod(shape) > MAX_VALUES:
        raise GeommError(f"it declares {math.prod(shape):,} values; the limit is {MAX_VALUES:,}.")
