"""Exemplars from the dimensions of their bodies: channels with levees and splays, and lobes.

Each facies has a distance in every cell, which is 1 at the rim of a body of the given size. The
level at which that is cut then meets the proportions.
"""

import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from geomm.errors import GeommError, check_choice, check_whole
from geomm.grid import Grid, Shape, Size, check_value_count, parse_size, placement
from geomm.resources import check_memory

FACIES = {"channels": ("shale", "channel", "levee", "splay"), "lobes": ("shale", "lobe", "fringe")}
_PROPORTIONS = {"channels": (0.6, 0.25, 0.1, 0.05), "lobes": (0.7, 0.3)}
# Without dimensions, a body is so many cells wide.
_CELLS_WIDE = {"channels": 8, "lobes": 24}
_MAX_SINUOSITY = 3
# The fewest and the most cells along x and y of an exemplar, in 2D and 3D.
_SIDES = {2: (256, 768), 3: (96, 192)}
_FARTHEST, _MOST_BODIES, _TOLERANCE = 3.0, 20_000, 0.011


class Proportioning(NamedTuple):
    """How bodies are shaped beside their given dimensions, and how many an exemplar holds."""

    cells_thick: int = 4  # Without a thickness, a body has so many layers.
    wavelength: int = 10  # Without one, that of a channel is so many widths.
    lobe_length: int = 2  # Likewise.
    spans: int = 5  # An exemplar is so many bodies long.
    beds: int = 12  # And so many thick.
    layers: tuple[int, int] = (32, 96)  # It has at least and at most so many layers.
    variety: float = 0.12  # The deviation of the logarithm of a body's size.
    wandering: float = 0.2  # How far a bend's own size strays.
    levee: tuple[float, ...] = (1.0, 0.5)  # Its width and thickness, over the channel's.
    splay: tuple[float, ...] = (2.0, 0.4)  # Likewise.


@dataclasses.dataclass(frozen=True)
class Bodies:
    """The arguments of `draw_exemplar` that do not depend on the grid."""

    kind: str
    width: float | None = None
    thickness: float | None = None
    wavelength: float | None = None
    length: float | None = None
    sinuosity: float = 1.3
    proportions: Sequence[float] = ()
    angle: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        check_choice("The kind of bodies", self.kind, FACIES)
        check_whole("seed", self.seed, 0)
        for name in ("width", "thickness", "wavelength", "length", "sinuosity", "angle"):
            value = getattr(self, name)
            least = -math.inf if name == "angle" else 0
            fits = isinstance(value, numbers.Real) and least < float(value) < math.inf
            if not fits and (value is not None or name in ("sinuosity", "angle")):
                above = " above 0" * (name != "angle")
                raise GeommError(f"The bodies' {name} is a number{above}, not {value!r}.")
        if not 1 <= self.sinuosity <= _MAX_SINUOSITY:
            raise GeommError(f"The sinuosity is from 1 to {_MAX_SINUOSITY}, not {self.sinuosity}.")
        if getattr(self, other := "wavelength" if self.kind == "lobes" else "length"):
            raise GeommError(f"{self.kind.capitalize()} have no {other}.")
        stated = np.size(self.proportions)
        shares = np.ravel(self.proportions if stated else _PROPORTIONS[self.kind])
        listed = shares.dtype.kind in "iuf" and 2 <= len(shares) <= len(FACIES[self.kind])
        if not listed or not (
            shares.min() >= 0 < shares[:2].min() and abs(shares.sum() - 1) <= _TOLERANCE
        ):
            raise GeommError(
                f"The bodies' proportions are those of {', '.join(FACIES[self.kind])}, or of the "
                f"first two or more. They sum to 1, unlike {self.proportions}."
            )
        object.__setattr__(self, "proportions", tuple((shares / shares.sum()).tolist()))

    @classmethod
    def of(cls, kind: str, dimensions: Mapping[str, Any]) -> "Bodies":
        """From the user's own names."""
        for name in dimensions:
            check_choice("A dimension", name, [f.name for f in dataclasses.fields(cls)][1:])
        return cls(kind, **dimensions)


class _Drawing:
    """The distances of each facies, as bodies are added. Those run along u, and v is across."""

    usual = Proportioning()

    def __init__(self, bodies: Bodies, spacing: tuple[float, ...], size: Size | None) -> None:
        self.bodies = bodies
        self.rng = np.random.default_rng(bodies.seed)
        ndim = len(spacing)
        self.width = bodies.width or _CELLS_WIDE[bodies.kind] * max(spacing[:2])
        self.thickness = bodies.thickness or self.usual.cells_thick * spacing[-1]
        usual = self.usual.lobe_length if bodies.kind == "lobes" else self.usual.wavelength
        self.length = bodies.length or bodies.wavelength or usual * self.width
        plan = np.clip(self.usual.spans * self.length / np.array(spacing[1::-1]), *_SIDES[ndim])
        layers = np.clip(self.usual.beds * self.thickness / spacing[-1], *self.usual.layers)
        default_shape = tuple(int(n) for n in (layers, *plan))[-ndim:]
        self.shape: Shape = default_shape if size is None else parse_size(size, ndim)
        check_value_count(self.shape)
        check_memory(40 * math.prod(self.shape), "Drawing this exemplar")
        y, x = (np.indices(self.shape[-2:]).reshape(2, -1).T * spacing[1::-1]).T
        cos = math.cos(math.radians(bodies.angle))
        sin = math.sin(math.radians(bodies.angle))
        self.places = np.column_stack([x * cos - y * sin, x * sin + y * cos])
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
        sinuosity = self.bodies.sinuosity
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


def draw(bodies: Bodies, spacing: Sequence[float], size: Size | None = None) -> Grid:
    """The exemplar, with as many axes as the spacing has."""
    cell = placement((), spacing, 2 if np.size(spacing) < 3 else 3)[1]
    drawing = _Drawing(bodies, cell, size)
    _, *shares = bodies.proportions
    if drawing.width < min(cell[:2]) or (len(cell) == 3 and drawing.thickness < cell[2] / 2):
        raise GeommError(f"Such bodies are smaller than a cell of {cell}. Refine the grid.")
    # Evenly spread places make a small exemplar more nearly stationary.
    places = scipy.stats.qmc.Halton(3, seed=drawing.rng).random(_MOST_BODIES)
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
            name = FACIES[bodies.kind][code]
            raise GeommError(f"These {bodies.kind} leave no room for {share:.0%} of {name}.")
        facies[distances < level] = code
    legends = {"facies": {float(code): name for code, name in enumerate(FACIES[bodies.kind])}}
    return Grid(facies.reshape(drawing.shape), ("facies",), spacing=cell, legends=legends)


def draw_exemplar(
    kind: str = "channels",
    spacing: Sequence[float] = (1, 1),
    size: Size | None = None,
    **dimensions: Any,
) -> Grid:
    """An exemplar for those who know the size of their bodies, and have no training image.

    Args:
        kind: "channels", of shale, channel, levee and splay, or "lobes", of shale, lobe and fringe.
        spacing: The cell size, with two numbers for a map and three for a volume.
        size: By default several bodies along each axis.
        **dimensions: `width`, `thickness`, and a channel's `wavelength` or a lobe's `length`, in
            the spacing's unit; `sinuosity`; the `proportions` of those facies, or of the first two
            or more; the `angle` of the bodies in degrees clockwise from x; a `seed`.
    """
    return draw(Bodies.of(kind, dimensions), spacing, size)
