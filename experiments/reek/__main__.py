"""Set up the tutorial on the Reek field, and run its realizations in OPM Flow.

    python -m experiments.reek --out=runs/reek
    python -m experiments.gen --study=runs/reek/study.toml
    python -m experiments.reek --out=runs/reek --flow=P90,P50,P10

The first downloads the field and writes the study. The last writes flow/ and flow.png.
"""

import csv
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import geomm
from experiments import cli
from experiments.cli import Flag
from experiments.reek import deck, download
from experiments.simulators import opm
from geomm.errors import GeommError, check_whole
from geomm.io.files import atomic_write
from geomm.reporting import plots

FLAGS: cli.Groups = {
    "Options": (
        Flag("out", str, "runs/reek", "The study's folder."),
        Flag("flow", list, None, "The realizations to simulate: numbers, or P90, P50 and P10."),
        Flag("years", int, 10, "How long to produce."),
    )
}
STUDY = """\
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
out = "ensemble"

[rock]
PORO = { log = "Poro" }
PERMX = { log = "Perm" }
PERMY = { copy = "PERMX" }
PERMZ = { copy = "PERMX", factor = 0.1 }
"""


def _chosen(words: list[str], ensemble: Path) -> dict[str, Path]:
    if not (ensemble / "volumes.csv").is_file():
        raise GeommError(f"{ensemble} has no realizations yet. Run experiments.gen on the study.")
    rows = list(csv.DictReader((ensemble / "volumes.csv").read_text().splitlines()))
    numbers = {name: i for i, row in enumerate(rows) for name in (str(i), *row["case"].split())}
    files = sorted((ensemble / "grdecl").glob("realization_*.grdecl"))
    if strangers := [word for word in words if numbers.get(word, len(files)) >= len(files)]:
        raise GeommError(f"{ensemble / 'grdecl'} has no realization {strangers[0]}.")
    return {word: files[numbers[word]] for word in words}


def _simulate(folder: Path, words: list[str], years: int) -> None:
    check_whole("--years", years, 1)
    opm.check_installed()
    files, figure = _chosen(words, folder / "ensemble"), plots.Picture(10, 3.6)
    field = geomm.read_field(folder / "data" / "reek_sim_grid.roff")
    text = deck.prepare(folder / "flow", field, geomm.read_points(folder / "data" / "wells"), years)
    slots = figure.subplots(1, len(deck.SERIES))
    for name, file in files.items():
        series = deck.simulate(folder / "flow" / file.stem, text, file, years)
        cli.say(f"{name}: {series[-1, 0]:,.0f} m³ of oil a day after {years} year(s)")
        for axes, title, values in zip(slots, deck.SERIES.values(), series.T, strict=True):
            axes.plot(1 + np.arange(years), values, ".-", label=name)
            axes.set(title=title, xlabel="year")
    slots[0].legend()
    plots.save_figure(folder / "flow.png", figure)
    cli.say(f"Wrote {folder / 'flow.png'}")


def _reek(values: cli.Values) -> None:
    if "://" in values.out:
        raise GeommError("The tutorial needs a local folder.")
    folder = Path(values.out).expanduser()
    if values.flow:
        return _simulate(folder, values.flow, values.years)
    download.fetch(folder / "data")
    if not (study := folder / "study.toml").exists():
        with atomic_write(study) as file:
            file.write(STUDY.encode())
    cli.say(f"Next: python -m experiments.gen --study={study}")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command."""
    return cli.run(__doc__, FLAGS, _reek, arguments)


if __name__ == "__main__":
    sys.exit(main())
