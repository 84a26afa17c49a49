"""The steps of the Reek tutorial before and after its study."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from geomm.errors import GeommError, check_whole
from geomm.io.fields.reading import read_field
from geomm.io.files import PathLike, as_path, atomic_write, is_remote
from geomm.io.points import read_points
from geomm.loop import bar
from geomm.matching.simulators import opm
from geomm.reek import deck, download
from geomm.reporting import plots
from geomm.study.study import Study

_STUDY = """\
like = "data/reek_sim_grid.roff"
zones = "data/reek_sim_zone.roff"
hard_data = "data/wells"
columns = { Zonelog = "" }  # This log is not used.

exemplar = "data/geogrid--facies.roff"
exemplar_spacing = [80, 80, 0.8]
curve = "wells"

samples = 100
format = ["roff", "grdecl"]
connected_to = ["OP_1", "OP_2", "OP_3", "OP_4", "OP_5"]
contact = 1700
out = "ensemble"

[rock]
PORO = { log = "Poro" }
PERMX = { log = "Perm" }
PERMY = { copy = "PERMX" }
PERMZ = { copy = "PERMX", factor = 0.1 }
"""


def _local(folder: PathLike) -> Path:
    if is_remote(folder):
        raise GeommError("The tutorial needs a local folder.")
    return as_path(folder)


def fetch(folder: PathLike) -> Study:
    """Download the field once, and give its study.

    Args:
        folder: It gets the field in data/, and a study.toml unless it has one.
    """
    folder = _local(folder)
    download.fetch(folder / "data")
    if not (folder / "study.toml").exists():
        with atomic_write(folder / "study.toml") as file:
            file.write(_STUDY.encode())
    return Study.read(folder / "study.toml")


def _files_of(cases: Sequence[str], ensemble: Path) -> dict[str, Path]:
    if not (ensemble / "volumes.csv").is_file():
        raise GeommError(f"{ensemble} has no realizations yet. Generate the study's first.")
    rows = list(csv.DictReader((ensemble / "volumes.csv").read_text().splitlines()))
    numbers = {name: i for i, row in enumerate(rows) for name in (str(i), *row["case"].split())}
    files = sorted((ensemble / "grdecl").glob("realization_*.grdecl"))
    if strangers := [case for case in cases if numbers.get(case, len(files)) >= len(files)]:
        raise GeommError(f"{ensemble / 'grdecl'} has no realization {strangers[0]}.")
    return {case: files[numbers[case]] for case in cases}


def flood(
    folder: PathLike,
    cases: Sequence[str | int] = ("P90", "P50", "P10"),
    years: int = 10,
    progress: bool = True,
) -> dict[str, np.ndarray]:
    """Run realizations in OPM Flow. Each gives (years, 2) of oil in m³ a day, and water cut.

    Args:
        folder: That of `fetch`, once its study has been generated. It gets flow/ and flow.png.
        cases: The realizations, by number or as P90, P50 and P10.
        years: How long to produce.
        progress: Show a progress bar.
    """
    check_whole("years", years, 1)
    opm.check_installed()
    folder = _local(folder)
    files = _files_of([str(case) for case in np.ravel(cases)], folder / "ensemble")
    field = read_field(folder / "data" / "reek_sim_grid.roff")
    text = deck.prepare(folder / "flow", field, read_points(folder / "data" / "wells"), years)
    series = {
        case: deck.simulate(folder / "flow" / file.stem, text, file, years)
        for case, file in bar("flooding", len(files), "case", progress, files.items(), at_once=True)
    }
    figure = plots.Picture(10, 3.6)
    for column, axes in enumerate(figure.subplots(1, len(deck.SERIES))):
        for case, values in series.items():
            axes.plot(1 + np.arange(years), values[:, column], ".-", label=case)
        axes.set(title=[*deck.SERIES.values()][column], xlabel="year")
    figure.axes[0].legend()
    plots.save_figure(folder / "flow.png", figure)
    return series
