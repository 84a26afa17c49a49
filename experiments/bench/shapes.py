"""Faults of channels that the scores hardly see: blind ends and closed rings. For 2D grids."""

import numpy as np
from scipy import ndimage
from skimage.morphology import skeletonize

# Smoothing keeps a stepped contact from sprouting ends, and ends this near the edge do not count.
_SMOOTHING, _RIM = 1.2, 8
_PER_CELLS = 10_000


def blind_ends(sand: np.ndarray) -> int:
    """The ends of the skeleton of a mask."""
    smooth = ndimage.gaussian_filter(np.pad(1.0 * sand, 2 * _RIM, "edge"), _SMOOTHING) > 0.5
    skeleton = skeletonize(smooth)
    ends = skeleton & (ndimage.correlate(1 * skeleton, np.ones((3, 3), int)) == 2)
    return int(ends[3 * _RIM : -3 * _RIM, 3 * _RIM : -3 * _RIM].sum())


def rings(sand: np.ndarray) -> int:
    """The bodies that enclose a hole and do not reach the edge."""
    labels, count = ndimage.label(sand)[0], 0
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        body = labels[box] == number
        inner = all(part.start and part.stop < n for part, n in zip(box, sand.shape, strict=True))
        count += inner and ndimage.binary_fill_holes(body).sum() > body.sum()
    return int(count)


def faults(grids: np.ndarray, codes: tuple[float, ...]) -> dict[str, float]:
    """Both, in 10,000 cells of the second facies, where they can be counted."""
    if grids.ndim != 3 or len(codes) < 2:
        return {}
    counts = {"blind ends": blind_ends, "rings": rings}
    scale = _PER_CELLS / grids.size
    return {name: scale * sum(f(g == codes[1]) for g in grids) for name, f in counts.items()}
