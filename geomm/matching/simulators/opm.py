"""OPM Flow on a user's deck, which is a template that takes each realization's properties."""

import dataclasses
import datetime
import io
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from geomm.errors import GeommError
from geomm.field.target import Target
from geomm.grid import Grid, describe_size
from geomm.io import grdecl
from geomm.io.extras import require
from geomm.io.text import reading
from geomm.matching.simulators import process
from geomm.matching.simulators.table import Observed

CASE = "CASE.DATA"
Series = dict[str, tuple[np.ndarray, np.ndarray]]


def check_installed() -> None:
    """Refuse to start without the simulator and the reader of its results."""
    process.find("flow", " On Debian or Ubuntu: sudo apt install libopm-simulators-bin")
    require("resfo", "reading Flow's results")


def run(folder: Path, timeout: float | None, *options: str) -> None:
    """On one core."""
    process.run(["flow", CASE, "--threads-per-process=1", *options], folder, timeout)


def _name(key: str, well: str, number: int, nx: int, ny: int) -> str:
    if key[:1] == "B":
        k = (number - 1) // (nx * ny)
        j = (number - 1) // nx % ny
        i = (number - 1) % nx
        return f"{key}:{i + 1},{j + 1},{k + 1}"
    return f"{key}:{well}" if key[:1] in "WG" else f"{key}:{number}" if key[:1] == "R" else key


def read_summary(folder: Path) -> tuple[Series, datetime.datetime]:
    """The days and values of each series, by a name such as WOPR:P1, and the first day."""
    resfo = require("resfo")
    header = {name.strip(): array for name, array in resfo.read(folder / "CASE.SMSPEC")}
    keys, wells = (
        [word.decode().strip() for word in header[name]]
        for name in ("KEYWORDS", "WGNAMES" if "WGNAMES" in header else "NAMES")
    )
    columns = zip(keys, wells, header["NUMS"].tolist(), strict=True)
    names = [_name(*column, *header["DIMENS"][1:3].tolist()) for column in columns]
    steps = [a for name, a in resfo.read(folder / "CASE.UNSMRY") if "PARAMS" in name]
    table = np.array(steps, float)
    days = table[:, names.index("TIME")]
    day, month, year = header["STARTDAT"][:3].tolist()
    series = {name: (days, values) for name, values in zip(names, table.T, strict=True)}
    return series, datetime.datetime(year, month, day)


def after_each(folder: Path, names: list[str], days: int, steps: int) -> np.ndarray:
    """(steps, names) values after every so many days."""
    series = read_summary(folder)[0]
    times = days * np.arange(1, steps + 1)
    return np.column_stack([np.interp(times, *series[name]) for name in names])


_KEYWORD = re.compile(r"(?im)^(?=[ \t]*[A-Z][A-Z0-9_]{1,7}[ \t\r]*(?:--.*)?$)")
_WORD = re.compile(r"--.*|'([^']*)'|([^\s']+)")
_SECTIONS = ("RUNSPEC", "GRID", "EDIT", "PROPS", "REGIONS", "SOLUTION", "SUMMARY", "SCHEDULE")
_SERIES = re.compile(
    r"F[A-Z0-9]{1,7}|[WG][A-Z0-9]{1,7}:[^\s'/*?]{1,32}|R[A-Z0-9]{1,7}:\d+|B[A-Z0-9]{1,7}:\d+,\d+,\d+"
)
# The keywords that name a binary file, those that would change the output's form, and those that
# need files which a run in a folder of its own lacks.
_BINARY, _DROPPED = ("GDFILE", "IMPORT"), ("FMTOUT", "MULTOUT", "NOSIM", "UNIFOUT", "PATHS")
_REFUSED = ("RESTART", "LOAD", "PYACTION", "PYINPUT")
_DEEPEST = 20


def _words(block: str, most: int = 64) -> list[str]:
    words = (m[1] if m[1] is not None else m[2] for m in _WORD.finditer(block[: 200 * most]))
    return [word for word in words if word is not None][:most]


def _keyword(block: str) -> str:
    return next(iter(_words(block, 8)), "").upper()


@dataclasses.dataclass
class _Reader:
    """The keywords of a deck and all that it includes, each with its data."""

    root: Path
    blocks: list[str] = dataclasses.field(default_factory=list)
    files: dict[str, bytes] = dataclasses.field(default_factory=dict)
    aliases: dict[str, str] = dataclasses.field(default_factory=dict)

    def _file(self, block: str) -> Path:
        name = [*_words(block), ""][1].rstrip("/").replace("\\", "/")
        name = re.sub(r"\$(\w+)", lambda m: self.aliases.get(m[1], m[0]), name)
        if not (file := self.root / name).is_file():
            raise GeommError(f"its {_keyword(block)} names {file}, which is no file.")
        return file

    def read(self, file: Path, depth: int = 0) -> None:
        if depth > _DEEPEST:
            raise GeommError(f"{file.name} includes itself.")
        skipping = False
        text = file.read_bytes().removeprefix(b"\xef\xbb\xbf").decode("latin-1")
        for block in _KEYWORD.split(text + "\n"):
            titled = bool(self.blocks) and _words(self.blocks[-1], 2) in (["TITLE"], ["title"])
            keyword = "" if titled else _keyword(block)
            if skipping or keyword == "SKIP":
                skipping = keyword != "ENDSKIP"
            elif keyword in ("ENDINC", "END"):
                return
            elif keyword in _REFUSED:
                raise GeommError(f"{keyword} needs files beside each run. Use a `command` for it.")
            elif keyword == "INCLUDE":
                self.read(self._file(block), depth + 1)
            elif keyword in _BINARY:
                name = f"FILE_{len(self.files)}{self._file(block).suffix}"
                self.files[name] = self._file(block).read_bytes()
                self.blocks.append(f"{keyword}\n'{name}' {' '.join(_words(block)[2:])} /\n")
            elif titled:
                self.blocks[-1] += block
            elif keyword not in _DROPPED:
                self.blocks.append(block)
            elif keyword == "PATHS":
                words = [word for word in _words(block, 1024)[1:] if word != "/"]
                self.aliases |= dict(zip(words[::2], words[1::2], strict=False))


def _end_of(section: str, keywords: list[str]) -> int:
    later = _SECTIONS[_SECTIONS.index(section) + 1 :]
    return next((i for i, keyword in enumerate(keywords) if keyword in later), len(keywords))


def _request(name: str) -> str:
    if not _SERIES.fullmatch(name):
        raise GeommError(f"{name!r} is no series such as FOPR, WBHP:P1, RPR:2 or BPR:4,5,1.")
    key, _, rest = name.partition(":")
    records = {"F": "", "B": f"{rest.replace(',', ' ')} /\n/\n", "R": f"{rest} /\n"}
    return f"{key}\n" + records.get(key[0], f"'{rest}' /\n")


def _with_places(blocks: list[str], names: Sequence[str]) -> list[str]:
    """With each property's name in place of its array. One that has none comes before the first
    COPY from it, or else at the end of its section."""
    keywords = list(map(_keyword, blocks))
    boxed = False
    placed = set()
    for index, keyword in enumerate(keywords):
        boxed = keyword == "BOX" or (boxed and keyword not in ("ENDBOX", *_SECTIONS))
        if keyword in names:
            blocks[index] = "" if boxed else keyword
            placed |= set() if boxed else {keyword}
    for name in (name for name in names if name not in placed):
        section = "REGIONS" if name in grdecl.REGION_KEYWORDS else "GRID"
        if section not in keywords or (section == "GRID" and name not in grdecl.GRID_KEYWORDS):
            raise GeommError(f"it has no array {name} to replace.")
        copy = re.compile(rf"(?im)^\s*'?{name}'?\s+\S")
        copies = (i for i, key in enumerate(keywords) if key == "COPY" and copy.search(blocks[i]))
        at = next(copies, _end_of(section, keywords))
        blocks[at:at] = keywords[at:at] = ["ENDBOX\n", name] if "BOX" in keywords[:at] else [name]
    return blocks


@dataclasses.dataclass(frozen=True)
class Deck:
    """Its `blocks` are text, or the name of a property that comes there."""

    blocks: tuple[str, ...]
    files: Mapping[str, bytes]
    observed: Observed
    j_runs: str
    timeout: float | None = dataclasses.field(repr=False)

    @classmethod
    def read(
        cls,
        file: Path,
        names: Sequence[str],
        observed: Observed,
        target: Target,
        timeout: float | None,
    ) -> "Deck":
        """The deck for these properties, with a summary of all that is observed."""
        requests = "".join(map(_request, observed.names))
        with reading(file):
            (reader := _Reader(file.parent)).read(file)
            blocks = reader.blocks
            keywords = list(map(_keyword, reader.blocks))
            if lacking := [
                k for k in ("RUNSPEC", "DIMENS", "GRID", "SCHEDULE") if k not in keywords
            ]:
                raise GeommError(f"it is no whole deck, since it has no {lacking[0]}.")
            size = "x".join(_words(blocks[keywords.index("DIMENS")])[1:4]).rstrip("/")
            if size != (grid_size := describe_size((1, *target.shape)[-3:])):
                raise GeommError(
                    f"it has {size} cells, and the grid {grid_size}. Give `like` or `size`."
                )
            text = "\n".join(b for b, k in zip(blocks, keywords, strict=True) if k == "WELSPECS")
            for name in observed.names:
                if name[0] == "W" and not re.search(
                    rf"(?m)^\s*'?{re.escape(name.partition(':')[2])}\s*['\s]", text
                ):
                    raise GeommError(f"it has no well for {name}.")
            heading = "" if "SUMMARY" in keywords else "SUMMARY\n"
            blocks.insert(_end_of("SUMMARY", keywords), heading + requests)
            blocks.insert(_end_of("RUNSPEC", keywords), "UNIFOUT\n")
            blocks = _with_places(blocks, names)
        return cls(tuple(blocks), reader.files, observed, target.place.j_runs, timeout)

    def text(self, properties: Mapping[str, np.ndarray]) -> bytes:
        """The whole deck of one realization."""
        file = io.BytesIO()
        for block in self.blocks:
            if block in properties:
                grid = Grid(properties[block], (block,), j_runs=self.j_runs)
                grdecl.write_keywords(file, grid, [block])
            else:
                file.write(block.encode("latin-1"))
        return file.getvalue()

    def __call__(self, grid: np.ndarray, properties: Mapping[str, np.ndarray]) -> np.ndarray:
        with process.scratch({**self.files, CASE: self.text(properties)}) as folder:
            run(folder, self.timeout)
            return self.observed.at_times(*read_summary(folder))
