"""Eclipse's GRDECL, with I along x, J along y and K downward. Depth is minus z.

OPM's parser refuses the keywords in which modelling tools keep facies, so it is parsed here.
"""

import dataclasses
import math
import re
from collections.abc import Mapping, Sequence
from typing import IO

import numpy as np

from geomm.errors import GeommError
from geomm.grid import Grid, Shape, as_volume, check_value_count, from_volume
from geomm.io.gslib import write_rows
from geomm.io.text import to_number
from geomm.place import Place
from geomm.resources import check_memory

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
_GEOMETRY = ("SPECGRID", "DIMENS", "COORD", "ZCORN", "ACTNUM", "MAPAXES", "DX", "DY", "DZ", "TOPS")
_RESERVED = (*_GEOMETRY, "END", "GRID", "INCLUDE", "BOX", "TITLE", "SKIP", "ENDSKIP", "GRIDUNIT")
# These change values after they are listed, so a reader that passed over them would be wrong.
_EDITS = ("INCLUDE", "BOX", "EQUALS", "ADD", "MULTIPLY", "COPY", "OPERATE")
_KEYWORD = re.compile(r"^[ \t]*([A-Za-z][\w+-]{0,31})[ \t]*$", re.MULTILINE)
_CRS = re.compile(r"^-- CRS: (.*)", re.MULTILINE)
_OPENING = re.compile(r"^\s*(SPECGRID|DIMENS|COORD|ZCORN)\s*(--.*)?$", re.MULTILINE)


def is_grdecl(text: str) -> bool:
    """Whether the text opens as a corner-point grid does."""
    return bool(_OPENING.search(text[:5000]))


def _expanded(keyword: str, body: str, count: int) -> np.ndarray | None:
    """A keyword's numbers, in which n*v stands for n of v, or None unless there are `count`."""
    tokens = [token.rpartition("*") for token in body.partition("/")[0].split()]
    if not all(not star or (repeat.isdecimal() and len(repeat) < 12) for repeat, star, _ in tokens):
        raise GeommError(f"its {keyword} has a repeat count that is no whole number.")
    repeats = [int(repeat or 1) for repeat, _, _ in tokens]
    if sum(repeats) != count:
        return None
    values = [to_number(value) for _, _, value in tokens]
    if None in values:
        raise GeommError(
            f"its {keyword} holds {tokens[values.index(None)][2][:40]!r}, which is no number."
        )
    return np.repeat(np.array(values, float), repeats)


def _leading(body: str, count: int) -> list[float]:
    found = [to_number(token) for token in body.partition("/")[0].split()[:count]]
    return [value for value in found if value is not None and math.isfinite(value)]


def _placed(grid: Grid, sections: dict[str, str], notes: list[str]) -> Grid:
    """With the place of its pillars, if they are a regular lattice. J may run either way."""
    nz, ny, nx = as_volume(grid)[0].shape[:3]
    pillars = _expanded("COORD", sections.get("COORD", ""), 6 * (nx + 1) * (ny + 1))
    if pillars is None or not np.isfinite(pillars).all() or np.abs(pillars).max() > 1e15:
        return grid
    heads = pillars.reshape(ny + 1, nx + 1, 6)[..., :2]
    if len(axes := _leading(sections.get("MAPAXES", ""), 6)) == 6:
        north, zero, east = np.reshape(axes, (3, 2))
        units = [(end - zero) / (np.linalg.norm(end - zero) or 1) for end in (east, north)]
        heads = zero + heads @ np.array(units)
    along, across = (heads[0, -1] - heads[0, 0]) / nx, (heads[-1, 0] - heads[0, 0]) / ny
    if along[0] * across[1] < along[1] * across[0]:
        heads, across = heads[::-1], -across
        grid = dataclasses.replace(grid, values=np.flip(grid.values, grid.ndim - 2))
        notes.append("J runs southward")
    ideal = heads[0, 0] + np.moveaxis(np.indices(heads.shape[:2]), 0, -1) @ np.array(
        [across, along]
    )
    cell = [float(f"{np.linalg.norm(side):.10g}") for side in (along, across)]
    if not min(cell) or np.abs(heads - ideal).max() > 0.01 * min(cell):
        notes.append("its pillars are no regular lattice, so it has no place in the world")
        return grid
    depths = _expanded("ZCORN", sections.get("ZCORN", ""), 8 * nx * ny * nz)
    top, base = (0, nz) if depths is None else depths.reshape(2 * nz, -1)[[0, -1]].mean(axis=1)
    origin, spacing = (*heads[0, 0], -base)[: grid.ndim], (*cell, (base - top) / nz)[: grid.ndim]
    angle = round(math.degrees(math.atan2(along[1], along[0])), 7)
    return dataclasses.replace(grid, origin=origin, spacing=spacing, angle=angle).placed()


def parse_grdecl(text: str, shape: Shape | None) -> Grid:
    """Every keyword with a value for each cell. Inactive cells have no data."""
    _, *parts = _KEYWORD.split(re.sub(r"--.*", "", text))
    sections = {name.upper(): body for name, body in zip(parts[::2], parts[1::2], strict=True)}
    if edits := [name for name in _EDITS if name in sections]:
        raise GeommError(f"it uses {edits[0]}. Export the properties with all their values listed.")
    dims = (
        shape[::-1] if shape else _leading(sections.get("SPECGRID", sections.get("DIMENS", "")), 3)
    )
    if len(dims) < 2:
        raise GeommError("it has no SPECGRID or DIMENS. Give its size with --exemplar_size.")
    nx, ny, nz = (int(n) for n in (*dims, 1)[:3])
    check_value_count((nz, ny, nx, max(1, len(sections))))
    check_memory(16 * nx * ny * nz * (len(sections) + 8 * ("ZCORN" in sections)), "reading it")
    found = {
        n: _expanded(n, b, nx * ny * nz)
        for n, b in sections.items()
        if n not in _RESERVED and re.match(r"\s*[-+.\d]", b)
    }
    columns = {name: values for name, values in found.items() if values is not None}
    if not columns:
        raise GeommError(f"none of its keywords has {nx * ny * nz:,} values, one for each cell.")
    volume = np.stack(list(columns.values()), axis=-1)
    if (active := _expanded("ACTNUM", sections.get("ACTNUM", ""), len(volume))) is not None:
        volume[active == 0] = np.nan
    notes = [
        "K counts downward",
        *(f"{n} has no value for each cell, and is not used" for n in found if n not in columns),
    ]
    grid = _placed(
        from_volume(volume.reshape(nz, ny, nx, -1)[::-1], list(columns)), sections, notes
    )
    return dataclasses.replace(grid, crs=crs[1] if (crs := _CRS.search(text)) else "").noting(
        *notes
    )


def check_properties(properties: Mapping[str, Sequence[float]], codes: Sequence[float]) -> None:
    """Refuse a keyword that a simulator does not know, or values that do not fit the facies."""
    for keyword, values in properties.items():
        if keyword not in (*GRID_KEYWORDS, *REGION_KEYWORDS):
            known = ", ".join((*GRID_KEYWORDS, *REGION_KEYWORDS))
            raise GeommError(f"A property is one of {known}, not {keyword!r}.")
        if len(values) != len(codes) or not np.isfinite(values).all():
            raise GeommError(
                f"{keyword} needs a number for each of {len(codes)} facies, not {values}."
            )
        if keyword.endswith("NUM") and any(value < 1 or value % 1 for value in values):
            raise GeommError(f"{keyword} numbers regions with whole numbers from 1, not {values}.")


def _keywords(names: tuple[str, ...]) -> list[str]:
    """Distinct keywords of at most eight letters and digits, a simulator's own if one fits."""
    keywords: list[str] = []
    for number, name in enumerate(names, 1):
        keyword = re.sub("[^A-Z0-9]", "", name.upper())[:8]
        keyword = next(
            (k for k, names in _ALIASES.items() if re.fullmatch(names, keyword)), keyword
        )
        usable = keyword[:1].isalpha() and keyword not in (*_RESERVED, *_EDITS, *keywords)
        keywords.append(keyword if usable else f"VAR_{number}")
    return keywords


def write_grdecl(file: IO[bytes], grid: Grid) -> None:
    """A corner-point grid in world coordinates, for a deck's GRID section.

    A variable that is no keyword of that section stands between SKIP and ENDSKIP, where a simulator
    passes over it and a modelling tool still finds it.
    """
    values, origin, spacing = as_volume(grid)
    nz, ny, nx, _ = values.shape
    depths = 0.0 - (origin[2] + spacing[2] * np.arange(nz + 1))[::-1]
    corners = np.argwhere(np.ones((ny + 1, nx + 1)))
    x, y = Place(origin[:2], spacing[:2], grid.angle).to_world(corners).T
    if grid.crs:
        file.write(f"-- CRS: {' '.join(grid.crs.split())}\n".encode())
    file.write(
        "MAPUNITS\n'METRES' /\n\nMAPAXES\n0 1 0 0 1 0 /\n\nGRIDUNIT\n'METRES' /\n\n"
        f"SPECGRID\n{nx} {ny} {nz} 1 F /\n\n".encode()
    )
    _section(
        file, "COORD", np.stack(np.broadcast_arrays(x, y, depths[0], x, y, depths[-1]), axis=1)
    )
    _section(
        file, "ZCORN", np.array([f"{4 * nx * ny}*{depth}" for depth in depths.repeat(2)[1:-1]])
    )
    _section(file, "ACTNUM", (~np.isnan(values[::-1]).any(axis=-1)).astype(np.int8).ravel())
    write_keywords(file, grid, GRID_KEYWORDS)


def _section(file: IO[bytes], keyword: str, rows: np.ndarray) -> None:
    file.write(f"{keyword}\n".encode())
    write_rows(file, rows.reshape(len(rows), -1))
    file.write(b"/\n\n")


def write_keywords(file: IO[bytes], grid: Grid, valid: Sequence[str]) -> None:
    """Each variable as a keyword, skipped unless it is `valid` in the file's section of a deck."""
    columns = as_volume(grid)[0][::-1].reshape(-1, len(grid.names)).T
    for name, keyword, column in zip(grid.names, _keywords(grid.names), columns, strict=True):
        file.write(f"-- {' '.join(name.split())}\n".encode() + b"SKIP\n" * (keyword not in valid))
        column = np.nan_to_num(column, nan=keyword.endswith("NUM"))
        whole = np.abs(column).max() < 2**31 and not (column % 1).any()
        _section(file, keyword, column.astype(np.int64) if whole else column)
        file.write(b"ENDSKIP\n\n" * (keyword not in valid))


def with_properties(
    grid: Grid, column: int, codes: Sequence[float], properties: Mapping[str, Sequence[float]]
) -> Grid:
    """The grid with a further variable for each property of the facies in a column."""
    values = grid.values.reshape(*grid.shape, -1)
    facies = np.searchsorted(codes, values[..., column]).clip(max=len(codes) - 1)
    added = [
        np.where(np.isnan(values[..., column]), np.nan, np.take(table, facies))
        for table in properties.values()
    ]
    stacked = (
        np.concatenate([*(a[..., None] for a in added), values], axis=-1) if added else grid.values
    )
    return dataclasses.replace(grid, values=stacked, names=(*properties, *grid.names))
