"""The table of observations: what was measured, when, where, and how well."""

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
    if (found := to_number(word) if word else math.nan) is None or math.isinf(found):
        raise GeommError(f"its {column} {word!r} is no number.")
    return found


def _time(word: str) -> Time:
    if not word or (found := to_number(word)) is not None and math.isfinite(found):
        return found if word else None
    try:
        return datetime.datetime.fromisoformat(word).replace(tzinfo=None)
    except ValueError:
        raise GeommError(f"its time {word!r} is no number, and no date as 2030-12-31.") from None


def read_rows(file: Path, needed: tuple[str, ...]) -> list[Row]:
    """The rows of a table that has these columns."""
    (_, header), *lines = split_rows(read_text(file)) or [(0, [])]
    rows = []
    names = [_ALIASES.get(name.strip().lower(), name.strip().lower()) for name in header]
    if lacking := [name for name in needed if name not in names]:
        raise GeommError(f"it has no column {lacking[0]}. It may have {', '.join(_COLUMNS)}.")
    for line, words in lines:
        cells = dict(zip(names, words, strict=False))
        try:
            value, error, *place = (_number(cells, column) for column in _COLUMNS[2:])
            if not (name := cells.get("name", "").strip()):
                raise GeommError("it has no name.")
            if "error" in needed and not math.isnan(value) and not error > 0:
                raise GeommError("a value needs an error above 0.")
            rows.append(Row(name, _time(cells.get("time", "").strip()), value, error, tuple(place)))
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
        found = []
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
            found.append(np.interp(time, times, values))
        return np.array(found)
