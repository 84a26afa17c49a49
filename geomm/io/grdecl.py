"""Reading Eclipse's GRDECL, with I along x, J along y and K downward. Depth is minus z.

OPM's parser refuses the keywords in which modelling tools keep facies, so it is parsed here.
"""

import dataclasses
import math
import re
import warnings
from pathlib import Path

import numpy as np

from geomm.errors import GeommError
from geomm.grid import Grid, Shape, as_volume, check_value_count, from_volume
from geomm.io.text import read_text, to_number
from geomm.io.units import METRES, check_length, unit_of
from geomm.resources import check_memory

RESERVED = (
    *("SPECGRID", "DIMENS", "COORD", "ZCORN", "ACTNUM", "MAPAXES", "TOPS", "INCLUDE", "TITLE"),
    *("DX", "DY", "DZ", "DXV", "DYV", "DZV", "END", "GRID", "SKIP", "ENDSKIP", "GRIDUNIT"),
    *("MAPUNITS", "ECHO", "NOECHO", "FIELD", "METRIC"),
)
# These change values or cells after they are listed, so to pass over them would be wrong.
EDITS = (
    *("BOX", "EQUALS", "ADD", "MULTIPLY", "COPY", "OPERATE", "MAXVALUE", "MINVALUE", "COPYBOX"),
    *("ADDREG", "EQUALREG", "MULTIREG", "COPYREG", "OPERATER", "ADDZCORN", "EQLZCORN", "DEPTHZ"),
    *("CARFIN", "RADFIN", "RADFIN4", "REFINE", "RADIAL", "SPIDER", "GDFILE", "IMPORT", "PYINPUT"),
)
_KEYWORD = re.compile(r"^[ \t]*([A-Za-z][\w+-]{0,31})[ \t]*$", re.MULTILINE)
_CRS = re.compile(r"^-- CRS: (.*)", re.MULTILINE)
_OPENING = re.compile(r"^\s*(SPECGRID|DIMENS|COORD|ZCORN)\s*(--.*)?$", re.MULTILINE)
_INCLUDE = re.compile(
    r"^[ \t]*INCLUDE\s+(?:'([^'\n]*)'|\"([^\"\n]*)\"|(\S+))\s*/?", re.MULTILINE | re.IGNORECASE
)
_MAX_INCLUDES = 200
# A corner may be this share of a cell from where a box would have it.
_TOLERANCE = 0.01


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


def _with_includes(text: str, folder: Path, seen: list[Path]) -> str:
    """Without comments, and with each included file in its place. Paths count from the first."""

    def included(match: re.Match) -> str:
        file = folder / (match[1] or match[2] or match[3] or "").replace("\\", "/")
        if file in seen or len(seen) > _MAX_INCLUDES:
            raise GeommError(f"it includes {file.name} twice, or more than {_MAX_INCLUDES} files.")
        try:
            inner = read_text(file) if file.is_file() else None
        except (GeommError, ValueError) as error:
            raise GeommError(f"its INCLUDE {file}: {error}") from None
        if inner is None:
            raise GeommError(f"it has an INCLUDE of {file}, which is no file.")
        seen.append(file)
        return f"\n{_with_includes(inner, folder, seen)}\n"

    return _INCLUDE.sub(included, re.sub(r"--.*", "", text))


def _corners(sections: dict[str, str], nz: int, ny: int, nx: int) -> tuple[np.ndarray | None, ...]:
    """The (ny + 1, nx + 1, 2 ends, 2) pillars, and (2 nz, corners) depths, where they are given."""
    pillars = _expanded("COORD", sections.get("COORD", ""), 6 * (nx + 1) * (ny + 1))
    if pillars is not None:
        depths = _expanded("ZCORN", sections.get("ZCORN", ""), 8 * nx * ny * nz)
        pillars = pillars.reshape(ny + 1, nx + 1, 2, 3)[..., :2]
        return pillars, None if depths is None else depths.reshape(2 * nz, -1)
    sizes = []
    for axis, (name, n) in enumerate(zip(("DZ", "DY", "DX"), (nz, ny, nx), strict=True)):
        along = _expanded(name, sections.get(f"{name}V", ""), n)
        counts = (nx * ny * nz, nx * ny)  # The first layer's hold for the others.
        found = (_expanded(name, sections.get(name, ""), count) for count in counts)
        each = next((a.reshape(-1, ny, nx) for a in found if a is not None), None)
        if along is None and each is None:
            return None, None
        each = np.moveaxis(along[:, None, None], 0, axis) if each is None else each  # type: ignore[index]
        sizes.append(np.broadcast_to(each, (nz, ny, nx)))
    x, y = np.meshgrid(np.r_[0, sizes[2][0, 0].cumsum()], np.r_[0, sizes[1][0, :, 0].cumsum()])
    found = (_expanded("TOPS", sections.get("TOPS", ""), n * nx * ny) for n in (1, nz))
    tops = next((a[: nx * ny] for a in found if a is not None), np.zeros(nx * ny))
    depths = np.vstack([tops, sizes[0].reshape(nz, -1)]).cumsum(axis=0).repeat(2, axis=0)[1:-1]
    return np.stack([x, y], axis=-1)[:, :, None], depths


def _units(sections: dict[str, str]) -> tuple[str, str, bool]:
    """The units of the grid and of the map, and whether its pillars are on the map already."""
    words = {
        k: re.findall(r"\w+", sections.get(k, "").partition("/")[0].upper())
        for k in ("GRIDUNIT", "MAPUNITS")
    }
    own, outer = (
        check_length(unit_of("".join(w[:1])) or "".join(w[:1]), k) for k, w in words.items()
    )
    own = own or ("ft" if "FIELD" in sections else "")
    # A map is in metres unless it says otherwise, but axes at 0 are no map.
    mapped = any(_leading(sections.get("MAPAXES", ""), 6)[2:4])
    return own or outer, outer or ("m" if own and mapped else own), "MAP" in words["GRIDUNIT"]


def _placed(grid: Grid, sections: dict[str, str], notes: list[str]) -> Grid:
    """With the place of its pillars, if they are a regular lattice. J may run either way."""
    nz, ny, nx = as_volume(grid)[0].shape[:3]
    pillars, depths = _corners(sections, nz, ny, nx)
    depths = np.arange(nz + 1.0).repeat(2)[1:-1, None] if depths is None else depths
    if pillars is None or not all((np.abs(part) < 1e15).all() for part in (pillars, depths)):
        return dataclasses.replace(grid, j_runs="unknown")
    own, unit, on_map = _units(sections)
    if own != unit:
        pillars, depths = (part * METRES[own] / METRES[unit] for part in (pillars, depths))
        notes.append(f"its lengths are converted from {own} to the map's {unit}")
    if len(axes := _leading(sections.get("MAPAXES", ""), 6)) == 6 and not on_map:
        north, zero, east = np.reshape(axes, (3, 2)).clip(-1e15, 1e15)
        units = [(end - zero) / (np.linalg.norm(end - zero) or 1) for end in (east, north)]
        pillars = zero + pillars @ np.array(units)
    heads = pillars[:, :, 0]
    along, across = (heads[0, -1] - heads[0, 0]) / nx, (heads[-1, 0] - heads[0, 0]) / ny
    if along[0] * across[1] < along[1] * across[0]:
        pillars, heads, across = pillars[::-1], heads[::-1], -across
        values = np.flip(grid.values, grid.ndim - 2)
        grid = dataclasses.replace(grid, values=values, j_runs="southward")
        notes.append("J runs southward")
    steps = np.moveaxis(np.indices(heads.shape[:2]), 0, -1) @ np.array([across, along])
    cell = [float(f"{np.linalg.norm(side):.10g}") for side in (along, across)]
    off = np.abs(pillars - (heads[0, 0] + steps)[:, :, None]).max()
    if not min(cell) or max(off, abs(along @ across) / max(cell)) > _TOLERANCE * min(cell):
        notes.append("its pillars are no regular lattice, so it has no place in the world")
        return grid
    top, base = depths[[0, -1]].mean(axis=1)
    level = np.linspace(top, base, nz + 1).repeat(2)[1:-1, None]
    if (off := np.abs(depths - level).max()) > _TOLERANCE * abs(base - top) / nz and nz > 1:
        notes.append(
            f"its layers are not level and even, and as a box a cell is up to {off:.3g} off"
        )
        warnings.warn(f"In the corner-point grid, {notes[-1]} in depth.", stacklevel=2)
    origin, spacing = (*heads[0, 0], -base)[: grid.ndim], (*cell, (base - top) / nz)[: grid.ndim]
    angle = round(math.degrees(math.atan2(along[1], along[0])), 7)
    return dataclasses.replace(
        grid, origin=origin, spacing=spacing, angle=angle, unit=unit
    ).placed()


def parse_grdecl(text: str, shape: Shape | None, path: Path) -> Grid:
    """Every keyword with a value for each cell, or else ACTNUM. Inactive cells have no data."""
    _, *parts = _KEYWORD.split(_with_includes(text, path.parent, [path]))
    sections = {name.upper(): body for name, body in zip(parts[::2], parts[1::2], strict=True)}
    if edits := [name for name in EDITS if name in sections]:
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
        if n not in RESERVED and re.match(r"\s*[-+.\d]", b)
    }
    columns = {name: values for name, values in found.items() if values is not None}
    active = _expanded("ACTNUM", sections.get("ACTNUM", ""), nx * ny * nz)
    if "ACTNUM" in sections and active is None:
        raise GeommError(f"its ACTNUM does not have {nx * ny * nz:,} values, one for each cell.")
    if columns:
        volume = np.stack(list(columns.values()), axis=-1)
        volume[np.zeros(len(volume), bool) if active is None else active == 0] = np.nan
    elif not found and {"COORD", "DX", "DXV", "ACTNUM"} & set(sections):
        volume = np.ones(nx * ny * nz) if active is None else active
    else:
        raise GeommError(f"none of its keywords has {nx * ny * nz:,} values, one for each cell.")
    unused = [name for name in sections if name not in (*RESERVED, *columns)]
    notes = [
        "K counts downward",
        *(f"{n} has no value for each cell, and is not used" for n in unused),
    ]
    grid = from_volume(volume.reshape(nz, ny, nx, -1)[::-1], list(columns) or ["ACTNUM"])
    grid, crs = _placed(grid, sections, notes), _CRS.search(text)
    return dataclasses.replace(grid, crs=crs[1] if crs else "").noting(*notes)
