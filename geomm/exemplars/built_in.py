"""The exemplars that are known by name: two that are drawn from a seed, and a download."""

import itertools
import os
from pathlib import Path

import numpy as np
import pooch
import scipy

from geomm.errors import GeommError
from geomm.grid import Grid
from geomm.io.grids import read_grid

STREBELLE_FILE = "ti_strebelle.sgems"
STREBELLE_URL = (
    "https://raw.githubusercontent.com/GAIA-UNIL/trainingimages/"
    f"b2339532f782363cf4eea13a483cf74aa80f7831/MPS_book_data/Part2/{STREBELLE_FILE}"
)
STREBELLE_SHA256 = "c14e96d9e0a8f25f4c5c812005ee7a8037b684c99497a76521b829f0e497c0f1"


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
        crossed = np.rint(2 * (np.array([ys, xs]) + margin)).astype(int)
        clear[*crossed] = False
    inner = slice(2 * margin, 2 * (margin + size), 2)
    to_axis = scipy.ndimage.distance_transform_edt(clear)[inner, inner]
    bodies = scipy.ndimage.label(to_axis <= 2 * half_width)[0]
    # The border can cut a bend off the network.
    return (bodies == 1 + np.bincount(bodies.ravel())[1:].argmax()).astype(np.int8)


def meanders(size: int = 500, seed: int = 1) -> np.ndarray:
    """A (size, size) grid with unbroken channels about 6 cells wide, in loops of about 100 cells.

    Each is a sine-generated curve (Langbein and Leopold, 1966), whose heading swings to and fro.
    """
    rng = np.random.RandomState(seed)
    margin = 100
    gap = 82
    step = 0.25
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


def _strebelle(retries: int = 2) -> Grid:
    """Strebelle's (2002) channels, from the folder GEOMM_DATA or downloaded once."""
    folder = os.environ.get("GEOMM_DATA")
    if folder and (local := Path(folder, STREBELLE_FILE).expanduser()).is_file():
        return read_grid(local)
    try:
        path = pooch.create(
            pooch.os_cache("geomm"),
            "",
            registry={STREBELLE_FILE: f"sha256:{STREBELLE_SHA256}"},
            urls={STREBELLE_FILE: STREBELLE_URL},
            retry_if_failed=retries,
        ).fetch(STREBELLE_FILE)
    except (OSError, ValueError) as error:
        cause = "its checksum is wrong" if type(error) is ValueError else type(error).__name__
        raise GeommError(
            f"Cannot download Strebelle's image ({cause}). Fetch {STREBELLE_URL} on a machine that "
            "is online, put it in a folder, and set GEOMM_DATA to that folder. The exemplar "
            "'synthetic' works offline."
        ) from None
    return read_grid(path)


NAMED = {
    "synthetic": lambda: Grid(channel_network(), ("synthetic channels",)),
    "meanders": lambda: Grid(meanders(), ("meanders",)),
    "strebelle": _strebelle,
}
