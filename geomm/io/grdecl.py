"""Eclipse's GRDECL as a grid, with I along x, J along y and K downward. Depth is minus z."""

import contextlib
import dataclasses
import functools
import io
import itertools
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from geomm.errors import GeommError, warn
from geomm.grid import Grid, Shape, as_volume, check_value_count, from_volume, select
from geomm.io import decks
from geomm.io.gslib import write_rows
from geomm.io.text import to_number
from geomm.io.units import METRES, length_unit, unit_of_crs
from geomm.place import Place
from geomm.resources import check_memory

SUFFIXES = (".grdecl", ".inc", ".data", ".prop")
RESERVED = (
    *("SPECGRID", "DIMENS", "COORD", "ZCORN", "ACTNUM", "MAPAXES", "TOPS", "INCLUDE", "TITLE"),
    *("DX", "DY", "DZ", "DXV", "DYV", "DZV", "END", "GRID", "SKIP", "ENDSKIP", "GRIDUNIT"),
    *("MAPUNITS", "ECHO", "NOECHO", "FIELD", "METRIC", "ENDINC"),
)
_UNITS = {"FIELD": "ft", "LAB": "cm", "METRIC": "m"}
_CRS = re.compile(r"^-- CRS: (.*)", re.MULTILINE)
_OTHER_GRIDS = ("CARFIN", "RADFIN", "RADFIN4", "REFINE", "RADIAL", "SPIDER")
# These give or change the geometry in ways of their own.
_UNREAD = ("ADDZCORN", "EQLZCORN", "DEPTHZ", "GDFILE", "PYINPUT")
_OPENING = re.compile(r"^\s*(SPECGRID|DIMENS|COORD|ZCORN)\s*(--.*)?$", re.MULTILINE)
_BARE_KEYWORD = re.compile(r"(\s*--.*\n)*\s*([A-Za-z]\w*[ \t]*(--.*)?\n\s*)+[-+.\d]")
# geomm hides the variables that are no keywords from a simulator, and reads them again itself.
_WRITTEN_HERE = re.compile(r"-- Size: |(-- CRS: .*\n)?MAPUNITS\n'\w+' /\n\nMAPAXES\n0 1 0 0 1 0 /")
_HIDING = re.compile(r"^(SKIP|ENDSKIP|ENDINC)$", re.MULTILINE)
_SIZE = re.compile(r"^-- Size: (\d+ \d+ \d+)", re.MULTILINE)
# A corner may be this share of a cell from where a box would have it.
_TOLERANCE = 0.01


def is_grdecl(text: str) -> bool:
    """Whether the text opens as a corner-point grid does, or is a keyword with its numbers."""
    head = text[:5000]
    ended = re.search(r"\s/\s*(--.*)?$", text[-500:], re.MULTILINE)
    return bool(_OPENING.search(head) or ended and _BARE_KEYWORD.match(head))


class Corners(NamedTuple):
    """The (ny + 1, nx + 1, 2 ends, 3) pillars on the map, and (nz, 2, ny, 2, nx, 2) depths."""

    pillars: np.ndarray
    depths: np.ndarray | None
    unit: str
    notes: tuple[str, ...]

    @classmethod
    def on_map(
        cls, pillars: np.ndarray, depths: np.ndarray | None, stated: Mapping[str, Sequence[Any]]
    ) -> "Corners":
        """In the map's unit and axes. `stated` has the items of GRIDUNIT, MAPUNITS and MAPAXES."""
        words = {name: [*stated.get(name, ()), "", ""] for name in ("GRIDUNIT", "MAPUNITS")}
        inner, outer = (length_unit(each[0], name) for name, each in words.items())
        axes = np.nan_to_num(np.array(stated.get("MAPAXES", ())[:6], float)).clip(-1e15, 1e15)
        # A map is in metres unless it says otherwise, but axes at 0 are no map.
        outer = outer or ("m" if inner and axes[2:4].any() else inner)
        notes = []
        if inner and inner != outer:
            pillars = pillars * METRES[inner] / METRES[outer]
            depths = None if depths is None else depths * METRES[inner] / METRES[outer]
            notes.append(f"its lengths are converted from {inner} to the map's {outer}")
        if len(axes) == 6 and words["GRIDUNIT"][1].upper() != "MAP":
            north, zero, east = axes.reshape(3, 2)
            units = [(end - zero) / (np.linalg.norm(end - zero) or 1) for end in (east, north)]
            pillars[..., :2] = zero + pillars[..., :2] @ np.array(units)
        return cls(pillars, depths, outer, tuple(notes))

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


def _from_sizes(
    dx: np.ndarray, dy: np.ndarray, dz: np.ndarray, tops: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The pillars and depths of `Corners`, for cells whose sizes are given as (k, j, i).

    As in OPM, a pillar's ends lie at the sums along its own row in the top and the bottom layer.
    """
    nz, ny, nx = dz.shape
    faces = np.empty((nz, 2, ny, nx))
    base = np.nan_to_num(tops[0])
    for k in range(nz):
        faces[k, 0] = np.fmax(base, tops[k])
        faces[k, 1] = base = faces[k, 0] + dz[k]
    x = np.pad(
        np.pad(dx[[0, -1]].cumsum(2), [(0, 0), (0, 0), (1, 0)]), [(0, 0), (0, 1), (0, 0)], "edge"
    )
    y = np.pad(
        np.pad(dy[[0, -1]].cumsum(1), [(0, 0), (1, 0), (0, 0)]), [(0, 0), (0, 0), (0, 1)], "edge"
    )
    ends = np.broadcast_to(np.reshape([faces.min(), faces.max()], (2, 1, 1)), x.shape)
    pillars = np.stack([x, y, ends], axis=-1).transpose(1, 2, 0, 3)
    return pillars, np.broadcast_to(faces[:, :, :, None, :, None], (nz, 2, ny, 2, nx, 2))


@dataclasses.dataclass
class Deck:
    """The last keyword of each name, and all edits, for a grid of (nz, ny, nx) cells."""

    keywords: dict[str, decks.Keyword]
    edits: list[decks.Edit]
    shape: Shape
    crs: str

    def array(self, name: str) -> np.ndarray | None:
        """As (k, j, i), after the edits."""
        return decks.evaluate(self.edits, name, self.shape)

    def _listed(self, name: str, *shape: int) -> np.ndarray | None:
        """The numbers of a keyword that is not by cell, if it has those of this shape."""
        body = self.keywords[name].body if name in self.keywords else ""
        values = decks.numbers(name, body, count := math.prod(shape))
        return None if values is None or len(values) < count else values.reshape(shape)

    @functools.cached_property
    def active(self) -> np.ndarray | None:
        """ACTNUM, if there is one."""
        flags = self.array("ACTNUM")
        return None if flags is None else flags != 0

    def _sizes(self, axis: int) -> np.ndarray | None:
        """DZ, DY or DX. A layer without any has that of the one above."""
        name = f"D{'ZYX'[axis]}"
        if (sizes := self.array(name)) is not None:
            for upper, lower in itertools.pairwise(sizes):
                np.copyto(lower, upper, where=np.isnan(lower))
            return sizes
        along = self._listed(f"{name}V", *[n if a == axis else 1 for a, n in enumerate(self.shape)])
        return None if along is None else np.broadcast_to(along, self.shape)

    def corners(self) -> Corners | None:
        """Its geometry in the map's unit, if it has any."""
        nz, ny, nx = self.shape
        pillars = self._listed("COORD", ny + 1, nx + 1, 2, 3)
        depths = self._listed("ZCORN", nz, 2, ny, 2, nx, 2)
        if pillars is None:
            dz, dy, dx = map(self._sizes, range(3))
            if dx is None or dy is None or dz is None:
                return None
            tops = self.array("TOPS")
            pillars, depths = _from_sizes(dx, dy, dz, np.nan * dz if tops is None else tops)
        if not all(-1e15 < a.min() <= a.max() < 1e15 for a in (pillars, depths) if a is not None):
            return None
        stated: dict[str, Any] = {"GRIDUNIT": [_UNITS[n] for n in _UNITS if n in self.keywords][:1]}
        stated |= {n: k.items for n, k in self.keywords.items() if n in ("GRIDUNIT", "MAPUNITS")}
        if (axes := self._listed("MAPAXES", 6)) is not None:
            stated["MAPAXES"] = axes
        return Corners.on_map(pillars, depths, stated)


def parse_deck(
    text: str, shape: Shape | None, path: Path, target: Shape | None = None, until: str = "SOLUTION"
) -> Deck:
    """Its sections before `until`. Its size is `shape`, or else its own, or else the `target`'s."""
    reader = decks.Reader(path.parent)
    shown = _HIDING.sub("", text) if _WRITTEN_HERE.match(text) else text
    later = decks.SECTIONS[decks.SECTIONS.index(until) :]
    listed = list(itertools.takewhile(lambda each: each.name not in later, reader.keywords(shown)))
    keywords = {keyword.name: keyword for keyword in listed}
    if others := [name for name in _OTHER_GRIDS if name in keywords]:
        raise GeommError(
            f"it uses {others[0]}, for a radial grid or a local refinement, and geomm models in "
            "one (i, j, k)."
        )
    if unread := [name for name in _UNREAD if name in keywords]:
        raise GeommError(f"it uses {unread[0]}. Give the grid as an EGRID file.")
    noted = _SIZE.search(text, 0, 1000)
    crs = _CRS.search(text)
    sized = keywords.get("SPECGRID") or keywords.get("DIMENS")
    words = sized.items[:3] if sized else noted[1].split() if noted else ()
    stated = [n for n in map(to_number, words) if n is not None and math.isfinite(n)]
    dims = shape[::-1] if shape else stated or (target or ())[::-1]
    if len(dims) < 2:
        raise GeommError("it has no SPECGRID or DIMENS. Give its size with `exemplar_size`.")
    nx, ny, nz = (int(n) for n in (*dims, 1)[:3])
    check_value_count((nz, ny, nx))
    check_memory(nx * ny * nz * (80 + 128 * ("ZCORN" in keywords)), "reading it")
    edits = list(decks.edits_of(listed, (nz, ny, nx), reader))
    return Deck(keywords, edits, (nz, ny, nx), crs[1] if crs else "")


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


def _variables(deck: Deck) -> tuple[dict[str, np.ndarray], list[str]]:
    """The arrays that have a value for each cell, and the names of the other keywords' numbers."""
    edits = [e for e in deck.edits if e.name != e.target or re.match(r"\s*[-+.\dNn]", e.argument)]
    names = list(dict.fromkeys(edit.target for edit in edits if edit.target not in RESERVED))
    columns: dict[str, Any] = {}
    for name in names:
        check_value_count((*deck.shape, len(columns) + 1))
        check_memory(16 * math.prod(deck.shape) * (len(columns) + 1), "reading it")
        with contextlib.suppress(decks.WrongCount):
            columns[name] = deck.array(name)
    return columns, [name for name in names if name not in columns]


def as_grid(deck: Deck, corners: Corners | None, with_variables: bool = True) -> Grid:
    """Every array with a value for each cell, or else ACTNUM. Inactive cells have no data."""
    active = np.ones(deck.shape, bool) if deck.active is None else deck.active
    columns, unused = _variables(deck) if with_variables else ({}, [])
    if columns:
        volume = np.stack(list(columns.values()), axis=-1)
        volume[~active] = np.nan
    elif not unused and (corners or {"COORD", "ACTNUM"} & set(deck.keywords)):
        volume = 1.0 * active[..., None]
    else:
        raise GeommError(f"none of its keywords has {active.size:,} values, one for each cell.")
    grid = from_volume(volume[::-1], list(columns) or ["ACTNUM"])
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
    taken = (*decks.EDITS, *decks.SECTIONS, *_UNREAD, *_OTHER_GRIDS, "BOX", "ENDBOX", "IMPORT")
    keywords: list[str] = []
    for number, name in enumerate(names, 1):
        keyword = re.sub("[^A-Z0-9]", "", name.upper())[:8]
        standard = (k for k, names in _ALIASES.items() if re.fullmatch(names, keyword))
        keyword = next(standard, keyword)
        usable = keyword[:1].isalpha() and keyword not in (*RESERVED, *taken, *keywords)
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


def array_text(keyword: str, values: np.ndarray) -> str:
    """A keyword with (k, j, i) values."""
    _array(file := io.BytesIO(), keyword, values.ravel())
    return file.getvalue().decode()


def _array(file: IO[bytes], keyword: str, column: np.ndarray) -> None:
    column = np.nan_to_num(column, nan=keyword.endswith("NUM"))
    whole = np.abs(column).max() < 2**31 and not (column % 1).any()
    _section(file, keyword, column.astype(np.int64) if whole else column)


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
        _array(file, keyword, column)
        file.write(b"ENDSKIP\n\n" * skipped)
