"""Match a trained run to observations, in OPM Flow, MODFLOW 6 or any other simulator.

    python -m experiments.match --run=runs/field --deck=CASE.DATA --observations=history.csv

It writes report.png, forecasts.csv and, in ensemble/, the matched members. The same command
resumes. Each run has a temporary folder, so your own files stay as they are.
"""

import sys
from collections.abc import Sequence

import numpy as np

from experiments import cli
from geomm.study import keys

FLAGS = cli.study_flags(
    [cli.RUN, "size", "seed", cli.out_flag("runs/match"), "format", cli.STUDY, "passes"],
    *(keys.Matching, keys.Layout, keys.Data, keys.WellReading, keys.RockProperties, keys.Controls),
)


def _match(values: cli.Values) -> None:
    match = cli.study_of_run(values, values.run).match(values.out)
    cli.say(repr(match).strip("<>"))
    for name, logs in match.parameters.items():
        low, middle, high = np.exp(np.quantile(logs, (0.1, 0.5, 0.9)))
        cli.say(f"  {name.removeprefix('ln ')}: {middle:.3g}, and from {low:.3g} to {high:.3g}")
    cli.say(f"Wrote report.png and forecasts.csv in {values.out}")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command."""
    return cli.run(__doc__, FLAGS, _match, arguments)


if __name__ == "__main__":
    sys.exit(main())
