"""OPM Flow on a user's deck, which is a template that takes each realization's properties."""

import dataclasses
import datetime
import hashlib
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from geomm.errors import GeommError
from geomm.field.target import Target
from geomm.grid import Shape, describe_size
from geomm.io import decks
from geomm.io.decks import Keyword
from geomm.io.extras import decoding, require
from geomm.io.text import read_text, reading
from geomm.io.units import factor
from geomm.matching.simulators import control, process
from geomm.matching.simulators.table import Observed, Series

CASE = "CASE.DATA"
_TOTAL = re.compile(r"[FWGR]\w+[PI]T[HSF]?")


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


def read_summary(folder: Path) -> dict[str, Series]:
    """Each series in days, by a name such as WOPR:P1."""
    resfo = require("resfo")
    header = {name.strip(): array for name, array in resfo.read(folder / "CASE.SMSPEC")}
    titles = ("KEYWORDS", "WGNAMES" if "WGNAMES" in header else "NAMES", "UNITS")
    keys, wells, units = ([word.decode().strip() for word in header[title]] for title in titles)
    steps = [a for name, a in resfo.read(folder / "CASE.UNSMRY") if "PARAMS" in name]
    table = np.array(steps, float)
    days = table[:, keys.index("TIME")] * (factor(units[keys.index("TIME")], "days") or 1)
    series = {}
    for key, well, number, unit, values in zip(
        keys, wells, header["NUMS"], units, table.T, strict=True
    ):
        name = _name(key, well, int(number), *header["DIMENS"][1:3].tolist())
        if _TOTAL.fullmatch(key):
            series[name] = Series(np.r_[0, days], np.r_[0, values], unit)
        else:  # What happens at the wells holds for a whole step.
            is_held = key[0] in "WG" or key[0] == "F" and ("/" in unit or "WCT" in key)
            series[name] = Series(days, values, unit or "v/v", is_held)
    return series


def after_each(folder: Path, names: list[str], days: int, steps: int) -> np.ndarray:
    """(steps, names) values after every so many days."""
    series = read_summary(folder)
    return np.array(
        [[series[name].at(days * step) for name in names] for step in range(1, steps + 1)]
    )


_SERIES = re.compile(
    r"F[A-Z0-9]{1,7}|[WG][A-Z0-9]{1,7}:[^\s'/*?]{1,32}|R[A-Z0-9]{1,7}:\d+|B[A-Z0-9]{1,7}:\d+,\d+,\d+"
)
# The keywords that name a binary file, those that would change the output's form, and those that
# need files which a run in a folder of its own lacks.
_BINARY = ("GDFILE", "IMPORT")
_DROPPED = ("FMTOUT", "MULTOUT", "NOSIM", "UNIFOUT", "RPTONLY", "SUMTHIN")
_NAME_LENGTH = 8  # Flow cuts the names in its summary to this.
_REFUSED = ("RESTART", "LOAD", "PYACTION", "PYINPUT")


def _request(name: str) -> str:
    if not _SERIES.fullmatch(name):
        raise GeommError(f"{name!r} is no series such as FOPR, WBHP:P1, RPR:2 or BPR:4,5,1.")
    key, _, rest = name.partition(":")
    records = {"F": "", "B": f"{rest.replace(',', ' ')} /\n/\n", "R": f"{rest} /\n"}
    return f"{key}\n" + records.get(key[0], f"'{rest}' /\n")


def _date(items: list[str]) -> datetime.datetime:
    day, month, year, clock = [*items, ""][:4]
    with decoding("deck with dates"):
        date = datetime.datetime.strptime(
            f"{day} {month.upper().replace('JLY', 'JUL')[:3]} {year}", "%d %b %Y"
        )
        parts = zip(("hours", "minutes", "seconds"), filter(None, clock.split(":")), strict=False)
        return date + datetime.timedelta(**{name: float(part) for name, part in parts})


def _schedule(keywords: list[Keyword]) -> tuple[datetime.datetime, float]:
    """The first day, and the days that the run lasts."""
    start, days = datetime.datetime(1983, 1, 1), 0.0
    step_unit = "h" if any(keyword.name == "LAB" for keyword in keywords) else "days"
    for keyword in keywords:
        if keyword.name == "START":
            start = _date(keyword.items)
        elif keyword.name == "DATES" and keyword.records:
            days = (_date(keyword.records[-1]) - start) / datetime.timedelta(days=1)
        elif keyword.name == "TSTEP":
            steps = decks.numbers("TSTEP", keyword.body, 10**7)
            days += np.sum(steps) * factor(step_unit, "days") if steps is not None else 0  # type: ignore[operator]
    return start, float(days)


def _check(keywords: list[Keyword], observed: Observed, shape: Shape) -> None:
    """Refuse a deck that cannot run by itself on this grid, or lacks an observed well."""
    names = [keyword.name for keyword in keywords]
    if refused := [name for name in _REFUSED if name in names]:
        raise GeommError(f"{refused[0]} needs files beside each run. Use a `command` for it.")
    if lacking := [k for k in ("RUNSPEC", "DIMENS", "GRID", "SCHEDULE") if k not in names]:
        raise GeommError(f"it is no whole deck, since it has no {lacking[0]}.")
    size = "x".join(keywords[names.index("DIMENS")].items[:3])
    if size != describe_size(shape):
        raise GeommError(
            f"it has {size} cells, and the grid {describe_size(shape)}. Give `like` or `size`."
        )
    wells = {r[0] for keyword in keywords if keyword.name == "WELSPECS" for r in keyword.records}
    for name in (name for name in observed.names if name[0] == "W"):
        well = name.partition(":")[2]
        if well not in wells:
            raise GeommError(f"it has no well for {name}.")
        if len(alike := sorted(w for w in wells if w[:_NAME_LENGTH] == well[:_NAME_LENGTH])) > 1:
            raise GeommError(f"Flow cuts {' and '.join(alike)} to the same eight characters.")


def _standing_alone(keywords: list[Keyword], reader: decks.Reader) -> dict[str, bytes]:
    """Let the keywords name copies of their binary files, and give those."""
    files: dict[str, bytes] = {}
    for number, keyword in enumerate(keywords):
        if keyword.name in _BINARY:
            name = f"FILE_{len(files)}{reader.file_of(keyword).suffix}"
            files[name] = reader.file_of(keyword).read_bytes()
            form = re.search(r"(?i)\s'?(U?|UN)(F|FORMATTED)?'?\s*/\s*$", keyword.body)
            keywords[number] = keyword._replace(body=f"\n'{name}' {form[0] if form else '/'}\n")
    return files


@dataclasses.dataclass(frozen=True)
class Deck:
    """Its `parts` are text, or give that for a realization. `digest` stands for all of them."""

    parts: tuple[control.Part, ...] = dataclasses.field(repr=False)
    files: Mapping[str, bytes] = dataclasses.field(repr=False)
    digest: str
    observed: Observed
    times: tuple[float, ...]
    j_step: int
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
        shape = (1, *target.shape)[-3:]
        j_step = -1 if target.place.j_runs == "southward" else 1
        active = np.ones(shape, bool) if target.active is None else target.active.reshape(shape)
        reader = decks.Reader(file.parent)
        with reading(file):
            keywords = [k for k in reader.keywords(read_text(file)) if k.name not in _DROPPED]
            _check(keywords, observed, shape)
            heading = "" if any(keyword.name == "SUMMARY" for keyword in keywords) else "SUMMARY\n"
            for section, text in (("SUMMARY", heading + requests), ("RUNSPEC", "UNIFOUT\n")):
                added = Keyword(section, text, "")
                keywords.insert(control.end_of(section, keywords), added)
            edits = list(decks.edits_of(keywords, shape, reader))
            files = _standing_alone(keywords, reader)
            parts = tuple(control.Control(keywords, edits, names, active[::-1, ::j_step]).parts())
            start, end = _schedule(keywords)
        digest = hashlib.sha256(repr((keywords, files, names)).encode()).hexdigest()
        return cls(
            parts, files, digest, observed, observed.times(start, end, "days"), j_step, timeout
        )

    def text(self, properties: Mapping[str, np.ndarray]) -> bytes:
        """The whole deck of one realization."""
        layers = {name: a.reshape(-1, *a.shape[-2:]) for name, a in properties.items()}
        supplied = {name: values[::-1, :: self.j_step] for name, values in layers.items()}
        return "".join(p if isinstance(p, str) else p.text(supplied) for p in self.parts).encode()

    def __call__(self, grid: np.ndarray, properties: Mapping[str, np.ndarray]) -> np.ndarray:
        with process.scratch({**self.files, CASE: self.text(properties)}) as folder:
            run(folder, self.timeout)
            series = read_summary(folder)
            for name in self.observed.names:
                cut = name[: name.find(":") + 1 + _NAME_LENGTH] if name[0] in "WG" else name
                series |= {name: series[cut]} if name not in series and cut in series else {}
            return self.observed.results(series, self.times)
