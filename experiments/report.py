"""The scores and the picture that a command writes beside its realizations."""

import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from experiments.cli import say, say_figures
from experiments.outputs import corrections
from geomm import Model, devices
from geomm.conditioning.conditions import Conditions
from geomm.conditioning.wells import Tally
from geomm.exemplars.exemplar import Exemplar
from geomm.exemplars.sections import NAMES, Plane, with_mean
from geomm.io.files import write_json
from geomm.reporting import evaluation, plots, reports
from geomm.reporting.advice import advice


def _section_scores(plane: Plane, ensemble: np.ndarray) -> dict[str, dict[str, float]]:
    """Each variable's scores of the middle slices against a section."""
    slices = ensemble.take(ensemble.shape[1 + plane.normal] // 2, 1 + plane.normal)
    own = dataclasses.replace(
        plane.exemplar, variables=with_mean(plane.exemplar.variables, plane.mean)
    )
    found = evaluation.compare(own, slices)
    return {
        NAMES[plane.normal] + f", {c.variable.name}" * (len(found) > 1): evaluation.scores_of([c])
        for c in found
    }


def write_report(
    folder: Path,
    exemplar: Exemplar,
    realizations: np.ndarray | list[np.ndarray],
    conditions: Conditions | None = None,
    history: dict[str, np.ndarray] | None = None,
    tally: Tally | None = None,
    *,
    steered: bool = False,
    planes: Sequence[Plane] = (),
    unseen: np.ndarray | None = None,
    model: Model | None = None,
    first: Sequence[plots.Row] = (),
) -> None:
    """Write metrics.json and report.png, and print the scores.

    Realizations that are `steered` by controls are meant to differ from the exemplar. The
    rows in `first` go at the top.
    """
    if not devices.is_writer():
        return
    ensemble = np.asarray(realizations)
    comparisons = evaluation.compare(exemplar, ensemble, unseen, model)
    metrics = evaluation.scores_of(comparisons)
    if conditions and conditions.cells is not None and conditions.values is not None:
        found = evaluation.as_ensemble(exemplar, ensemble)[:, *conditions.cells.T]
        measured = ~np.isnan(conditions.values)
        rounding = np.array([0 if variable.codes else 1e-6 for variable in exemplar.variables])
        met = np.abs(found - conditions.values) <= rounding * np.abs(conditions.values)
        metrics["wells_honoured"] = float(met[:, measured].mean())
    metrics |= corrections(tally)
    for plane in planes:
        metrics |= _section_scores(plane, ensemble)
    write_json(folder / "metrics.json", metrics)
    rows = reports.report_rows(
        exemplar, ensemble, comparisons, conditions, history, steered, planes
    )
    plots.stack_rows([*first, *rows], folder / "report.png")
    say_figures(metrics)
    for comparison in () if steered or (conditions and conditions.has_data) else comparisons:
        if lines := advice(comparison):
            warnings.warn("\n  ".join([f"{comparison.variable.name}:", *lines]), stacklevel=1)
    say(f"Wrote {folder / 'report.png'} and metrics.json")
