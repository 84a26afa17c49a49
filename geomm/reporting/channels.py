"""What tells real channels from simulated ones in map view: ends, junctions and crossings."""

import numpy as np
import scipy

# Near an edge or a gap, a channel may end for want of data.
_RIM = 8
_PER_CELLS = 10_000
# The neighbours of a cell, in their order round it.
_RING = ((0, 1), (1, 1), (1, 0), (1, -1), (0, -1), (-1, -1), (-1, 0), (-1, 1))


def _counts(layer: np.ndarray, code: float) -> tuple[int, ...]:
    """The ends and junctions of the medial lines, the cells that those are among, and the cells of
    the channels that cross from west to east, and of all channels.
    """
    from skimage.morphology import skeletonize

    channel, inner = layer == code, (slice(_RIM, -_RIM),) * 2
    lines = skeletonize(np.pad(channel, _RIM, "edge"))[inner]
    around = np.stack([np.roll(lines, step, (0, 1)) for step in _RING])
    clear = scipy.ndimage.minimum_filter(~np.isnan(layer), 2 * _RIM + 1, mode="constant")
    arms = (around & ~np.roll(around, 1, axis=0)).sum(axis=0)[lines & clear]
    bodies = scipy.ndimage.label(channel, np.ones((3, 3)))[0]
    columns = np.flatnonzero(~np.isnan(layer).all(axis=0))
    edges = [bodies[:, column] for column in columns[[0, -1]]] if len(columns) else [[], []]
    crossing = channel & np.isin(bodies, np.intersect1d(*edges))
    return (arms == 1).sum(), (arms > 2).sum(), clear.sum(), crossing.sum(), channel.sum()


def channel_scores(real: np.ndarray, ensemble: np.ndarray, code: float) -> dict[str, float]:
    """The figures of one facies in two stacks of grids, as far as they can be counted."""
    found = []
    for grids in (real, ensemble):
        layers = grids.reshape(-1, *grids.shape[-2:])
        ends, junctions, cells, crossing, channel = np.sum([_counts(g, code) for g in layers], 0)
        if not cells or not channel:
            return {}
        found.append((_PER_CELLS * ends / cells, junctions / cells, crossing / channel))
    (real_ends, *own), (ends, *made) = found
    ratios = zip(("junctions", "through"), made, own, strict=True)
    return {"ends": ends, "real_ends": real_ends} | {name: a / b for name, a, b in ratios if b}
