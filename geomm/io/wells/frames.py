"""From a table's cells to numbers: the columns that place its rows, and those that measure."""

import dataclasses
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from geomm.errors import GeommError
from geomm.io.delimited import Row
from geomm.io.lattices import plain_name
from geomm.io.nodata import mark_no_data
from geomm.io.text import to_number
from geomm.io.units import check_length, unit_in_name, unit_of
from geomm.io.wells.roles import ANGLES, HEIGHTS, role_of
from geomm.io.wells.tables import Table

_FACIES = re.compile(r".*(facies|lith|rock|soil|class|code|value|material|category).*")
_GENERIC = re.compile(r"(col(umn)?|var(iable)?|v|field|unnamed)?\d*")
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average|count|min(imum)?|max(imum)?):?")
_DROPPED = "-"
# The marks of no data that are too odd to be a real place.
_NULLS = (-999.25, -9999.25, -9999, -99999, -999999)


@dataclasses.dataclass
class Frame:
    """A table's rows, with a well's name or else nothing for each.

    Attributes:
        place: The columns that place the rows, by their roles. `units` has those that are stated.
        values: The measured columns by name, and `legends` the names of their codes.
        recoded: The columns whose codes come from the user's legend.
    """

    lines: np.ndarray
    wells: np.ndarray
    place: dict[str, np.ndarray]
    units: dict[str, str]
    values: dict[str, np.ndarray]
    legends: dict[str, dict[float, str]]
    notes: list[str]
    recoded: list[str] = dataclasses.field(default_factory=list)

    @property
    def has_depths(self) -> bool:
        """Whether it says how far down its well each row is."""
        return any(role.split()[0] in HEIGHTS and role != "z" for role in self.place)

    def warn(self, doubt: str) -> None:
        """Note a guess, and say it aloud."""
        if doubt not in self.notes:
            self.notes.append(doubt)
            warnings.warn(f"Among the wells, {doubt}.", stacklevel=2)


def _named(table: Table, columns: Sequence[str], alone: bool) -> tuple[list[str], dict[int, str]]:
    """The columns' names, and the roles that the format still settles after the user's changes."""
    width = max(max((i + 1 for i, c in enumerate(row) if c), default=0) for _, row in table.rows)
    names, roles = table.names + [""] * (width - len(table.names)), dict(table.roles)
    if columns and all("=" in entry for entry in columns):
        known = [name.strip().lower() for name in names]
        for old, new in (entry.rsplit("=", 1) for entry in columns):
            if old.strip().lower() in known:
                index = known.index(old.strip().lower())
                names[index], roles[index] = (new, role_of(new)) if new else (old, "unused")
            elif alone:
                raise GeommError(f"it has no column {old}, only {', '.join(names)}.")
    elif columns:
        if len(columns) != width:
            raise GeommError(f"it has {width} columns, and `columns` names {len(columns)}.")
        return list(columns), {i: "unused" for i, name in enumerate(columns) if name == _DROPPED}
    elif width in (3, 4) and all(_GENERIC.fullmatch(plain_name(name)) for name in table.names):
        names = [*"xyz"[: width - 1], "value"]
        note = f"its columns have no names, and are taken as {', '.join(names)}"
        table.notes.append(f"{note}; `columns` names them")
    elif len(names) > len(table.names) > 0:
        number, cells = next(row for row in table.rows if any(row[1][len(table.names) :]))
        raise GeommError(
            f"expected {len(table.names)} values on line {number} but found {len(cells)}."
        )
    return names, roles


def _roles(names: list[str], settled: dict[int, str], has_text: list[bool]) -> list[str]:
    """One column for each role. Degrees yield to metres, and a thickness needs a log."""
    roles = [settled.get(i, role_of(name)) for i, name in enumerate(names)]
    plain = (
        {"lon": "x", "lat": "y"} if "x" not in roles else dict.fromkeys(("lon", "lat"), "unused")
    )
    roles = [plain.get(own, own) for own in roles]
    down = any(own.split(" ")[0] in HEIGHTS and own != "z" for own in roles)
    logged = any(not own and text for own, text in zip(roles, has_text, strict=True))
    for i, own in enumerate(roles):
        if own in (*ANGLES, "thickness") and not (down and (logged or own != "thickness")):
            roles[i] = ""
        elif own == "well" and own in roles[:i]:
            roles[i] = "unused"
        elif own not in ("", "label", "unused") and own in roles[:i]:
            raise GeommError(
                f"it needs one column named {own}, and has {names[roles.index(own)]} and "
                f"{names[i]}. Drop one, as in columns={names[i]}=."
            )
    return roles


def _is_summary(cells: list[str], others: list[Row], column: int) -> bool:
    """A row that is called a total, and whose place is none or else a figure of the others'."""
    word = next((c for c in cells if c and to_number(c) is None), "")
    if not _SUMMARY.fullmatch(word.lower()):
        return False
    own = to_number(cells[column]) if column < len(cells) else None
    if own is None or own != own:
        return True
    found = (to_number(row[column]) for _, row in others if column < len(row) and row is not cells)
    numbers = np.array([number for number in found if number is not None and number == number])
    if cells[0] != word and any(cells[: cells.index(word)]) or not len(numbers):
        return False
    figures = {"mea": np.mean, "ave": np.mean, "cou": len, "min": np.min, "max": np.max}
    with np.errstate(all="ignore"):
        figure: Any = figures.get(word[:3].lower(), np.sum)
        return bool(np.isclose(own, figure(numbers), 1e-6, 0.5)) and len(numbers) > 1


def _data_rows(table: Table, names: list[str], roles: list[str]) -> list[Row]:
    """Without a row of units below the names, or rows of totals."""
    rows, width = list[Row](), max(i for i, name in enumerate(names) if name) + 1
    placing = [i for i, own in enumerate(roles) if own not in ("", "well", "label", "unused")]
    for position, (number, cells) in enumerate(table.rows):
        if not position and all(to_number(cell) is None for cell in cells if cell):
            table.notes.append(f"line {number} holds units")
            table.units = {i: unit_of(cell) for i, cell in enumerate(cells)}
        elif position >= len(table.rows) - 8 and _is_summary(cells, rows, (*placing, 0)[0]):
            table.notes.append(
                f"line {number} ({next(filter(None, cells))}) is a summary, and is skipped"
            )
        elif len(cells) < width:
            raise GeommError(f"expected {width} values on line {number} but found {len(cells)}.")
        else:
            rows.append((number, cells + [""] * (len(names) - len(cells))))
    if not rows:
        raise GeommError("it holds no points.")
    return rows


def _legend_advice(texts: list[str], legend: dict[str, float]) -> str:
    names = sorted({text.lower() for text in texts if to_number(text) is None} - set(legend))
    listed = ", ".join(name[:40] for name in names[:12]) + ", …" * (len(names) > 12)
    return f" Give a `legend`, as in sand=1,shale=0, with a code for: {listed}."


def _numbers(
    rows: list[Row], column: int, name: str, legend: dict[str, float] | None
) -> np.ndarray:
    """Without a legend, the column is a place."""
    found = np.empty(len(rows))
    for index, (number, cells) in enumerate(rows):
        value = (legend or {}).get(cells[column].lower(), to_number(cells[column]))
        if value is None or (legend is None and abs(value) > 1e15):
            advice = "" if legend is None else _legend_advice([c[column] for _, c in rows], legend)
            raise GeommError(f"line {number} has {cells[column][:40]!r} for {name}.{advice}")
        found[index] = value
    return found


def _recoded(rows: list[Row], column: int, own: dict[float, str], legend: dict[str, float]) -> None:
    """Put the file's names in the place of its codes, if the user's legend has codes for them."""
    for _, cells in rows if {name.lower() for name in own.values()} & set(legend) else ():
        cells[column] = own.get(to_number(cells[column]), cells[column])  # type: ignore[arg-type]


def frame_of(table: Table, legend: dict[str, float], columns: Sequence[str], alone: bool) -> Frame:
    """The frame of a table, which is `alone` or else one of several."""
    if not table.rows:
        raise GeommError("it holds no points.")
    names, settled = _named(table, columns, alone)
    filled = [any(any(cells[i : i + 1]) for _, cells in table.rows) for i in range(len(names))]
    roles = _roles(names, settled, filled)
    if not {"x", "y"} <= set(roles) and (alone or {"x", "y"} & set(roles)):
        raise GeommError(
            f"it needs one column named {'y' if 'x' in roles else 'x'}, and has "
            f"{', '.join(table.names) or 'no names'}. Name them all with `columns`, such as "
            "well,x,y,z,facies, or give a table of the wells' heads with it."
        )
    rows = _data_rows(table, names, roles)
    wells = [cells[roles.index("well")] if "well" in roles else "" for _, cells in rows]
    frame = Frame(np.array([n for n, _ in rows]), np.array(wells), {}, {}, {}, {}, table.notes)
    for i, (name, own) in enumerate(zip(names, roles, strict=True)):
        if own in ("label", "unused"):
            frame.notes += [f"the column {name.strip(_DROPPED) or i + 1} is not used"] * filled[i]
        elif own and own != "well":
            frame.place[own] = _numbers(rows, i, name, None)
            frame.place[own][np.isin(frame.place[own], _NULLS)] = np.nan
            unit = table.units.get(i) or unit_in_name(name)
            frame.units[own] = unit if own in ANGLES else check_length(unit, name)
        elif not own:
            _recoded(rows, i, table.legends.get(i, {}), legend)
            texts = {cells[i] for _, cells in rows if cells[i]}
            named = {legend[text.lower()]: text for text in sorted(texts) if text.lower() in legend}
            numeric = any(to_number(text) is not None for text in texts)
            if _FACIES.fullmatch(plain_name(name)) or named or numeric:
                name += f" ({i + 1})" * (name in frame.values)
                frame.values[name] = mark_no_data(_numbers(rows, i, name, legend))
                frame.legends[name] = named or table.legends.get(i, {})
                frame.recoded += [name] * bool(named)
            elif texts:
                frame.warn(
                    f"the column {name} holds text, and is not used; a `legend` gives it codes"
                )
    used = [f"{names[i]} as {r}" for i, r in enumerate(roles) if r == "well" or r in frame.place]
    frame.notes.insert(0, ", ".join(used))
    return frame
