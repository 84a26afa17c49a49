"""Train a generator on one training image, and write realizations of it.

    python -m experiments.gen --size=256 --exemplar=channels.sgems --out=runs/channels

It writes realizations.npy, report.png, metrics.json and the trained model. If it is stopped, the
same command goes on from where it was.
"""

import itertools
import sys
from collections.abc import Sequence

from experiments import cli, grids, options, outputs
from experiments.report import write_report
from geomm import GeommError, Model, devices, sampling
from geomm.exemplars.sections import NAMES, Sections, load_sections
from geomm.runs import folders
from geomm.training import generator_run, planning
from geomm.training.section_run import SectionRun

PRESET = cli.Flag(
    "preset",
    str,
    None,
    "multipass (the default), fast (one pass, poor with wells) or paper (Chan and Elsheikh's).",
)
FLAGS = options.synthesis_flags(
    "runs/gen",
    (PRESET, options.PASSES),
    options.GENERATOR_SETTINGS,
    {
        "Controls, which experiments.sample can then change": (
            *options.CONTROLS,
            options.EXEMPLAR_TREND,
        ),
        "A 3D model from two or three sections, instead of --exemplar": [
            cli.Flag(name, str, None, f"A 2D training image of the {name[-2:]} plane.")
            for name in NAMES
        ],
    },
)


def _sections(values: cli.Values) -> Sections | None:
    files = [values[name].value for name in NAMES]
    if not any(files):
        return None
    if values["exemplar"].present:
        raise GeommError("Give --exemplar or sections, not both.")
    tables = [own for own in (values.zone or {}).values() if isinstance(own, dict)]
    if (
        values.exemplar_spacing
        or values.bodies
        or any({"exemplar", "bodies"} & set(t) for t in tables)
    ):
        raise GeommError("Sections take no --exemplar_spacing, --bodies or exemplars by zone.")
    if not values["size"].present and not values.like:
        raise GeommError("Sections need a 3D --size, such as 100x100x50.")
    sources = [options.sources_of(file) if file else None for file in files]
    sections = load_sections(sources, **options.reading_of(values))
    for plane in itertools.chain(*sections.sets):
        cli.say(f"{NAMES[plane.normal]} {files[plane.normal]}: {plane.describe()}")
    return sections


def _at_passes(model: Model, values: cli.Values) -> Model:
    return model if values.passes is None else model.with_passes(values.passes)


def _generate(values: cli.Values) -> None:
    settings = options.settings_of(values) | options.controls_of(values)
    preset, settings = generator_run.resumed(values.preset, settings, values.out or None)
    request = grids.request_of(values)
    if sections := _sections(values):
        target = grids.target_of(values, request, (1, 1, 1), None)
        request = grids.by_zone(values, request, target)
        run = SectionRun(sections, settings := settings | request.controls_on(target), values.seed)
        design = run.check(target.shape, preset, place=target.place)
    else:
        exemplar, target, request, controls = grids.fitted(values, request)
        design = planning.design(
            exemplar, target.shape, preset, settings | controls, place=target.place
        )
    spec = _at_passes(design.model, values).spec
    ensemble = outputs.Ensemble(values, spec.variables, spec.colours, request, target)
    sampling.check_sampling(spec, conditions := ensemble.conditions)
    with folders.locked(values.out) as folder:
        ensemble.reserve(folder, "the generator of this folder")
        if sections:
            exemplar = run.exemplar(folder, devices.is_writer())
            design = planning.design(exemplar, target.shape, preset, settings, place=target.place)
        model, history = generator_run.run_training(
            design, values.seed, folder, devices.is_writer(), conditions=conditions
        )
        grids.remember(values, target, folder)
        tally = sampling.tally_for(spec, conditions)
        made = sampling.stream(
            _at_passes(model, values), values.samples, values.seed, conditions, tally
        )
        ensemble.write(folder, cli.progress(made, values.samples))
        write_report(
            folder,
            design.brief.exemplar,
            ensemble.first,
            conditions,
            history,
            tally,
            steered=bool(design.brief.planned),
            planes=sections.sets[0] if sections else (),
            first=ensemble.field_rows(),
        )


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command."""
    return cli.run(__doc__, FLAGS, _generate, arguments, trains=True)


if __name__ == "__main__":
    sys.exit(main())
