"""Leave out wells, forecast them from the others, and rank trained models by the result.

    python -m experiments.cross_validate --runs=runs/channels,runs/lobes --hard_data=wells.csv

It prints the scores, and writes metrics.json and report.png.
"""

import sys
from collections.abc import Sequence

from experiments import cli
from geomm.study import keys

_MAIN = ("runs", "hard_data", "size", "folds", "fold_column", "samples", "seed", "passes")
FLAGS = cli.study_flags(
    [*_MAIN, cli.out_flag("runs/cross_validate"), cli.STUDY],
    *(keys.Layout, keys.Data, keys.WellReading, keys.Controls),
)


def _cross_validate(values: cli.Values) -> None:
    result = cli.study_of_run(values, None).cross_validate(values.out)
    for rank, (name, scores) in enumerate(result.scores.items(), 1):
        cli.say(f"{rank}. {name}")
        cli.say_figures(scores)
    cli.say(f"Wrote report.png and metrics.json in {values.out}")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command."""
    return cli.run(__doc__, FLAGS, _cross_validate, arguments)


if __name__ == "__main__":
    sys.exit(main())
