"""Text files as people save them: encodings, line ends, separators and number spellings."""

import contextlib
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

import charset_normalizer
import numpy as np

from geomm.errors import GeommError

# Only names depend on the choice among legacy code pages, since their digits are the same.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_LOOKALIKES = {"\r\n": "\n", "\r": "\n", "\u2212": "-", "\xa0": " ", "\ufeff": "", "\x1a": ""}
_NO_DATA_WORDS = ("", "na", "n/a", "#n/a", "null")
# Thousands that can be nothing else: two marks, a mark and a decimal point, or no comma or dot.
_GROUPED = re.compile(
    r"[-+]?(?!\d+[.,]\d+$)[1-9]\d{0,2}(?P<mark>[,.' ’\u202f])\d{3}((?P=mark)\d{3})*"
    r"((?!(?P=mark))(?P<point>[.,])\d*)?"
)
_CHUNK = 1 << 20


@contextlib.contextmanager
def reading(path: Path | str) -> Iterator[None]:
    """Put the file's name on whatever goes wrong while it is read."""
    try:
        yield
    except GeommError as error:
        raise GeommError(f"Cannot read {path}: {error}") from None
    except OSError as error:
        raise GeommError(f"Cannot read {path}: {error.strerror or error}.") from None


def read_text(path: Path, may_be_empty: bool = False) -> str:
    """The file's text, with plain line ends."""
    match = charset_normalizer.from_path(path, cp_isolation=_ENCODINGS, threshold=1).best()
    if match is None or "\0" in (text := str(match))[:1000]:
        raise GeommError("it is binary, not a text file of a kind that geomm knows.")
    for odd, plain in _LOOKALIKES.items():
        text = text.replace(odd, plain)
    if not may_be_empty and (not text or text.isspace()):
        raise GeommError("it is empty.")
    return text


def to_number(token: str) -> float | None:
    """The number that a cell spells, NaN for no data, and None for other text."""
    token = token if token.isascii() else unicodedata.normalize("NFKC", token)
    token = token.strip().strip("\"'").lower()
    if token in _NO_DATA_WORDS:
        return np.nan
    if not token.replace(".", "", 1).isdecimal() and (grouped := _GROUPED.fullmatch(token)):
        point = grouped["point"]
        whole, _, fraction = token.rpartition(point) if point else (token, "", "")
        token = f"{whole.replace(grouped['mark'], '')}.{fraction}"
    try:
        return None if "_" in token else float(token.replace(",", ".").replace("d", "e"))
    except ValueError:
        return None


def check_decimal_commas(text: str) -> None:
    """Refuse commas that could as well group thousands as mark decimals."""
    first = None
    for match in re.finditer(r"(?<![\d.])[\d.]*,[\d.,]*", text):
        if "." in match[0] or match[0].count(",") > 1:
            if not re.search(r",\d*$", match[0]) or match[0].count(",") > 1:
                continue  # A number whose commas group thousands settles nothing about the others.
            return
        if not re.fullmatch(r"[1-9]\d{0,2},\d{3}", match[0]):
            return
        first = first or match[0]
    if first:
        raise GeommError(
            f"the comma in {first} may mark decimals or thousands. "
            "Save the file with decimal points and no thousands separator."
        )


def parse_numbers(text: str, start: int, *, decimal_commas: bool) -> np.ndarray:
    """Every number from offset `start` on, whatever the layout of the lines."""
    table = str.maketrans({";": " ", '"': " ", ",": "." if decimal_commas else " "})
    parts = [np.empty(0)]
    gap = re.compile(r"\s")
    while start < len(text):
        boundary = gap.search(text, start + _CHUNK)
        stop = boundary.end() if boundary else len(text)
        chunk = text[start:stop].translate(table)
        try:
            parts.append(np.array(chunk.split(), dtype=np.float64))
        except ValueError:
            parts.append(_parse_slowly(chunk, text.count("\n", 0, start) + 1))
        start = stop
    return np.concatenate(parts)


def parse_body(text: str, start: int, expected: int) -> np.ndarray:
    """Commas mark decimals where that gives the expected count, and else separate values."""
    sample = text[start : start + 10_000]
    if text.find(",", start) >= 0 and not re.search(r"\.|,\d*,|,\s", sample):
        values = parse_numbers(text, start, decimal_commas=True)
        if len(values) and len(values) % expected == 0:
            check_decimal_commas(text[start:])
            return values
    return parse_numbers(text, start, decimal_commas=False)


def _parse_slowly(chunk: str, first_line: int) -> np.ndarray:
    values = []
    for line_number, line in enumerate(chunk.split("\n"), first_line):
        for token in line.partition("#")[0].split():
            value = to_number(token)
            if value is None:
                raise GeommError(f"line {line_number} holds {token[:40]!r}, which is no number.")
            values.append(value)
    return np.array(values)
