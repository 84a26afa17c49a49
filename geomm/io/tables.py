"""Tables of wells as names and rows of cells: delimited text, GSLIB, Excel, RMS wells and LAS."""

import io
import logging
import re
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from geomm.errors import GeommError
from geomm.io.archives import check_unpacked
from geomm.io.extras import decoding, require
from geomm.io.lattices import role
from geomm.io.text import Row, split_rows, to_number

EXCEL = (".xlsx", ".xlsm")
_MAX_SHEET_CELLS = 20_000_000
_LAS_PLACE = {
    "x": r"X|X_?(COORD|WELL|LOC|UTM)|EAST(ING)?",
    "y": r"Y|Y_?(COORD|WELL|LOC|UTM)|NORTH(ING)?",
    "z": "EKB|KB|EREF|EDF|ELEV",
}


class Table(NamedTuple):
    """Without a header, `names` is empty."""

    names: list[str]
    rows: list[Row]
    notes: tuple[str, ...] = ()


def sheet_rows(path: Path) -> tuple[list[Row], tuple[str, ...]]:
    """The rows of a workbook's first sheet that holds anything, and a note of which that is."""
    openpyxl = require("openpyxl")
    with decoding("Excel workbook"), path.open("rb") as file:
        with zipfile.ZipFile(file) as archive:
            check_unpacked(sum(member.file_size for member in archive.infolist()), path)
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()
            rows, size = [], 0
            for number, cells in enumerate(sheet.values, 1):
                if (size := size + len(cells) + 1) > _MAX_SHEET_CELLS:
                    raise GeommError(f"its sheet spans more than {_MAX_SHEET_CELLS:,} cells.")
                if any(cell is not None for cell in cells):
                    rows.append((number, ["" if c is None else str(c).strip() for c in cells]))
            if rows:
                width = max(len(cells) for _, cells in rows)
                others = f", and not the {len(book.worksheets) - 1} other(s)" * (
                    len(book.worksheets) > 1
                )
                full = [(number, cells + [""] * (width - len(cells))) for number, cells in rows]
                return full, (f"the sheet {sheet.title!r}{others}",)
    raise GeommError("it is empty.")


def with_header(rows: list[Row], notes: tuple[str, ...] = ()) -> Table:
    """The table below the row that names x, or else below the last row of text above numbers."""
    for index, (_, cells) in enumerate(rows):
        if any(role(cell) == "x" for cell in cells):
            return Table(cells, rows[index + 1 :], notes)
    numbers = [sum(bool(c) and to_number(c) is not None for c in cells) for _, cells in rows]
    first = next((i for i, count in enumerate(numbers) if count >= 3), len(rows))
    return Table(rows[first - 1][1] if first else [], rows[first:], notes)


def _gslib(lines: list[str], filled: list[int], count: int) -> Table:
    names = [lines[i].strip(' \t,;"') for i in filled[2 : 2 + count]]
    start = filled[1 + count] + 1
    rows = split_rows("\n" * start + "\n".join(lines[start:]))
    title = lines[filled[0]].strip(" \t,;")
    if title.isdecimal() and len(title) < 12 and int(title) != len(rows):
        raise GeommError(f"expected {int(title)} points, as line 1 says, but found {len(rows)}.")
    return Table(names, rows)


def _rms(lines: list[str], filled: list[int], count: int) -> Table:
    """A version, a type, the well's name and head, its logs, then rows of x, y, depth and logs."""
    logs = [lines[i].split()[0] for i in filled[4 : 4 + count]]
    start, well = filled[3 + count] + 1, lines[filled[2]].split()[0]
    rows = split_rows("\n" * start + "\n".join(lines[start:]))
    names = ["well", "x", "y", "depth", *logs]
    return Table(names, [(number, [well, *cells]) for number, cells in rows], ("an RMS well",))


def _las(text: str) -> Table:
    lasio, logger = require("lasio"), logging.getLogger("lasio")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with decoding("LAS file"):
            log = lasio.read(io.StringIO(text))
    finally:
        logger.setLevel(level)
    columns = {curve.mnemonic: np.asarray(curve.data) for curve in log.curves}
    if not columns:
        raise GeommError("it has no curves.")
    index = next(iter(columns))
    depth = next((name for name in columns if name.upper().startswith("TVD")), index)
    columns = {"depth": columns[depth]} | {
        n: c for n, c in columns.items() if role(n) != "depth" and n != index
    }
    notes = [f"a LAS file, by {depth} in {log.curves[depth].unit or 'its own units'}"]
    for axis, pattern in _LAS_PLACE.items():
        found = (
            i.value for i in (*log.well, *log.params) if re.fullmatch(pattern, i.mnemonic.upper())
        )
        value = next((v for v in found if str(v).strip() and to_number(str(v)) is not None), None)
        below_sea = axis == "z" and depth.upper().endswith(("SS", "MSL"))
        if value is not None and not below_sea and not any(role(name) == axis for name in columns):
            columns[axis] = np.full(len(columns["depth"]), value)
            notes += ["the well is taken as vertical"] * (axis == "x")
    if not {"x", "y"} <= set(map(role, columns)):
        raise GeommError("it gives no X and Y, as curves or in its ~Well section. Add them.")
    well = str(log.well["WELL"].value) if "WELL" in log.well else ""
    cells = zip(*(map(str, column.tolist()) for column in columns.values()), strict=True)
    return Table(
        ["well", *columns], [(i, [well, *row]) for i, row in enumerate(cells, 1)], tuple(notes)
    )


def parse_table(text: str) -> Table:
    """Whichever kind of text table this is."""
    if re.search(r"^\s*~V", text[:5000], re.MULTILINE | re.IGNORECASE):
        return _las(text)
    lines = text.split("\n")
    filled = [i for i, line in enumerate(lines) if line.strip(" \t,;")]
    heads = [lines[i].strip(' \t,;"') for i in filled[:4]] + [""] * 4
    counts = [int(head) if head.isdecimal() and len(head) < 6 else -1 for head in heads]
    if 2 < counts[1] <= len(filled) - 2:
        return _gslib(lines, filled, counts[1])
    if heads[0] == "1.0" and 0 <= counts[3] <= len(filled) - 4 and len(heads[2].split()) > 2:
        return _rms(lines, filled, counts[3])
    return with_header(split_rows(text))
