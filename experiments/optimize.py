"""Write realizations by optimising their cells directly, with no generator to train.

    python -m experiments.optimize --size=256 --exemplar=channels.sgems --samples=8

It takes a second or two for each, and writes realizations.npy, report.png and metrics.json. If it
is stopped, the same command goes on from where it was.
"""

import sys
from collections.abc import Sequence

from experiments import cli, grids, options, outputs
from experiments.cli import Flag
from experiments.report import write_report
from geomm import GeommError, devices
from geomm.pixels import pixel_run, planning
from geomm.runs import folders

DESPECKLE = Flag("despeckle", int, 0, "Remove the bodies of fewer cells than this. 0 is off.")
PRESET = Flag("preset", str, "fast", "'fast', or 'paper' for Chan and Elsheikh's settings.")
FLAGS = options.synthesis_flags("runs/optimize", (PRESET,), (*options.PIXEL_SETTINGS, DESPECKLE))


def _optimize(values: cli.Values) -> None:
    exemplar, target, request, controls = grids.fitted(values, grids.request_of(values))
    if controls:
        raise GeommError(f"{min(controls)} needs a generator of the multipass preset.")
    settings = pixel_run.resumed(options.settings_of(values), values.out or None)
    design = planning.design(exemplar, target.shape, values.preset, settings)
    ensemble = outputs.Ensemble(values, exemplar.variables, exemplar.grid.colours, request, target)
    conditions = ensemble.conditions
    run = pixel_run.PixelRun(
        exemplar,
        design,
        values.samples,
        values.seed,
        conditions,
        values.despeckle,
        values.out,
        devices.is_writer(),
    )
    with folders.locked(values.out) as folder:
        ensemble.reserve(folder, "pixel optimisation", copies=2)
        ensemble.write(folder, run)
        history = {"loss of the first realization": run.history[:, 0]}
        write_report(
            folder, exemplar, ensemble.first, conditions, history, first=ensemble.field_rows()
        )


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command."""
    return cli.run(__doc__, FLAGS, _optimize, arguments)


if __name__ == "__main__":
    sys.exit(main())
