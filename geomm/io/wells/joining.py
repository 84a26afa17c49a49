"""Tables of heads, surveys and logs, joined by the wells' names and brought to one unit."""

import re
from collections.abc import Iterator

import numpy as np

from geomm.errors import GeommError
from geomm.io.units import METRES
from geomm.io.wells.frames import Frame
from geomm.io.wells.roles import ANGLES, HEIGHTS
from geomm.io.wells.well import Columns, Path, Samples, Well, surveyed, traced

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
        usual = next(
            (u for r, u in frame.units.items() if u and r not in ("x", "y", *ANGLES)), unit
        )
        for role, own in frame.units.items():
            own = own or (unit if role in ("x", "y") else usual)
            if role in ANGLES:
                frame.place[role] = (
                    np.degrees(frame.place[role]) if own == "rad" else frame.place[role]
                )
            elif own != unit:
                frame.place[role] = frame.place[role] * METRES[own] / METRES[unit]
                frame.notes.append(f"its {role} is converted from {own} to {unit}")
    return unit


def _settle_z(frame: Frame) -> None:
    """Beside a depth, a z that stays the same down each well is the datum."""
    place = frame.place
    if "z" not in place or "datum" in place or not frame.has_depths:
        return
    depth = next(v for r, v in place.items() if r.split()[0] in HEIGHTS and r != "z")
    groups, z = [rows for _, rows in _groups(frame)], np.nan_to_num(place["z"])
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
            found = heads if kinds[name] == "heads" else paths
            if _key(well or name.rpartition(".")[0]) in found:
                raise GeommError(f"{name} gives the well {well} again, as another table does.")
            found[_key(well or name.rpartition(".")[0])] = {
                r: v[rows] for r, v in frame.place.items()
            }
    placed = [
        (frame, _placed(name, frame, heads, paths))
        for name, frame in frames.items()
        if kinds[name] == "logs"
    ]
    if not placed:
        raise GeommError("it has no log: only the wells' heads or paths.")
    logged = {
        _key(w)
        for name, f in frames.items()
        if kinds[name] == "logs"
        for w in (*f.wells, name.rpartition(".")[0])
    }
    if idle := sorted((heads.keys() | paths.keys()) - logged):
        placed[0][0].notes.append(f"{len(idle)} well(s) have no log: {', '.join(idle[:_LISTED])}")
    return placed


def _placed(
    name: str, frame: Frame, heads: dict[str, Columns], paths: dict[str, Columns]
) -> Samples:
    parts, notes = [], list[str]()
    for well, rows in _groups(frame):
        log = {role: values[rows] for role, values in frame.place.items()}
        keys = [_key(well), _key(name.rpartition(".")[0])]
        collar, station = (
            next((found[k] for k in keys if k in found), {}) for found in (heads, paths)
        )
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
        own = Well(x, y, datum, total, path, log, notes.append, frame.warn).samples()
        parts.append(own._replace(rows=rows[own.rows]))
    frame.notes += dict.fromkeys(notes)
    found = Samples(*map(np.concatenate, zip(*parts, strict=True)))
    return Samples(*(part[np.argsort(found.rows, kind="stable")] for part in found))
