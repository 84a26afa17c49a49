"""The scores and the picture that are written beside realizations."""

import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from geomm import Model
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
        rows = reports.report_rows(
            exemplar, grids, comparisons, conditions, self.history, self.steered, self.planes
        )
        plots.stack_rows([*self.top, *rows], folder / "report.png")
        free = not self.steered and not (conditions and conditions.has_data)
        for comparison in comparisons if free else ():
            if lines := advice(comparison):
                warnings.warn("\n  ".join([f"{comparison.variable.name}:", *lines]), stacklevel=1)
        return metrics
