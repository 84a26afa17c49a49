"""The built-in exemplars, drawn from a seed: a network of channels, and thin meanders."""

import itertools

import numpy as np
import scipy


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
        channels.append(scipy.interpolate.CubicSpline(bends, heights)(x))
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
    bodies = scipy.ndimage.label(
        scipy.ndimage.distance_transform_edt(clear)[inner, inner] <= 2 * half_width
    )[0]
    # The border can cut a bend off the network.
    return (bodies == 1 + np.bincount(bodies.ravel())[1:].argmax()).astype(np.int8)


def meanders(size: int = 500, seed: int = 1) -> np.ndarray:
    """A (size, size) grid with unbroken channels about 6 cells wide, in loops of about 100 cells.

    Each is a sine-generated curve (Langbein and Leopold, 1966), whose heading swings to and fro.
    """
    rng, margin, gap, step = np.random.RandomState(seed), 100, 82, 0.25
    along = np.arange(0, 4 * size, step)

    def wandering(low: float, high: float, knots: int) -> np.ndarray:
        return np.interp(along, np.linspace(0, along[-1], knots), rng.uniform(low, high, knots))

    clear = np.ones((size + 2 * margin,) * 2, bool)
    for level in np.arange(20, size + gap / 2, gap):
        phase = np.cumsum(2 * np.pi * step / wandering(150, 230, 30))
        heading = wandering(1.2, 1.85, 24) * np.sin(phase + rng.uniform(0, 7))
        x, y = step * np.cumsum([np.cos(heading), np.sin(heading)], axis=1)
        y += margin + level + rng.uniform(-6, 6) - scipy.ndimage.gaussian_filter1d(y, 500)
        inside = (x > 0) & (x < len(clear) - 1)
        clear[np.rint(y[inside]).astype(int), np.rint(x[inside]).astype(int)] = False
    distance = scipy.ndimage.distance_transform_edt(clear)[margin:-margin, margin:-margin]
    return (distance <= 2.9).astype(np.int8)
