"""Score any ensemble against a training image, whichever tool made it.

    python -m experiments.evaluate --exemplar=channels.sgems --realizations=snesim.gslib

It prints the scores, and writes metrics.json and report.png.
"""

import dataclasses
import sys
from collections.abc import Sequence

from experiments import cli, options, outputs
from experiments.cli import Flag
from experiments.report import write_report
from geomm import load_model
from geomm.io.grids import read_ensemble

FLAGS: cli.Groups = {
    "Main options": (
        dataclasses.replace(options.EXEMPLAR, default=None, required=True),
        Flag(
            "realizations",
            str,
            None,
            "A .npy array or TIFF stack of them, a GSLIB file with them in columns or one after "
            "another, or a folder with a file for each.",
            required=True,
        ),
        Flag("unseen", str, None, "Other grids of the same rock, to score against instead."),
        Flag("run", str, None, "A run of gen, whose denoiser shows what is unlike real rock."),
        Flag("size", str, None, "NXxNY[xNZ] of the realizations, if their GSLIB header lacks it."),
        Flag("out", str, "runs/evaluate", "The folder to write."),
    ),
    "Reading the training image": options.READING,
}


def _evaluate(values: cli.Values) -> None:
    exemplar = options.exemplar_of(values)
    cli.say(f"Exemplar {values.exemplar}: {exemplar.describe()}")
    realizations = read_ensemble(values.realizations, exemplar.grid, values.size)
    unseen = read_ensemble(values.unseen, exemplar.grid, values.size) if values.unseen else None
    model = load_model(values.run) if values.run else None
    with outputs.reporting(values, exemplar.values, realizations, unseen, model) as folder:
        write_report(folder, exemplar, realizations, unseen=unseen, model=model)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command."""
    return cli.run(__doc__, FLAGS, _evaluate, arguments)


if __name__ == "__main__":
    sys.exit(main())
