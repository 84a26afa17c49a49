"""Statements about a region: the values that it may hold, and its proportion or mean."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from jax import Array

from geomm.arrays import static
from geomm.errors import GeommError, check_choice
from geomm.evidence.protocol import Datum, Evidence, Judge, Setting, Uncertain, number, numbers
from geomm.field import wells
from geomm.field.target import Target, require_zones
from geomm.field.wells import well_cells
from geomm.grid import Grid
from geomm.io.files import exists
from geomm.io.maps import file_and_names, read_map, read_soft_data
from geomm.io.points import Points, read_points


def _within(limits: Mapping[str, Any], setting: Setting) -> np.ndarray:
    """The cells of a well and a zone, if those are named, whose centres lie within the limits."""
    target = setting.target
    axes = "xyz"[: len(setting.target.place.origin)]
    for key in limits:
        check_choice("a key of a region", key, (*axes, "well", "zone"))
    if "well" in limits:
        cells = well_cells(np.ravel(limits["well"]).tolist(), setting.wells, target)
    else:
        cells = np.argwhere(np.ones(target.shape) if target.active is None else target.active)
    if "zone" in limits:
        zones = require_zones(setting.zones, "region")
        cells = cells[zones.cells[*cells.T] == zones.index(limits["zone"])]
    for axis in (axis for axis in axes if axis in limits):
        if (ends := numbers(axis, limits[axis])).shape != (2,):
            raise GeommError(f"{axis} is two numbers, from and to, not {limits[axis]!r:.60}.")
        centres = target.place.to_world(cells + 0.5)[:, axes.index(axis)]
        cells = cells[(centres >= ends.min()) & (centres <= ends.max())]
    return cells


def _read(path: Any, setting: Setting) -> Points | Grid:
    """A table with coordinates would also pass for a small grid, so it is tried first."""
    if file_and_names(path)[1]:
        return read_map(path, setting.target.shape)
    try:
        return read_points(path)
    except GeommError:
        return read_soft_data(path, setting.target.shape)[0]


def resolved(where: Any, setting: Setting) -> Mapping | Points | Grid | np.ndarray:
    """With a well's name as limits, any file read, and coordinates as points."""
    if isinstance(where, str) and where in getattr(setting.wells, "wells", ()):
        return {"well": where}
    if isinstance(where, str | os.PathLike):
        if not exists(file_and_names(where)[0]):
            raise GeommError(f"{where} is neither a file nor a well of the hard data.")
        return _read(where, setting)
    if isinstance(where, Mapping | Points | Grid):
        return where
    array = numbers("a region", where)
    if array.shape == setting.target.shape:
        return array
    if array.ndim > 2 or array.shape[-1:] not in ((2,), (3,)) or not np.isfinite(array).all():
        raise GeommError(
            f"a region is a map of the shape {setting.target.shape}, or points as x, y[, z], and "
            f"not an array of the shape {array.shape}."
        )
    return Points(np.atleast_2d(array), np.zeros(len(np.atleast_2d(array))))


def _columns(points: Points, setting: Setting) -> Points:
    """In a volume, a point without z is a vertical well."""
    shape, place = setting.target.shape, setting.target.place
    if len(shape) == 2 or points.coordinates.shape[1] == 3:
        return points
    active = setting.target.active
    centres = np.argwhere(np.ones(shape) if active is None else active)
    heights = place.to_world(centres + 0.5)[:, 2]
    n = len(points.coordinates)
    tops = np.column_stack([points.coordinates, np.full(n, heights.max())])
    return dataclasses.replace(points, coordinates=tops, thickness=np.full(n, np.ptp(heights)))


def cells_of(where: Any, setting: Setting) -> tuple[np.ndarray, np.ndarray | None]:
    """The (n, ndim) active cells, and for points the row that each belongs to."""
    where = resolved(where, setting)
    target = setting.target
    rows = None
    if isinstance(where, Mapping):
        cells = _within(where, setting)
    elif isinstance(where, Points):
        every = np.arange(len(where.coordinates))
        points = _columns(where, setting)
        pieces = wells.pieces_of(points, every, target, setting.skip_outside, "its points")
        cells, rows = pieces.cells, pieces.rows
    else:
        cells = np.argwhere((target.values_of(where, "region") > 0).any(axis=-1))
    active = np.ones(len(cells), bool) if target.active is None else target.active[*cells.T]
    if not active.any():
        raise GeommError("its region holds no active cell.")
    return cells[active], None if rows is None else rows[active]


@dataclasses.dataclass(frozen=True, eq=False)
class Allowed(Evidence):
    """Each cell of a region is one of some facies, or has a value within limits.

    Attributes:
        where: The region, as docs/evidence.md lists them.
        facies: Codes or names.
        low, high: A number, or one for each point, or the name of the points' column that has
            them. NaN is no limit.
        variable: Its name, if the exemplar has several of the kind.
    """

    where: Any
    facies: Any = None
    _: dataclasses.KW_ONLY
    low: Any = None
    high: Any = None
    variable: str | None = None

    def on(self, setting: Setting) -> Uncertain:
        if (self.facies is None) == (self.low is None and self.high is None):
            raise GeommError("give either facies, or low or high.")
        index = setting.variable(self.variable, self.facies is not None)
        where = resolved(self.where, setting)
        cells, rows = cells_of(where, setting)
        if self.facies is not None:
            among = setting.among(self.facies, index)
            return Uncertain(cells, np.tile(among, (len(cells), 1)), index)
        limits = np.empty((len(cells), 2))
        for column, name, none in zip(limits.T, ("low", "high"), (-np.inf, np.inf), strict=True):
            given = getattr(self, name)
            if isinstance(where, Points) and isinstance(given, str) and given in where.names:
                given = where.values.reshape(len(where.values), -1)[:, where.names.index(given)]
            bound = numbers(name, given)
            if bound.ndim and (
                not isinstance(where, Points) or bound.shape != where.values.shape[:1]
            ):
                raise GeommError(f"{name} is one number, or one for each point.")
            column[:] = np.where(np.isnan(bound), none, bound)[rows if bound.ndim else ()]
        return Uncertain(cells, limits, index)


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
        value: The share, from 0 to 1, or the mean.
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
        cells = np.unique(cells_of(self.where, setting)[0], axis=0)
        variable = setting.variables[index]
        low, *_, high = (0, 1) if variable.codes else variable.quantiles
        if not low - tolerance < value < high + tolerance:
            raise GeommError(f"its value must be from {low:g} to {high:g}, not {value:g}.")
        table = setting.among(self.facies, index) if variable.codes else None
        return _Mean(setting.variables, cells, table, value, tolerance, index)
