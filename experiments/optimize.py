"""Write realizations by optimising their cells directly, with no generator to train.

    python -m experiments.optimize --size=256 --exemplar=channels.sgems --samples=8

It takes a second or two for each, and writes realizations.npy and report.html. If it is stopped,
the same command goes on from where it was.
"""

import sys
from collections.abc import Sequence

from experiments import cli
from geomm.study import keys

_MAIN = ("exemplar", "size", "like", "hard_data", "samples", "format", "preset", "seed")
FLAGS = cli.study_flags(
    [*_MAIN, cli.out_flag("runs/optimize"), cli.STUDY],
    *(keys.Exemplars, keys.Reading, keys.Layout, keys.Data, keys.WellReading, keys.RockProperties),
    keys.LossSettings,
) | cli.other_flags("despeckle", hosts=True)


def _optimize(values: cli.Values) -> None:
    cli.study_to_train(values).optimize()


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command."""
    return cli.run(__doc__, FLAGS, _optimize, arguments)


if __name__ == "__main__":
    sys.exit(main())
