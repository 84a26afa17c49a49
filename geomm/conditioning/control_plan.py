"""From the controls that training is given to a network that takes them, and its own maps."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from geomm.conditioning.control_maps import control_maps, field, one_column, thinned
from geomm.conditioning.controls import MAX_SCALE, Controls, Maps
from geomm.errors import GeommError
from geomm.exemplars.exemplar import Exemplar, side_by_side
from geomm.exemplars.scales import Scales, noise_levels
from geomm.field.target import Target
from geomm.grid import Shape
from geomm.io.maps import is_axis, read_control
from geomm.place import Place

NAMES = ("rotation", "scale", "trend", "exemplar_trend", "exemplar_map")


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
    found = (
        one_column(field(each, Target(shape, place), "exemplar_trend"), "exemplar_trend")
        for each, shape in zip(sources * len(shapes), shapes, strict=False)
    )
    return [np.broadcast_to(f, (*shape, 1)) for f, shape in zip(found, shapes, strict=True)]


def _with_trend(
    controls: Controls, trends: list[np.ndarray], as_axis: bool, most_knots: int = 12
) -> Controls:
    quantiles = np.quantile(
        np.concatenate(trends, None), np.linspace(0, 1, most_knots), method="lower"
    )
    if quantiles[0] == quantiles[-1]:
        raise GeommError(f"The exemplar_trend is {quantiles[0]:g} everywhere. It has to change.")
    first = trends[0][..., 0]
    changes = [np.abs(np.diff(first, axis=a)).mean() * n for a, n in enumerate(first.shape)]
    return dataclasses.replace(
        controls,
        trend=tuple(quantiles.tolist()),
        trend_axis=int(np.argmax(changes)),
        trend_is_axis=as_axis,
    )


def _offsets(exemplar: Exemplar, planned: ControlPlan) -> tuple[tuple[float, ...], ...]:
    mean, totals = np.nanmean(exemplar.channels, tuple(range(exemplar.grid.ndim)), float), 0
    for index, piece in enumerate(exemplar.pieces):
        present = ~np.isnan(piece[..., 0])
        weights = np.asarray(planned.controls.classes(planned.maps(index, present.shape)))[present]
        totals += weights.T @ np.column_stack([piece[present] - mean, np.ones(len(weights))])
    sums: Any = totals
    return tuple(map(tuple, (sums[:, :-1] / np.maximum(sums[:, -1:], 1)).round(3).tolist()))


def plan(exemplar: Exemplar, given: dict[str, Any]) -> ControlPlan:
    """The plan for the controls that are given to training."""
    controls, trends = Controls("rotation" in given, "scale" in given), []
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
    own = {name: value for name, value in given.items() if name != "exemplar_trend"}
    maps = control_maps(planned.controls, own, target, block)
    if planned.trends and "trend" not in maps:
        maps["trend"] = planned.controls.among_knots(thinned(planned.trends[0], block))
    return maps


def adapt_scales(scales: Scales, controls: Controls) -> Scales:
    """Turned bodies need the same resolution and margin along x and y, and large ones more room."""
    coarsening, lengths = list(scales.coarsening), list(scales.lengths)
    if controls.rotation:
        coarsening[-2:], lengths[-2:] = [min(coarsening[-2:])] * 2, [max(lengths[-2:])] * 2
    lengths = [length * (MAX_SCALE if controls.scale else 1) for length in lengths]
    return dataclasses.replace(scales, coarsening=tuple(coarsening), lengths=tuple(lengths))


def adapt_levels(exemplar: Exemplar, planned: ControlPlan) -> tuple[float, float, float]:
    """The noise levels. They need not hide what the controls give away."""
    controls, channels = planned.controls, exemplar.channels
    if controls.offsets:
        residuals = [
            piece - np.asarray(controls.offset(controls.classes(planned.maps(i, piece.shape[:-1]))))
            for i, piece in enumerate(exemplar.pieces)
        ]
        channels = side_by_side(residuals, 0, exemplar.grid.ndim)
    low, middle, high = noise_levels(channels)
    return low, middle, high * (MAX_SCALE if controls.scale else 1)
