"""From tables of heads, surveys and logs to numbers, joined by the wells' names."""

import dataclasses
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from geomm.errors import GeommError, warn
from geomm.io.delimited import Row
from geomm.io.lattices import plain_name
from geomm.io.nodata import mark_no_data
from geomm.io.text import to_number
from geomm.io.units import METRES, check_length, unit_in_name, unit_of
from geomm.io.wells.tables import ANGLES, HEIGHTS, Table, role_of
from geomm.io.wells.well import Columns, Path, Samples, Well, surveyed, traced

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
            warn(f"Among the wells, {doubt}.")


def _named(table: Table, columns: Sequence[str], alone: bool) -> tuple[list[str], dict[int, str]]:
    """The columns' names, and the roles that the format still settles after the user's changes."""
    width = max(max((i + 1 for i, c in enumerate(row) if c), default=0) for _, row in table.rows)
    names = table.names + [""] * (width - len(table.names))
    roles = dict(table.roles)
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
    plain = {"lon": "unused", "lat": "unused"} if "x" in roles else {"lon": "x", "lat": "y"}
    roles = [plain.get(role, role) for role in roles]
    down = any(role.split(" ")[0] in HEIGHTS and role != "z" for role in roles)
    logged = any(not role and text for role, text in zip(roles, has_text, strict=True))
    for i, role in enumerate(roles):
        if role in (*ANGLES, "thickness") and not (down and (logged or role != "thickness")):
            roles[i] = ""
        elif role == "well" and role in roles[:i]:
            roles[i] = "unused"
        elif role not in ("", "label", "unused") and role in roles[:i]:
            raise GeommError(
                f"it needs one column named {role}, and has {names[roles.index(role)]} and "
                f"{names[i]}. Drop one, as in columns={names[i]}=."
            )
    return roles


def _is_summary(cells: list[str], others: list[Row], column: int) -> bool:
    """A row that is called a total, and whose place is none or else a figure of the others'."""
    word = next((c for c in cells if c and to_number(c) is None), "")
    if not _SUMMARY.fullmatch(word.lower()):
        return False
    value = to_number(cells[column]) if column < len(cells) else None
    if value is None or value != value:
        return True
    parsed = (to_number(row[column]) for _, row in others if column < len(row) and row is not cells)
    numbers = np.array([number for number in parsed if number is not None and number == number])
    if cells[0] != word and any(cells[: cells.index(word)]) or not len(numbers):
        return False
    figures = {"mea": np.mean, "ave": np.mean, "cou": len, "min": np.min, "max": np.max}
    with np.errstate(all="ignore"):
        figure: Any = figures.get(word[:3].lower(), np.sum)
        return bool(np.isclose(value, figure(numbers), 1e-6, 0.5)) and len(numbers) > 1


def _data_rows(table: Table, names: list[str], roles: list[str]) -> list[Row]:
    """Without a row of units below the names, or rows of totals."""
    rows = list[Row]()
    width = max(i for i, name in enumerate(names) if name) + 1
    placing = [i for i, role in enumerate(roles) if role not in ("", "well", "label", "unused")]
    for position, (number, cells) in enumerate(table.rows):
        if not position and all(to_number(cell) is None for cell in cells if cell):
            table.notes.append(f"line {number} holds units")
            table.units = {i: unit_of(cell) for i, cell in enumerate(cells)}
        elif position >= len(table.rows) - 8 and _is_summary(cells, rows, (*placing, 0)[0]):
            title = next(filter(None, cells))
            table.notes.append(f"line {number} ({title}) is a summary, and is skipped")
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
    numbers = np.empty(len(rows))
    for index, (number, cells) in enumerate(rows):
        value = (legend or {}).get(cells[column].lower(), to_number(cells[column]))
        if value is None or (legend is None and abs(value) > 1e15):
            advice = "" if legend is None else _legend_advice([c[column] for _, c in rows], legend)
            raise GeommError(f"line {number} has {cells[column][:40]!r} for {name}.{advice}")
        numbers[index] = value
    return numbers


def _recoded(
    rows: list[Row], column: int, table_legend: dict[float, str], legend: dict[str, float]
) -> None:
    """Put the file's names in the place of its codes, if the user's legend has codes for them."""
    for _, cells in rows if {name.lower() for name in table_legend.values()} & set(legend) else ():
        cells[column] = table_legend.get(to_number(cells[column]), cells[column])  # type: ignore[arg-type]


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
    for i, (name, role) in enumerate(zip(names, roles, strict=True)):
        if role in ("label", "unused"):
            frame.notes += [f"the column {name.strip(_DROPPED) or i + 1} is not used"] * filled[i]
        elif role and role != "well":
            frame.place[role] = _numbers(rows, i, name, None)
            frame.place[role][np.isin(frame.place[role], _NULLS)] = np.nan
            unit = table.units.get(i) or unit_in_name(name)
            frame.units[role] = unit if role in ANGLES else check_length(unit, name)
        elif not role:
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


_LISTED = 5


def _key(name: str) -> str:
    """Files spell one name with other cases, spaces, dashes and slashes."""
    return re.sub(r"[\W_]+", " ", re.sub(r"(?<=\D)(?=\d)", " ", name.lower())).strip()


def _groups(frame: Frame) -> Iterator[tuple[str, np.ndarray]]:
    """Each well's name and rows. Without names, a well is the rows of one x and y."""
    labels, names = frame.wells, frame.wells
    if not any(frame.wells):
        plan = [frame.place[a] for a in "xy" if a in frame.place and frame.has_depths]
        labels = plan[0] + 1j * plan[1] if plan else np.zeros(len(names))
    _, which, counts = np.unique(labels, return_inverse=True, return_counts=True)
    for rows in np.split(np.argsort(which, kind="stable"), np.cumsum(counts)[:-1]):
        yield str(names[rows[0]]), rows


def to_one_unit(frames: list[Frame]) -> str:
    """Convert the lengths where the tables state several units, and give the one that results."""
    lengths = [(f, role) for f in frames for role in f.place if role not in ANGLES]
    stated = {frame.units[role] for frame, role in lengths} - {""}
    plan = [f.units[role] for f, role in lengths if role in ("x", "y") and f.units[role]]
    unit = next(iter(plan or (stated if len(stated) < 2 else ["m"])), "")
    for frame in frames:
        # A height without a unit has that of the others in its table.
        vertical = (u for r, u in frame.units.items() if u and r not in ("x", "y", *ANGLES))
        usual = next(vertical, unit)
        for role, column_unit in frame.units.items():
            column_unit = column_unit or (unit if role in ("x", "y") else usual)
            if role in ANGLES:
                if column_unit == "rad":
                    frame.place[role] = np.degrees(frame.place[role])
            elif column_unit != unit:
                frame.place[role] = frame.place[role] * METRES[column_unit] / METRES[unit]
                frame.notes.append(f"its {role} is converted from {column_unit} to {unit}")
    return unit


def _settle_z(frame: Frame) -> None:
    """Beside a depth, a z that stays the same down each well is the datum."""
    place = frame.place
    if "z" not in place or "datum" in place or not frame.has_depths:
        return
    depth = next(v for r, v in place.items() if r.split()[0] in HEIGHTS and r != "z")
    groups = [rows for _, rows in _groups(frame)]
    z = np.nan_to_num(place["z"])
    if any(np.ptp(z[rows]) for rows in groups):
        return
    if all(len(rows) == 1 for rows in groups) and not any(" " in role for role in place):
        # It is the sample's own if it follows the depth exactly, or lies below the sea with it.
        if len(z) > 1 and np.ptp(z + depth) < 0.1 * np.ptp(z) or np.allclose(np.abs(z), depth):
            return
        frame.warn("z is taken as the top of each well, from which its depth counts down")
    place["datum"] = place.pop("z")


def _first(columns: Columns, *roles: str) -> float:
    values = (value for role in roles for value in columns.get(role, ()))
    return next((value for value in values if value == value), np.nan)


def _path(station: Columns, head: Columns) -> Path:
    md = station["md" if "md" in station else "depth"]
    if {"inclination", "dip"} & set(station):
        return surveyed(md, station)
    datum = np.nan_to_num(_first(head | station, "datum"))
    kind = next(k for k in ("tvd", "tvdss", "z") if k in station)
    down = {"tvd": 1, "tvdss": 1, "z": -1}[kind] * station[kind] + datum * (kind != "tvd")
    steps = np.stack([*(station[a] - _first(head, a) for a in "xy"), down], axis=1)
    if not (known := ~np.isnan(steps.sum(axis=1) + md)).any():
        raise GeommError("a well's path has no station with all of its numbers.")
    return traced(md[known], steps[known])


def _kind(frame: Frame, several: bool) -> str:
    """Whether a table has heads, paths or logs. One that is on its own has logs."""
    roles = set(frame.place)
    if not several:
        return "logs"
    if "x" in roles and len(set(frame.wells)) == len(frame.wells) and any(frame.wells):
        return "logs" if frame.values and any(" " in role for role in roles) else "heads"
    angles = {"inclination", "dip"} & roles and not any(" " in role for role in roles)
    points = "x" in roles and {"tvd", "tvdss", "z"} & roles and not frame.values
    # A survey may list its doglegs, but a log that has angles has facies too, or is alone.
    logged = any(frame.legends.values()) or any("faci" in name.lower() for name in frame.values)
    return "paths" if {"md", "depth"} & roles and (angles or points) and not logged else "logs"


def place_logs(frames: dict[str, Frame]) -> list[tuple[Frame, Samples]]:
    """The samples of each table of logs, in the order of its rows."""
    several = any("x" not in frame.place for frame in frames.values())
    kinds = {name: _kind(frame, several) for name, frame in frames.items()}
    heads, paths = dict[str, Columns](), dict[str, Columns]()
    for name, frame in frames.items():
        if kinds[name] == "logs":
            _settle_z(frame)
            continue
        frame.notes.append(f"{name} has the wells' {kinds[name]}")
        frame.notes += [f"its column {column} is not used" for column in frame.values]
        if kinds[name] == "heads" and "datum" not in frame.place and "z" in frame.place:
            frame.place["datum"] = frame.place.pop("z")
        for well, rows in _groups(frame):
            by_well = heads if kinds[name] == "heads" else paths
            if _key(well or name.rpartition(".")[0]) in by_well:
                raise GeommError(f"{name} gives the well {well} again, as another table does.")
            key = _key(well or name.rpartition(".")[0])
            by_well[key] = {r: v[rows] for r, v in frame.place.items()}
    logs = {name: frame for name, frame in frames.items() if kinds[name] == "logs"}
    placed = [(frame, _placed(name, frame, heads, paths)) for name, frame in logs.items()]
    if not placed:
        raise GeommError("it has no log: only the wells' heads or paths.")
    logged = {_key(w) for name, f in logs.items() for w in (*f.wells, name.rpartition(".")[0])}
    if idle := sorted((heads.keys() | paths.keys()) - logged):
        placed[0][0].notes.append(f"{len(idle)} well(s) have no log: {', '.join(idle[:_LISTED])}")
    return placed


def _placed(
    name: str, frame: Frame, heads: dict[str, Columns], paths: dict[str, Columns]
) -> Samples:
    parts = []
    notes = list[str]()
    for well, rows in _groups(frame):
        log = {role: values[rows] for role, values in frame.place.items()}
        keys = [_key(well), _key(name.rpartition(".")[0])]
        collar = next((heads[k] for k in keys if k in heads), {})
        station = next((paths[k] for k in keys if k in paths), {})
        own_head = {r: log[r] for r in ("x", "y", "datum") if not np.isnan(_first(log, r))}
        head = station | collar | own_head
        if "x" not in head and "x" not in log:
            raise GeommError(
                f"the well {well or name} has no x and y, and no table of heads names it."
            )
        if not station and {"inclination", "dip"} & set(head):  # A straight hole.
            station = {role: head[role] for role in ANGLES if role in head} | {"md": np.zeros(1)}
        path = _path(station, head) if station else None
        x, y, datum = (_first(head, role) for role in ("x", "y", "datum"))
        total = _first(log | collar, "total", *["depth"] * ("depth" in collar))
        of_well = Well(x, y, datum, total, path, log, notes.append, frame.warn).samples()
        parts.append(of_well._replace(rows=rows[of_well.rows]))
    frame.notes += dict.fromkeys(notes)
    collected = Samples(*map(np.concatenate, zip(*parts, strict=True)))
    return Samples(*(part[np.argsort(collected.rows, kind="stable")] for part in collected))
