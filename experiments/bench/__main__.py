"""Run geomm and its peers on the same work, and print quality, time and memory.

    python -m experiments.bench --exemplar=strebelle

PyTorch, DeeSse (geone) and MPSlib (scikit-mps) take part if they are installed. Run nothing else
meanwhile. It writes a JSON file for each part, and pictures.
"""

import dataclasses
import sys
import tempfile
from collections.abc import Sequence

import geomm
from experiments import cli, options
from experiments.bench import quality, speed
from experiments.bench.measure import markdown
from experiments.cli import Flag
from geomm.errors import GeommError, check_choice, check_whole
from geomm.grid import parse_size
from geomm.io.files import write_json
from geomm.reporting import plots
from geomm.runs import folders
from geomm.training import planning

PARTS = ("methods", "wells", "paper", "hot_paths", "field")
FLAGS: cli.Groups = {
    "Options": (
        Flag("parts", list, ",".join(PARTS), "The parts to run."),
        dataclasses.replace(options.EXEMPLAR, default="strebelle"),
        Flag("size", str, "256", options.SIZE_HELP),
        Flag("samples", int, 32, "Realizations of each method. SNESIM makes a sixteenth as many."),
        Flag("seeds", int, 3, "Seeds for geomm's methods. Each figure is their median."),
        Flag("run", str, None, "A trained run of this exemplar, instead of timing the training."),
        Flag("out", str, "runs/bench", "The folder to write."),
    )
}


def _bench(values: cli.Values) -> None:
    for part in values.parts:
        check_choice("--parts", part, PARTS)
    check_whole("--samples", values.samples, 4)
    check_whole("--seeds", values.seeds, 1)
    exemplar, n = geomm.load_exemplar(values.exemplar), values.samples
    shape = parse_size(values.size, exemplar.grid.ndim)
    if len(exemplar.variables) > 1 or ("wells" in values.parts and not exemplar.variables[0].codes):
        raise GeommError(
            "The benchmark needs an exemplar of one variable, and of facies for its wells."
        )
    if "paper" in values.parts:
        planning.design(exemplar, 256, "paper", {})
    if values.run:
        geomm.load_model(values.run)
    with folders.locked(values.out) as folder, tempfile.TemporaryDirectory() as scratch:
        folders.check_no_run(folder)
        seeds = values.seeds if "methods" in values.parts else 1
        runs = [values.run or f"{scratch}/{seed}" for seed in range(seeds)]
        run, timing = runs[0], not values.run and values.parts != ["paper"]
        trainings = [
            quality.train(exemplar, shape, r, s) if timing else {} for s, r in enumerate(runs)
        ]
        parts = {
            "methods": lambda: quality.methods(exemplar, shape, n, runs, trainings),
            "wells": lambda: quality.wells(exemplar, shape, n, run),
            "paper": lambda: (speed.paper(exemplar), []),
            "hot_paths": lambda: (speed.hot_paths(exemplar, shape, run), []),
            "field": lambda: (speed.field(run, len(shape)), []),
        }
        for part in values.parts:
            table, rows = parts[part]()
            cli.say(f"\n## {part}\n\n{markdown(table)}")
            write_json(folder / f"{part}.json", table)
            if rows:
                plots.stack_rows(rows, folder / f"{part}.png")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command."""
    return cli.run(__doc__, FLAGS, _bench, arguments)


if __name__ == "__main__":
    sys.exit(main())
