"""OPM Flow on the CASE.DATA of a folder, and its summary."""

import datetime
from pathlib import Path

import numpy as np

from geomm.io.extras import require
from geomm.matching.simulators import process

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
        k, j, i = (number - 1) // (nx * ny), (number - 1) // nx % ny, (number - 1) % nx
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
    table = np.array(
        [a for name, a in resfo.read(folder / "CASE.UNSMRY") if "PARAMS" in name], float
    )
    days, (day, month, year) = table[:, names.index("TIME")], header["STARTDAT"][:3].tolist()
    series = {name: (days, values) for name, values in zip(names, table.T, strict=True)}
    return series, datetime.datetime(year, month, day)


def after_each(folder: Path, names: list[str], days: int, steps: int) -> np.ndarray:
    """(steps, names) values after every so many days."""
    series, times = read_summary(folder)[0], days * np.arange(1, steps + 1)
    return np.column_stack([np.interp(times, *series[name]) for name in names])
