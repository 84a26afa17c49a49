"""Layers between horizons."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from geomm.errors import GeommError, check_choice, check_whole
from geomm.grid import Grid, Shape, check_value_count
from geomm.io.fields.geometry import PINCHED, Field, from_corners
from geomm.io.units import unit_of_crs
from geomm.place import Place
from geomm.resources import check_memory

LAYERINGS = ("proportional", "top", "base")
_BYTES_PER_CELL = 100


def _sampled(surface: Grid, points: np.ndarray) -> np.ndarray:
    """Bilinear values, and NaN beyond the surface."""
    cells = Place.of(surface).to_cells(points)
    known = ~np.isnan(surface.values)
    values, weights = (
        scipy.ndimage.map_coordinates(part, cells.T - 0.5, float, 1, "nearest")
        for part in (np.where(known, surface.values, 0), 1.0 * known)
    )
    inside = (
        np.abs(cells - np.divide(surface.shape, 2)) <= np.divide(surface.shape, 2) + 1e-6
    ).all(1)
    return values / np.where(inside & (weights >= 0.5), weights, np.nan)


def covering(first: Grid, place: Place) -> Shape:
    """As many of the place's cells as reach over the first horizon."""
    known = np.argwhere(~np.isnan(first.values))
    reach = place.to_cells(Place.of(first).to_world(known + 0.5)).max(axis=0, initial=0)
    return tuple(np.maximum(np.ceil(reach - 1e-6), 1).astype(int).tolist())


def _each(given: Any, zones: int, what: str) -> list[Any]:
    values = np.ravel(given).tolist()
    if len(values) not in (1, zones):
        raise GeommError(f"Give one {what}, or one for each of {zones} zone(s), not {len(values)}.")
    return values * (zones // len(values))


def _levels(top: np.ndarray, base: np.ndarray, rule: str, count: int, dz: float) -> np.ndarray:
    """The depths of a zone's layers' bases."""
    steps = np.arange(1, count + 1).reshape(-1, 1, 1)
    if rule == "proportional":
        return top + (base - top) * steps / count
    found = top + steps * dz if rule == "top" else base - (count - steps) * dz
    return np.concatenate([found.clip(top, base)[:-1], base[None]])


def between(
    horizons: Sequence[Grid],
    place: Place,
    shape: Shape,
    dz: float | None,
    layers: int | Sequence[int],
    layering: str | Sequence[str],
) -> Field:
    """The grid with this footprint. A horizon that dips below the next one erodes it."""
    zones, (ny, nx) = len(horizons) - 1, shape
    rules = _each(layering, zones, "layering")
    counts = _each(layers, zones, "number of layers") if np.size(layers) else [None] * zones
    for rule, count in zip(rules, counts, strict=True):
        check_choice("layering", rule, LAYERINGS)
        check_whole("layers", 1 if count is None else count, 1)
    if not dz and None in counts:
        raise GeommError("Horizons need the number of layers, or a dz in spacing.")
    check_memory(_BYTES_PER_CELL * nx * ny * len(horizons), "This grid")
    points = place.to_world(np.indices((ny + 1, nx + 1)).reshape(2, -1).T)
    depths = np.stack([_sampled(h, points).reshape(ny + 1, nx + 1) for h in horizons])
    missing = np.isnan(depths).any(axis=0)
    covered = ~(missing[1:, 1:] | missing[1:, :-1] | missing[:-1, 1:] | missing[:-1, :-1])
    if not covered.any():
        raise GeommError(f"The horizons have no cell in common within {place.describe(shape)}.")
    depths = depths[:, *scipy.ndimage.distance_transform_edt(missing, None, False, True)]
    falls = np.sign(np.diff(depths, axis=0)[:, ~missing].mean(axis=1))
    if abs(falls.sum()) < zones:
        raise GeommError("The horizons are not in order. Give them from the top down.")
    depths, levels = np.maximum.accumulate(falls[0] * depths), []
    for (top, base), rule, count in zip(itertools.pairwise(depths), rules, counts, strict=True):
        usual = np.mean if rule == "proportional" else np.max
        thickness = usual((base - top)[~missing])
        step = max(thickness, PINCHED) / count if count else dz or 0
        count = count or max(1, int((round if usual is np.mean else np.ceil)(thickness / step)))
        check_value_count((zones, count, ny, nx))
        check_memory(_BYTES_PER_CELL * zones * count * ny * nx, "This grid")
        levels.append(_levels(top, base, rule, count, step))
    nodes = np.concatenate([depths[:1], *levels]).T
    corners = np.lib.stride_tricks.sliding_window_view(nodes, (2, 2), (0, 1))
    active = covered.T[..., None] & (np.diff(corners.mean(axis=(3, 4))) > PINCHED)
    grid = from_corners(points.reshape(ny + 1, nx + 1, 2).swapaxes(0, 1), corners, active)
    sizes = tuple(map(len, levels))
    grid.set_subgrids({str(number): size for number, size in enumerate(sizes, 1)})
    note = f"its horizons are taken as {'depths' if falls[0] > 0 else 'elevations'}"
    return Field(grid, "horizons", unit_of_crs(place.crs), place.crs, sizes, (note,))
