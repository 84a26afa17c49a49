"""Realizations in which no body crosses a zone's boundary: each zone is sampled by itself."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy

from geomm.conditioning.conditions import Conditions
from geomm.geometry.target import Target
from geomm.geometry.zones import boxes
from geomm.grid import Shape
from geomm.model.model import Model

Window = tuple[slice, ...]


def windows(conditions: Conditions, stride: Shape) -> dict[int, Window]:
    """Each zone's box in whole strides. They cost no more, and let zones share a program."""

    def grown(part: slice, n: int, step: int) -> slice:
        side = min(n, -(-(part.stop - part.start) // step) * step)
        return slice(start := min(part.start, n - side), start + side)

    found = boxes(conditions.apart, conditions.target.active)
    return {i: tuple(map(grown, box, conditions.target.shape, stride)) for i, box in found.items()}


def _alone(
    model: Model, conditions: Conditions, window: Window, inside: np.ndarray
) -> tuple[Model, Conditions]:
    """The zone's own data and controls, continued over the rest of its window."""
    whole = conditions.target.shape
    near: tuple[np.ndarray, ...] = np.indices(inside.shape, sparse=True)
    if not inside.all():
        near = tuple(scipy.ndimage.distance_transform_edt(~inside, None, False, True))

    def continued(field: Any) -> Any:
        return None if field is None else field[window][near]

    def control(field: np.ndarray) -> np.ndarray:
        sides = zip(near, window, field.shape, whole, strict=False)
        places = [(2 * (at + part.start) + 1) * own // (2 * n) for at, part, own, n in sides]
        found = field[tuple(places)]
        return found[tuple(slice(None if own > 1 else 1) for own in field.shape[:-1])].copy()

    wells, cells = conditions.wells, conditions.cells
    if wells is not None:
        wells = np.where(inside[..., None], wells[window], np.float32("nan"))
        cells = np.argwhere(~np.isnan(wells).all(axis=-1))
    target = Target.plain(inside.shape, continued(conditions.target.active))
    odds, zones = continued(conditions.odds), continued(conditions.zones)
    maps = model.controls and {name: control(np.asarray(m)) for name, m in model.controls.items()}
    own = Conditions(target, wells, cells, None, odds, conditions.proportions, zones)
    return model.replace(controls=maps), own


def realizations(model: Model, n: int, seed: int, conditions: Conditions) -> Iterator[np.ndarray]:
    """`Generator.realizations`, with the zones `apart`."""
    shape, parts = conditions.target.shape, []
    for index, window in windows(conditions, model.spec.network.stride).items():
        inside = conditions.apart[window] == index
        own, given = _alone(model, conditions, window, inside)
        zone_seed = int(np.random.SeedSequence([seed, index + 1]).generate_state(1)[0] // 2)
        parts.append((window, inside, model.spec.generator.realizations(own, n, zone_seed, given)))
    for _ in range(n):
        whole = None
        for window, inside, grids in parts:
            found = np.asarray(next(grids))
            if whole is None:  # The inactive cells of no window keep the first cell's value.
                first = found[(0,) * len(shape)]
                whole = np.broadcast_to(first, (*shape, *first.shape)).copy()
            whole[window][inside] = found[inside]
        assert whole is not None
        yield whole
