"""From a study's exemplar to its realizations, with their scores and picture."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from geomm import devices, sampling
from geomm.conditioning.conditions import Conditions
from geomm.conditioning.wells import Tally
from geomm.errors import GeommError, warn
from geomm.exemplars.exemplar import Exemplar
from geomm.exemplars.sections import NAMES, Plane, Sections, with_mean
from geomm.io.files import write_json
from geomm.model.model import Model
from geomm.pixels import planning as pixel_planning
from geomm.pixels.pixel_run import PixelRun
from geomm.reporting import evaluation, plots, reports
from geomm.reporting.reports import advice
from geomm.runs import folders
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


def _wells_honoured(exemplar: Exemplar, ensemble: np.ndarray, conditions: Conditions) -> float:
    realized = evaluation.as_ensemble(exemplar, ensemble)[:, *conditions.cells.T]
    rounding = np.array([0 if variable.codes else 1e-6 for variable in exemplar.variables])
    met = np.abs(realized - conditions.values) <= rounding * np.abs(conditions.values)
    return float(met[:, ~np.isnan(conditions.values)].mean())


@dataclasses.dataclass
class Report:
    """Realizations beside their exemplar.

    Attributes:
        history: The curves of the training, by name.
        steered: Controls have made the realizations differ from the exemplar, as they should.
        planes: The sections that the exemplar was made from.
        unseen, model: As in `evaluate`.
        top: The rows that go above all others.
    """

    exemplar: Exemplar
    realizations: np.ndarray
    conditions: Conditions | None = None
    history: dict[str, np.ndarray] | None = None
    tally: Tally | None = None
    steered: bool = False
    planes: Sequence[Plane] = ()
    unseen: np.ndarray | None = None
    model: Model | None = None
    top: Sequence[plots.Row] = ()

    def write(self, folder: Path) -> dict[str, Any]:
        """Write metrics.json and report.png, warn of poor scores, and give the scores."""
        exemplar, grids, conditions = self.exemplar, self.realizations, self.conditions
        comparisons = evaluation.compare(exemplar, grids, self.unseen, self.model)
        metrics = evaluation.scores_of(comparisons)
        if conditions and conditions.cells is not None:
            metrics["wells_honoured"] = _wells_honoured(exemplar, grids, conditions)
        metrics |= self.tally.figures if self.tally else {}
        for plane in self.planes:
            metrics |= _section_scores(plane, grids)
        write_json(folder / "metrics.json", metrics)
        training = self.history, self.steered, self.planes
        rows = reports.report_rows(exemplar, grids, comparisons, conditions, *training)
        plots.stack_rows([*self.top, *rows], folder / "report.png")
        free = not self.steered and not (conditions and conditions.has_data)
        for comparison in comparisons if free else ():
            if lines := advice(comparison):
                warn("\n  ".join([f"{comparison.variable.name}:", *lines]))
        return metrics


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
        keep = functools.partial(records.store, study=study, exemplar_by_zone=job.exemplar_by_zone)
        model, history = job.run(inputs.progress, conditions=conditions, started=keep)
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
        ensemble.write(folder, run)
        if not devices.is_writer():
            return ensemble.results(folder, {})
        records.store(folder, study)
        history = {"loss of the first realization": run.history[:, 0]}
        grids = np.asarray(ensemble.first)
        report = Report(exemplar, grids, ensemble.conditions, history, top=ensemble.field_rows())
        return ensemble.results(folder, report.write(folder))
