"""Meander belts and deltas from ResMill, a process model after Alluvsim (Pyrcz et al., 2009).

Its presets hold for channels of one size. So it runs on cells that are scaled to make its channels
as wide and thick as those wanted, and its levees, splays and bends keep their proportions.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from geomm.drawing.layout import Layout
from geomm.io.extras import require

# The numbers of geomm's facies for ResMill's: fines, plug, splay, levee, bar and channel. Its
# levees are too thin to be a facies of their own.
_FACIES = np.array([0, 4, 3, 3, 2, 1], np.int8)


@contextlib.contextmanager
def _keeping_global_seed() -> Iterator[None]:
    """ResMill seeds NumPy's global generator, which is the user's."""
    state = np.random.get_state()
    try:
        yield
    finally:
        np.random.set_state(state)


def _simulated(
    layout: Layout, kind: Any, settings: dict[str, Any], rim_widths: int = 0, each_level: int = 1
) -> np.ndarray:
    """A run's facies, without a rim in which its channels have not yet taken their shape.

    Its levels are a channel's depth apart, with so many rivers in `each_level`.
    """
    width = settings["mCHdepth"] * settings["mCHwdratio"]
    dx, dy = np.multiply(layout.cell[:2], width / layout.width)
    is_map = len(layout.shape) == 2
    dz = 1 if is_map else layout.cell[2] * settings["mCHdepth"] / layout.thickness
    nz = round(settings["mCHdepth"]) if is_map else layout.shape[0]
    rims = np.ceil(rim_widths * width / np.array([dy, dx])).astype(int)
    ny, nx = (layout.shape[-2:] + 2 * rims).tolist()
    levels = max(1, round(nz * dz / settings["mCHdepth"]))
    tops = np.linspace(settings["mCHdepth"], nz * dz, levels).repeat(each_level).tolist()
    counted = "n_generations" if "n_generations" in settings else "nlevel"
    settings = settings | {"level_z": tops, counted: len(tops)}
    settings["mCHsinu"] = layout.bodies.sinuosity or settings["mCHsinu"]
    settings["stdevCHsource"] = max(nx * dx, ny * dy) / 3
    layer = kind(nx, ny, nz, nx * dx, ny * dy, nz * dz, top_depth=0)
    with _keeping_global_seed():
        layer.create_geology(azimuth=layout.bodies.angle, **settings)
    facies = _FACIES[layer.facies.T + 1][:, *map(slice, rims, rims + layout.shape[-2:])]
    return facies[nz // 2] if is_map else facies


def belts(layout: Layout, rng: np.random.Generator, net_to_gross: float = 0.4) -> np.ndarray:
    """Channels that migrate, leave point bars and are abandoned, anywhere across the grid."""
    channel = require("resmill.layers.channel", "Drawing belts")
    settings = channel.CB_LABYRINTH | {"ntime": 10**5, "seed": int(rng.integers(100, 2**31))}
    settings["NTGtarget"] = layout.bodies.net_to_gross or net_to_gross
    return _simulated(layout, channel.ChannelLayer, settings, rim_widths=2)


def deltas(layout: Layout, rng: np.random.Generator, widths_apart: int = 6) -> np.ndarray:
    """Distributaries with mouth bars, which fan out towards the east from the western side."""
    delta = require("resmill.layers.delta", "Drawing deltas")
    settings = delta.DELTA_FAN | {"seed": int(rng.integers(100, 2**31))}
    settings |= {"bifurcate": True, "n_bifurcations": 12, "q_min": 0.1, "front_radius": 1.0}
    settings |= {"trunk_length_fraction": 0.05, "paint_mouth_bars": True}
    count = math.ceil(layout.shape[-2] * layout.cell[1] / layout.width / widths_apart)
    facies = _simulated(layout, delta.DeltaLayer, settings, each_level=count)
    return np.array([0, 1, 2, 2, 0], np.int8)[facies]
