"""From a study's exemplar to its realizations, by training a generator or by optimising pixels."""

from typing import Any

import numpy as np

from geomm import devices, sampling
from geomm.errors import GeommError
from geomm.exemplars.exemplar import Exemplar
from geomm.exemplars.sections import Sections
from geomm.pixels import planning as pixel_planning
from geomm.pixels.pixel_run import PixelRun
from geomm.runs import folders
from geomm.study import keys, records
from geomm.study.ensemble import Ensemble
from geomm.study.inputs import Inputs
from geomm.study.report import Report
from geomm.study.results import Results
from geomm.training import fitting
from geomm.training.train import Training


def _say_of_fitting(inputs: Inputs, sources: Any, fitted: Exemplar) -> None:
    unchanged = isinstance(sources, Exemplar) and sources.grid.shape == fitted.grid.shape
    if not unchanged and not isinstance(sources, Sections):
        inputs.say(f"Exemplar on the grid's cells: {fitted.describe()}")


def generate(inputs: Inputs, out: str) -> Results:
    """See `Study.generate`."""
    study = inputs.study
    sources, spacing, target = inputs.to_learn()
    request = inputs.request_on(target)
    settings = inputs.settings(keys.LossSettings, keys.GeneratorSettings)
    settings["exemplar_trend"] = study.exemplar_trend
    job = Training(sources, spacing, request, target, study.preset, settings, study.seed, out)
    _say_of_fitting(inputs, sources, job.design.brief.exemplar)
    spec = sampling.at_passes(job.design.model, study.passes).spec
    ensemble = Ensemble(inputs, spec.variables, spec.colours, request, target, range(study.samples))
    conditions = ensemble.conditions
    sampling.check_sampling(spec, conditions)
    with folders.locked(out) as folder:
        ensemble.reserve(folder, "the generator of this folder")
        model, history = job.run(
            inputs.progress,
            conditions=conditions,
            started=lambda folder: records.store(folder, study, job.exemplar_by_zone),
        )
        tally = sampling.tally_for(spec, conditions)
        sampler = sampling.at_passes(model, study.passes)
        grids = sampling.stream(sampler, study.samples, study.seed, conditions, tally)
        ensemble.write(folder, ensemble.with_bar(grids))
        report = Report(
            job.design.brief.exemplar,
            np.asarray(ensemble.first),
            conditions,
            history,
            tally,
            steered=bool(job.design.brief.planned),
            planes=sources.sets[0] if isinstance(sources, Sections) else (),
            top=ensemble.field_rows(),
        )
        return ensemble.results(folder, report.write(folder) if devices.is_writer() else {}, model)


def optimize(inputs: Inputs, out: str) -> Results:
    """See `Study.optimize`."""
    study = inputs.study
    sources, spacing, target = inputs.to_learn()
    if isinstance(sources, Sections):
        raise GeommError("Sections need a generator of the multipass preset.")
    request = inputs.request_on(target)
    exemplar, controls, _ = fitting.fit(sources, spacing, request, target)
    if controls:
        raise GeommError(f"{min(controls)} needs a generator of the multipass preset.")
    _say_of_fitting(inputs, sources, exemplar)
    settings = inputs.settings(keys.LossSettings)
    design = pixel_planning.design(exemplar, target.shape, study.preset or "fast", settings)
    variables, colours = exemplar.variables, exemplar.grid.colours
    ensemble = Ensemble(inputs, variables, colours, request, target, range(study.samples))
    run = PixelRun(
        exemplar,
        design,
        study.samples,
        study.seed,
        ensemble.conditions,
        study.despeckle,
        out,
        inputs.progress,
    )
    with folders.locked(out) as folder:
        ensemble.reserve(folder, "pixel optimisation", copies=2)
        ensemble.write(folder, run)
        if not devices.is_writer():
            return ensemble.results(folder, {})
        records.store(folder, study)
        history = {"loss of the first realization": run.history[:, 0]}
        grids = np.asarray(ensemble.first)
        report = Report(exemplar, grids, ensemble.conditions, history, top=ensemble.field_rows())
        return ensemble.results(folder, report.write(folder))
