"""Eclipse's GRDECL, with I along x, J along y and K downward. Depth is minus z.

OPM's parser refuses the keywords in which modelling tools keep facies, so it is parsed here.
"""

import contextlib
import dataclasses
import functools
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from geomm.errors import GeommError, warn
from geomm.grid import Grid, Shape, as_volume, check_value_count, from_volume, select
from geomm.io.gslib import write_rows
from geomm.io.text import read_text, to_number
from geomm.io.units import METRES, check_length, unit_of, unit_of_crs
from geomm.place import Place
from geomm.resources import check_memory

SUFFIXES = (".grdecl", ".inc", ".data")
RESERVED = (
    *("SPECGRID", "DIMENS", "COORD", "ZCORN", "ACTNUM", "MAPAXES", "TOPS", "INCLUDE", "TITLE"),
    *("DX", "DY", "DZ", "DXV", "DYV", "DZV", "END", "GRID", "SKIP", "ENDSKIP", "GRIDUNIT"),
    *("MAPUNITS", "ECHO", "NOECHO", "FIELD", "METRIC", "ENDINC"),
)
# These change values or cells after they are listed, so to pass over them would be wrong.
EDITS = (
    *("BOX", "EQUALS", "ADD", "MULTIPLY", "COPY", "OPERATE", "MAXVALUE", "MINVALUE", "COPYBOX"),
    *("ADDREG", "EQUALREG", "MULTIREG", "COPYREG", "OPERATER", "ADDZCORN", "EQLZCORN", "DEPTHZ"),
    *("GDFILE", "IMPORT", "PYINPUT"),
    *(_OTHER_GRIDS := ("CARFIN", "RADFIN", "RADFIN4", "REFINE", "RADIAL", "SPIDER")),
)
_KEYWORD = re.compile(r"^[ \t]*([A-Za-z][\w+-]{0,31})[ \t]*$", re.MULTILINE)
_CRS = re.compile(r"^-- CRS: (.*)", re.MULTILINE)
_OPENING = re.compile(r"^\s*(SPECGRID|DIMENS|COORD|ZCORN)\s*(--.*)?$", re.MULTILINE)
_INCLUDE = re.compile(
    r"^[ \t]*INCLUDE\s+(?:'([^'\n]*)'|\"([^\"\n]*)\"|(\S+))\s*/?", re.MULTILINE | re.IGNORECASE
)
_MAX_INCLUDES = 200
_SIZE = re.compile(r"^-- Size: (\d+ \d+ \d+)", re.MULTILINE)
_CHUNK = re.compile(r"(?s).{1,1000000}\S*")
# A corner may be this share of a cell from where a box would have it.
_TOLERANCE = 0.01


class _NoNumber(GeommError):
    pass


def is_grdecl(text: str) -> bool:
    """Whether the text opens as a corner-point grid does."""
    return bool(_OPENING.search(text[:5000]))


def _runs(keyword: str, text: str) -> tuple[np.ndarray, np.ndarray]:
    """The numbers in a text, and how often each is repeated."""
    words = text.split()
    repeats = np.ones(len(words), np.int64)
    for index in [i for i, word in enumerate(words) if "*" in word] if "*" in text else ():
        repeat, _, words[index] = words[index].rpartition("*")
        if not repeat.isdecimal() or len(repeat) > 11:
            raise GeommError(f"its {keyword} has a repeat count that is no whole number.")
        repeats[index] = int(repeat)
    with contextlib.suppress(ValueError):
        if text.isascii() and "_" not in text:
            return np.array(words, float), repeats
    values = [to_number(word) for word in words]
    if None in values:
        wrong = words[values.index(None)][:40]
        raise _NoNumber(f"its {keyword} holds {wrong!r}, which is no number.")
    return np.array(values, float), repeats


def _expanded(keyword: str, body: str, count: int) -> np.ndarray | None:
    """A keyword's numbers, in which n*v stands for n of v, or None unless there are `count`."""
    expanded = np.empty(count if body else 0)
    filled = 0
    fault = None
    for match in _CHUNK.finditer(body, 0, body.find("/") if "/" in body else len(body)):
        try:
            values, repeats = _runs(keyword, match[0])
        except _NoNumber as error:  # A keyword of another length may hold anything.
            values, repeats = _runs(keyword, re.sub(r"[^\s*]*(?=\s|$)(?<=\S)", "0", match[0]))
            fault = fault or error
        if (end := filled + int(repeats.sum())) > count:
            return None
        expanded[filled:end] = values.repeat(repeats)
        filled = end
    if fault and filled == count:
        raise fault
    return expanded if filled == count else None


def _leading(body: str, count: int) -> list[float]:
    numbers = [to_number(token) for token in body.partition("/")[0].split()[:count]]
    return [value for value in numbers if value is not None and math.isfinite(value)]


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
    """The `pillars` and `depths` of `Corners` as the file has them, where they are given."""
    pillars = _expanded("COORD", sections.get("COORD", ""), 6 * (nx + 1) * (ny + 1))
    if pillars is not None:
        depths = _expanded("ZCORN", sections.get("ZCORN", ""), 8 * nx * ny * nz)
        pillars = pillars.reshape(ny + 1, nx + 1, 2, 3)
        return pillars, None if depths is None else depths.reshape(nz, 2, ny, 2, nx, 2)
    sizes = []
    for axis, (name, n) in enumerate(zip(("DZ", "DY", "DX"), (nz, ny, nx), strict=True)):
        along = _expanded(name, sections.get(f"{name}V", ""), n)
        counts = (nx * ny * nz, nx * ny)  # The first layer's hold for the others.
        readings = (_expanded(name, sections.get(name, ""), count) for count in counts)
        each = next((a.reshape(-1, ny, nx) for a in readings if a is not None), None)
        if along is None and each is None:
            return None, None
        each = np.moveaxis(along[:, None, None], 0, axis) if each is None else each  # type: ignore[index]
        sizes.append(np.broadcast_to(each, (nz, ny, nx)))
    x, y = np.meshgrid(np.r_[0, sizes[2][0, 0].cumsum()], np.r_[0, sizes[1][0, :, 0].cumsum()])
    readings = (_expanded("TOPS", sections.get("TOPS", ""), n * nx * ny) for n in (1, nz))
    tops = next((a[: nx * ny] for a in readings if a is not None), np.zeros(nx * ny))
    depths = np.vstack([tops, sizes[0].reshape(nz, -1)]).cumsum(axis=0).repeat(2, axis=0)[1:-1]
    ends = [np.dstack([x, y, np.full(x.shape, end)]) for end in (depths.min(), depths.max())]
    depths = depths.reshape(nz, 2, ny, 1, nx, 1)
    return np.stack(ends, axis=2), np.broadcast_to(depths, (nz, 2, ny, 2, nx, 2))


def _units(sections: dict[str, str]) -> tuple[str, str, bool]:
    """The units of the grid and of the map, and whether its pillars are on the map already."""
    records = {k: sections.get(k, "").partition("/")[0].upper() for k in ("GRIDUNIT", "MAPUNITS")}
    words = {keyword: re.findall(r"\w+", record) for keyword, record in records.items()}
    firsts = {keyword: "".join(each[:1]) for keyword, each in words.items()}
    inner, outer = (check_length(unit_of(word) or word, k) for k, word in firsts.items())
    inner = inner or ("ft" if "FIELD" in sections else "")
    # A map is in metres unless it says otherwise, but axes at 0 are no map.
    mapped = any(_leading(sections.get("MAPAXES", ""), 6)[2:4])
    return inner or outer, outer or ("m" if inner and mapped else inner), "MAP" in words["GRIDUNIT"]


class Corners(NamedTuple):
    """The (ny + 1, nx + 1, 2 ends, 3) pillars on the map, and (nz, 2, ny, 2, nx, 2) depths."""

    pillars: np.ndarray
    depths: np.ndarray | None
    unit: str
    notes: tuple[str, ...]

    def lattice(self) -> tuple[np.ndarray, np.ndarray, bool]:
        """The mean steps along I and J, and whether the pillars keep to them."""
        heads = self.pillars[:, :, 0, :2]
        along = (heads[0, -1] - heads[0, 0]) / (heads.shape[1] - 1)
        across = (heads[-1, 0] - heads[0, 0]) / (heads.shape[0] - 1)
        steps = np.moveaxis(np.indices(heads.shape[:2]), 0, -1) @ np.array([across, along])
        low, high = sorted(np.linalg.norm([along, across], axis=1))
        off = np.abs(self.pillars[..., :2] - (heads[0, 0] + steps)[:, :, None]).max()
        return along, across, low > 0 and max(off, abs(along @ across) / high) <= _TOLERANCE * low

    def layers(self, nz: int) -> tuple[float, float, float]:
        """The mean top and base, and how far the layers are from level and even, if they are."""
        if self.depths is None:
            return 0, nz, 0
        top = self.depths[0, 0].mean()
        base = self.depths[-1, 1].mean()
        levels = np.linspace(top, base, nz + 1).repeat(2)[1:-1].reshape(nz, 2)
        ends = [f(self.depths, axis=(2, 3, 4, 5)) for f in (np.min, np.max)]
        off = np.abs(ends - levels).max()
        return top, base, off * (off > _TOLERANCE * abs(base - top) / nz)

    def is_box(self, shape: Shape) -> bool:
        """Whether a `Grid` has the same cells."""
        return self.lattice()[2] and not self.layers(shape[0])[2]


@dataclasses.dataclass
class Deck:
    """The text of each keyword, for a grid of (nz, ny, nx) cells."""

    sections: dict[str, str]
    shape: Shape
    crs: str

    @functools.cached_property
    def active(self) -> np.ndarray | None:
        """ACTNUM, if there is one."""
        flags = _expanded("ACTNUM", self.sections.get("ACTNUM", ""), n := math.prod(self.shape))
        if "ACTNUM" in self.sections and flags is None:
            raise GeommError(f"its ACTNUM does not have {n:,} values, one for each cell.")
        return None if flags is None else flags.reshape(self.shape) != 0

    def corners(self) -> Corners | None:
        """Its geometry in the map's unit, if it has any."""
        pillars, depths = _corners(self.sections, *self.shape)
        given = [part for part in (pillars, depths) if part is not None]
        if pillars is None or not all(-1e15 < a.min() <= a.max() < 1e15 for a in given):
            return None
        grid_unit, unit, on_map = _units(self.sections)
        notes = []
        if grid_unit != unit:
            pillars = pillars * METRES[grid_unit] / METRES[unit]
            depths = None if depths is None else depths * METRES[grid_unit] / METRES[unit]
            notes.append(f"its lengths are converted from {grid_unit} to the map's {unit}")
        if len(axes := _leading(self.sections.get("MAPAXES", ""), 6)) == 6 and not on_map:
            north, zero, east = np.reshape(axes, (3, 2)).clip(-1e15, 1e15)
            units = [(end - zero) / (np.linalg.norm(end - zero) or 1) for end in (east, north)]
            pillars[..., :2] = zero + pillars[..., :2] @ np.array(units)
        return Corners(pillars, depths, unit, tuple(notes))


def parse_deck(text: str, shape: Shape | None, path: Path, target: Shape | None = None) -> Deck:
    """With its INCLUDEs. Its size is `shape`, or else its own, or else the `target`'s."""
    _, *parts = _KEYWORD.split(_with_includes(text, path.parent, [path]))
    sections = {name.upper(): body for name, body in zip(parts[::2], parts[1::2], strict=True)}
    if others := [name for name in _OTHER_GRIDS if name in sections]:
        raise GeommError(
            f"it uses {others[0]}, for a radial grid or a local refinement, and geomm models in "
            "one (i, j, k)."
        )
    if edits := [name for name in EDITS if name in sections]:
        raise GeommError(f"it uses {edits[0]}. Export the properties with all their values listed.")
    noted = _SIZE.search(text, 0, 1000)
    crs = _CRS.search(text)
    stated = sections.get("SPECGRID", sections.get("DIMENS", noted[1] if noted else ""))
    dims = shape[::-1] if shape else _leading(stated, 3) or (target or ())[::-1]
    if len(dims) < 2:
        raise GeommError("it has no SPECGRID or DIMENS. Give its size with `exemplar_size`.")
    nx, ny, nz = (int(n) for n in (*dims, 1)[:3])
    check_value_count((nz, ny, nx, max(1, len(sections))))
    check_memory(16 * nx * ny * nz * (len(sections) + 8 * ("ZCORN" in sections)), "reading it")
    return Deck(sections, (nz, ny, nx), crs[1] if crs else "")


def _placed(grid: Grid, corners: Corners | None, nz: int) -> Grid:
    """With the place of its pillars, if they are a regular lattice. J may run either way."""
    if corners is None:
        return dataclasses.replace(grid, j_runs="unknown")
    along, across, regular = corners.lattice()
    head = corners.pillars[0, 0, 0, :2]
    grid = grid.noting(*corners.notes)
    if along[0] * across[1] < along[1] * across[0]:
        values = np.flip(grid.values, grid.ndim - 2)
        head = corners.pillars[-1, 0, 0, :2]
        grid = dataclasses.replace(grid, values=values, j_runs="southward")
        grid = grid.noting("J runs southward")
    if not regular:
        return grid.noting("its pillars are no regular lattice, so it has no place in the world")
    cell = [float(f"{np.linalg.norm(side):.10g}") for side in (along, across)]
    top, base, off = corners.layers(nz)
    if off and nz > 1:
        note = f"its layers are not level and even, and as a box a cell is up to {off:.3g} off"
        grid = grid.noting(note)
        warn(f"In the corner-point grid, {grid.notes[-1]} in depth.")
    origin = (*head, -base)[: grid.ndim]
    spacing = (*cell, (base - top) / nz)[: grid.ndim]
    angle = round(math.degrees(math.atan2(along[1], along[0])), 7)
    grid = dataclasses.replace(grid, origin=origin, spacing=spacing, angle=angle, unit=corners.unit)
    return grid.placed()


def as_grid(deck: Deck, corners: Corners | None) -> Grid:
    """Every keyword with a value for each cell, or else ACTNUM. Inactive cells have no data."""
    sections = deck.sections
    cells = math.prod(deck.shape)
    active = deck.active
    bodies = {n: b for n, b in sections.items() if n not in RESERVED and re.match(r"\s*[-+.\d]", b)}
    parsed = {name: _expanded(name, body, cells) for name, body in bodies.items()}
    columns = {name: values for name, values in parsed.items() if values is not None}
    if columns:
        volume = np.stack(list(columns.values()), axis=-1)
        volume[np.zeros(cells, bool) if active is None else ~active.ravel()] = np.nan
    elif not parsed and {"COORD", "DX", "DXV", "ACTNUM"} & set(sections):
        volume = np.ones(cells) if active is None else 1.0 * active
    else:
        raise GeommError(f"none of its keywords has {cells:,} values, one for each cell.")
    unused = [name for name in sections if name not in (*RESERVED, *columns)]
    grid = from_volume(volume.reshape(*deck.shape, -1)[::-1], list(columns) or ["ACTNUM"])
    skipped = (f"{n} has no value for each cell, and is not used" for n in unused)
    grid = grid.noting("K counts downward", *skipped)
    return dataclasses.replace(_placed(grid, corners, deck.shape[0]), crs=deck.crs)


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
        standard = (k for k, names in _ALIASES.items() if re.fullmatch(names, keyword))
        keyword = next(standard, keyword)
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
    pillars = np.stack(np.broadcast_arrays(x, y, depths[0], x, y, depths[-1]), axis=1)
    _section(file, "COORD", pillars)
    faces = np.array([f"{4 * nx * ny}*{depth}" for depth in depths.repeat(2)[1:-1]])
    _section(file, "ZCORN", faces)
    active = ~np.isnan(values[::-1, :: _j_step(grid)]).any(axis=-1)
    _section(file, "ACTNUM", active.astype(np.int8).ravel())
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
