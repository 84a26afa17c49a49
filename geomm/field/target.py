"""The grid that realizations are to fill, with the size of its cells and its zones."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy
from flax import struct

from geomm.arrays import static
from geomm.errors import GeommError
from geomm.grid import Colours, Grid, Shape, describe_size
from geomm.io.fields.geometry import Field
from geomm.io.nodata import mark_no_data, without_marks
from geomm.io.units import METRES, unit_of_crs
from geomm.place import Place, flattened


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


@dataclasses.dataclass(frozen=True, eq=False)
class Zones:
    """Each cell's zone from 0, or −1 for none, and each zone's number and name. Regions too."""

    cells: np.ndarray
    numbers: tuple[float, ...]
    names: tuple[str, ...]
    word: str = "zone"

    def index(self, key: Any) -> int:
        """The zone with this name, or else this number."""
        for known in ([n.lower() for n in self.names], [f"{n:.12g}" for n in self.numbers]):
            if str(key).lower() in known:
                return known.index(str(key).lower())
        raise GeommError(f"The grid has no {self.word} {key}, only {', '.join(self.names)}.")

    def each(self, given: Any, default: Any = None) -> list[Any]:
        """A value for each zone, from one for all or from a dictionary by zone."""
        if not isinstance(given, Mapping):
            return [default if given is None else given] * len(self.names)
        by_index = {self.index(key): value for key, value in given.items()}
        return [by_index.get(index, default) for index in range(len(self.names))]


def require_zones(zones: Zones | None, what: str) -> Zones:
    """Refuse a setting by zone on a grid without any."""
    if zones is None:
        raise GeommError(f"The {what} is given by zone, and the grid has none. Give zones.")
    return zones


def _without_strays(values: np.ndarray, active: np.ndarray, most: float = 0.01) -> np.ndarray:
    """A few active cells without a zone take the nearest's. A field's files often differ so."""
    missing = np.isnan(values)
    if not 0 < missing[active.reshape(values.shape)].mean() < most:
        return values
    return values[*scipy.ndimage.distance_transform_edt(missing, None, False, True)]


def boxes(cells: np.ndarray, active: np.ndarray | None = None) -> dict[int, tuple[slice, ...]]:
    """The box round the active cells of each zone that has any, and round those of none at −1."""
    slices = scipy.ndimage.find_objects(cells + 2 if active is None else (cells + 2) * active)
    return {index: box for index, box in enumerate(slices, -1) if box}


def _as_modflow_lists(values: np.ndarray, shape: Shape, what: str) -> np.ndarray:
    """(*shape, 1) from one layer's values or all, with the top layer and the northern row first."""
    if values.size not in (math.prod(shape), math.prod(shape[-2:])):
        raise GeommError(
            f"The {what} has {values.size:,} values, for {describe_size(shape)} cells."
        )
    layers = values.reshape(-1, *shape[-2:])[::-1, ::-1]
    return np.broadcast_to(layers, (1, *shape)[-3:]).reshape(*shape, 1)


def _check_numbers(values: np.ndarray, word: str, few: int = 16, most: int = 1000) -> None:
    """Refuse a map of zones that varies from cell to cell, as a property does."""
    numbers = np.unique(values[~np.isnan(values)])
    if len(numbers) > few:
        steps = [np.diff(values, axis=axis) for axis, n in enumerate(values.shape) if n > 1]
        changing = min((np.abs(step) > 0).sum() / max(np.isfinite(step).sum(), 1) for step in steps)
        if len(numbers) > most or changing > 0.5 or np.any(np.mod(numbers, 1)):
            raise GeommError(
                f"The map of {word}s has {len(numbers):,} values, and is continuous. Give one "
                f"whole number for each {word}."
            )


_AT_ONCE = 2**20


@dataclasses.dataclass(frozen=True)
class FieldPlace(Place):
    """Its spacing is the usual cell's. A field of one layer may be 2D, and then ignores z."""

    field: Field = dataclasses.field(kw_only=True)

    @classmethod
    def on(cls, field: Field, ndim: int) -> "FieldPlace":
        """For an exemplar with so many axes."""
        if ndim == 2 and field.shape[0] > 1:
            raise GeommError(
                f"The grid has {field.shape[0]} layers, and the exemplar is 2D. Give a 3D one, "
                "or sections."
            )
        stated = {"crs": field.crs, "unit": field.unit, "j_runs": "southward" * field.southward}
        return cls((0.0,) * ndim, field.spacing[:ndim], **stated, of_field=True, field=field)  # type: ignore[arg-type]

    @property
    def shape(self) -> Shape:
        return self.field.shape[-len(self.origin) :]

    @property
    def is_plain(self) -> bool:
        return False

    @property
    def box(self) -> Place:
        return Place(self.origin, self.spacing, unit=self.unit, j_runs=self.j_runs, of_field=True)

    def changed(
        self, origin: Sequence[float], spacing: float | Sequence[float], angle: float | None
    ) -> Place:
        if np.size(origin) or np.size(spacing) or angle is not None:
            raise GeommError("A field's grid has its own cells: give no origin, spacing or angle.")
        return self

    def to_cells(self, points: np.ndarray) -> np.ndarray:
        """The centres of the active cells that hold the points, and below 0 for none."""
        if points.shape[1] < (ndim := len(self.origin)):
            raise GeommError("The grid is 3D, but the points have no z column.")
        return self.field.locate(points[:, :ndim])[:, -ndim:] + 0.5

    def to_world(self, cells: np.ndarray) -> np.ndarray:
        """The centres of these cells."""
        centres = self.field.centres.reshape(*self.shape, 3)
        return centres[*cells.astype(int).T][:, : len(self.origin)]

    def outline(self, shape: Shape) -> np.ndarray:
        corners = [(0, 0, 0, 0), (1, 0, 0, -1), (1, 1, -1, -1), (0, 1, -1, 0)]
        ring = np.array([self.field.corner(dx, dy, (-1, y, x)) for dx, dy, y, x in corners])
        levels = [np.column_stack([ring[:, :2], [z] * 4]) for z in self.field.bounds[:, 2]]
        return np.concatenate(levels) if len(shape) == 3 else ring[:, :2]

    def describe(self, shape: Shape) -> str:
        field = self.field
        unit = f" {self.unit}" * bool(self.unit)
        ends = zip("xyz", *field.bounds, strict=True)
        return (
            f"{describe_size(shape)} cells of about {' x '.join(f'{s:g}' for s in field.spacing)}"
            f"{unit}, {field.active.sum():,} active, with I at {field.angle:.1f} degrees from east"
            f"{' and J clockwise of it' * field.southward}; "
        ) + ", ".join(f"{axis} from {low:.7g} to {high:.7g}" for axis, low, high in ends)

    def grid(self, values: np.ndarray, names: tuple[str, ...], colours: Colours = ()) -> Grid:
        """The values in (i, j, k), with no place in the world."""
        return self.box.grid(values, names, colours)


class Target(struct.PyTreeNode):
    """Its shape, its place in the world, and which of its cells are active, or None for all.

    Wells and maps meet the cells through the place's `to_cells` and `to_world` alone.
    """

    shape: Shape = static()
    place: Place = static()
    active: Any = None

    @classmethod
    def plain(cls, shape: Shape, active: Any = None) -> "Target":
        """Cells of size 1 from 0."""
        return cls(shape, Place.plain(len(shape)), active)

    def describe(self) -> str:
        """The size and extent, for a message."""
        return self.place.describe(self.shape)

    def _resampled(self, source: Grid, what: str, in_part: bool) -> np.ndarray:
        """Each cell takes the map's value at its centre. A 2D map holds for every layer."""
        source_place = Place.of(source)
        stated = source_place.unit or unit_of_crs(source_place.crs), self.place.unit
        to_source = METRES[stated[1]] / METRES[stated[0]] if all(stated) else 1
        covered = 0
        flat = np.full((math.prod(self.shape), len(source.names)), np.nan)
        field = self.place.field if isinstance(self.place, FieldPlace) else None
        for start in range(0, len(flat), _AT_ONCE):
            numbers = np.arange(start, min(start + _AT_ONCE, len(flat)))
            numbers = numbers[field.active.flat[numbers]] if field else numbers
            centres = self.place.to_world(np.stack(np.unravel_index(numbers, self.shape), 1) + 0.5)
            indices = np.floor(source_place.to_cells(to_source * centres)).astype(int)
            inside = ((indices >= 0) & (indices < source.shape)).all(axis=1)
            flat[numbers[inside]] = source.values[*indices[inside].T].reshape(-1, flat.shape[1])
            covered += inside.sum()
        if covered < (1 if in_part else field.active.sum() if field else len(flat)):
            advice = (
                "" if field else " Give the grid's place with `like`, or `origin` and `spacing`."
            )
            raise GeommError(
                f"The {what} ({source_place.describe(source.shape)}) does not cover the grid "
                f"({self.describe()}).{advice}"
            )
        return flat.reshape(*self.shape, -1)

    def _goes_by_cells(self, source: Grid, values: np.ndarray) -> bool:
        """Whether a map is on the grid's own cells, wherever either lies."""
        source_place = Place.of(source)
        place = self.place
        fits = values.shape[: len(self.shape)] == self.shape
        if source.georeferenced and not fits:
            return False
        if isinstance(place, FieldPlace):
            is_placed = any(source_place.origin) or source.georeferenced
            return (fits and source.ndim == 3) or not is_placed
        return source_place.is_plain or (fits and (place.is_plain or source_place.same_as(place)))

    def values_of(self, source: Any, what: str, in_part: bool = False) -> np.ndarray:
        """A `Grid` or an array as (*shape, columns). If both have a place, they meet there.

        A map that may cover the grid `in_part` gives NaN in the rest.
        """
        shape, place = self.shape, self.place
        if not isinstance(source, Grid):
            values = mark_no_data(np.ma.filled(np.ma.asarray(source, float), np.nan))
        else:
            source = without_marks(source)
            values = (flattened(source) if len(shape) == 2 else source).values
            source_place = Place.of(source)
            if (
                source_place.crs
                and place.crs
                and source_place.crs != place.crs
                and "[" not in source_place.crs + place.crs
            ):
                raise GeommError(
                    f"The {what} is in {source_place.crs}, the grid in {place.crs}. Reproject it."
                )
            if source.j_runs == "unknown" and place.j_runs == "southward":
                values = np.flip(values, min(len(shape), source.ndim) - 2)
            if source.ndim <= len(place.origin) and not self._goes_by_cells(source, values):
                return self._resampled(source, what, in_part)
            if source.is_bare and isinstance(place, FieldPlace) and place.field.kind == "modflow":
                return _as_modflow_lists(values, shape, what)
            if isinstance(place, FieldPlace) and source.shape == shape[1:]:
                values = np.broadcast_to(values, (shape[0], *values.shape))
        if values.shape[: len(shape)] != shape or values.ndim > len(shape) + 1:
            raise GeommError(
                f"The {what} has the shape {values.shape}, but the grid has {shape}, "
                f"which is {describe_size(shape)} cells."
            )
        return values.reshape(*shape, -1)


def _numbered(values: np.ndarray, shape: Shape, word: str, names: Mapping[float, str]) -> Zones:
    numbers = np.unique(values[~np.isnan(values)]).tolist()
    if not numbers:
        raise GeommError(f"The map of {word}s has no data on the grid.")
    indices = np.where(np.isnan(values), -1, np.searchsorted(numbers, values)).astype(np.int32)
    titles = tuple(names.get(number) or f"{number:.12g}" for number in numbers)
    return Zones(np.broadcast_to(indices, shape).copy(), tuple(numbers), titles, word)


def zones_of_field(target: Target) -> Zones | None:
    """Any subgrids, from the top."""
    if not isinstance(target.place, FieldPlace) or len(layers := target.place.field.zones) < 2:
        return None
    from_the_top = np.repeat(1.0 + np.arange(len(layers)), layers)
    return _numbered(from_the_top[::-1, None, None], target.shape, "zone", {})


def zones_of(source: Any, target: Target, word: str = "zone") -> Zones:
    """From a map or an axis, in the order of their numbers."""
    shape = target.shape
    if isinstance(source, str):
        if source not in (axes := list("xyz"[: len(shape)])):
            raise GeommError(
                f"{word}s is a map or one of the axes {', '.join(axes)}, not {source}."
            )
        values = np.indices(shape, sparse=True)[-1 - axes.index(source)] + 1.0
        return _numbered(values, shape, word, {})
    values = target.values_of(source, f"map of {word}s")
    if values.shape[-1] != 1:
        raise GeommError(f"A map of {word}s is one variable.")
    values = values[..., 0]
    if isinstance(target.place, FieldPlace):
        values = _without_strays(values, target.place.field.active)
    _check_numbers(values, word)
    return _numbered(values, shape, word, source.legend(0) if isinstance(source, Grid) else {})
