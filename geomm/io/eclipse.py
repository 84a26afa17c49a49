"""Writing Eclipse's GRDECL, with I along x, J along y and K downward. Depth is minus z."""

import re
from collections.abc import Sequence
from typing import IO

import numpy as np

from geomm.grid import Grid, as_volume, select
from geomm.io.grdecl import EDITS, RESERVED
from geomm.io.gslib import write_rows
from geomm.io.units import unit_of_crs
from geomm.place import Place

GRID_KEYWORDS = (
    *("PORO", "NTG", "PERMX", "PERMY", "PERMZ", "MULTX", "MULTY", "MULTZ", "MULTPV", "THCONR"),
    *("FLUXNUM", "MULTNUM", "OPERNUM"),
)
REGION_KEYWORDS = ("SATNUM", "IMBNUM", "PVTNUM", "EQLNUM", "FIPNUM", "ROCKNUM")
_ALIASES = {
    "PORO": "POROSITY|POR|PHI[ET]?",
    "PERMX": "PERM|PERMEABI|K|KX|KH",
    "PERMY": "KY",
    "PERMZ": "KZ|KV",
}


def _keywords(names: tuple[str, ...]) -> list[str]:
    """Distinct keywords of at most eight letters and digits, a simulator's own if one fits."""
    keywords: list[str] = []
    for number, name in enumerate(names, 1):
        keyword = re.sub("[^A-Z0-9]", "", name.upper())[:8]
        keyword = next(
            (k for k, names in _ALIASES.items() if re.fullmatch(names, keyword)), keyword
        )
        usable = keyword[:1].isalpha() and keyword not in (*RESERVED, *EDITS, *keywords)
        keywords.append(keyword if usable else f"VAR_{number}")
    return keywords


def _j_step(grid: Grid) -> int:
    """A grid that came from a deck keeps its (i, j, k)."""
    return -1 if grid.j_runs == "southward" else 1


def write_grdecl(file: IO[bytes], grid: Grid) -> None:
    """A corner-point grid in world coordinates, for a deck's GRID section."""
    values, origin, spacing = as_volume(grid)
    nz, ny, nx, _ = values.shape
    depths = 0.0 - (origin[2] + spacing[2] * np.arange(nz + 1))[::-1]
    corners = np.indices((ny + 1, nx + 1))[:, :: _j_step(grid)].reshape(2, -1).T
    unit = {"ft": "FEET", "cm": "CM"}.get(grid.unit or unit_of_crs(grid.crs), "METRES")
    x, y = Place(origin[:2], spacing[:2], grid.angle).to_world(corners).T
    if grid.crs:
        file.write(f"-- CRS: {' '.join(grid.crs.split())}\n".encode())
    file.write(
        f"MAPUNITS\n'{unit}' /\n\nMAPAXES\n0 1 0 0 1 0 /\n\nGRIDUNIT\n'{unit}' /\n\n"
        f"SPECGRID\n{nx} {ny} {nz} 1 F /\n\n".encode()
    )
    _section(
        file, "COORD", np.stack(np.broadcast_arrays(x, y, depths[0], x, y, depths[-1]), axis=1)
    )
    _section(
        file, "ZCORN", np.array([f"{4 * nx * ny}*{depth}" for depth in depths.repeat(2)[1:-1]])
    )
    _section(
        file,
        "ACTNUM",
        (~np.isnan(values[::-1, :: _j_step(grid)]).any(axis=-1)).astype(np.int8).ravel(),
    )
    write_keywords(file, grid, GRID_KEYWORDS)


def write_properties(file: IO[bytes], grid: Grid) -> None:
    """The variables alone, for the GRID section of a deck that has the geometry."""
    nz, ny, nx, _ = as_volume(grid)[0].shape
    file.write(f"-- Size: {nx} {ny} {nz}\n".encode())
    write_keywords(file, grid, GRID_KEYWORDS)


def _section(file: IO[bytes], keyword: str, rows: np.ndarray) -> None:
    file.write(f"{keyword}\n".encode())
    write_rows(file, rows.reshape(len(rows), -1))
    file.write(b"/\n\n")


def valid_first(grid: Grid) -> Grid:
    """With the variables that are keywords of the GRID section before the others."""
    order = np.argsort([key not in GRID_KEYWORDS for key in _keywords(grid.names)], stable=True)
    return grid if (np.diff(order) > 0).all() else select(grid, (order + 1).tolist(), "")


def write_keywords(file: IO[bytes], grid: Grid, valid: Sequence[str]) -> None:
    """Each variable as a keyword, hidden from a simulator unless it is `valid` in this section.

    Older releases of OPM Flow read on through SKIP, so those at the end follow ENDINC instead.
    """
    columns = as_volume(grid)[0][::-1, :: _j_step(grid)].reshape(-1, len(grid.names)).T
    keywords = _keywords(grid.names)
    end = max((i + 1 for i, keyword in enumerate(keywords) if keyword in valid), default=0)
    for i, (name, keyword, column) in enumerate(zip(grid.names, keywords, columns, strict=True)):
        skipped = keyword not in valid and i < end
        file.write(b"ENDINC\n\n" * (i == end) + f"-- {' '.join(name.split())}\n".encode())
        file.write(b"SKIP\n" * skipped)
        column = np.nan_to_num(column, nan=keyword.endswith("NUM"))
        whole = np.abs(column).max() < 2**31 and not (column % 1).any()
        _section(file, keyword, column.astype(np.int64) if whole else column)
        file.write(b"ENDSKIP\n\n" * skipped)
