"""Running OPM Flow on the CASE.DATA of a folder, and reading its summary."""

import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from geomm.errors import GeommError
from geomm.io.extras import require

# Dead oil and water.
FLUIDS = """\
PROPS
SWOF
0.2 0 0.9 0
0.35 0.04 0.5 0
0.5 0.15 0.22 0
0.65 0.34 0.06 0
0.8 0.6 0 0
1 1 0 0 /
PVTW
200 1 4e-5 0.5 0 /
PVDO
100 1.01 2
300 0.99 2 /
DENSITY
850 1000 1 /
ROCK
200 4e-5 /"""
_TIMEOUT = 1800


def check_installed() -> None:
    """Refuse to start without the simulator and the reader of its results."""
    if not shutil.which("flow"):
        raise GeommError(
            "This example needs OPM Flow's program, flow. On Debian or Ubuntu: "
            "sudo apt install libopm-simulators-bin"
        )
    require("resfo", "reading Flow's results")


def run(folder: Path, *options: str) -> None:
    """On one core."""
    command = ["flow", "CASE.DATA", "--threads-per-process=1", *options]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=_TIMEOUT)
    if done.returncode:
        raise GeommError(f"flow failed: {(done.stdout + done.stderr).strip()[-300:]}")


def read_summary(
    folder: Path, series: Sequence[tuple[str, str]], days: int, steps: int
) -> np.ndarray:
    """(steps, series) after every so many days. A series is a keyword, and a well or nothing."""
    resfo = require("resfo")
    header = {name.strip(): array for name, array in resfo.read(folder / "CASE.SMSPEC")}
    wells = header["WGNAMES" if "WGNAMES" in header else "NAMES"]
    names = [
        (key.decode().strip(), well.decode().strip())
        for key, well in zip(header["KEYWORDS"], wells, strict=True)
    ]
    columns = [(key, well * (key[0] == "W")) for key, well in names]
    table = np.array([a for name, a in resfo.read(folder / "CASE.UNSMRY") if "PARAMS" in name])
    times = table[:, columns.index(("TIME", ""))]
    rows = [np.flatnonzero(np.isclose(times, days * (step + 1)))[0] for step in range(steps)]
    return table[np.ix_(rows, [columns.index(each) for each in series])].astype(float)
