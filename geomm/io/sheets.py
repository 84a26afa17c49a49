"""The sheets of an Excel workbook as rows of cells."""

import zipfile
from pathlib import Path

from geomm.errors import GeommError
from geomm.io.archives import check_unpacked
from geomm.io.delimited import Row
from geomm.io.extras import decoding, require

EXCEL = (".xlsx", ".xlsm")
_MAX_CELLS = 20_000_000


def read_sheets(path: Path) -> dict[str, list[Row]]:
    """Those that hold anything, by their titles."""
    openpyxl, sheets, size = require("openpyxl"), {}, 0
    with decoding("Excel workbook"), path.open("rb") as file:
        with zipfile.ZipFile(file) as archive:
            check_unpacked(sum(member.file_size for member in archive.infolist()), path)
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()
            rows = []
            for number, cells in enumerate(sheet.values, 1):
                if (size := size + len(cells) + 1) > _MAX_CELLS:
                    raise GeommError(f"its sheets span more than {_MAX_CELLS:,} cells.")
                if any(cell is not None for cell in cells):
                    rows.append((number, ["" if c is None else str(c).strip() for c in cells]))
            if width := max((len(cells) for _, cells in rows), default=0):
                sheets[sheet.title] = [
                    (n, cells + [""] * (width - len(cells))) for n, cells in rows
                ]
    if not sheets:
        raise GeommError("it is empty.")
    return sheets


def sheets_note(used: list[str], sheets: dict[str, list[Row]]) -> str:
    """Which sheets were read, and which were not."""
    others = ", ".join(repr(title) for title in sheets if title not in used)
    return f"the sheet {', '.join(map(repr, used))}" + f", and not {others}" * bool(others)
