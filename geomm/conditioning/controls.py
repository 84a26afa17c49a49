"""Controls: the user's maps, a generator's features for them, and their plan in training.

Maps are a dict of (..., columns) arrays by the name of the control:
    rotation: the angle's cosine and sine.
    scale: the binary logarithm of the factor along each axis, x first.
    trend: the place among the knots, from 0.
    exemplar_map: the weight of each exemplar.
"""

import dataclasses
import functools
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from geomm.arrays import static
from geomm.errors import GeommError, warn
from geomm.exemplars.exemplar import Exemplar, side_by_side
from geomm.exemplars.scales import Scales, noise_levels
from geomm.field.target import Target, Zones
from geomm.grid import Grid, Shape
from geomm.guidance import Denoised, Guidance, Inner
from geomm.io.maps import Map, is_axis, read_control
from geomm.place import Place

Maps = dict[str, Any]
NAMES = ("rotation", "scale", "trend", "exemplar_map")
MAX_SCALE = 2
# The binary logarithms of the scales at which the witness is fitted.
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

    def laid_trend(self, shape: Shape, axis: int) -> np.ndarray:
        """The map of the exemplar's trend, rising along an axis of a grid."""
        ranks = (np.arange(shape[axis]) + 0.5) / shape[axis]
        values = np.interp(ranks, np.linspace(0, 1, len(self.trend)), self.trend)
        sides = np.where(np.arange(len(shape) + 1) == axis, shape[axis], 1)
        return self.among_knots(values).reshape(sides)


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


# A number, an axis, a map, one of those for each column, or any of these by zone.
Control = float | Map | Sequence[float | Map] | Mapping[Any, Any]
_NEUTRAL = {"rotation": 0, "scale": 1, "exemplar_map": 0}
# A trend may leave the exemplar's range by this share of it without a warning.
_BEYOND = 0.05
_ROUNDING = 1e-6


@dataclasses.dataclass(frozen=True, eq=False)
class Zoned:
    """A control as `field` gives it, which has to stay sharp at the zones' boundaries."""

    values: np.ndarray


def _ramp(name: str, shape: Shape, place: Place) -> np.ndarray:
    """From 0 to 1 along an axis. In 2D, z is the same as the second axis."""
    axis = {"x": -1, "y": -1 if place.section == "yz" else -2, "z": 0}[name[-1]] % len(shape)
    ramp = (np.indices(shape, sparse=True)[axis][..., None] + 0.5) / shape[axis]
    return 1 - ramp if name[0] == "-" else ramp


def _filled(values: np.ndarray, what: str) -> np.ndarray:
    """A cell without data takes the values of the nearest that has them."""
    missing = np.isnan(values).any(axis=-1)
    if missing.all() or np.isinf(values).any():
        raise GeommError(f"The {what} needs finite numbers.")
    if not missing.any():
        return values
    return values[*scipy.ndimage.distance_transform_edt(missing, None, False, True)]


def field(value: Any, target: Target, what: str) -> np.ndarray:
    """(*shape, columns) values, with 1 in the place of any side along which they do not change."""
    shape, place = target.shape, target.place
    if isinstance(value, Zoned):
        return value.values
    if is_axis(value):
        return _ramp(value, shape, place)
    if isinstance(value, list | tuple) and value and not isinstance(value[0], list | tuple):
        columns = [field(item, target, what) for item in value]
        space = np.broadcast_shapes(*(column.shape[:-1] for column in columns))
        return np.concatenate([np.broadcast_to(c, (*space, c.shape[-1])) for c in columns], -1)
    if not isinstance(value, Grid | numbers.Real) and np.asarray(value).dtype.kind not in "biuf":
        raise GeommError(f"The {what} is a number or a map, not {value!r:.40}.")
    sides = value.shape if isinstance(value, Grid) else np.shape(value)
    if len(sides) <= 1:
        return _filled(np.reshape(np.asarray(value, float), (*[1] * len(shape), -1)), what)
    unplaced = not isinstance(value, Grid) or Place.of(value).is_plain or place.is_plain
    if len(shape) == 3 and sides[:3] != shape and sides[:2] == shape[1:] and unplaced:
        return _filled(Target.plain(shape[1:]).values_of(value, what)[None], what)
    return _filled(target.values_of(value, what), what)


def by_zone(given: Mapping[Any, Any], zones: Zones, target: Target, name: str) -> Zoned:
    """A zone that is not named is as the first exemplar."""
    if name not in _NEUTRAL or any(map(is_axis, given.values())):
        raise GeommError(f"By zone, {', '.join(_NEUTRAL)} take numbers or maps, and no trend.")
    cells = _filled(np.where(zones.cells < 0, np.nan, zones.cells)[..., None], "map of zones")
    for axis in range(len(target.shape)):
        cells = cells.take([0], axis) if not np.ptp(cells, axis).any() else cells
    fields = [field(read_control(v, name), target, name) for v in zones.each(given, _NEUTRAL[name])]
    if len({zone_map.shape[-1] for zone_map in fields} - {1}) > 1:
        raise GeommError(f"The {name} has another count of numbers in each zone.")
    parts = ((cells == i) * zone_map for i, zone_map in enumerate(fields))
    return Zoned(functools.reduce(np.add, parts))


def one_column(values: np.ndarray, what: str) -> np.ndarray:
    """Refuse a map of several variables."""
    if values.shape[-1] != 1:
        raise GeommError(f"The {what} is one number or one map, not {values.shape[-1]}.")
    return values


def _rotation(values: np.ndarray, given: Any, controls: Controls) -> np.ndarray:
    angles = np.radians(one_column(values, "rotation"))
    return np.concatenate([np.cos(angles), np.sin(angles)], axis=-1)


def _scale(values: np.ndarray, given: Any, controls: Controls) -> np.ndarray:
    if values.shape[-1] not in (1, ndim := values.ndim - 1):
        raise GeommError(
            f"The scale is one factor, or one for each of {ndim} axes, not {values.shape[-1]}."
        )
    low, high = values.min(), values.max()
    if low < 1 / MAX_SCALE - _ROUNDING or high > MAX_SCALE + _ROUNDING:
        raise GeommError(
            f"The scale is a factor from {1 / MAX_SCALE:g} to {MAX_SCALE}, "
            f"not {low if low < 1 / MAX_SCALE else high:g}."
        )
    return np.log2(values) + np.zeros(ndim)


def _trend(values: np.ndarray, given: Any, controls: Controls) -> np.ndarray:
    low = one_column(values, "trend").min()
    high = values.max()
    first, last = controls.trend[0], controls.trend[-1]
    if is_axis(given) and not controls.trend_is_axis:
        values = first + (last - first) * values
    elif controls.trend_is_axis and low < high and (low < -_BEYOND or high > 1 + _BEYOND):
        values = (values - low) / (high - low)
    elif not is_axis(given):
        slack = _BEYOND * (last - first)
        ranges = f"The trend runs from {low:g} to {high:g}, and the exemplar's from "
        ranges += "0 to 1" if controls.trend_is_axis else f"{first:g} to {last:g}"
        if high < first - slack or low > last + slack:
            raise GeommError(f"{ranges}. Give both in the same units.")
        if low < first - slack or high > last + slack:
            warn(f"{ranges}. Values beyond that count as its ends.")
    return controls.among_knots(values)


def _exemplar_map(values: np.ndarray, given: Any, controls: Controls) -> np.ndarray:
    count = len(controls.shares)
    if values.shape[-1] == 1:
        values = values * (count - 1) if is_axis(given) else values
        if values.min() < -_ROUNDING or values.max() > count - 1 + _ROUNDING:
            raise GeommError(
                f"The exemplar_map numbers the {count} exemplars from 0 to {count - 1}, but its "
                f"values run from {values.min():g} to {values.max():g}."
            )
        return np.maximum(1 - np.abs(values - np.arange(count)), 0)
    if values.shape[-1] != count or values.min() < 0 or not values.sum(axis=-1).all():
        raise GeommError(
            f"The exemplar_map is one variable, or a weight for each of {count} exemplars. "
            "Weights are 0 or more, and not all 0 in one cell."
        )
    return values / values.sum(axis=-1, keepdims=True)


_READERS = {"rotation": _rotation, "scale": _scale, "trend": _trend, "exemplar_map": _exemplar_map}


def thinned(values: np.ndarray, block: Shape) -> np.ndarray:
    """One value for about each block, which is all that the network takes."""
    for axis, (n, side) in enumerate(zip(values.shape, block, strict=False)):
        count = -(-n // side)
        values = values.take(((np.arange(count) + 0.5) * n / count).astype(int), axis)
    return values


def control_maps(
    controls: Controls | None, given: dict[str, Any], target: Target, block: Shape
) -> Maps:
    """The maps of those controls that are given."""
    maps = {}
    for name, value in given.items():
        if value is None:
            continue
        if not controls or name not in controls.names:
            raise GeommError(
                f"This model takes no {name}, since it was trained without one. Train it again "
                f"with the default preset and any {name} (--{name})."
            )
        if is_axis(value) and name in ("rotation", "scale"):
            raise GeommError(f"The {name} is a number or a map, not the axis {value}.")
        values = _READERS[name](field(read_control(value, name), target, name), value, controls)
        values = values if isinstance(value, Zoned) else thinned(values, block)
        maps[name] = values.astype(np.float32)
    return maps


KEYWORDS = ("rotation", "scale", "trend", "exemplar_trend", "exemplar_map")


class ControlPlan(NamedTuple):
    """The controls, and for each exemplar the (*shape, 1) values of its trend, if it has one."""

    controls: Controls
    trends: list[np.ndarray]

    def maps(self, index: int, shape: Shape) -> Maps:
        """The class maps of one exemplar."""
        maps = {}
        if self.trends:
            maps["trend"] = self.controls.among_knots(self.trends[index])
        if count := len(self.controls.shares):
            maps["exemplar_map"] = np.eye(count, dtype=np.float32)[index]
        return {name: np.broadcast_to(m, (*shape, m.shape[-1])) for name, m in maps.items()}


def _trends(exemplar: Exemplar, source: Any) -> list[np.ndarray]:
    shapes = [piece.shape[:-1] for piece in exemplar.pieces]
    listed = isinstance(source, list | tuple) and not isinstance(source[0], list | tuple)
    sources = list(source) if listed else [source]
    if len(sources) not in (1, len(shapes)):
        raise GeommError(
            f"Give one exemplar_trend, or one for each of {len(shapes)} exemplar(s), "
            f"not {len(sources)}."
        )
    # A map with the exemplar's shape goes cell by cell, wherever either lies.
    place = exemplar.place or Place.plain(exemplar.grid.ndim)
    trend_maps = (
        one_column(field(each, Target(shape, place), "exemplar_trend"), "exemplar_trend")
        for each, shape in zip(sources * len(shapes), shapes, strict=False)
    )
    return [np.broadcast_to(f, (*shape, 1)) for f, shape in zip(trend_maps, shapes, strict=True)]


def _with_trend(
    controls: Controls, trends: list[np.ndarray], as_axis: bool, most_knots: int = 12
) -> Controls:
    levels = np.linspace(0, 1, most_knots)
    quantiles = np.quantile(np.concatenate(trends, None), levels, method="lower")
    if quantiles[0] == quantiles[-1]:
        raise GeommError(f"The exemplar_trend is {quantiles[0]:g} everywhere. It has to change.")
    first = trends[0][..., 0]
    changes = [np.abs(np.diff(first, axis=a)).mean() * n for a, n in enumerate(first.shape)]
    trend = tuple(quantiles.tolist())
    steepest = int(np.argmax(changes))
    return dataclasses.replace(controls, trend=trend, trend_axis=steepest, trend_is_axis=as_axis)


def _offsets(exemplar: Exemplar, planned: ControlPlan) -> tuple[tuple[float, ...], ...]:
    mean = np.nanmean(exemplar.channels, tuple(range(exemplar.grid.ndim)), float)
    totals = 0
    for index, piece in enumerate(exemplar.pieces):
        present = ~np.isnan(piece[..., 0])
        weights = np.asarray(planned.controls.classes(planned.maps(index, present.shape)))[present]
        totals += weights.T @ np.column_stack([piece[present] - mean, np.ones(len(weights))])
    sums: Any = totals
    return tuple(map(tuple, (sums[:, :-1] / np.maximum(sums[:, -1:], 1)).round(3).tolist()))


def plan(exemplar: Exemplar, given: dict[str, Any]) -> ControlPlan:
    """The plan for the controls that are given to training."""
    controls = Controls("rotation" in given, "scale" in given)
    trends = []
    if "exemplar_map" in given:
        cells = np.array([np.count_nonzero(~np.isnan(p[..., 0])) for p in exemplar.pieces])
        if len(cells) < 2:
            raise GeommError("An exemplar_map chooses among several exemplars, and there is one.")
        controls = dataclasses.replace(controls, shares=tuple((cells / cells.sum()).tolist()))
    source = read_control(given.get("exemplar_trend"), "exemplar_trend")
    if source is None and "trend" in given:
        if not is_axis(given["trend"]):
            raise GeommError(
                "A trend that is no axis needs an exemplar_trend: a map over the exemplar, or the "
                "axis along which the exemplar changes."
            )
        source = given["trend"][-1]
    if source is not None:
        trends = _trends(exemplar, source)
        axes = all(map(is_axis, source if isinstance(source, list | tuple) else [source]))
        controls = _with_trend(controls, trends, axes)
    if trends or controls.shares:
        offsets = _offsets(exemplar, ControlPlan(controls, trends))
        controls = dataclasses.replace(controls, offsets=offsets)
    return ControlPlan(controls, trends)


def default_maps(planned: ControlPlan, given: dict[str, Any], target: Target, block: Shape) -> Maps:
    """The model's own maps. Without a trend over the grid, it is the first exemplar's."""
    of_grid = {name: value for name, value in given.items() if name != "exemplar_trend"}
    maps = control_maps(planned.controls, of_grid, target, block)
    if planned.trends and "trend" not in maps:
        maps["trend"] = planned.controls.among_knots(thinned(planned.trends[0], block))
    return maps


def adapt_scales(scales: Scales, controls: Controls) -> Scales:
    """Turned bodies need the same resolution and margin along x and y, and large ones more room."""
    coarsening, lengths = list(scales.coarsening), list(scales.lengths)
    if controls.rotation:
        coarsening[-2:] = [min(coarsening[-2:])] * 2
        lengths[-2:] = [max(lengths[-2:])] * 2
    lengths = [length * (MAX_SCALE if controls.scale else 1) for length in lengths]
    return dataclasses.replace(scales, coarsening=tuple(coarsening), lengths=tuple(lengths))


def adapt_levels(exemplar: Exemplar, planned: ControlPlan) -> tuple[float, float, float]:
    """The noise levels. They need not hide what the controls give away."""
    controls = planned.controls
    channels = exemplar.channels
    if controls.offsets:
        residuals = [
            piece - np.asarray(controls.offset(controls.classes(planned.maps(i, piece.shape[:-1]))))
            for i, piece in enumerate(exemplar.pieces)
        ]
        channels = side_by_side(residuals, 0, exemplar.grid.ndim)
    low, middle, high = noise_levels(channels)
    return low, middle, high * (MAX_SCALE if controls.scale else 1)
