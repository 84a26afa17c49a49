"""Maps of any kind, brought onto the grid."""

import os

import numpy as np

from geomm.errors import GeommError
from geomm.grid import Grid, Shape, describe_size
from geomm.io.files import PathLike
from geomm.io.grids import read_grid
from geomm.io.nodata import mark_no_data, without_marks
from geomm.place import Place, flattened

Map = Grid | np.ndarray | PathLike
_AT_ONCE = 2**20


def _resampled(source: Grid, shape: Shape, place: Place, what: str) -> np.ndarray:
    """Each cell takes the map's value at its centre. A 2D map holds for every layer."""
    own, flat = Place.of(source), np.empty((np.prod(shape), len(source.names)))
    for start in range(0, len(flat), _AT_ONCE):
        cells = np.stack(
            np.unravel_index(np.arange(start, min(start + _AT_ONCE, len(flat))), shape), 1
        )
        found = np.floor(own.to_cells(place.to_world(cells + 0.5))).astype(int)
        if not ((found >= 0) & (found < source.shape)).all():
            raise GeommError(
                f"The {what} ({own.describe(source.shape)}) does not cover the grid "
                f"({place.describe(shape)}). Give the grid's place with --like, or --origin and "
                "--spacing."
            )
        flat[start : start + _AT_ONCE] = source.values[*found.T].reshape(len(found), -1)
    return flat.reshape(*shape, -1)


def on_grid(source: Map, shape: Shape, place: Place, what: str) -> np.ndarray:
    """(*shape, columns) values. A map and a grid that both have a place meet in the world."""
    source = read_grid(source) if isinstance(source, str | os.PathLike) else source
    if not isinstance(source, Grid):
        values = mark_no_data(np.ma.filled(np.ma.asarray(source, float), np.nan))
    else:
        source = without_marks(source)
        values, own = (flattened(source) if len(shape) == 2 else source).values, Place.of(source)
        if own.crs and place.crs and own.crs != place.crs and "[" not in own.crs + place.crs:
            raise GeommError(
                f"The {what} is in {own.crs}, and the grid in {place.crs}. Reproject it."
            )
        alike = values.shape[: len(shape)] == shape
        same = (own.origin, own.spacing, own.angle) == (place.origin, place.spacing, place.angle)
        if (
            not own.is_plain
            and source.ndim <= len(place.origin)
            and not (alike and (same or place.is_plain))
        ):
            return _resampled(source, shape, place, what)
    if values.shape[: len(shape)] != shape or values.ndim > len(shape) + 1:
        raise GeommError(
            f"The {what} has the shape {values.shape}, but the grid has {shape}, "
            f"which is {describe_size(shape)} cells."
        )
    return values.reshape(*shape, -1)
