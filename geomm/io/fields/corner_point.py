"""Corner-point grids in ROFF, EGRID and GRDECL."""

import contextlib
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from geomm.errors import GeommError
from geomm.io import grdecl
from geomm.io.extras import decoding, require
from geomm.io.fields.geometry import Field, from_corners, xtgeo
from geomm.io.units import unit_of

_NO_REFINEMENTS = "it has local grid refinements, and geomm models in one (i, j, k)."
# Layers that are further apart than this have a gap between them.
_GAP = 0.01


@contextlib.contextmanager
def _quietly(what: str) -> Iterator[None]:
    with decoding(what), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Unable to interpret egrid|Axis units specification")
        yield


def _field(grid: Any) -> Field:
    if grid.dualporo or grid.dualperm:
        raise GeommError("it has dual porosity. Give the grid of the matrix alone.")
    zones = tuple(map(len, (grid.subgrids or {}).values()))
    return Field(grid, unit=unit_of(grid.units.name) if grid.units else "", zones=zones)


def read_roff_grid(path: Path) -> Field:
    """The geometry of a ROFF file, which has one."""
    library = xtgeo()
    with _quietly("ROFF grid"):
        return _field(library.grid_from_file(path, fformat="roff"))


def read_egrid(path: Path) -> Field:
    """An EGRID or FEGRID file."""
    library = xtgeo()
    with _quietly("EGRID file"):
        for entry in require("resfo").lazy_read(path):
            keyword = entry.read_keyword().strip()
            if keyword == "LGR":
                raise GeommError(_NO_REFINEMENTS)
            if keyword == "FILEHEAD" and entry.read_array()[4]:
                raise GeommError("it is an unstructured grid, and geomm models in (i, j, k).")
            if keyword == "GRIDHEAD" and np.any(entry.read_array()[26:27]):
                raise GeommError("it is a radial grid, and geomm's cells lie in rows and columns.")
        return _field(library.grid_from_file(path, fformat=path.suffix[1:].lower()))


def write_geometry(file: IO[bytes], field: Field, form: str) -> None:
    """As "roff" or "grdecl"."""
    with tempfile.TemporaryDirectory() as folder:
        field.grid.to_file(path := Path(folder, f"grid.{form}"), fformat=form)
        with path.open("rb") as written:
            shutil.copyfileobj(written, file)


def from_grdecl(deck: grdecl.Deck, corners: grdecl.Corners) -> Field:
    """The grid of a deck, with pillars or with DX, DY, DZ and TOPS."""
    (nz, ny, nx), depths, notes = deck.shape, corners.depths, []
    if depths is None:
        raise GeommError(f"its ZCORN does not have {8 * nx * ny * nz:,} values.")
    active = np.ones(deck.shape, bool) if deck.active is None else deck.active
    gaps = np.abs(depths[1:, 0] - depths[:-1, 1]).max(axis=(2, 4))[active[:-1]] > _GAP
    if gaps.any():
        notes.append(f"{gaps.sum():,} cells have a gap below them, and are taken to fill it")
        warnings.warn(f"In the corner-point grid, {notes[-1]}.", stacklevel=2)
    levels = np.concatenate([depths[:, 0], depths[-1:, 1]]).transpose(3, 1, 0, 4, 2)
    grid = from_corners(corners.pillars.swapaxes(0, 1), levels, active.T)
    return Field(grid, unit=corners.unit, crs=deck.crs, notes=(*corners.notes, *notes))
