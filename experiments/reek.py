"""Set up the tutorial on the Reek field, and run its realizations in OPM Flow.

    python -m experiments.reek --out=runs/reek
    python -m experiments.gen --study=runs/reek/study.toml
    python -m experiments.reek --out=runs/reek --flow=P90,P50,P10

The first downloads the field and writes the study. The last writes flow/ and flow.png.
"""

import sys
from collections.abc import Sequence

from experiments import cli
from experiments.cli import Flag
from geomm import reek

FLAGS: cli.Groups = {
    "Options": (
        Flag("out", str, "runs/reek", "The study's folder."),
        Flag("flow", list, None, "The realizations to simulate: numbers, or P90, P50 and P10."),
        Flag("years", int, 10, "How long to produce."),
    )
}


def _reek(values: cli.Values) -> None:
    if not values.flow:
        study = reek.fetch(values.out)
        return cli.say(f"Next: python -m experiments.gen --study={study.study_file}")
    for case, series in reek.flood(values.out, values.flow, values.years).items():
        cli.say(f"{case}: {series[-1, 0]:,.0f} m³ of oil a day after {values.years} year(s)")
    cli.say(f"Wrote flow.png in {values.out}")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command."""
    return cli.run(__doc__, FLAGS, _reek, arguments)


if __name__ == "__main__":
    sys.exit(main())
