"""Run geomm and its peers on the same work, and print quality, time and memory.

    python -m experiments.bench --exemplar=strebelle

PyTorch, DeeSse (geone) and MPSlib (scikit-mps) take part if they are installed. Run nothing else
meanwhile. It writes a JSON file for each part, and pictures.
"""

import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import geomm
from experiments import cli
from experiments.bench import (
    ablation,
    controls,
    evidence,
    forecasts,
    history,
    production,
    quality,
    sections,
    speed,
    steering,
)
from experiments.bench.measure import markdown
from experiments.cli import Flag
from geomm.conditioning.request import Request
from geomm.config import EFFORTS
from geomm.errors import GeommError, check_choice, check_whole
from geomm.exemplars.exemplar import Exemplar
from geomm.field.target import Target
from geomm.grid import parse_size
from geomm.io.files import write_json
from geomm.io.grids import read_ensemble
from geomm.reporting import plots
from geomm.study import kinds
from geomm.training import planning

PARTS = (
    "methods",
    "geology",
    "ablation",
    "wells",
    "steering",
    "evidence",
    "seismic",
    "history",
    "production",
    "controls",
    "sections",
    "sampling",
    "paper",
    "hot_paths",
    "field",
    "study",
)
FLAGS: cli.Groups = {
    "Options": (
        Flag("parts", list, "methods,wells,paper,hot_paths,field", f"Any of {', '.join(PARTS)}."),
        Flag("exemplar", str, "strebelle", "The training image, as in gen."),
        Flag("size", str, "256", "Cells of each realization: N, NXxNY or NXxNYxNZ."),
        Flag("samples", int, 32, "Realizations of each method. SNESIM makes a sixteenth as many."),
        Flag("deesse_samples", int, None, "For geology, DeeSse's. By default half as many."),
        Flag("seeds", int, 3, "Seeds for geomm's methods. Each figure is their median."),
        Flag("run", str, None, "A trained run of this exemplar, instead of timing the training."),
        Flag("effort", str, "normal", "That of the training: quick, normal or high."),
        Flag("unseen", str, None, "For geology and ablation, other grids of the same geology."),
        Flag("passes", list, None, "For geology and sampling, the numbers of passes to compare."),
        Flag(
            "truth",
            str,
            None,
            "For wells, seismic and history, one or more grids; by default the exemplar, turned "
            "round. For sections, the whole volume.",
        ),
        Flag("wells", list, "25,100,400", "For wells, the numbers to draw from each truth."),
        Flag("hard_data", str, None, "For wells, a file of them instead. For history, of heads."),
        Flag("variants", list, ",".join(ablation.VARIANTS), "For ablation, those to compare."),
        Flag("matchers", list, ",".join(history.METHODS), "For history, the methods to compare."),
        Flag("sections", list, None, "For sections, the xy, xz and yz files, or blanks."),
        Flag("reek", str, None, "For study and production, the trained tutorial's folder."),
        Flag("budget", int, None, "For history and production, each method's runs."),
        Flag("out", str, "runs/bench", "The folder to write."),
    )
}


def _truths(values: cli.Values, exemplar: Exemplar) -> np.ndarray:
    turned = np.flip(exemplar.values)[None]
    return 1.0 * (read_ensemble(values.truth, exemplar.grid) if values.truth else turned)


def _wells(values: cli.Values, exemplar: Exemplar) -> tuple[np.ndarray, dict[str, list]]:
    """The truths, and for each case a partly known grid of each."""
    truths = _truths(values, exemplar)
    if values.hard_data:
        known = np.full(truths.shape[1:], np.nan)
        request = Request(hard_data=values.hard_data)
        data = request.conditions(exemplar.variables, Target.plain(known.shape))
        known[*data.cells.T] = data.values[:, 0]
        return truths, {"given wells": [known] * len(truths)}
    counts = [int(count) for count in cli.numbers(values, "wells")]
    for count in counts:
        check_whole("--wells", count, 1, truths.shape[-1] * truths.shape[-2] - 1)
    return truths, {
        f"{count} wells": [forecasts.draw_wells(truth, count, i) for i, truth in enumerate(truths)]
        for count in counts
    }


def _bench(values: cli.Values) -> None:
    for part in values.parts:
        check_choice("--parts", part, PARTS)
    check_whole("--samples", values.samples, 4)
    check_whole("--seeds", values.seeds, 1)
    if values.deesse_samples is not None:
        check_whole("--deesse_samples", values.deesse_samples, 1)
    if {"study", "production"} & set(values.parts):
        if len(values.parts) > 1 or not values.reek:
            raise GeommError("The parts study and production run alone, and need --reek.")
        with cli.reporting(values) as folder:
            if values.parts == ["study"]:
                table = speed.measure(Path(values.reek))
            else:
                table = production.compare(Path(values.reek), values.samples, values.budget, folder)
            cli.say(markdown(table))
            return write_json(folder / f"{values.parts[0]}.json", table)
    exemplar = geomm.load_exemplar(kinds.sources(values.exemplar))
    n = values.samples
    shape = parse_size(values.size, 3 if "sections" in values.parts else exemplar.grid.ndim)
    if {"controls", "sections"} & set(values.parts) and not values.run:
        raise GeommError("The parts controls and sections need a --run that was trained with them.")
    several = len(exemplar.variables) > 1 and values.parts != ["geology"]
    told = bool({"wells", "steering"} & set(values.parts))
    if several or (
        (told or {"evidence", "seismic"} & set(values.parts)) and not exemplar.variables[0].codes
    ):
        raise GeommError(
            "The benchmark needs an exemplar of one variable, and of facies for its wells."
        )
    if "history" in values.parts:
        if len(shape) != 2 or len(exemplar.variables[0].codes) != 2:
            raise GeommError("The part history needs a 2D exemplar of two facies.")
        for method in values.matchers:
            check_choice("--matchers", method, history.METHODS)
        truths = _truths(values, exemplar)
    wells: Any = _wells(values, exemplar) if told else None
    passes = [int(count) for count in cli.numbers(values, "passes")]
    check_choice("--effort", values.effort, EFFORTS)
    for variant in values.variants:
        check_choice("--variants", variant, ablation.VARIANTS)
    unseen = read_ensemble(values.unseen, exemplar.grid) if values.unseen else None
    if unseen is None and {"geology", "ablation"} & set(values.parts):
        unseen = quality.other_drawings(values.exemplar, shape)
    if "paper" in values.parts:
        planning.design(exemplar, 256, "paper", {})
    if values.run:
        geomm.load_model(values.run)
    with (
        cli.reporting(values, exemplar.values) as folder,
        tempfile.TemporaryDirectory() as scratch,
    ):
        seeds = values.seeds if "methods" in values.parts else 1
        runs = [values.run or f"{scratch}/{seed}" for seed in range(seeds)]
        run = runs[0]
        timing = not values.run and values.parts != ["paper"]
        trainings = [
            quality.train(exemplar, shape, r, s, values.effort) if timing else {}
            for s, r in enumerate(runs)
        ]
        parts = {
            "methods": lambda: quality.methods(exemplar, shape, n, runs, trainings),
            "wells": lambda: forecasts.compare(exemplar, run, wells[0], wells[1], n),
            "steering": lambda: steering.compare(
                exemplar, run, wells[0], next(iter(wells[1].values())), n
            ),
            "evidence": lambda: evidence.compare(run, shape, n),
            "seismic": lambda: evidence.seismic(run, _truths(values, exemplar)[0], n),
            "history": lambda: history.compare(
                exemplar, run, truths, values.hard_data, values.matchers, n, values.budget
            ),
            "controls": lambda: controls.compare(exemplar, shape, n, run, folder),
            "sections": lambda: sections.compare(
                values.sections, values.truth, shape, n, run, folder
            ),
            "geology": lambda: quality.geology(
                exemplar, shape, n, run, passes, unseen, folder, values.deesse_samples
            ),
            "ablation": lambda: ablation.compare(exemplar, shape, n, run, values.variants, unseen),
            "paper": lambda: (speed.paper(exemplar), []),
            "sampling": lambda: (
                speed.sampling_times(exemplar, shape, run, passes, trainings[0]),
                [],
            ),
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
