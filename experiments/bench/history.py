"""Matching heads in the aquifer of Laloy, Hérault, Jacques and Linde (2018), beside ES-MDA.

Water flows steadily from a head of 10 m in the first column to 9 m in the last, past a well that
pumps at the centre. A grid has 0 for the matrix and 1 for the channels.
"""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg
from tqdm.auto import trange

import geomm
from experiments.bench.measure import Table, timed
from experiments.bench.quality import SEED, ends
from geomm import stats
from geomm.errors import GeommError
from geomm.exemplars.exemplar import Exemplar
from geomm.reporting import cross_validation, plots

_CONTRAST = 100.0


class _Solution(NamedTuple):
    conductivity: np.ndarray
    links: tuple[np.ndarray, np.ndarray]
    factor: np.ndarray
    heads: np.ndarray


def _solve(
    grid: np.ndarray,
    matrix_conductivity: float = 1e-4,
    pumping: float = 1e-3,
    west: float = 10.0,
    east: float = 9.0,
) -> _Solution:
    k = matrix_conductivity * _CONTRAST ** np.asarray(grid, float)
    along_y = 2 / (1 / k[1:] + 1 / k[:-1])
    along_x = 2 / (1 / k[:, 1:] + 1 / k[:, :-1])
    rows = len(k)
    columns = k.shape[1] - 2
    north = np.pad(along_y[:, 1:-1], [(0, 1), (0, 0)])
    bands = np.zeros((columns + 1, rows * columns), order="F")
    bands[0] = (along_x[:, 1:] + along_x[:, :-1] + north + np.roll(north, 1, axis=0)).ravel()
    bands[1] = -np.pad(along_x[:, 1:-1], [(0, 0), (0, 1)]).ravel()
    bands[-1] = -north.ravel()
    sources = np.zeros((rows, columns))
    sources[:, 0] = west * along_x[:, 0]
    sources[:, -1] = east * along_x[:, -1]
    sources[rows // 2, columns // 2] -= pumping
    factor = linalg.cholesky_banded(bands, True, True, check_finite=False)
    inner = linalg.cho_solve_banded((factor, True), sources.ravel(), check_finite=False)
    head = np.pad(inner.reshape(rows, -1), [(0, 0), (1, 1)], constant_values=(west, east))
    return _Solution(k, (along_y, along_x), factor, head)


def heads(cells: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """The heads in (n, 2) cells, given as y and x."""
    return _solve(grid).heads[*cells.T]


def jacobian(cells: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Their (n, *grid) derivatives. The matrix is symmetric, so it solves the adjoint too."""
    k, links, factor, head = _solve(grid)
    units = np.zeros((len(cells), *k.shape))
    units[np.arange(len(cells)), *cells.T] = 1
    units = units[..., 1:-1].reshape(len(cells), -1).T
    adjoint = linalg.cho_solve_banded((factor, True), units, check_finite=False)
    adjoint = np.pad(adjoint.T.reshape(len(cells), len(k), -1), [(0, 0), (0, 0), (1, 1)])
    result = np.zeros(adjoint.shape)
    for axis, link in enumerate(links):
        face = np.diff(adjoint, axis=axis + 1) * (np.diff(head, axis=axis) * link**2 / -2)
        for side in np.s_[1:, :-1]:
            result[(slice(None),) * (axis + 1) + (side,)] += face
    return result * (np.log(_CONTRAST) / k)


NOISE = 0.01


Simulate = Callable[[np.ndarray], np.ndarray]


def es_mda(
    prior: np.ndarray,
    simulate: Simulate,
    observed: np.ndarray,
    iterations: int,
    seed: int,
    noise: ArrayLike = NOISE,
) -> np.ndarray:
    """The posterior of (members, ...) parameters, which `simulate` turns into data."""
    try:
        from iterative_ensemble_smoother import ESMDA
    except ImportError:
        raise GeommError(
            'ES-MDA needs an extra: in the checkout, pip install ".[history]".'
        ) from None
    # Small early steps suit a forward model this far from linear.
    inflation = 1.6 ** np.arange(iterations, 0, -1)
    smoother = ESMDA(np.full(len(observed), np.square(noise)), observed, alpha=inflation, seed=seed)
    columns = prior.reshape(len(prior), -1).T.astype(float)
    for _ in trange(iterations, desc="ES-MDA"):
        smoother.prepare_assimilation(Y=simulate(columns.T.reshape(prior.shape)).T)
        columns = smoother.assimilate_batch(X=columns)
    return columns.T.reshape(prior.shape)


METHODS = ("derivatives", "black_box", "es_mda")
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
    black_box_runs: int = 312,
    jacobians: int = 93,
) -> tuple[np.ndarray, int]:
    """The members as 0 and 1, and the runs that they took.

    Without a budget, each member has so many `black_box_runs` or `jacobians`.
    """
    forward = functools.partial(heads, cells)
    budget = budget or n * (jacobians if method == "derivatives" else black_box_runs)
    if method == "es_mda":
        members = budget // _ASSIMILATIONS
        return _by_es_mda(model, forward, observed, members, shape)[:n], members * _ASSIMILATIONS
    adjoint = functools.partial(jacobian, cells) if method == "derivatives" else None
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
    (variable,) = exemplar.variables
    others = _lattice(truth.shape, 1.5)
    predicted = np.array([heads(np.concatenate([cells, others]), grid) for grid in grids])
    errors = np.sqrt(np.square(predicted[:, : len(cells)] - observed).mean(axis=1))
    held = predicted[:, len(cells) :]
    true = heads(others, truth)
    codes = np.array(variable.codes)
    members = codes[grids].reshape(len(grids), -1)
    facies = cross_validation.scores(variable, members, codes[truth].ravel())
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
    model = geomm.load_model(run)
    table = {}
    rows = []
    codes = exemplar.variables[0].codes
    style = {"vmin": 0, "vmax": 1}
    for index, truth in enumerate(np.searchsorted(codes, truths)):
        cells = _lattice(truth.shape, 1)
        noise = NOISE * np.random.default_rng(index).standard_normal(len(cells))
        observed = heads(cells, truth) + noise
        if file:
            points = geomm.read_points(file)
            cells = points.coordinates[:, ::-1].astype(int)
            observed = points.values.ravel()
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
