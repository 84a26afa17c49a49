"""The grid that `like` names: a field's own, layers between horizons, or a box."""

import itertools
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from geomm.errors import GeommError, check_choice, check_whole
from geomm.grid import Grid, Shape, Size, check_value_count, parse_size
from geomm.io import grdecl, rasters, roff
from geomm.io.archives import in_order
from geomm.io.fields import geometry, modflow
from geomm.io.fields.geometry import PINCHED, Field, from_corners, has_xtgeo
from geomm.io.files import PathLike, local
from geomm.io.maps import file_and_names, read_map
from geomm.io.text import read_text, reading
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
    half = np.divide(surface.shape, 2)
    inside = (np.abs(cells - half) <= half + 1e-6).all(1)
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
    levels = top + steps * dz if rule == "top" else base - (count - steps) * dz
    return np.concatenate([levels.clip(top, base)[:-1], base[None]])


def between(
    horizons: Sequence[Grid],
    place: Place,
    shape: Shape,
    dz: float | None,
    layers: int | Sequence[int],
    layering: str | Sequence[str],
) -> Field:
    """The grid with this footprint. A horizon that dips below the next one erodes it."""
    zones = len(horizons) - 1
    ny, nx = shape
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
    missing = (~np.isnan(depths)).sum(axis=0) < 2
    # Where a horizon is absent, the zone below it has pinched out, or else the one above.
    pairs = list(itertools.pairwise(depths))
    for horizon, neighbour in [*reversed(pairs), *((lower, upper) for upper, lower in pairs)]:
        np.copyto(horizon, neighbour, where=np.isnan(horizon))
    covered = ~(missing[1:, 1:] | missing[1:, :-1] | missing[:-1, 1:] | missing[:-1, :-1])
    if not covered.any():
        raise GeommError(f"The horizons have no cell in common within {place.describe(shape)}.")
    depths = depths[:, *scipy.ndimage.distance_transform_edt(missing, None, False, True)]
    falls = np.diff(depths, axis=0)[:, ~missing].mean(axis=1)
    if not any(falls):
        raise GeommError("The horizons coincide, so the grid has no thickness.")
    if min(falls) < 0 < max(falls):
        raise GeommError("The horizons are not in order. Give them from the top down.")
    downward = sum(falls) > 0
    depths = np.maximum.accumulate(depths if downward else -depths)
    levels = []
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
    note = f"its horizons are taken as {'depths' if downward else 'elevations'}"
    return Field(grid, "horizons", unit_of_crs(place.crs), place.crs, sizes, (note,))


_OTHER_MODFLOWS = (".nam", ".dis", ".disv", ".disu")


def _simulation(path: Path) -> Path | None:
    folder = path if path.is_dir() else path.parent
    named = path.is_dir() or path.suffix.lower() in _OTHER_MODFLOWS
    if named and (folder / modflow.NAME_FILE).is_file():
        return folder
    if named and not path.is_dir():
        raise GeommError(f"there is no {modflow.NAME_FILE} beside it, as MODFLOW 6 has.")
    return None


def _from_file(source: PathLike, boxes: bool) -> Field | Grid | None:
    """None if the file has no geometry of a simulator's. With `boxes`, a plain deck is a Grid."""
    file, names = file_and_names(source)
    with local(file) as path, reading(path):
        suffix = path.suffix.lower()
        if folder := _simulation(path):
            return modflow.read_modflow(folder, next(iter(names), None))
        if suffix in (".egrid", ".fegrid"):
            return geometry.read_egrid(path)
        if suffix in roff.SUFFIXES and roff.has_geometry(path):
            return geometry.read_roff_grid(path)
        if suffix in grdecl.SUFFIXES:
            deck = grdecl.parse_deck(read_text(path), None, path, until="EDIT")
            if corners := deck.corners():
                whole = deck.active is None or deck.active.all()
                if boxes and corners.is_box(deck.shape) and (whole or not has_xtgeo()):
                    return grdecl.as_grid(deck, corners, with_variables=False)
                return geometry.corner_point(corners, deck.active, deck.crs)
    return None


def are_horizons(source: Any) -> bool:
    """Several files are, and so is a folder of IRAP surfaces. Other folders hold a box's slices."""
    if isinstance(source, list | tuple):
        return bool(source)
    files = list(Path(source).glob("[!.]*")) if os.path.isdir(source) else []
    return bool(files) and all(file.suffix.lower() in rasters.IRAP for file in files)


def _from_the_top(horizons: dict[str, Grid]) -> list[Grid]:
    """A folder's horizons, which may be depths or elevations, so that only their names tell."""
    levels = {name: np.nanmedian(grid.values) for name, grid in horizons.items()}
    order = sorted(horizons, key=lambda name: levels[name])
    for words, end in (("base|bot", -1), ("top|ground", 0)):
        named = [bool(re.search(words, name.lower())) for name in (order[end], order[-1 - end])]
        if named[0] != named[1]:
            return [horizons[name] for name in order[:: 1 if named[0] else -1]]
    if not all(re.search(r"\d", name) for name in horizons):
        raise GeommError(
            "the names of its horizons do not give their order. Number them, or list them from "
            "the top down."
        )
    return list(horizons.values())


def read_like(source: Any) -> Any:
    """A `Field` or a `Grid` for a file. Anything else stays as it is."""
    named = isinstance(source, str | os.PathLike)
    if (named or isinstance(source, list | tuple)) and are_horizons(source):
        raise GeommError("like is one grid. For horizons, give it the result of read_field.")
    return (named and _from_file(source, boxes=True)) or read_map(source)


def read_field(
    source: PathLike | Sequence[PathLike | Grid],
    *,
    spacing: float | Sequence[float] = (),
    layers: int | Sequence[int] = (),
    layering: str | Sequence[str] = "proportional",
    origin: Sequence[float] = (),
    angle: float | None = None,
    size: Size | None = None,
) -> Field:
    """A field's grid, for `like`.

    Args:
        source: A ROFF, EGRID or GRDECL grid, or the folder of a MODFLOW 6 simulation. Or else
            horizons from the top down, as a list or a folder, for which the other arguments are.
        spacing: dx and dy, and dz if there is no `layers`. By default the first horizon's.
        layers: The number of layers in each zone.
        layering: For each zone "proportional", or parallel to its "top" or "base".
        origin, angle, size: The grid on the map. By default it covers the first horizon.
    """
    if not isinstance(source, list | tuple):
        if isinstance(field := _from_file(source, boxes=False), Field):  # type: ignore[arg-type]
            if np.size(spacing) or np.size(layers) or np.size(origin) or angle is not None or size:
                raise GeommError(f"{source} has its own cells. Only horizons take a layout.")
            return field
        with local(source) as path:  # type: ignore[arg-type]
            if not path.is_dir():
                raise GeommError(f"{source} is no corner-point grid, and horizons are two or more.")
            with reading(path):
                source = _from_the_top({file.stem: read_map(file) for file in in_order(path)})
    maps = [read_map(each) for each in source]
    if len(maps) < 2 or not all(isinstance(m, Grid) and m.values.ndim == 2 for m in maps):
        raise GeommError("Horizons are two or more maps of one variable each.")
    first = maps[0]
    cell = np.ravel(spacing).tolist()
    if len(cell) > 3 or (len(cell) == 3 and not 0 < cell[2] < np.inf):
        raise GeommError(f"The spacing is 1 to 3 numbers > 0, not {cell}.")
    if len(cell) == 3 and np.size(layers):
        raise GeommError("Give the layers by their number or by a dz, not both.")
    place = Place.of(first).changed(origin[:2], cell[:2], angle)
    if not np.size(origin):
        known = Place.of(first).to_world(np.argwhere(~np.isnan(first.values)) + 0.5)
        corner = place.to_world(place.to_cells(known).min(axis=0, keepdims=True, initial=1e15))
        place = place.changed(corner[0], (), None)
    shape = covering(first, place) if size is None else parse_size(size)[-2:]
    return between(maps, place, shape, (*cell[2:], None)[0], layers, layering)
