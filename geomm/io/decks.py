"""The syntax of an Eclipse deck, as OPM reads it: keywords, includes, records and edits of arrays.

OPM's own parser refuses the keywords in which modelling tools keep facies, is under the GPL, and
has no build for Windows. The tests compare the two.
"""

import contextlib
import dataclasses
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from geomm.errors import GeommError
from geomm.grid import Shape
from geomm.io.extras import decoding, require
from geomm.io.text import read_text, to_number

SECTIONS = ("RUNSPEC", "GRID", "EDIT", "PROPS", "REGIONS", "SOLUTION", "SUMMARY", "SCHEDULE")
_ARITHMETIC: dict[str, Any] = {
    "EQUALS": lambda old, number: number,
    "ADD": np.add,
    "MULTIPLY": np.multiply,
    "MINVALUE": np.maximum,
    "MAXVALUE": np.minimum,
}
# The items of each edit's record that name the array that it changes, and the one that it reads.
EDITS: dict[str, tuple[int, int | None]] = {
    **dict.fromkeys((*_ARITHMETIC, "EQUALREG", "ADDREG", "MULTIREG", "COPYBOX"), (0, None)),
    **{"COPY": (1, 0), "COPYREG": (1, 0), "OPERATE": (0, 8), "OPERATER": (0, 3)},
}
# Their records may start with a word: up to an empty record, or only the first.
_LISTS = (*EDITS, "PATHS", "FAULTS", "MULTFLT", "WELSPECS", "COMPDAT", "GRUPTREE")
_ONE_LINE = ("TITLE", "INCLUDE", "GDFILE", "IMPORT", "GRIDUNIT", "MAPUNITS")
_REPORT = re.compile(r"RPT(GRIDL?|PROPS|REGS|SOL|RST|SCHED|SMRY|INIT)")
# Whatever follows one of these on its line, it is no record of another keyword.
_CERTAIN = re.compile(
    r"(PERM|TRAN|MULT)[XYZ]|PORO|PORV|NTG|[A-Z]+NUM|D[XYZ]V?|TOPS|COORD|ZCORN|DIMENS|SPECGRID"
    r"|MAPAXES|(END)?BOX|END(INC)?|" + "|".join((*SECTIONS, *_LISTS, *_ONE_LINE))
)
_COMMENT = re.compile(r"""('[^'\n]*'|"[^"\n]*")|--.*""")
_SKIPPED = re.compile(r"(?ims)^[ \t]*SKIP(100)?\b.*?(^[ \t]*ENDSKIP\b[^\n]*|\Z)")
_LINE = re.compile(r"(?im)^[ \t]*(?!nan?\b|inf\b)([A-Z][\w+-]{0,31})(?!\S)(.*)")
_ENDED = re.compile(r"[\s'\d*]/(\s|$)")
_EMPTY_RECORD = re.compile(r"(?m)^[ \t]*/")
_ITEM = re.compile(r"""(?:(\d{1,3})\*)?(?:'([^'\n]*)'|"([^"\n]*)"|([^\s/']*))(?:\s+|(/).*|$)""")
_CHUNK = re.compile(r"(?s).{1,1000000}\S*")
Box = tuple[slice, ...]


class Keyword(NamedTuple):
    """Its name in capitals, its own line, and the lines of its data, without comments."""

    name: str
    line: str
    body: str

    @property
    def records(self) -> list[list[str]]:
        """The items of each record, up to an empty one. A default is an empty item."""
        records: list[list[str]] = [[]]
        for item in _ITEM.finditer(self.body.lstrip()):
            count, *words, slash = item.groups()
            if count or any(words):
                records[-1] += [next(filter(None, words), "").strip()] * int(count or 1)
            if slash and not records[-1]:
                break
            records += [[]] if slash else []
        return list(filter(None, records))

    @property
    def items(self) -> list[str]:
        """Those of its first record."""
        return next(iter(self._replace(body=self.body[:10_000]).records), [])


def _is_data(name: str, before: str, word: str, rest: str) -> bool:
    """Whether a line that starts with a word goes on with the keyword of this name."""
    if name in _ONE_LINE and not before.strip():
        return True
    if _REPORT.fullmatch(name) and "/" not in before:
        return True
    return bool(_ENDED.search(rest)) and not _CERTAIN.fullmatch(word)


def _split(text: str) -> Iterator[Keyword]:
    """Text after a keyword is a remark, unless it is plainly a whole record."""
    name, head = "", ""
    start = checked = 0
    for line in _LINE.finditer(text):
        word, rest = line[1].upper(), line[2].strip()
        if name in _LISTS and not _EMPTY_RECORD.search(text, checked, line.start()):
            checked = line.start()
            continue
        if _is_data(name, text[start : min(line.start(), start + 10_000)], word, line[2]):
            continue
        yield Keyword(name, head, text[start : line.start()])
        is_record = re.fullmatch(r"['\"].*|\S+\s*/" if word == "INCLUDE" else r"[-+.\d'].*/", rest)
        start = checked = line.end(1) if is_record else line.end()
        name, head = word, f"{word}\n" if is_record else line[0]
    yield Keyword(name, head, text[start:])


@dataclasses.dataclass
class Reader:
    """It follows a deck's includes, whose paths count from the `folder` of its first file."""

    folder: Path
    most_files: int = 2000
    deepest: int = 20
    aliases: dict[str, str] = dataclasses.field(default_factory=dict)
    files_read: int = 0

    def file_of(self, keyword: Keyword) -> Path:
        """The file that it names."""
        named = re.match(r"""\s*(?:'([^'\n]*)'|"([^"\n]*)"|(\S*))""", keyword.body)
        name = next(filter(None, named.groups() if named else ()), "").strip().rstrip("/")
        name = re.sub(r"\$(\w+)", lambda alias: self.aliases.get(alias[1], alias[0]), name)
        file = self.folder / name.replace("\\", "/")
        with contextlib.suppress(OSError, ValueError):
            if file.is_file():
                return file
        raise GeommError(f"its {keyword.name} names {file}, which is no file.")

    def _included(self, keyword: Keyword, depth: int) -> Iterator[Keyword]:
        file = self.file_of(keyword)
        self.files_read += 1
        if depth >= self.deepest or self.files_read > self.most_files:
            raise GeommError(f"{file.name} includes itself, or over {self.most_files:,} files.")
        try:
            text = read_text(file, may_be_empty=True)
        except GeommError as error:
            raise GeommError(f"its INCLUDE {file}: {error}") from None
        return self.keywords(text, depth + 1)

    def keywords(self, text: str, depth: int = 0) -> Iterator[Keyword]:
        """Those of a file and of all that it includes, up to its ENDINC, or up to and with END."""
        for keyword in _split(_SKIPPED.sub("", _COMMENT.sub(r"\1", text)) + "\n"):
            if keyword.name == "ENDINC":
                return
            if keyword.name == "PATHS":
                self.aliases |= {record[0]: record[-1] for record in keyword.records}
                continue
            for each in self._included(keyword, depth) if keyword.name == "INCLUDE" else [keyword]:
                yield each
                if each.name == "END":
                    return


class _NoNumber(GeommError):
    pass


def _runs(keyword: str, text: str) -> tuple[np.ndarray, np.ndarray]:
    """The numbers in a text, and how often each is repeated."""
    words = text.split()
    repeats = np.ones(len(words), np.int64)
    for index in [i for i, word in enumerate(words) if "*" in word] if "*" in text else ():
        repeat, _, words[index] = words[index].rpartition("*")
        if not repeat.isdecimal() or len(repeat) > 11:
            raise GeommError(f"its {keyword} has a repeat count that is no whole number.")
        repeats[index] = int(repeat)
    with contextlib.suppress(ValueError):
        if text.isascii() and "_" not in text:
            return np.array(words, float), repeats
    values = [to_number(word) for word in words]
    if None in values:
        wrong = words[values.index(None)][:40]
        raise _NoNumber(f"its {keyword} holds {wrong!r}, which is no number.")
    return np.array(values, float), repeats


def numbers(keyword: str, body: str, count: int) -> np.ndarray | None:
    """A keyword's numbers, in which n*v stands for n of v, or None if there are over `count`."""
    parts, filled, first_error = [np.empty(0)], 0, None
    for match in _CHUNK.finditer(body, 0, body.find("/") if "/" in body else len(body)):
        try:
            values, repeats = _runs(keyword, match[0])
        except _NoNumber as error:  # A keyword of another length may hold anything.
            values, repeats = _runs(keyword, re.sub(r"[^\s*]*(?=\s|$)(?<=\S)", "0", match[0]))
            first_error = first_error or error
        if (filled := filled + int(repeats.sum())) > count:
            return None
        parts.append(values.repeat(repeats))
    if first_error and filled == count:
        raise first_error
    return None if first_error else np.concatenate(parts)


class Edit(NamedTuple):
    """A keyword, by its number in the deck, that sets or changes an array within a box.

    For the array's own keyword, `name` is the `target` and the `argument` is its text.
    """

    number: int
    name: str
    target: str
    box: Box
    argument: Any = ""
    source: str = ""

    @property
    def assigns(self) -> bool:
        """Whether what the array held there is lost."""
        changing = ("ADD", "MULTIPLY", "MINVALUE", "MAXVALUE", "ADDREG", "MULTIREG", "COPYBOX")
        return self.name not in changing and self.source != self.target


def whole_box(shape: Shape) -> Box:
    """That of all cells."""
    return tuple(slice(0, n) for n in shape)


def _box(name: str, items: Sequence[str], last: Box, shape: Shape) -> Box:
    """The (k, j, i) slices for I1 I2 J1 J2 K1 K2. If all are defaults, the last box holds."""
    if not any(items):
        return last
    defaults = [end for n in shape[::-1] for end in (1, n)]
    given = [*items, *[""] * 6]
    ends = [to_number(item) if item else end for item, end in zip(given, defaults, strict=False)]
    pairs = list(zip(ends[::2], ends[1::2], shape[::-1], strict=True))
    if not all(low and high and 1 <= low <= high <= n for low, high, n in pairs):
        raise GeommError(f"its {name} has the box {' '.join(items)}, which is not within the grid.")
    return tuple(slice(int(low) - 1, int(high)) for low, high, _ in pairs[::-1])  # type: ignore[arg-type]


def edits_of(keywords: Sequence[Keyword], shape: Shape, reader: Reader) -> Iterator[Edit]:
    """Every edit in turn, and each other keyword as if it listed an array."""
    box = whole_box(shape)
    for number, keyword in enumerate(keywords):
        name = keyword.name
        if name in ("SUMMARY", "SCHEDULE"):
            return
        if name in ("BOX", "ENDBOX", *SECTIONS):
            box = _box(name, keyword.items[:6] if name == "BOX" else (), whole_box(shape), shape)
        elif name == "IMPORT":
            with decoding("file for IMPORT"):
                imported = require("resfo", "IMPORT").read(reader.file_of(keyword))
            yield from (
                Edit(number, name, title.strip(), box, values) for title, values in imported
            )
        elif name in EDITS:
            target, source = EDITS[name]
            within = box
            for record in keyword.records:
                items = [item.upper() for item in record] + [""] * 9
                if name in (*_ARITHMETIC, "COPY"):
                    within = _box(name, items[2:8], within, shape)
                read = "" if source is None else items[source]
                yield Edit(number, name, items[target], within, items[1], read)
        elif name:
            yield Edit(number, name, name, box, keyword.body)


def _apply(edit: Edit, arrays: dict[str, np.ndarray]) -> None:
    part = arrays[edit.target][edit.box]
    if edit.name in _ARITHMETIC:
        if (number := to_number(edit.argument)) is None or math.isnan(number):
            raise GeommError(f"its {edit.name} of {edit.target} has no number.")
        part[...] = _ARITHMETIC[edit.name](part, number)
    elif edit.name == "COPY":
        part[...] = arrays[edit.source][edit.box]
    elif edit.name in EDITS:
        raise GeommError(
            f"it uses {edit.name} on {edit.target}, which geomm does not apply. Export that "
            "array with all its values listed."
        )
    else:
        listed = edit.argument
        values = listed if edit.name == "IMPORT" else numbers(edit.name, listed, part.size)
        # These may be given for the upper layers alone.
        layers = edit.target in ("DX", "DY", "DZ", "TOPS")
        if (
            values is None
            or len(values) != part.size
            and (not layers or len(values) % part[0].size)
        ):
            raise WrongCount(f"its {edit.target} does not have {part.size:,} values, one a cell.")
        part[: len(values) // part[0].size] = values.reshape(-1, *part.shape[1:])


class WrongCount(GeommError):
    """A keyword has too few or too many values for its cells."""


def evaluate(edits: Iterable[Edit], name: str, shape: Shape) -> np.ndarray | None:
    """An array as (k, j, i) after these edits, with NaN where it is not set, or else None."""
    needed, chosen = {name}, []
    for edit in reversed(list(edits)):
        if edit.target in needed:
            chosen.append(edit)
            needed |= {edit.source} - {""}
    if not chosen:
        return None
    # A cell is active, and has no multiplier, until the deck says otherwise.
    ones = ("ACTNUM", "NTG", "MULTX", "MULTY", "MULTZ", "MULTPV")
    arrays = {each: np.full(shape, 1.0 if each in ones else np.nan) for each in needed}
    with np.errstate(all="ignore"):
        for edit in reversed(chosen):
            _apply(edit, arrays)
    return arrays[name]
