"""Wells and samples, from GSLIB point sets and from tables."""

import dataclasses
import re
from pathlib import Path

import numpy as np

from geomm.errors import GeommError
from geomm.io.files import PathLike
from geomm.io.text import Row, mark_no_data, read_text, reading, split_rows, to_number

_AXES = {
    "x": ("x", "easting", "east", "xlocation", "xcoord", "utmx"),
    "y": ("y", "northing", "north", "ylocation", "ycoord", "utmy"),
    "z": ("z", "elevation", "zlocation", "zcoord"),
}
_WELLS = ("well", "wellname", "wellid", "name", "borehole", "uwi")
_LABELS = ("", "id", *_WELLS)


@dataclasses.dataclass(frozen=True, eq=False)
class Points:
    """Values measured at points.

    Attributes:
        coordinates: (n, 2) or (n, 3) world coordinates in the order x, y, z.
        values: (n,), or (n, variables). NaN marks a value that was not measured.
        names: The name of each variable, if known.
        lines: The line of the file that each point came from, for messages.
        wells: The name of each point's well. Without names, points of one x and y are one well.
    """

    coordinates: np.ndarray
    values: np.ndarray
    names: tuple[str, ...] = ()
    lines: tuple[int, ...] = ()
    wells: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        where, values = np.asarray(self.coordinates, float), np.asarray(self.values, float)
        if where.shape[1:] not in ((2,), (3,)) or values.shape[:1] != where.shape[:1]:
            raise GeommError(
                f"Points need (n, 2) or (n, 3) coordinates and n values, not {where.shape} "
                f"and {values.shape}."
            )
        if len(self.wells) not in (0, len(where)):
            raise GeommError(f"Give a well for each of {len(where)} points, not {len(self.wells)}.")
        object.__setattr__(self, "wells", tuple(map(str, self.wells)))
        object.__setattr__(self, "coordinates", where)
        object.__setattr__(self, "values", values)


def _plain(name: str) -> str:
    """A column's name without case, punctuation or unit."""
    return re.sub(r"[(\[].*|[\W_]", "", name.lower())


def _table(text: str) -> tuple[list[str], list[Row]]:
    """The column names and the rows below them."""
    lines = text.split("\n")
    filled = [i for i, line in enumerate(lines) if line.strip(" \t,;")]
    count = lines[filled[1]].strip(' \t,;"') if len(filled) > 1 else ""
    if count.isdecimal() and 2 < int(count) <= len(filled) - 2:
        names = [lines[i].strip(' \t,;"') for i in filled[2 : 2 + int(count)]]
        start = filled[1 + int(count)] + 1
        rows = split_rows("\n" * start + "\n".join(lines[start:]))
        title = lines[filled[0]].strip(" \t,;")
        if title.isdecimal() and int(title) != len(rows):
            raise GeommError(
                f"expected {int(title)} points, as line 1 says, but found {len(rows)}."
            )
        return names, rows
    rows = split_rows(text)
    for index, (_, cells) in enumerate(rows):
        if any(_plain(cell) in _AXES["x"] for cell in cells):
            return cells, rows[index + 1 :]
    raise GeommError("no line names the columns. Start the table with x, y, [z,] value.")


def _parse(text: str) -> Points:
    names, rows = _table(text)
    plain = [_plain(name) for name in names]
    for axis, aliases in _AXES.items():
        matches = sum(name in aliases for name in plain)
        if matches > 1 or (not matches and axis != "z"):
            raise GeommError(f"it needs one column named {axis}, and has {', '.join(names)}.")
    where = [i for aliases in _AXES.values() for i, name in enumerate(plain) if name in aliases]
    if not rows:
        raise GeommError("it holds no points.")
    width = max(i for i, name in enumerate(names) if name) + 1
    for number, cells in rows:
        if len(cells) < width or any(cells[len(names) :]):
            raise GeommError(f"expected {width} values on line {number} but found {len(cells)}.")
    measured = [
        i
        for i, name in enumerate(plain)
        if i not in where
        and name not in _LABELS
        and any(cells[i] and to_number(cells[i]) is not None for _, cells in rows)
    ]
    if not measured:
        raise GeommError("it has no column of numbers beside the coordinates.")
    table = np.empty((len(rows), len(where + measured)))
    for row, (number, cells) in zip(table, rows, strict=True):
        for position, column in enumerate(where + measured):
            value = to_number(cells[column])
            if value is None or (column in where and not np.isfinite(value)):
                raise GeommError(f"line {number} has {cells[column]!r} for {names[column]}.")
            row[position] = value
    values = mark_no_data(table[:, len(where) :])
    return Points(
        table[:, : len(where)],
        values[:, 0] if len(measured) == 1 else values,
        tuple(names[i] for i in measured),
        tuple(number for number, _ in rows),
        next((tuple(c[i] for _, c in rows) for i, n in enumerate(plain) if n in _WELLS), ()),
    )


def read_points(path: PathLike) -> Points:
    """Read a GSLIB point set, or a table with columns x, y, [z,] and one or more values."""
    file = Path(path).expanduser()
    with reading(file):
        return _parse(read_text(file))
