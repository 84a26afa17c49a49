"""From a file's rows to named columns with units, for wells, curves and observations alike."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from geomm.errors import GeommError
from geomm.io import units
from geomm.io.delimited import EXCEL, Row, read_sheets, sheets_note, split_rows
from geomm.io.text import read_text, to_number

# The marks of no data that are too odd to be a real place or measurement.
NULLS = (-999.25, -9999.25, -9999, -99999, -999999)
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average|avg|count|min(imum)?|max(imum)?):?")
_FIGURES: dict[str, tuple[Callable, ...]] = {"cou": (len,), "min": (np.min,), "max": (np.max,)}


@dataclasses.dataclass
class Table:
    """Without a header, `names` is empty.

    Attributes:
        roles, units: What the format itself says of some columns, by their numbers.
        legends: The names of the codes in some columns, by their numbers.
    """

    names: list[str]
    rows: list[Row]
    notes: list[str] = dataclasses.field(default_factory=list)
    roles: dict[int, str] = dataclasses.field(default_factory=dict)
    units: dict[int, str] = dataclasses.field(default_factory=dict)
    legends: dict[int, dict[float, str]] = dataclasses.field(default_factory=dict)

    def unit(self, column: int, name: str) -> str:
        """That which a column's name states, or else the format or a row of units."""
        return units.split_unit(name)[1] or units.stated(self.units.get(column, ""))

    def numbers(self, column: int) -> np.ndarray:
        """A column, with NaN for text."""
        cells = [cells[column] if column < len(cells) else "" for _, cells in self.rows]
        return np.array(list(map(to_number, cells)), float)

    def take_units(self, any_words: bool = False) -> None:
        """Take a first row of units out of the data. With `any_words`, they need not be known."""
        words = list(filter(None, self.rows[0][1])) if self.rows else []
        unknown = [w for w in words if units.stated(w) and not units.readings(w.strip("()[]"))]
        is_text = bool(words) and all(to_number(word) is None for word in words)
        # A row of data starts with a name, and has more words than units.
        if is_text and (any_words or not units.stated(self.rows[0][1][0]) or not unknown):
            line, cells = self.rows.pop(0)
            self.notes.append(f"line {line} holds units")
            self.units = dict(enumerate(cells))

    def _is_summary(self, telling: Sequence[int], needed: bool) -> bool:
        """Whether the last row is called a total, and has a figure of the others in a column."""
        cells = self.rows[-1][1]
        word = next((cell for cell in cells if cell and to_number(cell) is None), "")
        if not _SUMMARY.fullmatch(word.lower()) or any(word in row for _, row in self.rows[:-1]):
            return False
        data = [not any(_SUMMARY.fullmatch(c.lower()) for c in row) for _, row in self.rows]
        if needed and (not telling or np.isnan(self.numbers(telling[0])[-1])):
            return True
        figures = _FIGURES.get(word[:3].lower(), (np.sum, np.mean))
        for column in telling:
            values = self.numbers(column)
            others = values[data & np.isfinite(values)]
            if len(others) > 1 and np.isfinite(values[-1]):
                rounding = 0.5 * 10.0 ** -len(re.split("[.,]", cells[column] + ".")[1])
                if any(np.isclose(values[-1], f(others), 1e-6, rounding) for f in figures):
                    return True
        return False

    def drop_summaries(
        self, telling: Sequence[int], needed: bool = True, most: int = 8
    ) -> list[str]:
        """Take rows of totals and means off the end, and give their names.

        They are known by the `telling` columns. If data `needed` those, a gap there tells too.
        """
        dropped: list[str] = []
        while len(self.rows) > 1 and len(dropped) < most and self._is_summary(telling, needed):
            line, cells = self.rows.pop()
            dropped.append(f"line {line} ({next(filter(None, cells))})")
            self.notes.append(f"{dropped[-1]} is a summary, and is skipped")
        return dropped


def with_header(rows: list[Row], notes: list[str], first: int) -> Table:
    """The table whose data start at the `first` row, below their names and any title."""
    if first > 1:
        notes = [*notes, f"{first - 1} row(s) above line {rows[first - 1][0]} are a title"]
    names = rows[first - 1][1] if first else []
    body = rows[first:]
    # R leaves the column of its row labels out of the header.
    labelled = names and all(len(c) == len(names) + 1 and c[-1] for _, c in body)
    labelled = labelled and [c[0] for _, c in body] == [str(i + 1) for i in range(len(body))]
    return Table(["", *names] if labelled else names, body, notes)


def read_table(path: Path, first_of_data: Callable[[list[Row]], int]) -> Table:
    """Delimited text, or a workbook's first sheet. The function finds the first row of data."""
    notes: list[str] = []
    if path.suffix.lower() in EXCEL:
        title, rows = next(iter((sheets := read_sheets(path)).items()))
        notes.append(sheets_note([title], sheets))
    else:
        rows = split_rows(read_text(path), notes)
    table = with_header(rows, notes, first_of_data(rows))
    table.take_units()
    if not table.rows:
        raise GeommError("it has no rows of data.")
    return table
