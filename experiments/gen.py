"""Train a generator on one training image, and write realizations of it.

    python -m experiments.gen --size=256 --exemplar=channels.sgems --out=runs/channels

It writes realizations.npy, report.png, metrics.json and the trained model. If it is stopped, the
same command goes on from where it was.
"""

import sys
from collections.abc import Sequence

from experiments import cli, options, outputs
from geomm import Model, devices, sampling
from geomm.runs import folders, generator_run
from geomm.training import planning

PRESET = cli.Flag(
    "preset",
    str,
    None,
    "multipass (the default), fast (one pass, poor with wells) or paper (Chan and Elsheikh's).",
)
FLAGS = options.synthesis_flags("runs/gen", (PRESET, options.PASSES), options.GENERATOR_SETTINGS)


def _generate(values: cli.Values) -> None:
    exemplar = options.exemplar_of(values)
    cli.say(f"Exemplar {values.exemplar}: {exemplar.describe()}")
    settings = options.settings_of(values)
    preset = generator_run.preset_for(values.preset, settings, values.out or None)
    design = planning.design(
        exemplar, options.shape_of(values, exemplar.grid.shape), preset, settings
    )
    options.with_passes(Model({}, {}, design.spec), values)
    spec = design.spec
    ensemble = outputs.Ensemble(values, spec.variables, spec.shape, spec.colours, spec.place)
    sampling.check_sampling(spec, spec.shape, ensemble.conditions)
    with folders.locked(values.out) as folder:
        ensemble.reserve(folder, "the generator of this folder")
        model, history = generator_run.run_training(
            exemplar, design, values.seed, folder, devices.is_writer()
        )
        model = options.with_passes(model, values)
        tally = sampling.tally_for(spec, conditions := ensemble.conditions)
        grids = sampling.stream(model, values.samples, spec.shape, values.seed, conditions, tally)
        ensemble.write(folder, cli.progress(grids, values.samples))
        outputs.write_report(folder, exemplar, ensemble.first, conditions, history, tally)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command."""
    return cli.run(__doc__, FLAGS, _generate, arguments)


if __name__ == "__main__":
    sys.exit(main())
