"""Write more realizations from a trained generator, at any size and with any wells.

    python -m experiments.sample --run=runs/channels --samples=1000 --size=600x400 --out=runs/more

It needs neither the training image nor training, and writes realizations.npy. With wells or other
data it also writes report.png.
"""

import sys
from collections.abc import Sequence

import numpy as np

from experiments import cli, grids, options, outputs
from experiments.cli import Flag
from geomm import devices, load_model, sampling
from geomm.errors import check_whole
from geomm.field.target import FieldPlace
from geomm.runs import folders, saving

FLAGS: cli.Groups = {
    "Main options": (
        options.RUN,
        Flag("size", str, None, f"{options.SIZE_HELP} The run's by default."),
        options.SAMPLES,
        Flag("realization", int, None, "Write only the one of this number, from 0."),
        options.SEED,
        Flag("out", str, "runs/sample", options.OUT_HELP),
        options.FORMAT,
        options.STUDY,
        options.PASSES,
    ),
    "Wells and other data": options.CONDITIONS,
    "Rock properties and volumes": options.ROCK,
    "Controls, for a run that was trained with them (its own by default)": options.CONTROLS,
    "Several hosts": cli.HOSTS,
}


def _sample(values: cli.Values) -> None:
    model = load_model(values.run)
    grids.recall(values, values.run)
    spec, request = model.spec, grids.request_of(values)
    target = grids.target_of(values, request, spec.shape, spec.place)
    request = grids.by_zone(values, request, target)
    if (index := values.realization) is not None:
        check_whole("--realization", index, 0)
    numbers = None if index is None else range(index, index + 1)
    ensemble = outputs.Ensemble(values, spec.variables, spec.colours, request, target, numbers)
    model, conditions = sampling.prepare(model, request, target, ensemble.conditions)
    tally = sampling.tally_for(spec, conditions)
    made = sampling.stream(model, ensemble.numbers, values.seed, conditions, tally)
    with folders.locked(values.out) as folder:
        ensemble.reserve(folder, saving.model_digest(model))
        ensemble.write(folder, cli.progress(made, len(ensemble.numbers)))
        cli.say_figures(outputs.corrections(tally))
        if (conditions.has_data or isinstance(target.place, FieldPlace)) and devices.is_writer():
            from geomm.reporting import plots, reports  # Matplotlib takes half a second.

            first = np.array(ensemble.first)
            rows = reports.conditional_rows(spec.variables, spec.colours, first, conditions)
            plots.stack_rows([*ensemble.field_rows(), *rows], folder / "report.png", 12)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command."""
    return cli.run(__doc__, FLAGS, _sample, arguments)


if __name__ == "__main__":
    sys.exit(main())
