"""From tables of heads, surveys and logs to numbers, joined by the wells' names."""

import dataclasses
import re
from collections.abc import Iterator, Sequence

import numpy as np

from geomm.errors import GeommError, warn
from geomm.io import units
from geomm.io.delimited import Row
from geomm.io.lattices import plain_name
from geomm.io.nodata import mark_no_data
from geomm.io.tables import NULLS, Table
from geomm.io.text import to_number
from geomm.io.units import METRES, check_length, unit_in_name, unit_of
from geomm.io.wells.tables import ANGLES, HEIGHTS, role_of
from geomm.io.wells.well import Columns, Path, Samples, Well, surveyed, traced

_FACIES = re.compile(r".*(facies|lith|rock|soil|class|code|value|material|category).*")
_GENERIC = re.compile(r"(col(umn)?|var(iable)?|v|field|unnamed)?\d*")
_OF_ROCK = re.compile("faci|lith|poro|^phi|perm|^klog", re.IGNORECASE)
_DROPPED = "-"


@dataclasses.dataclass
class Frame:
    """A table's rows, with a well's name or else nothing for each.

    Attributes:
        place: The columns that place the rows, by their roles. `units` has those that are stated.
        values: The measured columns by name, and `legends` the names of their codes.
        log_units: The units of those, as far as they are stated.
        cells: (rows, 3) the I, J and K of a well that is blocked already.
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
    log_units: dict[str, str] = dataclasses.field(default_factory=dict)
    cells: np.ndarray | None = None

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


def _data_rows(table: Table, names: list[str], roles: list[str]) -> list[Row]:
    """Without rows of totals, and each as wide as the names."""
    width = max(i for i, name in enumerate(names) if name) + 1
    placing = [i for i, role in enumerate(roles) if role not in ("", "well", "label", "unused")]
    table.drop_summaries(placing)
    for number, cells in table.rows:
        if len(cells) < width:
            raise GeommError(f"expected {width} values on line {number} but found {len(cells)}.")
    if not table.rows:
        raise GeommError("it holds no points.")
    return [(number, cells + [""] * (len(names) - len(cells))) for number, cells in table.rows]


def _misnamed_logs(table: Table, names: list[str], settled: dict[int, str]) -> dict[int, str]:
    """No role for a column that is named like a datum, but changes down a well or is no length."""
    roles = [settled.get(i, role_of(name)) for i, name in enumerate(names)]
    owners = [
        roles.index(role) for role in (["well"] if "well" in roles else "xy") if role in roles
    ]
    wells = [tuple(cells[i] for i in owners if i < len(cells)) for _, cells in table.rows]
    logs = {}
    for i in (i for i, name in enumerate(names) if plain_name(name) == "rt" and i not in settled):
        levels = {
            (well, level)
            for well, level in zip(wells, table.numbers(i), strict=True)
            if level == level
        }
        is_length = unit_of(table.unit(i, names[i]) or "m")
        if not is_length or len(levels) > len(dict(levels)):
            logs[i] = ""
    return logs


def _take_cells(frame: Frame) -> None:
    """Columns I, J and K of whole numbers are the cells of a blocked well, and no logs."""
    by_name = {re.sub("index$", "", plain_name(name)): name for name in frame.values}
    if set("ijk") <= set(by_name):
        cells = np.column_stack([frame.values[by_name[axis]] for axis in "ijk"])
        if not np.nan_to_num(cells % 1).any():
            frame.cells = cells
            frame.values = {
                n: v for n, v in frame.values.items() if n not in map(by_name.get, "ijk")
            }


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
    table.take_units(any_words=True)
    settled |= _misnamed_logs(table, names, settled)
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
            frame.place[role][np.isin(frame.place[role], NULLS)] = np.nan
            unit = unit_in_name(name) or unit_of(table.units.get(i, ""))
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
                frame.log_units[name] = table.unit(i, names[i])
            elif texts:
                frame.warn(
                    f"the column {name} holds text, and is not used; a `legend` gives it codes"
                )
    _take_cells(frame)
    used = [f"{names[i]} as {r}" for i, r in enumerate(roles) if r == "well" or r in frame.place]
    frame.notes.insert(0, ", ".join(used))
    return frame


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


def to_one_unit(frames: list[Frame]) -> tuple[str, bool]:
    """Bring all lengths to one unit. Give that, and whether x and y state it."""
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
    return unit, bool(plan)


def _in_per_cent(values: np.ndarray) -> bool:
    """Whether porosities without a unit are no fractions."""
    return bool(np.quantile(np.r_[0, values[np.isfinite(values)]], 0.9) > 1.5)


def _factor(name: str, values: np.ndarray, unit: str, wanted: str) -> float:
    """From one file's unit of a log to another's. One of them may state none."""
    if not unit and "fraction" in units.readings(wanted):
        unit = "%" if _in_per_cent(values) else "v/v"
    factor = units.factor(unit or "mD", wanted) if wanted else 1
    if factor is None or not unit and factor != 1:
        raise GeommError(
            f"its files give {name} in {wanted} and {f'in {unit}' if unit else 'without a unit'}. "
            "State units that measure the same, or drop a column with `columns`."
        )
    return factor


def join_logs(frames: list[Frame]) -> dict[str, str]:
    """Give each log one name and one unit in all files, which are its first. Give those units."""
    columns: dict[str, list[tuple[Frame, str]]] = {}
    for frame in frames:
        keys = [re.sub(r"[\W_]", "", units.split_unit(name)[0].lower()) for name in frame.values]
        for key, name in zip(keys, frame.values, strict=True):
            columns.setdefault(name if keys.count(key) > 1 else key, []).append((frame, name))
    stated = {}
    for same in columns.values():
        first = same[0][1]
        stated[first] = next(filter(None, (frame.log_units[name] for frame, name in same)), "")
        for frame, name in same:
            values = frame.values.pop(name)
            frame.values[first] = values * _factor(
                first, values, frame.log_units[name], stated[first]
            )
            frame.legends[first] = frame.legends.pop(name)
            frame.recoded += [first] * (name in frame.recoded)
    return stated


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


def _downward(md: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Depths, from depths or heights along a path. A well starts by going down."""
    steps = np.diff(levels[np.argsort(md)])
    return levels if next((step for step in steps if abs(step) > 0), 1) > 0 else -levels


def _subsea(station: Columns, md: np.ndarray) -> np.ndarray | None:
    """A survey's depths below sea level, if it has those or heights."""
    kind = next((kind for kind in ("subsea", "tvdss", "z") if kind in station), None)
    return _downward(md, station[kind] * (-1 if kind == "z" else 1)) if kind else None


def _offsets(
    station: Columns, head: Columns, md: np.ndarray, same_head: int = 100
) -> np.ndarray | None:
    """(n, 2) steps east and north of the head. A survey's x and y may count from there.

    A survey may start `same_head` away from the head that a table gives, as from another slot.
    """
    if "x" not in station:
        return np.stack([station["dx"], station["dy"]], 1) if {"dx", "dy"} <= set(station) else None
    plan = np.stack([station["x"], station["y"]], 1)
    start = np.nanargmin(md + 0 * plan.sum(axis=1))
    place = np.array([_first(head, "x"), _first(head, "y")])
    from_head, from_zero = (np.linalg.norm(plan[start] - zero) for zero in (place, 0))
    if head["x"] is station["x"] and not from_zero:
        raise GeommError("a survey starts at 0, as offsets do, and no table of heads places it.")
    if min(from_head, from_zero) > md[start] + same_head:
        raise GeommError("a survey starts neither at its well's head, nor at 0 as offsets do.")
    return plan - place if from_head <= from_zero else plan


def _path(station: Columns, head: Columns) -> tuple[Path, float]:
    """The path, and the datum from which it counts. Its coordinates go before its angles."""
    md = station["md" if "md" in station else "depth"]
    if np.isnan(md + station.get("x", 0) + station.get("y", 0)).all():
        raise GeommError("a well's path has no station with all of its numbers.")
    subsea = _subsea(station, md)
    below = _downward(md, station["tvd"]) if "tvd" in station else None
    datum = _first(head, "datum")
    if np.isnan(datum) and subsea is not None:
        first = np.nanargmin(md)
        datum = (md if below is None else below)[first] - subsea[first]
    below = below if subsea is None else subsea + datum
    plan = _offsets(station, head, md)
    if plan is None or below is None:
        if {"inclination", "dip"} & set(station):
            return surveyed(md, station), datum
        raise GeommError("a survey needs angles, or x, y and a vertical depth.")
    steps = np.column_stack([plan, below])
    if not (known := ~np.isnan(steps.sum(axis=1) + md)).any():
        raise GeommError("a well's path has no station with all of its numbers.")
    return traced(md[known], steps[known]), datum


def _kind(frame: Frame, several: bool) -> str:
    """Whether a table has heads, paths or logs. One that is on its own has logs."""
    roles = set(frame.place)
    if not several:
        return "logs"
    if "x" in roles and len(set(frame.wells)) == len(frame.wells) and any(frame.wells):
        return "logs" if frame.values and any(" " in role for role in roles) else "heads"
    angles = {"inclination", "dip"} & roles and not any(" " in role for role in roles)
    points = {"x", "dx"} & roles and {"tvd", "tvdss", "z"} & roles and not frame.values
    # A survey may list more, but a log that has angles has rock too, or is alone.
    logged = any(frame.legends.values()) or any(map(_OF_ROCK.search, frame.values))
    return "paths" if {"md", "depth"} & roles and (angles or points) and not logged else "logs"


def place_logs(frames: dict[str, Frame], most_listed: int = 5) -> list[tuple[Frame, Samples]]:
    """The samples of each table of logs, in the order of its rows."""
    several = len(frames) > 1 and any("x" not in f.place or not f.values for f in frames.values())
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
        is_one_path = kinds[name] == "paths" and not any(frame.wells)
        for well, rows in [("", np.arange(len(frame.lines)))] if is_one_path else _groups(frame):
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
        placed[0][0].notes.append(
            f"{len(idle)} well(s) have no log: {', '.join(idle[:most_listed])}"
        )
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
        x, y, datum = (_first(head, role) for role in ("x", "y", "datum"))
        path, datum = _path(station, head) if station else (None, datum)
        total = _first(log | collar, "total", *["depth"] * ("depth" in collar))
        of_well = Well(x, y, datum, total, path, log, notes.append, frame.warn).samples()
        parts.append(of_well._replace(rows=rows[of_well.rows]))
    frame.notes += dict.fromkeys(notes)
    collected = Samples(*map(np.concatenate, zip(*parts, strict=True)))
    return Samples(*(part[np.argsort(collected.rows, kind="stable")] for part in collected))
