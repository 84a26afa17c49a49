"""An ensemble's curves and scores beside its exemplar's, with those of channels and of flow."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy

from geomm import stats
from geomm.errors import GeommError
from geomm.exemplars.exemplar import Exemplar, Source, as_ensemble, load_exemplar
from geomm.exemplars.variables import Variable, net_codes
from geomm.grid import centre
from geomm.model.model import Model
from geomm.reporting.likeness import likeness
from geomm.stats import Codes

# Near an edge or a gap, a channel may end for want of data.
_RIM = 8
# The neighbours of a cell, in their order round it.
_RING = ((0, 1), (1, 1), (1, 0), (1, -1), (0, -1), (-1, -1), (-1, 0), (-1, 1))


def _counts(layer: np.ndarray, code: float) -> tuple[int, ...]:
    """The ends and junctions of the medial lines, the cells that those are among, and the cells of
    the channels that cross from west to east, and of all channels.
    """
    from skimage.morphology import skeletonize

    channel = layer == code
    inner = (slice(_RIM, -_RIM),) * 2
    lines = skeletonize(np.pad(channel, _RIM, "edge"))[inner]
    around = np.stack([np.roll(lines, step, (0, 1)) for step in _RING])
    clear = scipy.ndimage.minimum_filter(~np.isnan(layer), 2 * _RIM + 1, mode="constant")
    arms = (around & ~np.roll(around, 1, axis=0)).sum(axis=0)[lines & clear]
    bodies = scipy.ndimage.label(channel, np.ones((3, 3)))[0]
    columns = np.flatnonzero(~np.isnan(layer).all(axis=0))
    edges = [bodies[:, column] for column in columns[[0, -1]]] if len(columns) else [[], []]
    crossing = channel & np.isin(bodies, np.intersect1d(*edges))
    return (arms == 1).sum(), (arms > 2).sum(), clear.sum(), crossing.sum(), channel.sum()


def channel_scores(
    real: np.ndarray, ensemble: np.ndarray, code: float, per_cells: int = 10_000
) -> dict[str, float]:
    """The figures of one facies in two stacks of grids, as far as they can be counted."""
    figures = []
    for grids in (real, ensemble):
        layers = grids.reshape(-1, *grids.shape[-2:])
        ends, junctions, cells, crossing, channel = np.sum([_counts(g, code) for g in layers], 0)
        if not cells or not channel:
            return {}
        figures.append((per_cells * ends / cells, junctions / cells, crossing / channel))
    (real_ends, *of_real), (ends, *made) = figures
    ratios = zip(("junctions", "through"), made, of_real, strict=True)
    return {"ends": ends, "real_ends": real_ends} | {name: a / b for name, a, b in ratios if b}


_SIDE = {2: 64, 3: 14}


def steady_heads(k: np.ndarray, widest_band: int = 256) -> np.ndarray:
    """Darcy flow by finite volumes: a head of 1 on the first face of axis 0, and 0 on the last.

    Up to the `widest_band` of cells in a face, a banded factorisation is the faster.
    """
    index = np.arange(k.size).reshape(k.shape)
    faces = [np.moveaxis(index, axis, 0) for axis in range(k.ndim)]
    low, high = (np.concatenate([f[ends].ravel() for f in faces]) for ends in np.s_[:-1, 1:])
    harmonic = 2 / (1 / k.flat[low] + 1 / k.flat[high])
    links = scipy.sparse.coo_array((harmonic, (low, high)), shape=(k.size, k.size))
    links = links + links.T
    inflow, outflow = np.zeros((2, *k.shape))
    inflow[0] = 2 * k[0]
    outflow[-1] = 2 * k[-1]
    matrix = scipy.sparse.diags_array(links.sum(axis=1) + (inflow + outflow).ravel()) - links
    if (band := k[0].size) <= widest_band:
        rows = np.zeros((band + 1, k.size))
        for step in {math.prod(k.shape[axis:]) for axis in range(1, k.ndim + 1)} | {0}:
            rows[step, : k.size - step] = matrix.diagonal(step)
        return scipy.linalg.solveh_banded(rows, inflow.ravel(), lower=True).reshape(k.shape)
    solved = scipy.sparse.linalg.spsolve(matrix.tocsc(), inflow.ravel(), permc_spec="MMD_AT_PLUS_A")
    return solved.reshape(k.shape)


def effective_permeability(k: np.ndarray) -> float:
    """The uniform permeability that gives the same flow along axis 0."""
    return float((2 * k[-1] * steady_heads(k)[-1]).mean() * len(k))


def _upscaled(
    grids: np.ndarray,
    codes: Codes,
    shape: np.ndarray,
    contrast: float = 100.0,
    count: int = 200,
    tries: int = 20,
) -> np.ndarray:
    """(windows, axes) logarithms of the effective permeabilities of seeded windows.

    A window that touches no-data is drawn again, at most `tries` times as often.
    """
    rng = np.random.default_rng(0)
    upscaled = []
    for turn in range(tries * count):
        corner = [rng.integers(n) for n in grids.shape[1:] - shape + 1]
        window = grids[turn % len(grids)][tuple(map(slice, corner, corner + shape))]
        if not np.isnan(window).any():
            k = contrast ** (np.searchsorted(codes, window) / (len(codes) - 1))
            upscaled.append([effective_permeability(np.moveaxis(k, a, 0)) for a in range(k.ndim)])
        if len(upscaled) == count:
            break
    return np.log(upscaled)


def flow_distance(exemplar: np.ndarray, ensemble: np.ndarray, codes: Codes) -> float | None:
    """The worst axis' Wasserstein distance between the distributions of ln(upscaled permeability).

    The facies have permeabilities from 1 to 100 in the order of their codes. It is None if no
    window is clear of no-data.
    """
    halves = np.maximum(np.array(exemplar.shape) // 2, 1)
    shape = np.minimum(np.minimum(halves, ensemble.shape[1:]), _SIDE[exemplar.ndim])
    ours, theirs = (_upscaled(grids, codes, shape) for grids in (ensemble, exemplar[None]))
    if not (ours.size and theirs.size):
        return None
    return max(map(scipy.stats.wasserstein_distance, ours.T, theirs.T))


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
    """One variable's curves and scores, its grids of `real` rock, and the `Likeness.maps`."""

    variable: Variable
    real: np.ndarray
    ensemble: np.ndarray
    curves: dict[str, list[Curve]]
    scores: dict[str, float]
    unlike: np.ndarray | None = None


def _curves(
    function: Callable[..., np.ndarray], real: np.ndarray, ensemble: np.ndarray, facies: int = 0
) -> list[Curve]:
    curves = []
    for axis, name in zip(range(-1, -real.ndim, -1), "xyz", strict=False):
        lags = max(1, min(MAX_LAG, real.shape[axis] // 2, ensemble.shape[axis] // 2))
        of_exemplar = [function(grid, axis=axis, lags=lags) for grid in real]
        made = [function(grid, axis=axis, lags=lags) for grid in ensemble]
        curves.append(Curve(name, facies, np.mean(of_exemplar, axis=0), np.array(made)))
    return curves


def channel_code(variable: Variable, channel: float | str | None, net: Sequence[Any] = ()) -> float:
    """That of the facies which is named, or else of the net facies with the greatest share."""
    codes = net_codes(net if channel is None else [channel], variable)
    return max(codes, key=lambda code: variable.proportions[variable.codes.index(code)])


def _compare_facies(
    variable: Variable,
    exemplar: np.ndarray,
    ensemble: np.ndarray,
    unseen: np.ndarray | None,
    channel: float | str | None,
) -> Comparison:
    codes = variable.codes
    real = exemplar[None] if unseen is None else unseen
    for what, grids in (("realizations", ensemble), ("unseen grids", real)):
        if (strangers := grids[~np.isin(grids, codes) & ~np.isnan(grids)]).size:
            raise GeommError(
                f"The {what} hold {strangers[0]:.12g}, which the exemplar lacks "
                f"({variable.describe()})."
            )
    curves: dict[str, list[Curve]] = {}
    for function in (stats.two_point, stats.connectivity):
        of_codes = [functools.partial(function, code=code) for code in codes]
        each = [_curves(of_code, real, ensemble, i) for i, of_code in enumerate(of_codes)]
        curves[function.__name__] = sum(each, [])
    bodies = [np.mean([stats.bodies_per_cell(g, codes) for g in each]) for each in (ensemble, real)]
    shares = np.array(variable.proportions)
    patterns = functools.partial(stats.pattern_distance, exemplar)
    if unseen is not None:
        shares = stats.histogram(real, codes)
        patterns = functools.partial(stats.pooled_pattern_distance, real)
    scores = {
        "proportion": np.abs(stats.histogram(ensemble, codes) - shares).max(),
        "two_point": max(curve.error.max() for curve in curves["two_point"]),
        "connectivity": max(curve.error.mean() for curve in curves["connectivity"]),
        "pattern_fine": patterns(ensemble, codes, 1),
        "pattern_coarse": patterns(ensemble, codes, 4),
        "bodies": bodies[0] / bodies[1],
        "diversity": stats.diversity(ensemble, codes),
        "copied": stats.copied(exemplar, ensemble, codes),
    }
    scores |= channel_scores(real, ensemble, channel_code(variable, channel))
    if unseen is None and (flow := flow_distance(exemplar, ensemble, codes)) is not None:
        scores["flow"] = flow
    return Comparison(variable, real, ensemble, curves, scores)


def _compare_values(
    variable: Variable, exemplar: np.ndarray, ensemble: np.ndarray, unseen: np.ndarray | None
) -> Comparison:
    real = exemplar[None] if unseen is None else unseen
    curves = _curves(stats.variogram, real, ensemble)
    known = [grid[~np.isnan(grid)].astype(np.float32) for grid in (real, ensemble)]
    scores = {
        "histogram_ks": scipy.stats.ks_2samp(*known, method="asymp").statistic,
        "variogram": max(curve.error.max() for curve in curves) / known[0].var(dtype=float),
        "diversity": stats.diversity(ensemble),
    }
    return Comparison(variable, real, ensemble, {"variogram": curves}, scores)


def bounded(ensemble: np.ndarray) -> np.ndarray:
    """At most `MAX_CELLS` cells of (n, *space, variables): the centres of the first grids."""
    ensemble = ensemble[:, *centre(ensemble.shape[1:-1], WINDOW_CELLS)]
    ensemble = np.array(ensemble[: MAX_CELLS // math.prod(ensemble.shape[1:-1])])
    if np.isnan(ensemble).reshape(len(ensemble), -1).all(axis=1).any():
        raise GeommError("A realization holds no data.")
    return ensemble


def compare(
    exemplar: Exemplar,
    realizations: np.ndarray,
    unseen: np.ndarray | None = None,
    model: Model | None = None,
    channel: float | str | None = None,
) -> list[Comparison]:
    """Compare each variable. The model's features see all at once, and go with the first."""
    ensemble = bounded(as_ensemble(exemplar, realizations))
    of_exemplar = exemplar.values.reshape(*exemplar.grid.shape, -1)
    real = None if unseen is None else bounded(as_ensemble(exemplar, unseen))
    comparisons = []
    for i, variable in enumerate(exemplar.variables):
        grids = of_exemplar[..., i], ensemble[..., i], None if real is None else real[..., i]
        if variable.codes:
            comparisons.append(_compare_facies(variable, *grids, channel))
            channel = None  # It names a facies of the first such variable.
        else:
            comparisons.append(_compare_values(variable, *grids))
    first, *others = comparisons
    if model is not None:
        reference = of_exemplar[None] if real is None else real
        mmd2, maps = likeness(model, exemplar, reference, ensemble)
        if not math.isnan(mmd2):
            with_mmd = first.scores | {"feature_mmd": mmd2}
            first = dataclasses.replace(first, scores=with_mmd, unlike=maps)
    return [first, *others]


def scores_of(comparisons: list[Comparison]) -> dict[str, Any]:
    """Plain numbers by name, under each variable's name if there are several."""
    tables = [{name: float(v) for name, v in each.scores.items()} for each in comparisons]
    if len(comparisons[0].ensemble) == 1:
        tables = [{name: v for name, v in table.items() if name != "diversity"} for table in tables]
    names = [comparison.variable.name for comparison in comparisons]
    if len(set(names)) < len(names):
        names = [f"{name} ({number})" for number, name in enumerate(names, 1)]
    return tables[0] if len(tables) == 1 else dict(zip(names, tables, strict=True))


def evaluate(
    exemplar: Source,
    realizations: np.ndarray,
    *,
    unseen: np.ndarray | None = None,
    model: Model | None = None,
    channel: float | str | None = None,
) -> dict[str, Any]:
    """Score an ensemble against its exemplar. docs/metrics.md defines each figure.

    Args:
        exemplar: Whatever `load_exemplar` takes or gives.
        realizations: A stack of grids.
        unseen: A stack of other grids of the same geology, to score against instead. Copying the
            exemplar gains nothing then.
        model: A model of the default preset, whose denoiser gives the figure `feature_mmd`.
        channel: The code or name of the facies whose ends and junctions are counted. By default it
            is the commonest net facies.
    """
    return scores_of(compare(load_exemplar(exemplar), realizations, unseen, model, channel))
