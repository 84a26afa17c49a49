"""An ensemble's curves and scores beside its exemplar's."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from geomm import stats
from geomm.data.exemplar import Exemplar, Source, as_ensemble, load_exemplar
from geomm.data.variables import Variable
from geomm.errors import GeommError
from geomm.grid import centre
from geomm.reporting.flow import flow_distance

MAX_LAG = 64
MAX_CELLS = 2**24
WINDOW_CELLS = 2**22


@dataclasses.dataclass(frozen=True)
class Curve:
    """One function of the lag: the exemplar's (lags,), and the realizations' (n, lags)."""

    axis: str
    facies: int
    exemplar: np.ndarray
    ensemble: np.ndarray

    @property
    def error(self) -> np.ndarray:
        """How far the ensemble's mean is from the exemplar, at each lag."""
        return np.abs(self.ensemble.mean(axis=0) - self.exemplar)


@dataclasses.dataclass(frozen=True)
class Comparison:
    """One variable's grids, curves and scores."""

    variable: Variable
    exemplar: np.ndarray
    ensemble: np.ndarray
    curves: dict[str, list[Curve]]
    scores: dict[str, float]


def _curves(
    function: Callable[..., np.ndarray], exemplar: np.ndarray, ensemble: np.ndarray, facies: int = 0
) -> list[Curve]:
    curves = []
    for axis, name in zip(range(-1, -1 - exemplar.ndim, -1), "xyz", strict=False):
        lags = max(1, min(MAX_LAG, exemplar.shape[axis] // 2, ensemble.shape[axis] // 2))
        values = [function(grid, axis=axis, lags=lags) for grid in (exemplar, *ensemble)]
        curves.append(Curve(name, facies, values[0], np.array(values[1:])))
    return curves


def _compare_facies(variable: Variable, exemplar: np.ndarray, ensemble: np.ndarray) -> Comparison:
    codes = variable.codes
    strangers = ensemble[~np.isin(ensemble, codes) & ~np.isnan(ensemble)]
    if strangers.size:
        raise GeommError(
            f"The realizations hold {strangers[0]:.12g}, which the exemplar lacks "
            f"({variable.describe()})."
        )
    curves = {
        function.__name__: [
            curve
            for index, code in enumerate(codes)
            for curve in _curves(functools.partial(function, code=code), exemplar, ensemble, index)
        ]
        for function in (stats.two_point, stats.connectivity)
    }
    bodies = np.mean([stats.bodies_per_cell(grid, codes) for grid in ensemble])
    scores = {
        "proportion": np.abs(stats.histogram(ensemble, codes) - variable.proportions).max(),
        "two_point": max(curve.error.max() for curve in curves["two_point"]),
        "connectivity": max(curve.error.mean() for curve in curves["connectivity"]),
        "pattern_fine": stats.pattern_distance(exemplar, ensemble, codes, 1),
        "pattern_coarse": stats.pattern_distance(exemplar, ensemble, codes, 4),
        "bodies": bodies / stats.bodies_per_cell(exemplar, codes),
        "diversity": stats.diversity(ensemble, codes),
        "copied": stats.copied(exemplar, ensemble, codes),
    }
    if (flow := flow_distance(exemplar, ensemble, codes)) is not None:
        scores["flow"] = flow
    return Comparison(variable, exemplar, ensemble, curves, scores)


def _compare_values(variable: Variable, exemplar: np.ndarray, ensemble: np.ndarray) -> Comparison:
    curves = _curves(stats.variogram, exemplar, ensemble)
    known = [grid[~np.isnan(grid)].astype(np.float32) for grid in (exemplar, ensemble)]
    scores = {
        "histogram_ks": scipy.stats.ks_2samp(*known, method="asymp").statistic,
        "variogram": max(curve.error.max() for curve in curves) / known[0].var(dtype=float),
        "diversity": stats.diversity(ensemble),
    }
    return Comparison(variable, exemplar, ensemble, {"variogram": curves}, scores)


def compare(exemplar: Exemplar, realizations: np.ndarray) -> list[Comparison]:
    """Compare each variable, on at most `MAX_CELLS` cells: the first realizations' centres."""
    ensemble = as_ensemble(exemplar, realizations)
    ensemble = ensemble[:, *centre(ensemble.shape[1:-1], WINDOW_CELLS)]
    ensemble = np.array(ensemble[: MAX_CELLS // math.prod(ensemble.shape[1:-1])])
    if np.isnan(ensemble).reshape(len(ensemble), -1).all(axis=1).any():
        raise GeommError("A realization holds no data.")
    reference = exemplar.values.reshape(*exemplar.grid.shape, -1)
    return [
        (_compare_facies if v.codes else _compare_values)(v, reference[..., i], ensemble[..., i])
        for i, v in enumerate(exemplar.variables)
    ]


def scores_of(comparisons: list[Comparison]) -> dict[str, Any]:
    """Plain numbers by name, under each variable's name if there are several."""
    tables = [
        {
            name: float(value)
            for name, value in comparison.scores.items()
            if name != "diversity" or len(comparison.ensemble) > 1
        }
        for comparison in comparisons
    ]
    names = [comparison.variable.name for comparison in comparisons]
    if len(set(names)) < len(names):
        names = [f"{name} ({number})" for number, name in enumerate(names, 1)]
    return tables[0] if len(tables) == 1 else dict(zip(names, tables, strict=True))


def evaluate(exemplar: Source, realizations: np.ndarray) -> dict[str, Any]:
    """Score an ensemble against its exemplar. docs/metrics.md defines each figure."""
    return scores_of(compare(load_exemplar(exemplar), realizations))
