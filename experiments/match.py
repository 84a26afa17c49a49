"""Match a trained run to observations, in OPM Flow, MODFLOW 6 or any other simulator.

    python -m experiments.match --run=runs/field --deck=CASE.DATA --observations=history.csv

It writes report.png, forecasts.csv and, in ensemble/, the matched members. The same command
resumes. Each run has a temporary folder, so your own files stay as they are.
"""

import sys
from collections.abc import Sequence

from experiments import cli
from geomm.study import keys

_MAIN = ("observations", "deck", "modflow", "command", "members", "budget", "seed")
FLAGS = cli.study_flags(
    [cli.RUN, *_MAIN, cli.out_flag("runs/match"), cli.STUDY],
    *(keys.Matching, keys.Layout, keys.Data, keys.WellReading, keys.RockProperties, keys.Controls),
) | cli.other_flags("format", "passes")


def _match(values: cli.Values) -> None:
    cli.study_of_run(values, values.run).match(values.out)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command."""
    return cli.run(__doc__, FLAGS, _match, arguments)


if __name__ == "__main__":
    sys.exit(main())
