"""The table of observations: what was measured, when, where, and how well."""

import contextlib
import dataclasses
import datetime
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from geomm.errors import GeommError
from geomm.io.delimited import split_rows
from geomm.io.files import PathLike, local
from geomm.io.text import read_text, reading, to_number

_COLUMNS = ("name", "time", "value", "error", "x", "y", "z")
_ALIASES = {"date": "time", "days": "time", "key": "name", "std": "error", "noise": "error"}
# Dates whose day and month cannot be taken for each other.
_DATES = ("%Y/%m/%d", "%d %b %Y", "%d-%b-%Y", "%d %B %Y")
# The share of the last time by which a simulator may end short of it, for its rounding.
_ROUNDING = 1e-6
Time = float | datetime.datetime | None


class Row(NamedTuple):
    """A value of NaN is only forecast. No time means the last, and no place has NaN."""

    name: str
    time: Time
    value: float
    error: float
    place: tuple[float, ...]


def _number(cells: dict[str, str], column: str) -> float:
    word = cells.get(column, "").strip()
    if (number := to_number(word) if word else math.nan) is None or math.isinf(number):
        raise GeommError(f"its {column} {word!r} is no number.")
    return number


def _time(word: str, dated: bool) -> Time:
    if not word:
        return None
    if not dated and (days := to_number(word)) is not None and math.isfinite(days):
        return days
    with contextlib.suppress(ValueError):
        return datetime.datetime.fromisoformat(word).replace(tzinfo=None)
    for form in _DATES:
        with contextlib.suppress(ValueError):
            return datetime.datetime.strptime(word, form)
    raise GeommError(
        f"its time {word!r} is no {'number, and no ' * (not dated)}date as 2030-12-31."
    )


def read_rows(file: Path, needed: tuple[str, ...]) -> list[Row]:
    """The rows of a table that has these columns. Any above their names are a title."""
    lines = split_rows(read_text(file))
    rows = []
    heads = [[_ALIASES.get(word.lower(), word.lower()) for word in words] for _, words in lines]
    first = next((i for i, names in enumerate(heads) if needed[0] in names), 0)
    names = heads[first] if heads else []
    if lacking := [name for name in needed if name not in names]:
        raise GeommError(f"it has no column {lacking[0]}. It may have {', '.join(_COLUMNS)}.")
    if twice := [name for name in _COLUMNS if names.count(name) > 1]:
        raise GeommError(f"it has two columns for the {twice[0]}.")
    dated = "date" in map(str.lower, lines[first][1])
    for line, words in lines[first + 1 :]:
        cells = dict(zip(names, words, strict=False))
        if any(words[len(names) :]):
            raise GeommError(f"line {line} has too many cells. Put a name with commas in quotes.")
        try:
            value, error, *place = (_number(cells, column) for column in _COLUMNS[2:])
            if not (name := cells.get("name", "").strip()):
                raise GeommError("it has no name.")
            if "error" in needed and not math.isnan(value) and not error > 0:
                raise GeommError("a value needs an error above 0.")
            when = _time(cells.get("time", "").strip(), dated)
            rows.append(Row(name, when, value, error, tuple(place)))
        except GeommError as fault:
            raise GeommError(f"line {line}: {fault}") from None
    return rows


@dataclasses.dataclass(frozen=True)
class Observed:
    """All rows, in the file's order."""

    rows: tuple[Row, ...]

    @classmethod
    def read(cls, path: PathLike) -> "Observed":
        """From a file."""
        with local(path) as file, reading(file):
            rows = read_rows(file, ("name", "value", "error"))
            if all(math.isnan(row.value) for row in rows):
                raise GeommError("no row has a value.")
        return cls(tuple(rows))

    @property
    def names(self) -> list[str]:
        """The distinct ones."""
        return list(dict.fromkeys(row.name for row in self.rows))

    def column(self, name: str) -> np.ndarray:
        """The values, errors or places."""
        return np.array([getattr(row, name) for row in self.rows])

    def at_times(
        self, series: dict[str, tuple[np.ndarray, np.ndarray]], start: datetime.datetime | None
    ) -> np.ndarray:
        """Each row's value, linearly between a simulator's times. Dates count days from `start`."""
        interpolated = []
        for name, time, *_ in self.rows:
            if name not in series:
                raise GeommError(
                    f"the simulator gives no {name}, only {', '.join([*series][:20])}."
                )
            times, values = series[name]
            if isinstance(time, datetime.datetime):
                assert start is not None
                time = (time - start) / datetime.timedelta(days=1)
            if (
                not 0
                <= (time := times[-1] if time is None else time)
                <= times[-1] * (1 + _ROUNDING)
            ):
                raise GeommError(
                    f"{name} is observed at {time:g}, and the run ends at {times[-1]:g}."
                )
            interpolated.append(np.interp(time, times, values))
        return np.array(interpolated)
