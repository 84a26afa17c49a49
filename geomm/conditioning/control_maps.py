"""Controls as the user gives them, checked and brought onto the grid."""

import dataclasses
import functools
import numbers
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy

from geomm.conditioning.controls import MAX_SCALE, Controls, Maps
from geomm.errors import GeommError
from geomm.field.target import Target
from geomm.field.zones import Zones
from geomm.grid import Grid, Shape
from geomm.io.maps import Map, is_axis, read_control
from geomm.place import Place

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
    if len({own.shape[-1] for own in fields} - {1}) > 1:
        raise GeommError(f"The {name} has another count of numbers in each zone.")
    return Zoned(functools.reduce(np.add, ((cells == i) * own for i, own in enumerate(fields))))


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
    low, high = one_column(values, "trend").min(), values.max()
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
            warnings.warn(f"{ranges}. Values beyond that count as its ends.", stacklevel=4)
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
        maps[name] = (values if isinstance(value, Zoned) else thinned(values, block)).astype(
            np.float32
        )
    return maps
