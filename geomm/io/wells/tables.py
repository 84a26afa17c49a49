"""Tables of wells in text, GSLIB, Excel, RMS and LAS files, and the roles of their columns."""

import io
import logging
import re
from pathlib import Path
from typing import Any

from geomm.errors import GeommError
from geomm.io import units
from geomm.io.delimited import Row, read_sheets, sheets_note, split_cells, split_rows
from geomm.io.extras import decoding, require
from geomm.io.lattices import plain_name, role
from geomm.io.tables import Table, with_header
from geomm.io.text import to_number

# The ways to give a sample's height, from the most direct. A "subsea" depth is a TVDSS whose sign
# its format settles, and a plain "depth" is vertical unless the well has a path.
HEIGHTS = {
    "subsea": "subsea",
    "tvdss": "z?tvd(ss|msl|sl)|sstvd|depth(ss|msl|bsl)|subseadepth",
    "z": "z|elev(ation)?|altitude|rl",
    "tvd": "z?tvd(r?kb|rt|df)?|(true)?verticaldepth",
    "depth": "depth|dept|zdepth|at",
    "md": "md(r?kb|rt|df)?|measureddepth|depthmd",
}
ANGLES: tuple[str, ...] = ("azimuth", "inclination", "dip")
# In a file of logs these are resistivities and a dipmeter's curves, and not the well's place.
_AMBIGUOUS = ("rt", "at", "dip")
_ENDS = {"top": "from|top|start", "base": "to|base|bot(tom)?|end"}
_LEVEL = "(elev(ation)?|level|height|z|rl|altitude)"
_OTHERS = {
    "well": "(well|bore|borehole|hole|drillhole|wellbore)(name|id|no|number)?|name|bhid|dhid|uwi",
    "label": r"|id|index|no|unnamed\d*",
    "lon": "lon(g|gitude)?",
    "lat": "lat(itude)?",
    "datum": f"(e?kb|rkb|kellybushing|e?df|e?gl|rt|datum){_LEVEL}?|{_LEVEL}(kb|gl|df)"
    f"|(ground|surface|collar|ref(erence)?|(well)?head){_LEVEL}",
    "total": "td|eoh|(total|max|final|hole)(depth|length|md)",
    "thickness": "thick(ness)?|thk",
    "azimuth": "(h|hole)?az(i|im|imuth)?(gn|grid)?|bearing|brg",
    "inclination": "incl?|inclination|h?devi?|deviation",
    "dip": "dip",
    "dx": "dx|(x|east)offset|offset(x|east)|ew|eastwest",
    "dy": "dy|(y|north)offset|offset(y|north)|ns|northsouth",
    "unused": "dls|dogleg(severity)?|vsec(tion)?|verticalsection|(build|turn)rate|closure.*",
}


def role_of(name: str) -> str:
    """x, y, a key of `_OTHERS` or `HEIGHTS`, a height and an end as in "md top", or nothing."""
    plain = plain_name(name)
    for key, names in (_OTHERS | HEIGHTS).items():
        if re.fullmatch(names, plain):
            return key
    for end, words in _ENDS.items():
        if match := re.fullmatch(f"(?:{words})(?P<after>.*)|(?P<before>.*?)(?:{words})", plain):
            kind = role_of(match["after"] or match["before"] or "depth")
            if kind in HEIGHTS:
                return f"{kind} {end}"
    bare = re.sub("^(collar|surface|(well)?head)|(collar|surface)$", "", plain)
    return role(bare) if role(bare) in ("x", "y", "z") else ""


def _is_header(cells: list[str]) -> bool:
    roles = set(filter(None, map(role_of, cells))) - {"label"}
    is_log = {each.split(" ")[0] for each in roles} & {"md", "tvd", "tvdss", "depth"}
    has_names = len(cells) > 1 and all(cell and to_number(cell) is None for cell in cells)
    return bool({"x", "lon"} & roles) or len(roles) > 1 or bool(is_log and has_names)


def _below_header(rows: list[Row], notes: list[str]) -> Table:
    """The table below the row that names its columns, or else the last text above numbers."""
    first = next((i + 1 for i, (_, cells) in enumerate(rows) if _is_header(cells)), None)
    if first is None:
        numbers = [sum(bool(c) and to_number(c) is not None for c in cells) for _, cells in rows]
        first = next((i for i, count in enumerate(numbers) if count >= 3), len(rows))
    return with_header(rows, notes, first)


def workbook_tables(path: Path) -> dict[str, Table]:
    """The first sheet, or else all that name wells, if some of those have no x of their own."""
    sheets = read_sheets(path)
    tables = {title: _below_header(rows, []) for title, rows in sheets.items()}
    roles = {title: set(map(role_of, table.names)) for title, table in tables.items()}
    used = [title for title in tables if "well" in roles[title]]
    placed = [bool({"x", "lon"} & roles[title]) for title in used]
    used = used if any(placed) and not all(placed) else list(tables)[:1]
    tables[used[0]].notes.append(sheets_note(used, sheets))
    return {title: tables[title] for title in used}


def _body(lines: list[str], start: int, notes: list[str]) -> list[Row]:
    return split_rows("\n" * start + "\n".join(lines[start:]), notes)


def _gslib(lines: list[str], filled: list[int], count: int) -> Table:
    names = [lines[i].strip(' \t,;"') for i in filled[2 : 2 + count]]
    notes = list[str]()
    rows = _body(lines, filled[1 + count] + 1, notes)
    title = lines[filled[0]].strip(" \t,;")
    if title.isdecimal() and len(title) < 12 and int(title) != len(rows):
        raise GeommError(f"expected {int(title)} points, as line 1 says, but found {len(rows)}.")
    return Table(names, rows, notes)


def _rms_name(head: list[str], first: list[str]) -> str:
    """The name is followed by x, y and perhaps a datum, and may end in a number itself."""
    place = [to_number(cell) for cell in first[:2]]

    def distance(count: int) -> float:
        pairs = zip(map(to_number, head[-count:]), place, strict=False)
        return sum(float("inf") if a is None or b is None else abs(a - b) for a, b in pairs)

    return " ".join(head[: -min((3, 2)[len(head) < 4 :], key=distance)])


def _rms(lines: list[str], filled: list[int], count: int) -> Table:
    """A version, a type, the well's name and head, its logs, then rows of x, y, TVDSS and logs."""
    logs = [lines[i].split() for i in filled[4 : 4 + count]]
    notes = ["an RMS well"]
    rows = _body(lines, filled[3 + count] + 1, notes)
    legends = {}
    well = _rms_name(lines[filled[2]].split(), rows[0][1] if rows else [])
    for column, (_, *words) in enumerate(logs, 4):
        pairs = re.findall(r" (-?\d{1,9}) (.+?)(?= -?\d+ \S|$)", " ".join(words))
        if words[:1] == ["DISC"] and pairs:
            legends[column] = {float(code): name for code, name in pairs}
    names = ["well", "x", "y", "TVDSS", *(log[0] for log in logs)]
    lengths = [i for i, name in enumerate(names) if i > 3 and role_of(name)]
    roles = {i: "" if plain_name(names[i]) in _AMBIGUOUS else "unused" for i in lengths}
    stated = {i: log[1] for i, log in enumerate(logs, 4) if log[1:] and units.readings(log[1])}
    rows = [(n, [well, *("" if to_number(c) == -999 else c for c in cells)]) for n, cells in rows]
    return Table(names, rows, notes, roles | {3: "subsea"}, stated, legends)


def parse_table(text: str) -> Table:
    """Whichever kind of text table this is."""
    lines = text.split("\n")
    notes = list[str]()
    filled = [i for i, line in enumerate(lines) if line.strip(" \t,;")]
    heads = [lines[i].strip(' \t,;"') for i in filled[:4]] + [""] * 4
    counts = [int(head) if head.isdecimal() and len(head) < 6 else -1 for head in heads]
    if 2 < counts[1] <= len(filled) - 2:
        return _gslib(lines, filled, counts[1])
    if heads[0] == "1.0" and 0 <= counts[3] <= len(filled) - 4 and len(heads[2].split()) > 2:
        return _rms(lines, filled, counts[3])
    return _below_header(split_rows(text, notes), notes)


_HEAD = {
    "x": [r"X|X_?(COORD|WELL|LOC|UTM)|EAST(ING)?"],
    "y": [r"Y|Y_?(COORD|WELL|LOC|UTM)|NORTH(ING)?"],
    "datum": ["EREF|ELZ", "E?KB", "E?DF", "ELEV"],
}
_DELIMITERS = {"COMMA": ",", "TAB": "\t"}
_DATA = re.compile(r"^[ \t]*~(A|LOG_DATA).*\n((?:(?![ \t]*~).*\n?)*)", re.MULTILINE | re.IGNORECASE)


def is_las(text: str) -> bool:
    """Whether the text opens as a LAS file does."""
    return bool(re.search(r"^\s*~V", text[:5000], re.MULTILINE | re.IGNORECASE))


def _read(text: str, **options: Any) -> Any:
    lasio, logger = require("lasio"), logging.getLogger("lasio")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with decoding("LAS file"):
            return lasio.read(io.StringIO(text), **options)
    finally:
        logger.setLevel(level)


def _rows(text: str, header: Any) -> tuple[Any, list[Row]]:
    """lasio splits its data at spaces, whatever delimiter a file names."""
    named = str(header.version["DLM"].value).upper() if "DLM" in header.version else ""
    if named in _DELIMITERS and (data := _DATA.search(text)):
        lines = enumerate(data[2].split("\n"), text.count("\n", 0, data.start(2)) + 1)
        kept = [(n, line) for n, line in lines if line.strip() and line.strip()[0] != "#"]
        return header, [(n, split_cells(n, line, _DELIMITERS[named])) for n, line in kept]
    log = _read(text)
    cells = zip(*(map(str, curve.data.tolist()) for curve in log.curves), strict=True)
    return log, list(enumerate(map(list, cells), 1))


def _logs_among(curves: list[str]) -> dict[int, str]:
    """No role for the curves that are named like a place, and are logs.

    An azimuth is the hole's only beside its inclination, and unless another is named so.
    """
    roles = list(map(role_of, curves))
    azimuths = [i for i, each in enumerate(roles) if each == "azimuth"]
    of_hole = [i for i in azimuths if curves[i].upper().startswith("H")] or azimuths
    logs = set(azimuths) - set(of_hole if "inclination" in roles else ())
    logs |= {i for i, name in enumerate(curves) if i and plain_name(name) in _AMBIGUOUS}
    return dict.fromkeys(logs, "")


def parse_las(text: str) -> Table:
    """The first curve is the measured depth, unless its name says otherwise."""
    others = re.findall(r"^\s*~(?!log)(\w+)_data", text, re.MULTILINE | re.IGNORECASE)
    if paths := [name for name in others if re.search("inclin|survey|deviat", name.lower())]:
        raise GeommError(
            f"geomm does not apply its section {paths[0]}. Give the survey as a table."
        )
    log, rows = _rows(text, _read(text, ignore_data=True))
    if not log.curves:
        raise GeommError("it has no curves.")
    items = {item.mnemonic.upper(): item for item in (*log.params, *log.well)}
    null = to_number(str(items["NULL"].value)) if "NULL" in items else None
    well = str(items["WELL"].value if "WELL" in items else "").strip()
    table = Table([curve.mnemonic for curve in log.curves], rows, ["a LAS file"])
    table.notes += [f"its section {name} is not used" for name in others]
    table.units = {i: curve.unit for i, curve in enumerate(log.curves)}
    table.roles = _logs_among(table.names)
    if role_of(table.names[0]) in ("", "label", "depth"):
        table.roles[0] = "md"
    table.units[0] = table.units[0] or (items["STRT"].unit if "STRT" in items else "")
    source = next((str(items[k].value).upper() for k in ("LMF", "DMF", "DREF") if k in items), "")
    curves = [table.roles.get(i, role_of(name)) for i, name in enumerate(table.names)]
    added = {"well": ("well", well, "")}
    for key, patterns in _HEAD.items():
        patterns = [f"E?{source}"] * (key == "datum" and source in ("KB", "DF", "GL")) + patterns
        for item in (i for p in patterns for k, i in items.items() if re.fullmatch(p, k)):
            value = to_number(str(item.value))
            if value is None or value != value or value == null:
                table.notes.append(f"its {item.mnemonic} has no value")
            elif key not in added and key not in curves:
                added[key] = (item.mnemonic, str(value), item.unit)
    if any(len(cells) != len(table.names) for _, cells in rows):
        raise GeommError(f"its rows do not all have {len(table.names)} values, one for each curve.")
    extra = [value for _, value, _ in added.values()]
    table.rows = [(n, ["" if to_number(c) == null else c for c in row] + extra) for n, row in rows]
    for key, (name, _, unit) in added.items():
        table.roles[len(table.names)], table.units[len(table.names)] = key, unit
        table.names.append(name)
    return table
