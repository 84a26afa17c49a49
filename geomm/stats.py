"""Statistics that compare realizations with their exemplar, in NumPy.

A grid here holds one variable, and NaN marks a cell without data. An ensemble has one more
leading axis. `axis` counts the grid's array axes, so -1 is x.
"""

import itertools
from collections.abc import Sequence

import numpy as np
import scipy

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
_COPY_SIDE = {2: 48, 3: 16}
_COPY_WINDOWS = 100
_COPY_TOLERANCE = 0.02
_MIXED = 0.1


def _pairs(grid: np.ndarray, axis: int, lag: int) -> tuple[np.ndarray, np.ndarray]:
    moved = np.moveaxis(grid, axis, 0)
    return moved[: len(moved) - lag], moved[lag:]


def _lagged_sums(a: np.ndarray, b: np.ndarray, axis: int, lags: int) -> np.ndarray:
    """Σ a(u) b(u + h) for each lag h below `lags`."""
    length = scipy.fft.next_fast_len(a.shape[axis] + lags, real=True)
    first, second = (scipy.fft.rfft(np.moveaxis(g, axis, -1).astype(float), length) for g in (a, b))
    spectrum = (first.conj() * second).reshape(-1, first.shape[-1]).sum(axis=0)
    return scipy.fft.irfft(spectrum, length)[:lags]


def _per_known_pair(sums: np.ndarray, known: np.ndarray, axis: int) -> np.ndarray:
    if known.all():
        counts = known.size * (1 - np.arange(len(sums)) / known.shape[axis])
    else:
        counts = _lagged_sums(known, known, axis, len(sums)).round()
    return np.where(counts > 0, sums / np.maximum(counts, 1), 0)


def histogram(grid: np.ndarray, codes: Codes) -> np.ndarray:
    """Each facies' share of the cells that have data.

    Args:
        grid, codes: A grid or an ensemble, and the codes of its facies.

    >>> histogram(np.array([[0, 1], [1, np.nan]]), (0, 1)).round(2)
    array([0.33, 0.67])
    """
    counts = np.array([np.count_nonzero(grid == code) for code in codes])
    return counts / np.count_nonzero(~np.isnan(grid))


def moment(grid: np.ndarray, axis: int, lags: int) -> np.ndarray:
    """E Z(u) Z(u + h), for h = 0 … lags − 1."""
    z = np.nan_to_num(grid)
    return _per_known_pair(_lagged_sums(z, z, axis, lags), ~np.isnan(grid), axis)


def two_point(grid: np.ndarray, code: float, axis: int, lags: int) -> np.ndarray:
    """P(two cells h apart are both of the facies).

    Args:
        grid, code: The grid, and the code of the facies.
        axis, lags: h runs along this axis of the array, from 0 to lags − 1.

    >>> two_point(np.array([[1, 1, 0, 0, 1]]), 1, axis=-1, lags=3).round(2)
    array([0.6 , 0.25, 0.  ])
    """
    return np.maximum(moment(np.where(np.isnan(grid), np.nan, grid == code), axis, lags), 0)


def variogram(grid: np.ndarray, axis: int, lags: int) -> np.ndarray:
    """γ(h) = ½ E (Z(u) − Z(u + h))².

    Args:
        grid: The values.
        axis, lags: h runs along this axis of the array, from 0 to lags − 1.

    >>> variogram(np.array([[0.0, 1, 2, 3]]), axis=-1, lags=3)[1:].round(2)
    array([0.5, 2. ])
    """
    known = ~np.isnan(grid)
    z = np.nan_to_num(grid - np.nanmean(grid, dtype=float))
    squares = _lagged_sums(z * z, known, axis, lags) + _lagged_sums(known, z * z, axis, lags)
    return _per_known_pair(squares / 2 - _lagged_sums(z, z, axis, lags), known, axis)


def connectivity(grid: np.ndarray, code: float, axis: int, lags: int) -> np.ndarray:
    """P(two cells h apart lie in one face-connected body | both are of the facies).

    Args:
        grid, code: The grid, and the code of the facies.
        axis, lags: h runs along this axis of the array, from 0 to lags − 1.

    >>> connectivity(np.array([[1, 1, 1, 0, 1]]), 1, axis=-1, lags=3)
    array([1. , 1. , 0.5])
    """
    labels = np.ascontiguousarray(np.moveaxis(scipy.ndimage.label(grid == code)[0], axis, 0))
    inside = labels > 0
    curve = np.zeros(lags)
    for lag in range(lags):
        both = np.logical_and(*_pairs(inside, 0, lag))
        joined = np.equal(*_pairs(labels, 0, lag)) & both
        curve[lag] = np.count_nonzero(joined) / (np.count_nonzero(both) or 1)
    return curve


def bodies_per_cell(grid: np.ndarray, codes: Codes) -> float:
    """Face-connected bodies of every facies, over the cells that have data."""
    bodies = sum(scipy.ndimage.label(grid == code)[1] for code in codes)
    return bodies / np.count_nonzero(~np.isnan(grid))


def _pattern_ids(grid: np.ndarray, codes: Codes, spacing: int, sides: list[int]) -> np.ndarray:
    index = np.searchsorted(codes, grid).astype(np.uint64)
    extent = [n - (side - 1) * spacing for n, side in zip(grid.shape, sides, strict=True)]
    ids = np.zeros(extent, np.uint64)
    known = np.ones(extent, bool)
    for offset in itertools.product(*map(range, sides)):
        starts = np.multiply(offset, spacing)
        cells = tuple(map(slice, starts, starts + extent))
        ids = ids * np.uint64(len(codes)) + index[cells]
        known &= ~np.isnan(grid[cells])
    return ids[known]


def _sides(real: np.ndarray, ensemble: np.ndarray, codes: Codes, spacing: int) -> list[int]:
    side = 2 if real.ndim == 4 else 4 if len(codes) == 2 else 3
    shortest = np.minimum(real.shape[1:], ensemble.shape[1:])
    return [min(side, (int(n) - 1) // spacing + 1) for n in shortest]


def _histogram(grids: np.ndarray, codes: Codes, spacing: int, sides: list[int]) -> tuple:
    ids = np.concatenate([_pattern_ids(grid, codes, spacing, sides) for grid in grids])
    return np.unique(ids, return_counts=True)


def _divergence(*histograms: tuple) -> float:
    union = np.union1d(*(ids for ids, _ in histograms))
    shares = np.zeros((2, len(union)))
    for row, (ids, counts) in zip(shares, histograms, strict=True):
        row[np.searchsorted(union, ids)] = counts / counts.sum()
    return float(np.nan_to_num(scipy.spatial.distance.jensenshannon(*shares)) ** 2)


def pattern_distance(
    exemplar: np.ndarray, ensemble: np.ndarray, codes: Codes, spacing: int = 1
) -> float:
    """The mean Jensen-Shannon divergence between multiple-point histograms.

    A pattern is 4×4 cells for two facies, 3×3 for more and 2×2×2 in 3D.

    Args:
        exemplar, ensemble: One grid, and a stack of grids.
        codes: Those of the facies, in rising order.
        spacing: How far apart a pattern's cells are.

    >>> round(pattern_distance(np.zeros((5, 5)), np.ones((1, 5, 5)), (0, 1)), 3)  # ln 2
    0.693
    """
    sides = _sides(exemplar[None], ensemble, codes, spacing)
    of_exemplar = _histogram(exemplar[None], codes, spacing, sides)
    histograms = (_histogram(grid[None], codes, spacing, sides) for grid in ensemble)
    return float(np.mean([_divergence(of_exemplar, histogram) for histogram in histograms]))


def pooled_pattern_distance(
    real: np.ndarray, ensemble: np.ndarray, codes: Codes, spacing: int
) -> float:
    """`pattern_distance` between all patterns of one stack of grids and all of another."""
    sides = _sides(real, ensemble, codes, spacing)
    return _divergence(*(_histogram(grids, codes, spacing, sides) for grids in (real, ensemble)))


def diversity(ensemble: np.ndarray, codes: Codes | None = None) -> float:
    """How much two realizations differ, over how much independent ones would. Ideally 1.

    Args:
        ensemble: Two or more grids, stacked.
        codes: With those of the facies, the difference is disagreement. Without, it is squared.

    >>> diversity(np.array([[[0, 1]], [[0, 1]]]), (0, 1))
    0.0
    """
    count = len(ensemble)
    cells = ensemble[:, ~np.isnan(ensemble).any(axis=0)]
    fields = [cells] if codes is None else (cells == code for code in codes)
    local, overall = np.sum([(f.var(axis=0).mean(), f.var()) for f in fields], axis=0)
    return float(local / overall * count / (count - 1)) if overall and count > 1 else 0.0


def _window_shape(shape: Sequence[int]) -> list[int]:
    """As near to a cube as fits the shape, and longer where it can be if an axis is thin."""
    cells = _COPY_SIDE[len(shape)] ** len(shape)
    side = _COPY_SIDE[len(shape)]
    thin = min(shape) < max(shape) / 2
    while thin and np.minimum(shape, side).prod() < cells and side < max(shape):
        side += 1
    return np.minimum(shape, side).tolist()


def copied(exemplar: np.ndarray, ensemble: np.ndarray, codes: Codes) -> float:
    """The share of large mixed windows that equal an exemplar window in 98% of their cells.

    It tries 100 seeded windows of 48×48 or 16×16×16 cells, or of as many cells in a thin grid.
    Mixed means that a tenth of the cells, or as many as in the exemplar if that is fewer, differ
    from the commonest facies. At most a fifth as many cells as those may then be wrong.

    Args:
        exemplar, ensemble, codes: As in `pattern_distance`.

    >>> grid = np.random.default_rng(0).integers(2, size=(60, 60))
    >>> copied(grid, grid[None], (0, 1)), copied(grid, grid.T[None], (0, 1))
    (1.0, 0.0)
    """
    sides = _window_shape(np.minimum(exemplar.shape, ensemble.shape[1:]).tolist())
    padded = [scipy.fft.next_fast_len(n, real=True) for n in exemplar.shape]
    spectra = [scipy.fft.rfftn((exemplar == code).astype(np.float32), padded) for code in codes]
    valid = tuple(slice(n - side + 1) for n, side in zip(exemplar.shape, sides, strict=True))
    mixed = min(_MIXED, 1 - histogram(exemplar, codes).max())
    rng = np.random.default_rng(0)
    hits = []
    for _ in range(_COPY_WINDOWS):
        grid = ensemble[rng.integers(len(ensemble))]
        corner = [rng.integers(n - side + 1) for n, side in zip(grid.shape, sides, strict=True)]
        window = grid[tuple(slice(c, c + side) for c, side in zip(corner, sides, strict=True))]
        masks = [(window == code).astype(np.float32) for code in codes]
        minority = 1 - max(mask.mean(dtype=float) for mask in masks)
        if minority > mixed - 0.5 / window.size and not np.isnan(window).any():
            pairs = zip(spectra, masks, strict=True)
            product = sum(s * scipy.fft.rfftn(mask, padded).conj() for s, mask in pairs)
            wrong = 1 - scipy.fft.irfftn(product, padded)[valid].max().round() / window.size
            hits.append(wrong <= _COPY_TOLERANCE * min(1, minority / _MIXED))
    return float(np.mean(hits)) if hits else 0.0
