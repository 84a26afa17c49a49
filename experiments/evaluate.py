"""Score any ensemble against a training image, whichever tool made it.

    python -m experiments.evaluate --exemplar=channels.sgems --realizations=snesim.gslib

It prints the scores, and writes metrics.json and report.html.
"""

import sys
from collections.abc import Sequence

from experiments import cli
from experiments.cli import Flag
from geomm import Study, load_exemplar
from geomm.errors import GeommError
from geomm.io.files import write_json
from geomm.io.grids import read_ensemble
from geomm.reporting.evaluation import compare, scores_of
from geomm.reporting.reports import Report, outcome_of
from geomm.runs.saving import exemplar_of_run, load_model
from geomm.study import keys
from geomm.study.inputs import Inputs
from geomm.study.synthesis import announce

REALIZATIONS = Flag(
    "realizations",
    str,
    None,
    "A .npy array or TIFF stack of them, a GSLIB file with them in columns or one after another, "
    "or a folder with a file for each.",
    required=True,
)
FLAGS = cli.study_flags(
    [
        Flag("exemplar", str, None, "The training image, as in gen. By default that of --run."),
        REALIZATIONS,
        Flag("unseen", str, None, "Other grids of the same geology, to score against instead."),
        Flag("run", str, None, "A run of gen, whose denoiser shows what is unlike the exemplar."),
        Flag("size", str, None, "NXxNY[xNZ] of the realizations, if their GSLIB header lacks it."),
        "channel",
        cli.out_flag("runs/evaluate"),
    ],
    keys.Reading,
)


def _evaluate(values: cli.Values) -> None:
    study = Study(**cli.given_keys(values))
    if study.exemplar:
        exemplar = load_exemplar(study.exemplar, **Inputs(study, True).reading)
    elif values.run:
        exemplar = exemplar_of_run(values.run)
    else:
        raise GeommError("--exemplar is required, unless --run holds it.")
    cli.say(f"Exemplar {values.exemplar or values.run}: {exemplar.describe()}")
    grids = read_ensemble(values.realizations, exemplar.grid, values.size)
    unseen = read_ensemble(values.unseen, exemplar.grid, values.size) if values.unseen else None
    model = load_model(values.run) if values.run else None
    with cli.reporting(values, exemplar.values, grids, unseen, model) as folder:
        comparisons = compare(exemplar, grids, unseen, model, study.channel)
        scores = scores_of(comparisons)
        write_json(folder / "metrics.json", scores)
        cli.say_figures(scores)
        announce(Report(outcome_of(exemplar, grids), comparisons), folder, cli.say)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command."""
    return cli.run(__doc__, FLAGS, _evaluate, arguments)


if __name__ == "__main__":
    sys.exit(main())
