"""Train a generator on one training image, and write realizations of it.

    python -m experiments.gen --size=256 --exemplar=channels.sgems --out=runs/channels

It writes realizations.npy, report.html and the trained model. If it is stopped, the same
command goes on from where it was.
"""

import sys
from collections.abc import Sequence

from experiments import cli
from geomm.study import keys

_MAIN = ("exemplar", "size", "like", "hard_data", "samples", "format", "effort", "seed")
FLAGS = cli.study_flags(
    [*_MAIN, cli.out_flag("runs/gen"), cli.STUDY],
    *(keys.Exemplars, keys.Reading, keys.Layout, keys.Data, keys.WellReading, keys.RockProperties),
    *(keys.Controls, keys.Sections, keys.GeneratorSettings, keys.LossSettings),
) | cli.other_flags("preset", "passes", "exemplar_trend", hosts=True)


def _gen(values: cli.Values) -> None:
    cli.study_to_train(values).generate()


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command."""
    return cli.run(__doc__, FLAGS, _gen, arguments, trains=True)


if __name__ == "__main__":
    sys.exit(main())
