"""How differently water flows through realizations and through their exemplar."""

import math

import numpy as np
import scipy

from geomm.stats import Codes

_SIDE = {2: 64, 3: 14}
# Up to this many cells in a face, a banded factorisation is the faster.
_WIDEST_BAND = 256


def steady_heads(k: np.ndarray) -> np.ndarray:
    """Darcy flow by finite volumes: a head of 1 on the first face of axis 0, and 0 on the last."""
    index = np.arange(k.size).reshape(k.shape)
    faces = [np.moveaxis(index, axis, 0) for axis in range(k.ndim)]
    low, high = (np.concatenate([f[ends].ravel() for f in faces]) for ends in np.s_[:-1, 1:])
    harmonic = 2 / (1 / k.flat[low] + 1 / k.flat[high])
    links = scipy.sparse.coo_array((harmonic, (low, high)), shape=(k.size, k.size))
    links = links + links.T
    inflow, outflow = np.zeros((2, *k.shape))
    inflow[0], outflow[-1] = 2 * k[0], 2 * k[-1]
    matrix = scipy.sparse.diags_array(links.sum(axis=1) + (inflow + outflow).ravel()) - links
    if (band := k[0].size) <= _WIDEST_BAND:
        rows = np.zeros((band + 1, k.size))
        for step in {math.prod(k.shape[axis:]) for axis in range(1, k.ndim + 1)} | {0}:
            rows[step, : k.size - step] = matrix.diagonal(step)
        return scipy.linalg.solveh_banded(rows, inflow.ravel(), lower=True).reshape(k.shape)
    return scipy.sparse.linalg.spsolve(
        matrix.tocsc(), inflow.ravel(), permc_spec="MMD_AT_PLUS_A"
    ).reshape(k.shape)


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
    rng, found = np.random.default_rng(0), []
    for turn in range(tries * count):
        corner = [rng.integers(n) for n in grids.shape[1:] - shape + 1]
        window = grids[turn % len(grids)][tuple(map(slice, corner, corner + shape))]
        if not np.isnan(window).any():
            k = contrast ** (np.searchsorted(codes, window) / (len(codes) - 1))
            found.append([effective_permeability(np.moveaxis(k, a, 0)) for a in range(k.ndim)])
        if len(found) == count:
            break
    return np.log(found)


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
