"""Write more realizations of a trained run's study, or at any size and with any wells.

    python -m experiments.sample --run=runs/channels --samples=1000 --size=600x400 --out=runs/more

It needs neither the training image nor training, and writes realizations.npy. With data, zones
or a field it also writes report.html.
"""

import sys
from collections.abc import Sequence

from experiments import cli
from experiments.cli import Flag
from geomm.study import keys

REALIZATION = Flag("realization", int, None, "Write only the one of this number, from 0.")
_MAIN = ("size", "like", "hard_data", "samples", "format", "seed")
FLAGS = cli.study_flags(
    [cli.RUN, *_MAIN, REALIZATION, cli.out_flag("runs/sample"), cli.STUDY],
    *(keys.Layout, keys.Data, keys.WellReading, keys.RockProperties, keys.Controls),
) | cli.other_flags("passes", hosts=True)


def _sample(values: cli.Values) -> None:
    cli.study_of_run(values, values.run).sample(values.out, values.realization)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command."""
    return cli.run(__doc__, FLAGS, _sample, arguments)


if __name__ == "__main__":
    sys.exit(main())
