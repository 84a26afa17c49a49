"""The built-in exemplar: a synthetic network of channels, drawn from a seed."""

import itertools

import numpy as np
from scipy import interpolate, ndimage


def channel_network(size: int = 256, seed: int = 4) -> np.ndarray:
    """A (size, size) grid of 0 for shale and 1 for sand, with all the sand in one body.

    Sinuous channels run along x, and each is joined to the next by branches that leave and
    arrive at a tangent.
    """
    rng = np.random.RandomState(seed)  # Its stream is frozen across NumPy versions.
    margin, gap, half_width = 40, 38, 3.7
    x = np.arange(-margin, size + margin, 0.25)
    channels = []
    for level in np.arange(gap / 2, size, gap):
        bends = np.cumsum(rng.uniform(26, 50, size // 26 + 8)) - 3 * margin
        sides = (-1) ** (np.arange(len(bends)) + rng.randint(2))
        heights = level + sides * rng.uniform(2, 13, len(bends))
        channels.append(interpolate.CubicSpline(bends, heights)(x))
    lines = [(x, channel) for channel in channels]
    for pair in itertools.pairwise(channels):
        start = rng.uniform(0, size / 2)
        while start < size - 20:
            length = rng.uniform(55, 80)
            source, target = pair[:: rng.choice([-1, 1])]
            along = (x - start) / length
            blend = (1 - np.cos(np.pi * along)) / 2
            inside = (along >= 0) & (along <= 1)
            lines.append((x[inside], (source + blend * (target - source))[inside]))
            start += rng.uniform(130, 200)
    clear = np.ones((2 * (size + 2 * margin) + 1,) * 2, bool)
    for xs, ys in lines:
        clear[np.rint(2 * (ys + margin)).astype(int), np.rint(2 * (xs + margin)).astype(int)] = (
            False
        )
    inner = slice(2 * margin, 2 * (margin + size), 2)
    bodies = ndimage.label(ndimage.distance_transform_edt(clear)[inner, inner] <= 2 * half_width)[0]
    # The border can cut a bend off the network.
    return (bodies == 1 + np.bincount(bodies.ravel())[1:].argmax()).astype(np.int8)
