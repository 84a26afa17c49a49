"""Leave out wells, forecast them from the others, and rank trained models by the result.

    python -m experiments.cross_validate --runs=runs/channels,runs/lobes --hard_data=wells.csv

It prints the scores, and writes metrics.json and report.png.
"""

import dataclasses
import sys
from collections.abc import Sequence

import geomm
from experiments import cli, grids, options, outputs
from experiments.cli import Flag
from geomm.io.files import write_json

FLAGS: cli.Groups = {
    "Main options": (
        Flag("runs", list, None, "The folders that experiments.gen wrote.", required=True),
        dataclasses.replace(options.HARD_DATA, required=True),
        Flag("size", str, None, f"{options.SIZE_HELP} The first run's by default."),
        Flag("folds", int, 5, "Into how many parts the wells are dealt."),
        Flag("fold_column", str, None, "A column of the wells that numbers folds of your own."),
        Flag("samples", int, 32, "The realizations for each fold."),
        options.SEED,
        Flag("out", str, "runs/cross_validate", "The folder to write."),
        options.PASSES,
        options.STUDY,
    ),
    "Other data, which hold in every fold": options.CONDITIONS[1:],
    "Controls, for runs that were trained with them (their own by default)": options.CONTROLS,
}


def _cross_validate(values: cli.Values) -> None:
    models = {run: geomm.load_model(run) for run in values.runs}
    grids.recall(values, values.runs[0])
    spec, request = next(iter(models.values())).spec, grids.request_of(values)
    target = grids.target_of(values, request, spec.shape, spec.place)
    given = grids.keywords_of(request := grids.by_zone(values, request, target), target)
    wells = [getattr(request.wells, name, ()) for name in ("coordinates", "values")]
    with outputs.reporting(values, *models.values(), wells) as folder:
        folds = values.fold_column or values.folds
        result = geomm.cross_validate(
            models, folds=folds, n=values.samples, seed=values.seed, **given
        )
        write_json(folder / "metrics.json", result.scores)
        result.plot(folder / "report.png")
    for rank, (name, scores) in enumerate(result.scores.items(), 1):
        cli.say(f"{rank}. {name}")
        cli.say_figures(scores)
    cli.say(f"Wrote {folder / 'report.png'} and metrics.json")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command."""
    return cli.run(__doc__, FLAGS, _cross_validate, arguments)


if __name__ == "__main__":
    sys.exit(main())
