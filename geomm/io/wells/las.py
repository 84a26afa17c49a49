"""LAS files as tables, with the well's name and head in every row."""

import io
import logging
import re
from typing import Any

from geomm.errors import GeommError
from geomm.io.delimited import Row, split_cells
from geomm.io.extras import decoding, require
from geomm.io.text import to_number
from geomm.io.units import unit_of
from geomm.io.wells.roles import role_of
from geomm.io.wells.tables import Table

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
    table.units = {i: unit_of(curve.unit) for i, curve in enumerate(log.curves)}
    if role_of(table.names[0]) in ("", "label", "depth"):
        table.roles[0] = "md"
    table.units[0] = table.units[0] or unit_of(items["STRT"].unit if "STRT" in items else "")
    source = next((str(items[k].value).upper() for k in ("LMF", "DMF", "DREF") if k in items), "")
    added = {"well": ("well", well, "")}
    for key, patterns in _HEAD.items():
        patterns = [f"E?{source}"] * (key == "datum" and source in ("KB", "DF", "GL")) + patterns
        for item in (i for p in patterns for k, i in items.items() if re.fullmatch(p, k)):
            value = to_number(str(item.value))
            if value is None or value != value or value == null:
                table.notes.append(f"its {item.mnemonic} has no value")
            elif key not in added and key not in map(role_of, table.names):
                added[key] = (item.mnemonic, str(value), unit_of(item.unit))
    if any(len(cells) != len(table.names) for _, cells in rows):
        raise GeommError(f"its rows do not all have {len(table.names)} values, one for each curve.")
    extra = [value for _, value, _ in added.values()]
    table.rows = [(n, ["" if to_number(c) == null else c for c in row] + extra) for n, row in rows]
    for key, (name, _, unit) in added.items():
        table.roles[len(table.names)], table.units[len(table.names)] = key, unit
        table.names.append(name)
    return table
