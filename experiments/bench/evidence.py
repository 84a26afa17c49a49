"""Evidence that the prior meets one time in ten, and seismic, beside rejection sampling."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import ndimage

import geomm
from experiments.bench.measure import Table, timed
from experiments.bench.quality import SEED, ends
from geomm.evidence import Allowed, Block, Connection, Measured, Seismic
from geomm.evidence.protocol import Evidence
from geomm.exemplars.variables import Variable
from geomm.grid import Shape
from geomm.reporting import cross_validation, plots

# So many cells are logged, and this share of them wrongly.
_LOGS, _WRONG = 200, 0.05
# That of the wavelet, in layers.
_PERIOD = 10
Case = tuple[Evidence, Callable[[np.ndarray], bool]]


def _cases(
    net: np.ndarray, variable: Variable, rare: float = 0.1, pair_count: int = 400
) -> dict[str, Case]:
    """Each with a test of a grid of net cells, which is written without the product's."""
    shape = net.shape[1:]
    rng = np.random.default_rng(SEED)
    region = np.zeros(shape, bool)
    ny, nx = shape[-2:]
    region[..., ny // 4 : 3 * ny // 4, nx // 4 : 3 * nx // 4] = True
    low, high = np.quantile(net[:, region].mean(axis=1), (0.98 - rare, 0.98))
    middle = (low + high) / 2
    half = (high - low) / 2
    labels = np.array([ndimage.label(grid)[0] for grid in net])
    pairs = rng.integers(shape, size=(2, pair_count, len(shape)))
    first, second = (labels[:, *cells.T] for cells in pairs)
    pair = pairs[:, np.abs(((first == second) & (first > 0)).mean(axis=0) - rare).argmin()]
    both = pairs[:, np.abs(((first > 0) & (second > 0)).mean(axis=0) - rare).argmin()]
    allowed = Allowed(both[:, ::-1] + 0.5, variable.codes[1:])

    def joined(grid: np.ndarray) -> bool:
        one, other = ndimage.label(grid)[0][*pair.T]
        return one == other > 0

    def contrast(grid: Any) -> Any:
        return jnp.tanh(3 * (grid[..., : shape[-1] // 2].mean() - grid.mean()))

    least, most = np.quantile([contrast(1.0 * grid) for grid in net], (0.98 - rare, 0.98))
    table = (0, *[1] * (len(variable.codes) - 1))
    function = Measured(contrast, (least + most) / 2, (most - least) / 5.2, facies_values=table)
    return {
        "set": (allowed, lambda grid: bool(grid[*both.T].all())),
        "block": (Block(region, middle, half), lambda grid: low <= grid[region].mean() <= high),
        "connection": (Connection(*(pair[:, ::-1] + 0.5)), joined),
        "function": (function, lambda grid: bool(least <= contrast(1.0 * grid) <= most)),
    }


def _traces(impedance: np.ndarray) -> np.ndarray:
    phase = np.square(np.pi * np.arange(-2 * _PERIOD, 2 * _PERIOD + 1) / _PERIOD)
    reflectivity = -np.diff(logs := np.log(impedance), axis=0, append=logs[-1:]) / 2
    return ndimage.convolve1d(reflectivity, (1 - 2 * phase) * np.exp(-phase), 0, mode="constant")


def seismic(
    run: str,
    truth: np.ndarray,
    n: int,
    extremes: tuple[float, float] = (7.0, 5.0),
    noise_share: float = 0.3,
) -> tuple[Table, list[plots.Row]]:
    """The truth's own traces, with noise.

    The impedances run between the `extremes`, and the noise is a share of the amplitudes'.
    """
    (variable,) = (model := geomm.load_model(run)).spec.variables
    impedances = np.linspace(*extremes, len(variable.codes))
    style = plots.style(variable)
    clean = _traces(impedances[np.searchsorted(variable.codes, truth)])
    noise = noise_share * clean.std()
    cube = clean + noise * np.random.default_rng(0).normal(size=truth.shape)
    table, rows = {}, []
    for name, given in (("prior", None), ("seismic", Seismic(cube, _PERIOD, noise, impedances))):
        work = functools.partial(geomm.sample, model, n, truth.shape, seed=SEED, evidence=given)
        grids, time = timed(work)
        errors = [_traces(impedances[np.searchsorted(variable.codes, g)]) - cube for g in grids]
        scores = cross_validation.scores(variable, grids.reshape(n, -1), truth.ravel())
        table[name] = {"misfit": np.sqrt(np.square(errors).mean()) / noise, **scores}
        table[name] |= ends(grids, variable.codes) | {"s each": time / n}
        traces = plots.Panel("seismic", cube, {"cmap": "RdBu"})
        panels = [plots.Panel("truth", truth, style), traces]
        panels += plots.realization_panels(grids[:3], style)
        rows.append(plots.grid_row(panels, truth.ndim, name))
    return table, rows


def _wrong_logs(truth: np.ndarray, codes: tuple[float, ...]) -> np.ndarray:
    known = np.full(truth.shape, np.nan)
    rng = np.random.default_rng(SEED)
    cells = rng.choice(truth.size, min(_LOGS, truth.size), replace=False)
    index = np.searchsorted(codes, truth.flat[cells])
    index[: round(_WRONG * len(cells))] += 1
    known.flat[cells] = np.take(codes, index, mode="wrap")
    return known


def compare(run: str, shape: Shape, n: int, rarer_draws: int = 10) -> tuple[Table, list[plots.Row]]:
    """Rejection takes ten times as many from the prior."""
    (variable,) = (model := geomm.load_model(run)).spec.variables
    unit_cells: Any = {"origin": (0,) * len(shape), "spacing": 1, "in_cells": True}
    draw: Any = functools.partial(geomm.sample, model, size=shape, **unit_cells)
    prior = draw(rarer_draws * n, seed=SEED + 1)
    table = {"prior": ends(prior, variable.codes)}
    rows = []
    for name, (datum, met) in _cases(net := prior != variable.codes[0], variable).items():
        with warnings.catch_warnings(action="ignore"):
            grids, time = timed(functools.partial(draw, n, seed=SEED, evidence=datum))
        exact = prior[[met(grid) for grid in net]]
        table[name] = {
            "prior meets": len(exact) / len(prior),
            "meets": sum(met(grid != variable.codes[0]) for grid in grids) / n,
            **ends(grids, variable.codes),
            "ends by rejection": ends(exact, variable.codes).get("ends", np.nan),
            "s each": time / n,
        }
        panels = plots.realization_panels(grids[:5], plots.style(variable))
        rows.append(plots.grid_row(panels, len(shape), name))
    known = _wrong_logs(prior[0], variable.codes)
    for name, doubt in (("wrong logs, trusted", None), ("wrong logs, doubted", _WRONG)):
        with warnings.catch_warnings(action="ignore"):
            grids, time = timed(functools.partial(draw, n, seed=SEED, hard_data=known, doubt=doubt))
        table[name] = ends(grids, variable.codes) | {"s each": time / n}
    return table, rows
