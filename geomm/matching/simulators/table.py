"""The table of observations: what was measured, when, where, and how well."""

import contextlib
import dataclasses
import datetime
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from geomm.errors import GeommError
from geomm.io import delimited, units
from geomm.io.files import PathLike, local
from geomm.io.lattices import plain_name
from geomm.io.tables import NULLS, Table, read_table
from geomm.io.text import reading, to_number
from geomm.io.wells.tables import role_of

_COLUMNS = ("name", "time", "value", "error", "x", "y", "z", "unit")
_ALIASES = {"date": "time", "days": "time", "key": "name", "std": "error", "noise": "error"}
_ALIASES |= {"units": "unit", "subsea": "tvdss"}
# Dates whose day and month cannot be taken for each other.
_DATES = ("%Y/%m/%d", "%d %b %Y", "%d-%b-%Y", "%d %B %Y")
# The share of the last time by which a simulator may end short of it, for its rounding.
_ROUNDING = 1e-6
# Excel counts its dates in days from 1900. These are 1954 and 2119.
_EXCEL_DATES = (20_000, 80_000)

Time = float | datetime.datetime | None


class Row(NamedTuple):
    """A value of NaN is only forecast. No time means the last, and no place has NaN."""

    name: str
    time: Time
    value: float
    error: float
    place: tuple[float, ...]
    unit: str = ""


class Series(NamedTuple):
    """A simulator's results at the ends of its steps, and their unit if it is known.

    A value that is `held`, as a rate is, stands for the whole step before it. Others are linear.
    """

    times: np.ndarray
    values: np.ndarray
    unit: str = ""
    held: Any = False

    def at(self, time: float) -> float:
        """Its value at a time within the run."""
        step = min(int(np.searchsorted(self.times, time * (1 - _ROUNDING))), len(self.times) - 1)
        if np.broadcast_to(self.held, self.times.shape)[step] or self.times[step] <= time:
            return self.values[step]
        return float(np.interp(time, self.times, self.values))


def _number(cells: dict[str, str], column: str) -> float:
    word = cells.get(column, "").strip()
    if (number := to_number(word) if word else math.nan) is None or math.isinf(number):
        raise GeommError(f"its {column} {word!r} is no number.")
    return math.nan if number in (*NULLS, -999) or abs(number) >= 1e29 else number


def _date_forms(words: list[str]) -> list[str]:
    """Those of a column. Day and month may be in either order, if one of its dates tells which."""
    pairs = [pair for word in words if (pair := re.match(r"(\d\d?)([-./])(\d\d?)\2\d{4}", word))]
    day_first = any(int(pair[1]) > 12 or pair[2] == "." for pair in pairs)
    month_first = any(int(pair[3]) > 12 for pair in pairs)
    order = ("%d", "%m") if day_first else ("%m", "%d")
    return [*_DATES, *(mark.join([*order, "%Y"]) for mark in "-./" if day_first != month_first)]


def _time(word: str, dated: bool, forms: list[str]) -> Time:
    if not word:
        return None
    if not dated and (days := to_number(word)) is not None and math.isfinite(days):
        return days
    with contextlib.suppress(ValueError):
        return datetime.datetime.fromisoformat(word).replace(tzinfo=None)
    for form in forms:
        with contextlib.suppress(ValueError):
            return datetime.datetime.strptime(word, form)
    raise GeommError(
        f"its time {word!r} is no {'number, and no ' * (not dated)}date as 2030-12-31."
    )


def _column(name: str) -> str:
    """Which of the table's columns a name stands for, if any."""
    plain = plain_name(units.split_unit(name)[0])
    plain = _ALIASES.get(plain, plain)
    return plain if plain in _COLUMNS else role_of(name).replace("well", "")


def _first_of_data(rows: list[delimited.Row]) -> int:
    return next((i + 1 for i, (_, cells) in enumerate(rows) if "name" in map(_column, cells)), 1)


def _rows(table: Table, needed: tuple[str, ...]) -> tuple[list[Row], dict[str, str]]:
    """The rows of a table that has these columns, and the units that its header states."""
    names = list(map(_column, table.names))
    if lacking := [name for name in needed if name not in names]:
        raise GeommError(f"it has no column {lacking[0]}. It may have {', '.join(_COLUMNS)}.")
    if twice := [name for name in _COLUMNS if names.count(name) > 1]:
        raise GeommError(f"it has two columns for the {twice[0]}.")
    stated = {name: table.unit(i, table.names[i]) for i, name in enumerate(names)}
    heading = plain_name(table.names[names.index("time")]) if "time" in names else ""
    stated["time"] = "days" if heading == "days" else stated.get("time", "")
    scale = units.factor(stated.get("error") or stated["value"], stated["value"])
    if scale is None and stated["error"] != "%":
        raise GeommError(f"its error is in {stated['error']}, and its value is not.")
    forms = _date_forms([word for _, words in table.rows for word in words])
    rows = []
    for line, words in table.rows:
        cells = dict(zip(names, words, strict=False))
        if any(words[len(names) :]):
            raise GeommError(f"line {line} has too many cells. Put a name with commas in quotes.")
        try:
            value, error, x, y, z = (_number(cells, column) for column in _COLUMNS[2:-1])
            z = z if "z" in cells else -_number(cells, "tvdss")
            error *= abs(value) / 100 if scale is None else scale
            if not (name := cells.get("name", "").strip()):
                raise GeommError("it has no name.")
            if "error" in needed and not math.isnan(value) and not error > 0:
                raise GeommError("a value needs an error above 0.")
            when = _time(cells.get("time", "").strip(), heading == "date", forms)
            unit = units.stated(cells.get("unit", "")) or stated["value"]
            rows.append(Row(name, when, value, error, (x, y, z), unit))
        except GeommError as error:
            raise GeommError(f"line {line}: {error}") from None
    return rows, stated


def read_results(file: Path) -> list[Row]:
    """The names, times and values that a program has written."""
    return _rows(read_table(file, _first_of_data), ("name", "value"))[0]


def _in_unit(number: float, unit: str, wanted: str, what: str) -> float:
    if not unit or not wanted:
        return number
    if (factor := units.factor(unit, wanted)) is None:
        raise GeommError(f"{what} is in {unit}, which geomm cannot turn into {wanted}.")
    return number * factor


@dataclasses.dataclass(frozen=True)
class Observed:
    """All rows in the file's order, and the units that it states for their times and x, y, z."""

    rows: tuple[Row, ...]
    time_unit: str = ""
    place_units: tuple[str, ...] = ("", "", "")

    @classmethod
    def read(cls, path: PathLike) -> "Observed":
        """From a file."""
        with local(path) as file, reading(file):
            table = read_table(file, _first_of_data)
            rows, stated = _rows(table, ("name", "value", "error"))
            value = list(map(_column, table.names)).index("value")
            if summaries := table.drop_summaries([value], needed=False):
                raise GeommError(f"{summaries[-1]} sums up the others. Delete it, or rename it.")
            if all(math.isnan(row.value) for row in rows):
                raise GeommError("no row has a value.")
        height = stated.get("z", stated.get("tvdss", ""))
        return cls(tuple(rows), stated["time"], (stated.get("x", ""), stated.get("y", ""), height))

    @property
    def names(self) -> list[str]:
        """The distinct ones."""
        return list(dict.fromkeys(row.name for row in self.rows))

    def column(self, name: str) -> np.ndarray:
        """The values, errors or places."""
        return np.array([getattr(row, name) for row in self.rows])

    def on_grid(self, unit: str) -> "Observed":
        """With the places in a grid's unit of length."""
        scale = [_in_unit(1, stated, unit, "A place") for stated in self.place_units]
        rows = (
            row._replace(place=tuple(np.multiply(row.place, scale).tolist())) for row in self.rows
        )
        return Observed(tuple(rows), self.time_unit)

    def times(self, start: datetime.datetime | None, end: float, unit: str) -> tuple[float, ...]:
        """Each row's time in a simulator's unit, checked against the end of its run."""
        if self.time_unit and not unit:
            raise GeommError(f"The times are in {self.time_unit}, and the model states no unit.")
        times = []
        for name, time, *_ in self.rows:
            if not isinstance(time, datetime.datetime):
                time = end if time is None else _in_unit(time, self.time_unit, unit, "The time")
            elif start is None:
                raise GeommError(f"{name} has a date. Give MODFLOW's times in its own unit.")
            else:
                time = _in_unit((time - start).total_seconds(), "s", unit, "The time")
            if not 0 <= time <= end * (1 + _ROUNDING):
                is_serial = _EXCEL_DATES[0] < time < _EXCEL_DATES[1]
                advice = " If that is Excel's number of a date, write it as 2030-12-31." * is_serial
                raise GeommError(
                    f"{name} is observed at {time:g}, and the run ends at {end:g}.{advice}"
                )
            times.append(time)
        return tuple(times)

    def results(self, series: Mapping[str, Series], times: tuple[float, ...]) -> np.ndarray:
        """Each row's value at its time, in its own unit."""
        values = []
        for row, time in zip(self.rows, times, strict=True):
            if (each := series.get(row.name)) is None:
                listed = ", ".join([*series][:20])
                raise GeommError(f"the simulator gives no {row.name}, only {listed}.")
            if time > each.times[-1] * (1 + _ROUNDING):
                raise GeommError(f"{row.name} is wanted at {time:g}, after the run's last step.")
            values.append(each.at(time) / _in_unit(1, row.unit, each.unit, row.name))
        return np.array(values)
