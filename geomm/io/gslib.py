"""The GSLIB family of text grids: Geo-EAS, SGeMS, MPSlib, geone and GslibIO.jl."""

import dataclasses
import math
import re
import urllib.parse
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from geomm.errors import GeommError
from geomm.grid import Grid, Shape, as_volume, check_value_count, describe_size, from_volume
from geomm.io.lattices import from_cells, role
from geomm.io.text import parse_body, to_number

_GEONE_KEY = re.compile(r"^\s*#\s*([NSO][XYZ]|SORTING)\s+(\S+)", re.MULTILINE | re.IGNORECASE)


@dataclasses.dataclass
class _Header:
    names: list[str]
    end: int
    dims: list[float]
    origin: list[float] = dataclasses.field(default_factory=list)
    spacing: list[float] = dataclasses.field(default_factory=list)
    sorting: str = "+X+Y+Z"
    may_stack: bool = False
    world: dict[str, Any] = dataclasses.field(default_factory=dict)


def _lines(text: str) -> Iterator[tuple[str, int]]:
    """Each line that holds something, with the offset of its end."""
    for match in re.finditer(r"[^\n]+", text):
        if line := match[0].strip(" \t,;").strip('"'):
            yield line, match.end()


def _leading_numbers(line: str) -> list[float]:
    """The numbers that open a header line."""
    tokens = re.split(r"[\s;]+", line[:500].replace('"', "").replace(", ", " "))
    if len(tokens) == 1:
        tokens = re.split("[,x×]", tokens[0])
    numbers = []
    for token in tokens:
        value = to_number(token)
        if value is None or not math.isfinite(value):
            break
        numbers.append(value)
    return numbers


def _geone_header(text: str, keys: dict[str, str]) -> _Header:
    def triple(letter: str, default: str) -> list[float]:
        numbers = [to_number(keys.get(letter + axis, default)) for axis in "XYZ"]
        if None in numbers:
            raise GeommError(f"its {letter}X, {letter}Y and {letter}Z lines need numbers.")
        return [number for number in numbers if number is not None]

    line, end = next(((t, end) for t, end in _lines(text) if not t.startswith("#")), ("", 0))
    names = re.split(r"[\s,;]+", line)
    sorting = keys.get("SORTING", "+X+Y+Z").upper()
    return _Header(names, end, triple("N", "1"), triple("O", "0"), triple("S", "1"), sorting)


def _geoeas_header(text: str) -> _Header:
    lines = _lines(text)

    def take() -> tuple[str, int]:
        line = next(lines, None)
        if line is None:
            raise GeommError("it ends inside its header.")
        return line

    title, line = take()[0], take()[0]
    numbers = _leading_numbers(title)
    header = _Header([], 0, numbers[:3] if len(numbers) > 1 else [])
    if line.lower() == "grid":
        header.dims, header.origin, header.spacing = (_leading_numbers(take()[0]) for _ in range(3))
        line = take()[0]
    elif match := re.search(r"\((\d+) *x *(\d+) *x *(\d+)\)", title, re.IGNORECASE):
        header.dims = [float(n) for n in match.groups()]
        header.may_stack = True
    elif len(numbers) in (6, 9):
        header.spacing, header.origin = numbers[3:6], numbers[6:]
    count = _leading_numbers(line)
    if not count or count[0] % 1 or not 1 <= count[0] <= 100_000:
        raise GeommError(
            f"a GSLIB header gives the number of variables where it has {line[:40]!r}."
        )
    if len(count) >= 4 and not header.dims:
        header.dims = count[1:4]
    if len(count) >= 10 and not header.origin:  # GSLIB's own origin is the first cell's centre.
        header.spacing = count[7:10]
        first_cell = zip(count[4:7], count[7:10], strict=True)
        header.origin = [centre - cell / 2 for centre, cell in first_cell]
    if match := re.search(r" angle=(-?[\d.]+(?:e-?\d+)?) crs=(\S*)$", title):
        crs = urllib.parse.unquote(match[2])
        header.world = {"angle": to_number(match[1]), "crs": crs, "georeferenced": True}
    for _ in range(int(count[0])):
        name, header.end = take()
        header.names.append(name)
    return header


def has_header(text: str) -> bool:
    """Whether the text opens as GSLIB does, and not as rows of numbers or a table's names."""
    rows = [line for (line, _), _ in zip(_lines(text), range(3), strict=False)]
    table = len(rows) > 1 and all(len(_leading_numbers(row)) > 1 for row in rows[1:])
    only_a_size = bool(table) and len(rows) < 3 and len(rows[0].split()) == 3
    return bool(_GEONE_KEY.search(text[:10_000])) or not table or only_a_size


def _as_cells(text: str, header: _Header) -> Grid | None:
    """The grid, if the columns give each cell's place, as Petrel's i, j and k do."""
    roles = {role(name) for name in header.names}
    if not ({"i", "j"} <= roles or {"x", "y"} <= roles):
        return None
    values = parse_body(text, header.end, len(header.names))
    if len(values) % len(header.names):
        raise GeommError(f"its {len(values):,} values do not fill {len(header.names)} columns.")
    return from_cells(header.names, values.reshape(-1, len(header.names)))


def parse_grids(text: str, shape: Shape | None, *, stacked: bool) -> list[Grid]:
    """The grids that a file holds one after another: one, unless they may be `stacked`."""
    keys = {key.upper(): value for key, value in _GEONE_KEY.findall(text[:10_000])}
    header = _geone_header(text, keys) if "NX" in keys else _geoeas_header(text)
    if cells := _as_cells(text, header):
        return [cells]
    dims = list(shape[::-1]) if shape else header.dims
    if len(dims) not in (2, 3) or any(n % 1 for n in dims):
        raise GeommError(
            "its header gives no grid dimensions. Give them as size='NXxNY[xNZ]', which the "
            "keys of a study call `exemplar_size`."
        )
    nx, ny, nz = (int(n) for n in (*dims, 1)[:3])
    count = len(header.names)
    check_value_count((nz, ny, nx, count))
    expected = nx * ny * nz * count
    values = parse_body(text, header.end, expected)
    repeats, rest = divmod(len(values), expected)
    if rest or not repeats or (repeats > 1 and not (stacked or header.may_stack)):
        raise GeommError(
            f"expected {expected:,} values ({describe_size((nz, ny, nx))} cells, {count} "
            f"variable(s)) but found {len(values):,}."
        )
    order = re.findall("([+-])([XYZ])", header.sorting)
    order += [("+", "Z")] * (len(order) == 2)
    if sorted(axis for _, axis in order) != ["X", "Y", "Z"]:
        raise GeommError(f"its SORTING {header.sorting!r} is not of the form +X+Y+Z.")
    slowest_first = [axis for _, axis in order[::-1]]
    lengths = {"X": nx, "Y": ny, "Z": nz}
    volumes = values.reshape(repeats, *(lengths[axis] for axis in slowest_first), count)
    volumes = np.flip(volumes, tuple(3 - i for i, (sign, _) in enumerate(order) if sign == "-"))
    volumes = volumes.transpose(0, *(1 + slowest_first.index(axis) for axis in "ZYX"), 4)
    grids = (from_volume(volume, header.names, header.origin, header.spacing) for volume in volumes)
    return [dataclasses.replace(grid, **header.world) for grid in grids]


def write_rows(file: IO[bytes], rows: np.ndarray) -> None:
    """Write a table as text, with the shortest digits that read back to the same values."""
    for start in range(0, len(rows), 100_000):
        block = rows[start : start + 100_000]
        cells = block.astype(str) if block.dtype == np.float32 else block
        columns = (map(str, column) for column in cells.T.tolist())
        file.write(("\n".join(map(" ".join, zip(*columns, strict=True))) + "\n").encode())


def write_gslib(file: IO[bytes], grid: Grid) -> None:
    """The title is `nx ny nz`, then spacing, origin, angle and CRS unless they are the defaults."""
    values, origin, spacing = as_volume(grid)
    title: list[float | str] = list(values.shape[2::-1])
    if any(origin) or set(spacing) != {1} or grid.angle or grid.crs:
        title += [*spacing, *origin]
    if grid.angle or grid.crs:
        title += [f"angle={grid.angle}", f"crs={urllib.parse.quote(grid.crs, safe=':')}"]
    names = [" ".join(name.split()).strip(',;"') or "value" for name in grid.names]
    file.write("\n".join([" ".join(map(str, title)), str(len(names)), *names, ""]).encode())
    write_rows(file, values.reshape(-1, len(names)))
