"""The grid that `like` names, which is a field's own or else a box."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from geomm.errors import GeommError
from geomm.grid import Grid, Size, parse_size
from geomm.io import grdecl, roff, surfaces
from geomm.io.archives import in_order
from geomm.io.fields import corner_point, horizons, modflow
from geomm.io.fields.geometry import Field, has_xtgeo
from geomm.io.files import PathLike, local
from geomm.io.maps import file_and_names, read_map
from geomm.io.text import read_text, reading
from geomm.place import Place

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
            return corner_point.read_egrid(path)
        if suffix in roff.SUFFIXES and roff.has_geometry(path):
            return corner_point.read_roff_grid(path)
        if suffix in grdecl.SUFFIXES:
            deck = grdecl.parse_deck(read_text(path), None, path)
            if corners := deck.corners():
                whole = deck.active is None or deck.active.all()
                if boxes and corners.is_box(deck.shape) and (whole or not has_xtgeo()):
                    return grdecl.as_grid(deck, corners)
                return corner_point.from_grdecl(deck, corners)
    return None


def are_horizons(source: Any) -> bool:
    """Several files are, and so is a folder of IRAP surfaces. Other folders hold a box's slices."""
    if isinstance(source, list | tuple):
        return bool(source)
    files = list(Path(source).glob("[!.]*")) if os.path.isdir(source) else []
    return bool(files) and all(file.suffix.lower() in surfaces.IRAP for file in files)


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
        if isinstance(found := _from_file(source, boxes=False), Field):  # type: ignore[arg-type]
            if np.size(spacing) or np.size(layers) or np.size(origin) or angle is not None or size:
                raise GeommError(f"{source} has its own cells. Only horizons take a layout.")
            return found
        with local(source) as path:  # type: ignore[arg-type]
            if not path.is_dir():
                raise GeommError(f"{source} is no corner-point grid, and horizons are two or more.")
            with reading(path):
                files = in_order(path)
            source = [read_map(file) for file in files]
    maps = [read_map(each) for each in source]
    if len(maps) < 2 or not all(isinstance(m, Grid) and m.values.ndim == 2 for m in maps):
        raise GeommError("Horizons are two or more maps of one variable each.")
    first, cell = maps[0], np.ravel(spacing).tolist()
    if len(cell) > 3 or (len(cell) == 3 and not 0 < cell[2] < np.inf):
        raise GeommError(f"The spacing is 1 to 3 numbers > 0, not {cell}.")
    if len(cell) == 3 and np.size(layers):
        raise GeommError("Give the layers by their number or by a dz, not both.")
    place = Place.of(first).changed(origin[:2], cell[:2], angle)
    if not np.size(origin):
        known = Place.of(first).to_world(np.argwhere(~np.isnan(first.values)) + 0.5)
        corner = place.to_world(place.to_cells(known).min(axis=0, keepdims=True, initial=1e15))
        place = place.changed(corner[0], (), None)
    shape = horizons.covering(first, place) if size is None else parse_size(size)[-2:]
    return horizons.between(maps, place, shape, (*cell[2:], None)[0], layers, layering)
