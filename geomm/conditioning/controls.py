"""The controls that a generator takes, and its features for maps of them.

Maps are a dict of (..., columns) arrays by the name of the control:
    rotation: the angle's cosine and sine.
    scale: the binary logarithm of the factor along each axis, x first.
    trend: the place among the knots, from 0.
    exemplar_map: the weight of each exemplar.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from geomm.arrays import static
from geomm.grid import Shape
from geomm.guidance import Denoised, Guidance, Inner

Maps = dict[str, Any]
NAMES = ("rotation", "scale", "trend", "exemplar_map")
MAX_SCALE = 2
# The binary logarithms of the scales that have a calibration of their own.
SCALES = np.array([-1, 0, 1], np.float32)


@dataclasses.dataclass(frozen=True)
class Controls:
    """What a generator was trained to follow. A class is one knot of the trend in one exemplar.

    Attributes:
        trend: Evenly spaced quantiles of the exemplar's trend. The distinct ones are the knots.
        trend_axis: The array axis along which that changes most.
        trend_is_axis: It was given as an axis, and runs from 0 to 1.
        shares: Each exemplar's share of the cells, if a map chooses among them.
        offsets: For each class, its mean of each channel less that of all classes.
    """

    rotation: bool = False
    scale: bool = False
    trend: tuple[float, ...] = ()
    trend_axis: int = 0
    trend_is_axis: bool = False
    shares: tuple[float, ...] = ()
    offsets: tuple[tuple[float, ...], ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        """The names of its maps."""
        taken = (self.rotation, self.scale, self.trend, self.shares)
        return tuple(name for name, takes in zip(NAMES, taken, strict=True) if takes)

    @property
    def knots(self) -> np.ndarray:
        """The values of the trend that have a class."""
        return np.unique(self.trend)

    def among_knots(self, trend: np.ndarray) -> np.ndarray:
        """Values of the trend as its map holds them."""
        return np.interp(trend, self.knots, np.arange(len(self.knots))).astype(np.float32)

    def width(self, ndim: int) -> int:
        """The number of features."""
        both = self.rotation and self.scale
        return 4 * self.rotation + ndim * self.scale + 2 * both + len(self.offsets)

    def classes(self, maps: Maps) -> Array:
        """The weight of each class, for maps of one shape."""
        weights = jnp.asarray(maps["exemplar_map"])[..., None] if self.shares else 1
        if self.trend:
            distance = jnp.abs(maps["trend"] - np.arange(len(self.knots), dtype=np.float32))
            weights = weights * jnp.maximum(1 - distance, 0)[..., None, :]
        return jnp.reshape(weights, (*jnp.shape(weights)[:-2], -1))

    def departures(self, trend: Any, shape: Shape, slope: Any) -> Array:
        """How far a trend over a grid is from the exemplar's: its angle's squared sine, and that
        times how much steeper it is, up to twice, than the `slope` along that axis or across it.
        """
        squares = [
            jnp.square(jnp.gradient(trend, axis=axis) * own / n) if own > 1 else 0 * trend
            for axis, (own, n) in enumerate(zip(trend.shape, shape, strict=False))
        ]
        total = jnp.maximum(sum(squares), 1e-12)
        across = (sum(squares) - squares[self.trend_axis]) / total
        usual = slope[0] + across * (slope[1] - slope[0])
        steeper = (jnp.sqrt(total) / usual - 1).clip(0, 1)
        return jnp.concatenate([across, across * steeper], axis=-1)

    def features(self, maps: Maps) -> Array:
        """The network's input, with the classes last."""
        parts = []
        if self.rotation:
            cos, sin = jnp.unstack(maps["rotation"], axis=-1)
            # Most geology looks alike after half a turn.
            doubled = jnp.stack([cos * cos - sin * sin, 2 * cos * sin], axis=-1)
            parts += [maps["rotation"], doubled]
        if self.scale:
            parts.append(maps["scale"])
        if self.rotation and self.scale:
            parts.append(doubled * (maps["scale"][..., :1] - maps["scale"][..., 1:2]))
        if self.offsets:
            parts.append(self.classes(maps))
        return jnp.concatenate(parts, axis=-1)

    def offset(self, features: Array) -> Array:
        """The local mean of each channel, less the overall one."""
        return features[..., -len(self.offsets) :] @ np.array(self.offsets, np.float32)

    def survey(self, maps: Maps, shape: Shape) -> Maps:
        """The maps, changed so that each class has its share of the exemplar on this grid."""
        result, ndim = dict(maps), len(shape)

        def along(axis: int, values: np.ndarray) -> np.ndarray:
            return values.reshape(*[1] * axis, shape[axis], *[1] * (ndim - 1 - axis), -1)

        if self.trend:
            ranks = (np.arange(shape[self.trend_axis]) + 0.5) / shape[self.trend_axis]
            values = np.interp(ranks, np.linspace(0, 1, len(self.trend)), self.trend)
            result["trend"] = along(self.trend_axis, self.among_knots(values))
        if self.shares:
            axis = ndim - 1 - (self.trend_axis == ndim - 1)
            chosen = np.searchsorted(np.cumsum(self.shares), np.arange(shape[axis]) / shape[axis])
            result["exemplar_map"] = along(axis, np.eye(len(self.shares), dtype="f4")[chosen])
        return result


class Controlled(Guidance):
    """The denoiser is given the controls' `features`.

    Where they change the mean by an `offset`, it sees x as if that had started from there at the
    noise level `first`, and had kept as much of its start as the solver's `retention` leaves.
    """

    features: Any
    offset: Any
    first: Any
    retention: float = static()

    def denoise(self, inner: Inner, x: Any, sigma: Any, **inputs: Any) -> Denoised:
        if self.offset is not None:
            x += jnp.minimum(sigma / self.first, 1) ** self.retention * self.offset
        return inner(x, sigma, controls=self.features, **inputs)
