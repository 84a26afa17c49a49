"""Tables of wells as names and rows of cells: delimited text, GSLIB, Excel and RMS wells."""

import dataclasses
import re
from pathlib import Path

from geomm.errors import GeommError
from geomm.io.delimited import Row, split_rows
from geomm.io.sheets import read_sheets, sheets_note
from geomm.io.text import to_number
from geomm.io.wells.roles import role_of


@dataclasses.dataclass
class Table:
    """Without a header, `names` is empty.

    Attributes:
        roles, units: What the format itself says of some columns, by their numbers.
        legends: The names of the codes in some columns, by their numbers.
    """

    names: list[str]
    rows: list[Row]
    notes: list[str] = dataclasses.field(default_factory=list)
    roles: dict[int, str] = dataclasses.field(default_factory=dict)
    units: dict[int, str] = dataclasses.field(default_factory=dict)
    legends: dict[int, dict[float, str]] = dataclasses.field(default_factory=dict)


def _is_header(cells: list[str]) -> bool:
    roles = set(filter(None, map(role_of, cells))) - {"label"}
    return bool({"x", "lon"} & roles) or len(roles) > 1


def with_header(rows: list[Row], notes: list[str]) -> Table:
    """The table below the row that names its columns, or else the last text above numbers."""
    first = next((i + 1 for i, (_, cells) in enumerate(rows) if _is_header(cells)), None)
    if first is None:
        numbers = [sum(bool(c) and to_number(c) is not None for c in cells) for _, cells in rows]
        first = next((i for i, count in enumerate(numbers) if count >= 3), len(rows))
    if first > 1:
        notes = [*notes, f"{first - 1} row(s) above line {rows[first - 1][0]} are a title"]
    names, body = rows[first - 1][1] if first else [], rows[first:]
    # R leaves the column of its row labels out of the header.
    labelled = names and all(len(c) == len(names) + 1 and c[-1] for _, c in body)
    labelled = labelled and [c[0] for _, c in body] == [str(i + 1) for i in range(len(body))]
    return Table(["", *names] if labelled else names, body, notes)


def workbook_tables(path: Path) -> dict[str, Table]:
    """The first sheet, or else all that name wells, if some of those have no x of their own."""
    sheets = read_sheets(path)
    tables = {title: with_header(rows, []) for title, rows in sheets.items()}
    roles = {title: set(map(role_of, table.names)) for title, table in tables.items()}
    used = [title for title in tables if "well" in roles[title]]
    placed = [bool({"x", "lon"} & roles[title]) for title in used]
    used = used if any(placed) and not all(placed) else list(tables)[:1]
    tables[used[0]].notes.append(sheets_note(used, sheets))
    return {title: tables[title] for title in used}


def _body(lines: list[str], start: int, notes: list[str]) -> list[Row]:
    return split_rows("\n" * start + "\n".join(lines[start:]), notes)


def _gslib(lines: list[str], filled: list[int], count: int) -> Table:
    names, notes = [lines[i].strip(' \t,;"') for i in filled[2 : 2 + count]], list[str]()
    rows, title = _body(lines, filled[1 + count] + 1, notes), lines[filled[0]].strip(" \t,;")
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
    logs, notes = [lines[i].split() for i in filled[4 : 4 + count]], ["an RMS well"]
    rows, legends = _body(lines, filled[3 + count] + 1, notes), {}
    well = _rms_name(lines[filled[2]].split(), rows[0][1] if rows else [])
    for column, (_, *words) in enumerate(logs, 4):
        pairs = re.findall(r" (-?\d{1,9}) (.+?)(?= -?\d+ \S|$)", " ".join(words))
        if words[:1] == ["DISC"] and pairs:
            legends[column] = {float(code): name for code, name in pairs}
    names = ["well", "x", "y", "TVDSS", *(log[0] for log in logs)]
    roles = {i: "unused" for i, name in enumerate(names) if i > 3 and role_of(name)} | {3: "subsea"}
    return Table(names, [(n, [well, *cells]) for n, cells in rows], notes, roles, legends=legends)


def parse_table(text: str) -> Table:
    """Whichever kind of text table this is."""
    lines, notes = text.split("\n"), list[str]()
    filled = [i for i, line in enumerate(lines) if line.strip(" \t,;")]
    heads = [lines[i].strip(' \t,;"') for i in filled[:4]] + [""] * 4
    counts = [int(head) if head.isdecimal() and len(head) < 6 else -1 for head in heads]
    if 2 < counts[1] <= len(filled) - 2:
        return _gslib(lines, filled, counts[1])
    if heads[0] == "1.0" and 0 <= counts[3] <= len(filled) - 4 and len(heads[2].split()) > 2:
        return _rms(lines, filled, counts[3])
    return with_header(split_rows(text, notes), notes)
