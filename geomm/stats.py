"""Statistics that compare realizations with their exemplar, in NumPy.

A grid here holds one variable, and NaN marks a cell without data. An ensemble has one more
leading axis. `axis` counts the grid's array axes, so -1 is x.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage, special

__all__ = [
    "connectivity",
    "copied",
    "diversity",
    "histogram",
    "pattern_distance",
    "two_point",
    "variogram",
]

Codes = Sequence[float] | np.ndarray


def _pairs(grid: np.ndarray, axis: int, lag: int) -> tuple[np.ndarray, np.ndarray]:
    moved = np.moveaxis(grid, axis, 0)
    return moved[: len(moved) - lag], moved[lag:]


def _lagged_sums(a: np.ndarray, b: np.ndarray, axis: int, lags: int) -> np.ndarray:
    """Σ a(u) b(u + h) for each lag h below `lags`."""
    length = fft.next_fast_len(a.shape[axis] + lags, real=True)
    first, second = (fft.rfft(np.moveaxis(g, axis, -1).astype(float), length) for g in (a, b))
    spectrum = (first.conj() * second).reshape(-1, first.shape[-1]).sum(axis=0)
    return fft.irfft(spectrum, length)[:lags]


def _per_known_pair(sums: np.ndarray, known: np.ndarray, axis: int) -> np.ndarray:
    if known.all():
        counts = known.size * (1 - np.arange(len(sums)) / known.shape[axis])
    else:
        counts = _lagged_sums(known, known, axis, len(sums)).round()
    return np.where(counts > 0, sums / np.maximum(counts, 1), 0)


def histogram(grid: np.ndarray, codes: Codes) -> np.ndarray:
    """Each facies' share of the cells that have data."""
    counts = np.array([np.count_nonzero(grid == code) for code in codes])
    return counts / np.count_nonzero(~np.isnan(grid))


def moment(grid: np.ndarray, axis: int, lags: int) -> np.ndarray:
    """E Z(u) Z(u + h), for h = 0 … lags − 1."""
    z = np.nan_to_num(grid)
    return _per_known_pair(_lagged_sums(z, z, axis, lags), ~np.isnan(grid), axis)


def two_point(grid: np.ndarray, code: float, axis: int, lags: int) -> np.ndarray:
    """P(two cells h apart are both of the facies), for h = 0 … lags − 1."""
    return np.maximum(moment(np.where(np.isnan(grid), np.nan, grid == code), axis, lags), 0)


def variogram(grid: np.ndarray, axis: int, lags: int) -> np.ndarray:
    """γ(h) = ½ E (Z(u) − Z(u + h))², for h = 0 … lags − 1."""
    known = ~np.isnan(grid)
    z = np.nan_to_num(grid - np.nanmean(grid, dtype=float))
    squares = _lagged_sums(z * z, known, axis, lags) + _lagged_sums(known, z * z, axis, lags)
    return _per_known_pair(squares / 2 - _lagged_sums(z, z, axis, lags), known, axis)


def connectivity(grid: np.ndarray, code: float, axis: int, lags: int) -> np.ndarray:
    """P(two cells h apart lie in one face-connected body | both are of the facies)."""
    labels = np.ascontiguousarray(np.moveaxis(ndimage.label(grid == code)[0], axis, 0))
    inside = labels > 0
    curve = np.zeros(lags)
    for lag in range(lags):
        both = np.logical_and(*_pairs(inside, 0, lag))
        joined = np.equal(*_pairs(labels, 0, lag)) & both
        curve[lag] = np.count_nonzero(joined) / (np.count_nonzero(both) or 1)
    return curve


def bodies_per_cell(grid: np.ndarray, codes: Codes) -> float:
    """Face-connected bodies of every facies, over the cells that have data."""
    return sum(ndimage.label(grid == code)[1] for code in codes) / np.count_nonzero(~np.isnan(grid))


def _pattern_ids(grid: np.ndarray, codes: Codes, spacing: int, sides: list[int]) -> np.ndarray:
    index = np.searchsorted(codes, grid).astype(np.uint64)
    extent = [n - (side - 1) * spacing for n, side in zip(grid.shape, sides, strict=True)]
    ids, known = np.zeros(extent, np.uint64), np.ones(extent, bool)
    for offset in itertools.product(*map(range, sides)):
        cells = tuple(
            slice(o * spacing, o * spacing + n) for o, n in zip(offset, extent, strict=True)
        )
        ids = ids * np.uint64(len(codes)) + index[cells]
        known &= ~np.isnan(grid[cells])
    return ids[known]


def pattern_distance(
    exemplar: np.ndarray, ensemble: np.ndarray, codes: Codes, spacing: int = 1
) -> float:
    """The mean Jensen-Shannon divergence between multiple-point histograms.

    A pattern is 4×4 cells for two facies, 3×3 for more and 2×2×2 in 3D, `spacing` cells apart.
    `codes` are in rising order.
    """
    side = 2 if exemplar.ndim == 3 else 4 if len(codes) == 2 else 3
    shortest = np.minimum(exemplar.shape, ensemble.shape[1:])
    sides = [min(side, (int(n) - 1) // spacing + 1) for n in shortest]
    ids, counts = np.unique(_pattern_ids(exemplar, codes, spacing, sides), return_counts=True)
    distances = []
    for grid in ensemble:
        own, own_counts = np.unique(_pattern_ids(grid, codes, spacing, sides), return_counts=True)
        union = np.union1d(ids, own)
        p, q = np.zeros((2, len(union)))
        p[np.searchsorted(union, ids)] = counts / counts.sum()
        q[np.searchsorted(union, own)] = own_counts / own_counts.sum()
        distances.append(sum(special.rel_entr(d, (p + q) / 2).sum() for d in (p, q)) / 2)
    return float(np.mean(distances))


def diversity(ensemble: np.ndarray, codes: Codes | None = None) -> float:
    """How much two realizations differ, over how much independent ones would. Ideally 1.

    With `codes` the difference is disagreement, and without them the squared difference.
    """
    count = len(ensemble)
    cells = ensemble[:, ~np.isnan(ensemble).any(axis=0)]
    fields = [cells] if codes is None else (cells == code for code in codes)
    local, overall = np.sum([(f.var(axis=0).mean(), f.var()) for f in fields], axis=0)
    return float(local / overall * count / (count - 1)) if overall and count > 1 else 0.0


def copied(exemplar: np.ndarray, ensemble: np.ndarray, codes: Codes) -> float:
    """The share of large mixed windows that equal an exemplar window in 98% of their cells.

    It tries 100 seeded windows, 48 cells wide in 2D and 16 in 3D.
    """
    side = min(48 if exemplar.ndim == 2 else 16, *exemplar.shape, *ensemble.shape[1:])
    padded = [fft.next_fast_len(n, real=True) for n in exemplar.shape]
    spectra = [fft.rfftn((exemplar == code).astype(np.float32), padded) for code in codes]
    valid = tuple(slice(n - side + 1) for n in exemplar.shape)
    rng, hits = np.random.default_rng(0), []
    for _ in range(100):
        grid = ensemble[rng.integers(len(ensemble))]
        corner = [rng.integers(n - side + 1) for n in grid.shape]
        window = grid[tuple(slice(c, c + side) for c in corner)]
        masks = [(window == code).astype(np.float32) for code in codes]
        if max(mask.mean() for mask in masks) < 0.9:
            product = sum(
                s * fft.rfftn(m, padded).conj() for s, m in zip(spectra, masks, strict=True)
            )
            hits.append(fft.irfftn(product, padded)[valid].max() >= 0.98 * window.size)
    return float(np.mean(hits)) if hits else 0.0
