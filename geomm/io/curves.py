"""The table of a vertical proportion curve: its rows from the top down, and their names."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from geomm.errors import GeommError
from geomm.io import units
from geomm.io.delimited import Row
from geomm.io.lattices import plain_name
from geomm.io.tables import Table, read_table
from geomm.io.text import to_number
from geomm.io.wells.tables import HEIGHTS, role_of

_LAYER = re.compile(r"(layer|k|level|row|slice)(no|number|index|id)?|nr?|id|index|no|unnamed\d*|")
_OTHER = re.compile(r"sum|total|count|n?samples|n?cells|n?wells")


class Curve(NamedTuple):
    """(rows, columns) shares, the names of the columns, and each row's thickness."""

    shares: np.ndarray
    names: list[str]
    thickness: np.ndarray


def _numbers_the_columns(cells: list[str], below: list[Row]) -> bool:
    """Whether a row of whole numbers is a header of codes, as pandas writes one."""
    codes = [cell for cell in cells if cell.isdecimal()]
    if len(set(codes)) < max(len(codes), 2) or any("." in cell for cell in cells):
        return False
    if cells == ["0", "1"]:
        others = [to_number(cell) or 0 for _, row in below for cell in row]
        if max(others, default=0) <= 1 and any(other % 1 for other in others):
            raise GeommError("its first row, 0 and 1, may be a header or shares. Name the columns.")
        return max(others, default=0) > 1
    is_titled = _LAYER.fullmatch(plain_name(cells[0])) or role_of(cells[0])
    return bool(is_titled) or len(cells) > 2 and cells == list(map(str, range(len(cells))))


def _first_of_data(rows: list[Row]) -> int:
    """The row below any title and the header. A row of units counts among the data."""
    words = [all(to_number(cell) is None for cell in cells if cell) for _, cells in rows]
    count = [*words, False].index(False)
    last = [cell.strip("()[]") for cell in rows[count - 1][1]] if count > 1 else ["a header"]
    if all(units.readings(cell) or not units.stated(cell) for cell in last):
        return count - 1
    return count + (count < len(rows) and _numbers_the_columns(rows[count][1], rows[count + 1 :]))


def _depths(table: Table, names: list[str], facies: int) -> tuple[np.ndarray | None, list[int]]:
    """A number for each row that grows downward, if it has one, and the columns that say so."""
    kinds = [role_of(name).split(" ")[0] for name in names]
    layers = [i for i, name in enumerate(names) if _LAYER.fullmatch(plain_name(name))]
    if heights := [i for i, kind in enumerate(kinds) if kind in HEIGHTS]:
        kind = kinds[heights[0]]
        levels = np.mean([table.numbers(i) for i in heights if kinds[i] == kind], axis=0)
        return -levels if kind == "z" or (levels <= 0).all() else levels, heights + layers
    if not any(names):  # Then it is a first column that counts, or is one too many.
        counts = len(table.rows) > 2 and np.isin(np.diff(table.numbers(0)), (1, -1)).all()
        layers = [0] if len(names) == facies + 1 or (len(names) > 1 and counts) else []
    return (table.numbers(layers[-1]) if layers else None), layers


def read_curve(path: Path, facies: int) -> Curve:
    """A column for each of so many facies, beside any for the layer, the depth and remarks."""
    table = read_table(path, _first_of_data)
    table.drop_summaries([])
    width = max(max((i + 1 for i, c in enumerate(row) if c), default=0) for _, row in table.rows)
    names = [*table.names, *[""] * width][:width]
    depths, placing = _depths(table, names, facies)
    numeric = [i for i in range(width) if not np.isnan(table.numbers(i)).all() and i not in placing]
    columns = [i for i in numeric if not _OTHER.fullmatch(plain_name(names[i]))]
    shares = np.array([table.numbers(i) for i in columns]).reshape(-1, len(table.rows)).T
    if (gaps := np.isnan(shares).any(axis=1)).any() or not columns:
        raise GeommError(f"line {table.rows[gaps.argmax()][0]} needs a number for each facies.")
    shares /= 100 if all("%" in names[i] + table.unit(i, names[i]) for i in columns) else 1
    if depths is None or np.isnan(depths).all() or len(depths) < 2:
        return Curve(shares, [names[i] for i in columns], np.ones(len(shares)))
    order = np.argsort(depths)
    if not (np.diff(depths[order]) > 0).all():
        raise GeommError("each of its rows needs a layer or a depth of its own.")
    return Curve(shares[order], [names[i] for i in columns], np.gradient(depths[order]))
