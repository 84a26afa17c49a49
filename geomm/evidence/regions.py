"""The cells that a statement is about: points, wells, a map, or limits along the axes."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from geomm.errors import GeommError, check_choice
from geomm.evidence.protocol import Setting, numbers
from geomm.field import blocking
from geomm.field.wells import well_cells
from geomm.field.zones import require_zones
from geomm.grid import Grid
from geomm.io.files import exists
from geomm.io.maps import file_and_names, read_map, read_soft_data
from geomm.io.points import Points, read_points


def _within(limits: Mapping[str, Any], setting: Setting) -> np.ndarray:
    """The cells of a well and a zone, if those are named, whose centres lie within the limits."""
    target, axes = setting.target, "xyz"[: len(setting.target.place.origin)]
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
        return read_soft_data(path, setting.target.shape)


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
    found = numbers("a region", where)
    if found.shape == setting.target.shape:
        return found
    if found.ndim > 2 or found.shape[-1:] not in ((2,), (3,)) or not np.isfinite(found).all():
        raise GeommError(
            f"a region is a map of the shape {setting.target.shape}, or points as x, y[, z], and "
            f"not an array of the shape {found.shape}."
        )
    return Points(np.atleast_2d(found), np.zeros(len(np.atleast_2d(found))))


def _columns(points: Points, setting: Setting) -> Points:
    """In a volume, a point without z is a vertical well."""
    shape, place = setting.target.shape, setting.target.place
    if len(shape) == 2 or points.coordinates.shape[1] == 3:
        return points
    centres = np.argwhere(
        np.ones(shape) if setting.target.active is None else setting.target.active
    )
    heights, n = place.to_world(centres + 0.5)[:, 2], len(points.coordinates)
    tops = np.column_stack([points.coordinates, np.full(n, heights.max())])
    return dataclasses.replace(points, coordinates=tops, thickness=np.full(n, np.ptp(heights)))


def cells_of(where: Any, setting: Setting) -> tuple[np.ndarray, np.ndarray | None]:
    """The (n, ndim) active cells, and for points the row that each belongs to."""
    where, target, rows = resolved(where, setting), setting.target, None
    if isinstance(where, Mapping):
        cells = _within(where, setting)
    elif isinstance(where, Points):
        every, points = np.arange(len(where.coordinates)), _columns(where, setting)
        pieces = blocking.pieces_of(points, every, target, setting.skip_outside, "its points")
        cells, rows = pieces.cells, pieces.rows
    else:
        cells = np.argwhere((target.values_of(where, "region") > 0).any(axis=-1))
    active = np.ones(len(cells), bool) if target.active is None else target.active[*cells.T]
    if not active.any():
        raise GeommError("its region holds no active cell.")
    return cells[active], None if rows is None else rows[active]
