"""Channels with levees and splays, and lobes, which are placed one by one.

Each facies has a distance in every cell, which is 1 at the rim of a body of the given size. The
level at which that is cut then meets the proportions.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy

from geomm.drawing.layout import Layout
from geomm.errors import GeommError

_FARTHEST, _MOST_BODIES = 3.0, 20_000


class Proportioning(NamedTuple):
    """How bodies are shaped beside their given dimensions."""

    sinuosity: float = 1.3  # That of a channel which is given none.
    variety: float = 0.12  # The deviation of the logarithm of a body's size.
    wandering: float = 0.2  # How far a bend's own size strays.
    levee: tuple[float, ...] = (1.0, 0.5)  # Its width and thickness, over the channel's.
    splay: tuple[float, ...] = (2.0, 0.4)  # Likewise.


class _Drawing:
    """The distances of each facies, as bodies are added. Those run along u, and v is across."""

    usual = Proportioning()

    def __init__(self, layout: Layout, rng: np.random.Generator) -> None:
        self.bodies, spacing, self.shape, self.width, self.length, self.thickness = layout
        self.rng = rng
        ndim = len(spacing)
        y, x = (np.indices(self.shape[-2:]).reshape(2, -1).T * spacing[1::-1]).T
        self.places = np.column_stack(layout.along_and_across(y, x))
        self.tree = scipy.spatial.KDTree(self.places)
        self.cell = min(spacing[:2])
        self.heights = np.arange(self.shape[0]) * spacing[2] if ndim == 3 else np.zeros(1)
        self.distances = np.full((3, len(self.heights), len(x)), np.inf, np.float32)

    def _add(self, facies: int, cells: Any, across: Any, top: float, thickness: float) -> None:
        """A body with a flat top and a parabolic base. In 2D, the map is that of its top."""
        down = (top - self.heights) / thickness if len(self.shape) == 3 else np.zeros(1)
        layers = np.flatnonzero((down >= 0) & (down < _FARTHEST))
        nearest = self.distances[facies]
        where = np.ix_(layers, cells)
        nearest[where] = np.minimum(nearest[where], np.sqrt(np.square(across) + down[layers, None]))

    def _lobe(self, facies: int, centre: Any, way: Any, sizes: Any, top: float) -> None:
        """A drop that is widest beyond its middle. `sizes` has its length, width and thickness.

        A splay's distance counts from its apex, so that at any level it starts at its channel.
        """
        radius = _FARTHEST * max(sizes[:2]) / (2 - bool(facies))
        cells = np.array(self.tree.query_ball_point(centre, radius), int)
        frame = np.array([way, (-way[1], way[0])]).T
        along, across = (2 * (self.places[cells] - centre) @ frame / sizes[:2]).T
        if facies:
            distance = ((along + 1) ** 2 + across**2) / (2 * (along + 1).clip(1e-3))
        else:
            distance = np.hypot(along, across / (1 + np.tanh(along) / 2))
        near = distance < _FARTHEST
        self._add(facies, cells[near], distance[near], top, sizes[2])

    def _line(self, level: float, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        """A sine-generated curve (Langbein and Leopold, 1966), and its phase."""
        sinuosity = self.bodies.sinuosity or self.usual.sinuosity
        rng = self.rng
        swing = scipy.optimize.brentq(lambda w: scipy.special.j0(w) - 1 / sinuosity, 0, 2.4)
        period = self.length * sinuosity
        step = max(min(self.cell, self.width) / 3, self.cell / 9)
        along = np.arange(0, 1.3 * sinuosity * (end - start), step)
        knots = np.arange(0, along[-1] + period, period / 2)
        pace = np.interp(along, knots, 1 + self.usual.wandering * rng.uniform(-1, 1, len(knots)))
        reach = np.interp(along, knots, 1 + self.usual.wandering * rng.uniform(-1, 1, len(knots)))
        phase = np.cumsum(2 * np.pi * step / period * pace) + rng.uniform(0, 2 * np.pi)
        heading = swing * reach * np.sin(phase)
        u, v = step * np.cumsum([np.cos(heading), np.sin(heading)], axis=1)
        return np.column_stack([start + u, level + v - np.polyval(np.polyfit(u, v, 1), u)]), phase

    def _channel(self, level: float, top: float, factor: float) -> None:
        width = factor * self.width
        thickness = factor * self.thickness
        ends = self.places[:, 0].min() - self.length, self.places[:, 0].max() + self.length
        line, phase = self._line(level, *ends)
        reach = width * (0.5 + _FARTHEST * self.usual.levee[0])
        near = np.flatnonzero(np.abs(self.places[:, 1] - level) < reach + np.ptp(line[:, 1]))
        away = scipy.spatial.KDTree(line).query(self.places[near], distance_upper_bound=reach)[0]
        near = near[away < reach]
        away = away[away < reach] / width
        self._add(0, near, 2 * away, top, thickness)
        levee_width, levee_height = self.usual.levee
        self._add(1, near, (away - 0.5).clip(0) / levee_width, top, levee_height * thickness)
        # A splay leaves the outer bank of a bend.
        for bend in np.flatnonzero(np.diff(np.floor(phase / np.pi))):
            if self.rng.random() < 1 / 2:
                turn = -np.sign(np.cos(phase[bend])) * np.pi / 2 * self.rng.uniform(0.6, 1)
                way = np.array([np.cos(turn), np.sin(turn)])
                side = self.usual.splay[0] * width
                sizes = np.array([1.5 * side, side, self.usual.splay[1] * thickness])
                self._lobe(2, line[bend] + way * sizes[0] / 2, way, sizes, top)

    def add(self, place: np.ndarray) -> None:
        """A body at this share of the way along u, v and z."""
        factor = np.exp(self.usual.variety * self.rng.normal())
        rim = max(self.length / 2, self.width)
        low = self.places.min(axis=0) - rim
        high = self.places.max(axis=0) + rim
        centre = low + place[:2] * (high - low)
        top = place[2] * (self.heights[-1] + 1.5 * self.thickness)
        if self.bodies.kind == "channels":
            self._channel(centre[1], top, factor)
        else:
            turn = self.usual.wandering * self.rng.normal()
            sizes = factor * np.array([self.length, self.width, self.thickness])
            self._lobe(0, centre, np.array([np.cos(turn), np.sin(turn)]), sizes, top)


def placed(layout: Layout, rng: np.random.Generator) -> np.ndarray:
    """The number of each cell's facies."""
    bodies = layout.bodies
    drawing = _Drawing(layout, rng)
    _, *shares = bodies.proportions or ()
    # Evenly spread places make a small exemplar more nearly stationary.
    places = scipy.stats.qmc.Halton(3, seed=rng).random(_MOST_BODIES)
    filled = 0.0
    for place in places[:, [2, 0, 1]]:
        drawing.add(place)
        before = filled
        filled = (drawing.distances[0] <= 1).mean()
        if filled + (filled - before) / 2 >= shares[0]:
            break
    facies = np.zeros(drawing.distances[0].size, np.int8)
    for code, share in enumerate(shares, 1):
        distances = drawing.distances[0 if bodies.kind == "lobes" else code - 1].ravel()
        distances = np.where(facies, np.inf, distances)
        level = np.quantile(distances, share, method="lower")
        if not np.isfinite(level):
            name = bodies.facies[code]
            raise GeommError(f"These {bodies.kind} leave no room for {share:.0%} of {name}.")
        facies[distances < level] = code
    return facies.reshape(layout.shape)
