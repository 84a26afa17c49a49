"""History matching of heads in an aquifer: by `history_match`, and by ES-MDA on the latents."""

import functools
import warnings
from collections.abc import Sequence

import numpy as np

import geomm
from experiments.bench import aquifer
from experiments.bench.measure import Table, timed
from experiments.bench.quality import SEED, ends
from experiments.bench.smoother import NOISE, es_mda
from geomm import stats
from geomm.exemplars.exemplar import Exemplar
from geomm.reporting import forecasts, plots

METHODS = ("derivatives", "black_box", "es_mda")
# For each member.
_BLACK_BOX_RUNS, _JACOBIANS = 312, 93
_ASSIMILATIONS = 8


def _lattice(shape: tuple[int, ...], offset: float, side: int = 7) -> np.ndarray:
    steps = (np.indices((side,) * 2).reshape(2, -1).T + offset) / (side + 1)
    return (steps * shape).astype(int)


def _by_es_mda(
    model: geomm.Model,
    forward: functools.partial,
    observed: np.ndarray,
    members: int,
    shape: tuple[int, ...],
) -> np.ndarray:
    def decode(latents: np.ndarray) -> np.ndarray:
        return np.array([model.decode(z, shape, facies_values=(0, 1), hard=True) for z in latents])

    def simulate(latents: np.ndarray) -> np.ndarray:
        return np.array([forward(grid) for grid in decode(latents)])

    prior = model.latents(members, shape, seed=SEED)
    return decode(es_mda(prior, simulate, observed, _ASSIMILATIONS, SEED)).astype(int)


def _posterior(
    method: str,
    model: geomm.Model,
    cells: np.ndarray,
    observed: np.ndarray,
    n: int,
    shape: tuple,
    budget: int | None,
) -> tuple[np.ndarray, int]:
    """The members as 0 and 1, and the runs that they took."""
    forward = functools.partial(aquifer.heads, cells)
    budget = budget or n * (_JACOBIANS if method == "derivatives" else _BLACK_BOX_RUNS)
    if method == "es_mda":
        members = budget // _ASSIMILATIONS
        return _by_es_mda(model, forward, observed, members, shape)[:n], members * _ASSIMILATIONS
    adjoint = functools.partial(aquifer.jacobian, cells) if method == "derivatives" else None
    options: dict = {"jacobian": adjoint or False, "budget": budget}
    options |= {"places": cells[:, ::-1] + 0.5, "origin": (0, 0), "spacing": 1, "in_cells": True}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*median misfit")
        match = geomm.history_match(
            model, forward, observed, NOISE, n, shape, facies_values=(0, 1), seed=SEED, **options
        )
    return np.searchsorted(model.spec.variables[0].codes, match.realizations), match.runs


def _scores(
    exemplar: Exemplar,
    truth: np.ndarray,
    cells: np.ndarray,
    observed: np.ndarray,
    grids: np.ndarray,
) -> dict[str, float]:
    (variable,), others = exemplar.variables, _lattice(truth.shape, 1.5)
    found = np.array([aquifer.heads(np.concatenate([cells, others]), grid) for grid in grids])
    errors = np.sqrt(np.square(found[:, : len(cells)] - observed).mean(axis=1))
    held, true = found[:, len(cells) :], aquifer.heads(others, truth)
    codes = np.array(variable.codes)
    facies = forecasts.scores(variable, codes[grids].reshape(len(grids), -1), codes[truth].ravel())
    patterns = functools.partial(
        stats.pattern_distance, exemplar.values, codes[grids], variable.codes
    )
    return {
        "median RMSE": float(np.median(errors)),
        "worst": errors.max(),
        "held-out RMSE": np.sqrt(np.square(held - true).mean(axis=1)).mean(),
        "held-out spread": np.abs(held - np.roll(held, 1, axis=0)).mean()
        / np.abs(held - true).mean(),
        "brier": facies["brier"],
        "spread": facies["spread"],
        "fine": patterns(1),
        "coarse": patterns(4),
        **ends(grids, (0, 1)),
    }


def compare(
    exemplar: Exemplar,
    run: str,
    truths: np.ndarray,
    file: str | None,
    methods: Sequence[str],
    n: int,
    budget: int | None,
) -> tuple[Table, list[plots.Row]]:
    """Each method on each truth. The heads are those of `file`, or else made on a lattice."""
    model, table, rows = geomm.load_model(run), {}, []
    codes, style = exemplar.variables[0].codes, {"vmin": 0, "vmax": 1}
    for index, truth in enumerate(np.searchsorted(codes, truths)):
        cells = _lattice(truth.shape, 1)
        noise = NOISE * np.random.default_rng(index).standard_normal(len(cells))
        observed = aquifer.heads(cells, truth) + noise
        if file:
            points = geomm.read_points(file)
            cells, observed = points.coordinates[:, ::-1].astype(int), points.values.ravel()
        prior = np.searchsorted(codes, geomm.sample(model, n, truth.shape, seed=SEED))
        results = {"prior": ((prior, 0), 0.0)}
        for method in methods:
            work = functools.partial(
                _posterior, method, model, cells, observed, n, truth.shape, budget
            )
            results[method] = timed(work)
        for name, ((grids, runs), time) in results.items():
            scores = _scores(exemplar, truth, cells, observed, grids)
            table[f"{name}, truth {index}"] = scores | {"runs": runs, "s": time}
            panels = [plots.Panel("truth", truth, style, cells)]
            panels += [*plots.realization_panels(grids[:3], style)]
            panels += [plots.Panel("P(channel)", grids.mean(axis=0), style)]
            rows.append(plots.grid_row(panels, 2, f"{name}, truth {index}"))
    return table, rows
