"""From a study's exemplar to its realizations, with their scores and picture."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from geomm import devices, sampling
from geomm.errors import GeommError, warn
from geomm.exemplars.exemplar import Exemplar
from geomm.exemplars.sections import NAMES, Plane, Sections, with_mean
from geomm.io.files import as_path, exists, write_json
from geomm.pixels import planning as pixel_planning
from geomm.pixels.pixel_run import PixelRun
from geomm.reporting import evaluation
from geomm.reporting.checks import Check, wells_met
from geomm.reporting.outcome import Outcome
from geomm.reporting.reports import Report
from geomm.runs import folders
from geomm.runs.saving import exemplar_of_run
from geomm.study import keys, records
from geomm.study.ensemble import Ensemble, Results
from geomm.study.inputs import Inputs
from geomm.training import fitting
from geomm.training.train import Training


def _section_scores(plane: Plane, ensemble: np.ndarray) -> dict[str, dict[str, float]]:
    """Each variable's scores of the middle slices against a section."""
    slices = ensemble.take(ensemble.shape[1 + plane.normal] // 2, 1 + plane.normal)
    variables = with_mean(plane.exemplar.variables, plane.mean)
    section = dataclasses.replace(plane.exemplar, variables=variables)
    comparisons = evaluation.compare(section, slices)
    suffixes = [f", {c.variable.name}" if len(comparisons) > 1 else "" for c in comparisons]
    named = zip(suffixes, comparisons, strict=True)
    return {NAMES[plane.normal] + suffix: evaluation.scores_of([c]) for suffix, c in named}


def announce(report: Report, folder: Path, say: Callable[[str], None] | None) -> None:
    """Write the report and say its checks, the failed ones last. Without a say, those warn."""
    report.write(folder, progress=bool(say))
    failed = [str(check) for check in report.checks if check.passed is False]
    others = [str(check) for check in report.checks if check.passed is not False]
    if say:
        say("\n".join([*others, f"Wrote {folder / 'report.html'} and report.png", *failed]))
    elif failed:
        warn("\n".join(failed))


def report_on_run(ensemble: Ensemble, folder: Path, run: str, **known: Any) -> list[Check]:
    """Write the report of a stored model's realizations, which has no scores."""
    has_exemplar = exists(as_path(run) / folders.EXEMPLAR_FILE)
    exemplar = exemplar_of_run(run) if has_exemplar else None
    is_own = ensemble.study.exemplar_map is None
    by_zone = records.exemplar_by_zone(run) if is_own else None
    outcome = ensemble.outcome(exemplar, exemplar_by_zone=by_zone, **known)
    report = Report(outcome, notes=ensemble.notes)
    announce(report, folder, ensemble.inputs.say if ensemble.inputs.progress else None)
    return report.checks


def _scored(
    ensemble: Ensemble,
    folder: Path,
    outcome: Outcome,
    history: dict[str, np.ndarray],
    planes: Sequence[Plane] = (),
) -> Results:
    """Write metrics.json and the report."""
    assert outcome.exemplar
    grids = outcome.grids if len(outcome.variables) > 1 else outcome.grids[..., 0]
    comparisons = evaluation.compare(outcome.exemplar, grids, channel=ensemble.channel)
    metrics = evaluation.scores_of(comparisons)
    if outcome.conditions.cells is not None:
        metrics["wells_honoured"] = wells_met(outcome)
    if outcome.corrected is not None:
        metrics["wells_corrected"] = outcome.corrected
    for plane in planes:
        metrics |= _section_scores(plane, grids)
    write_json(folder / "metrics.json", metrics)
    report = Report(outcome, comparisons, history, planes, ensemble.notes)
    announce(report, folder, ensemble.inputs.say if ensemble.inputs.progress else None)
    return ensemble.results(folder, metrics, report.checks)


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
    numbers = range(study.samples)
    ensemble = Ensemble(
        inputs, spec.variables, spec.colours, request, target, numbers, job.design.model
    )
    conditions = ensemble.conditions
    sampling.check_sampling(spec, conditions)
    with folders.locked(out) as folder:
        ensemble.reserve(folder, "the generator of this folder")
        keep = functools.partial(records.store, study=study, exemplar_by_zone=job.exemplar_by_zone)
        model, history = job.run(inputs.progress, conditions=conditions, started=keep)
        tally = sampling.tally_for(spec, conditions)
        sampler = sampling.at_passes(model, study.passes)
        grids = sampling.stream(sampler, study.samples, study.seed, conditions, tally)
        ensemble.model = model
        ensemble.write(folder, grids)
        if not devices.is_writer():
            return ensemble.results(folder, {}, [])
        known: Any = {"exemplar_by_zone": job.exemplar_by_zone, "corrected": tally.corrected_share}
        outcome = ensemble.outcome(job.design.brief.exemplar, **known)
        planes = sources.sets[0] if isinstance(sources, Sections) else ()
        return _scored(ensemble, folder, outcome, history, planes)


def optimize(inputs: Inputs, out: str) -> Results:
    """See `Study.optimize`."""
    study = inputs.study
    sources, spacing, target = inputs.to_learn()
    if isinstance(sources, Sections):
        raise GeommError("Sections need a generator of the multipass preset.")
    request = inputs.request_on(target)
    exemplar, controls, *_ = fitting.fit(sources, spacing, request, target)
    if controls:
        raise GeommError(f"{min(controls)} needs a generator of the multipass preset.")
    _say_of_fitting(inputs, sources, exemplar)
    settings = inputs.settings(keys.LossSettings)
    design = pixel_planning.design(exemplar, target.shape, study.preset or "fast", settings)
    variables = exemplar.variables
    colours = exemplar.grid.colours
    ensemble = Ensemble(inputs, variables, colours, request, target, range(study.samples))
    n, seed, conditions = study.samples, study.seed, ensemble.conditions
    run = PixelRun(exemplar, design, n, seed, conditions, study.despeckle, out, inputs.progress)
    with folders.locked(out) as folder:
        ensemble.reserve(folder, "pixel optimisation", copies=2)
        ensemble.write(folder, run, counted=False)
        if not devices.is_writer():
            return ensemble.results(folder, {}, [])
        records.store(folder, study)
        history = {"loss of the first realization": run.history[:, 0]}
        return _scored(ensemble, folder, ensemble.outcome(exemplar), history)
