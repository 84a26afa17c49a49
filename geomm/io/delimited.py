"""Delimited text and Excel's sheets, as rows of cells."""

import csv
import re
import zipfile
from pathlib import Path

from geomm.errors import GeommError
from geomm.io.archives import check_unpacked
from geomm.io.extras import decoding, require
from geomm.io.lattices import role
from geomm.io.text import check_decimal_commas, to_number

Row = tuple[int, list[str]]
# A well called #1 and a spreadsheet's error are cells, and not comments.
_COMMENT = re.compile(r"\s*(sep=|```|#(?!\d|DIV/0!|N/A|VALUE!|REF!|NUM!|NAME\?))", re.IGNORECASE)
_OPEN_QUOTE = re.compile(r'(^|[,;\t|] *)"([^"]|"")*$')


def _lines(text: str, longest_cell: int = 50) -> list[tuple[int, str]]:
    """The numbered lines that hold anything. A quoted cell may run on over several."""
    lines = text.split("\n")
    numbered = []
    index = 0
    while index < len(lines):
        line = lines[index]
        end = index
        if line.count('"') % 2 and _OPEN_QUOTE.search(line[-2000:]):
            later = range(index + 1, min(index + longest_cell, len(lines)))
            end = next((i for i in later if lines[i].count('"') % 2), index)
        if line.strip(' \t,;|"'):
            numbered.append((index + 1, " ".join(lines[index : end + 1])))
        index = end + 1
    return numbered


def split_cells(number: int, line: str, separator: str) -> list[str]:
    """The cells of one line, as the csv module reads them."""
    plain = " ".join(line.split()) if separator == " " else line
    try:
        cells = next(csv.reader([plain], delimiter=separator, skipinitialspace=True), [])
    except csv.Error as error:
        raise GeommError(f"line {number} is no row of a table: {error}.") from None
    return [cell.strip() for cell in cells]


def _separator(lines: list[tuple[int, str]]) -> str:
    """The one under which most cells are numbers. Spaces are the last resort."""
    sample = [(number, re.sub('"[^"]*"', "q", line[:2000]).strip()) for number, line in lines]

    def numbers(separator: str) -> float:
        cells = [cell for line in sample for cell in split_cells(*line, separator) if cell]
        plain = [cell for cell in cells if separator != "," or " " not in cell]
        return sum(to_number(cell) is not None for cell in plain) / max(len(cells), 1)

    usual = [s for s in ";\t|," if 2 * sum(s in line for _, line in sample) > len(sample)]
    best = max(usual, key=lambda s: numbers(s) + (s != "," and numbers(s) > 0), default=" ")
    # Commas may mark decimals, and any of the others may stand in a remark.
    return " " if (best == "," or not numbers(best)) and numbers(" ") > numbers(best) else best


def split_rows(text: str, notes: list[str] | None = None, sampled_lines: int = 20) -> list[Row]:
    """The line number and cells of each row. Comments among the rows go into the `notes`."""
    lines = _lines(text)
    plain = [line for line in lines if not _COMMENT.match(line[1])]
    separator = _separator(plain[-sampled_lines:])
    rows = list[Row]()
    last = split_cells(*plain[-1], separator) if plain else []
    for number, line in lines:
        if not _COMMENT.match(line):
            rows.append((number, split_cells(number, line, separator)))
            continue
        bare = line.strip().removeprefix("#")
        cells = split_cells(number, bare, separator)
        numeric = [cell for cell in cells if cell and to_number(cell) is not None]
        if len(cells) == len(last) and numeric and bare[0].isalnum() and to_number(last[0]) is None:
            rows.append((number, [f"#{cells[0]}", *cells[1:]]))  # A name, where names stand.
        elif number < (plain or lines)[0][0]:
            # NumPy writes its header as a comment, with spaces unless it is given otherwise.
            cells = cells if len(cells) == len(last) else bare.split()
            header = len(cells) == len(last) and not any(map(to_number, cells))
            if (
                header
                and any(map(role, cells))
                and not any(map(role, split_cells(*plain[0], separator)))
            ):
                rows = [(number, cells)]
        elif notes is not None:
            notes.append(f"line {number} is a comment, and is skipped")
    check_decimal_commas(" ".join(c for _, row in rows for c in row if "," in c and to_number(c)))
    return rows


EXCEL = (".xlsx", ".xlsm")
_MAX_CELLS = 20_000_000


def read_sheets(path: Path) -> dict[str, list[Row]]:
    """Those that hold anything, by their titles."""
    openpyxl = require("openpyxl")
    sheets = {}
    size = 0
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
                padded = [(n, cells + [""] * (width - len(cells))) for n, cells in rows]
                sheets[sheet.title] = padded
    if not sheets:
        raise GeommError("it is empty.")
    return sheets


def sheets_note(used: list[str], sheets: dict[str, list[Row]]) -> str:
    """Which sheets were read, and which were not."""
    others = ", ".join(repr(title) for title in sheets if title not in used)
    return f"the sheet {', '.join(map(repr, used))}" + f", and not {others}" * bool(others)
