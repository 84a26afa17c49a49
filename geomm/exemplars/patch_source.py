"""Drawing the exemplar's patches: clear of holes, and with its border at full weight."""

import dataclasses
from typing import Any

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from geomm.grid import Shape

_CANDIDATES = 65_536


def box_mean(array: np.ndarray, window: Shape) -> np.ndarray:
    """The mean over the window that starts at each cell, wherever it fits."""
    for axis, side in enumerate(window):
        if side > 1:
            start = -(side // 2)
            means = scipy.ndimage.uniform_filter1d(array, side, axis, np.float32, origin=start)
            array = means[(slice(None),) * axis + (slice(array.shape[axis] - side + 1),)]
    return array


def tilt(
    means: np.ndarray,
    target: np.ndarray,
    ridge_share: float = 0.02,
    least_ridge: float = 1e-6,
    steps: int = 12,
    damping: float = 0.5,
) -> np.ndarray:
    """Nearly even weights on the rows of `means`, whose weighted mean is `target`.

    They are exponential in the means (maximum entropy), with a ridge that keeps them tame where
    the target is out of reach.
    """
    offsets = means.astype(float) - target
    ridge = ridge_share * offsets.var(axis=0) + ridge_share * offsets.mean(axis=0) ** 2
    ridge = ridge + least_ridge
    slope = np.zeros(len(target))
    for _ in range(steps):
        weights = scipy.special.softmax(offsets @ slope)
        error = weights @ offsets
        spread = (offsets.T * weights) @ offsets - np.outer(error, error)
        slope -= damping * np.linalg.solve(spread + np.diag(ridge), error + ridge * slope)
    return scipy.special.softmax(offsets @ slope)


@dataclasses.dataclass(frozen=True)
class PatchSource:
    """The whole patches of an exemplar at one scale, pooled at every offset."""

    windows: np.ndarray
    corners: np.ndarray
    weights: np.ndarray | None

    def take(self, indices: np.ndarray | slice) -> np.ndarray:
        """(n, *shape, channels) patches."""
        return np.moveaxis(self.windows[tuple(self.corners[indices].T)], 1, -1)

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """Patches at random."""
        return self.take(rng.choice(len(self.corners), n, p=self.weights))


def patch_source(
    channels: np.ndarray, shape: Shape, pool: Shape, rng: np.random.Generator, *, tilted: bool
) -> PatchSource | None:
    """The patches of `shape` pooled cells that touch no hole, or None if there are none.

    Patches that fit inside the exemplar under-weigh its border. If `tilted`, they are drawn with
    weights that restore the exemplar's proportions.
    """
    span = tuple(int(n) for n in np.multiply(shape, pool))
    if any(s > n for s, n in zip(span, channels.shape, strict=False)):
        return None
    holes = box_mean(np.isnan(channels[..., 0]).astype(np.float32), span)
    places = np.flatnonzero(holes < 0.5 / np.prod(span))
    if not len(places):
        return None
    if len(places) > _CANDIDATES:
        places = rng.choice(places, _CANDIDATES, replace=False)
    corners = np.stack(np.unravel_index(places, holes.shape), axis=1)
    filled = np.nan_to_num(channels)
    axes = tuple(range(len(shape)))
    reach = tuple(s - p + 1 for s, p in zip(span, pool, strict=True))
    windows: Any = sliding_window_view(box_mean(filled, pool), reach, axes)
    weights = None
    if tilted:
        target = np.nanmean(channels, axis=axes, dtype=float)
        weights = tilt(box_mean(filled, span)[tuple(corners.T)], target)
    return PatchSource(windows[..., *(slice(None, None, p) for p in pool)], corners, weights)
