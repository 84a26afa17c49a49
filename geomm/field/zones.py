"""The zones of a grid, by name."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from geomm.errors import GeommError
from geomm.field.target import FieldPlace, Target
from geomm.grid import Grid


@dataclasses.dataclass(frozen=True, eq=False)
class Zones:
    """Each cell's zone from 0, or −1 for none, and each zone's number and name."""

    cells: np.ndarray
    numbers: tuple[float, ...]
    names: tuple[str, ...]

    def index(self, key: Any) -> int:
        """The zone with this name, or else this number."""
        for known in ([n.lower() for n in self.names], [f"{n:.12g}" for n in self.numbers]):
            if str(key).lower() in known:
                return known.index(str(key).lower())
        raise GeommError(f"The grid has no zone {key}, only {', '.join(self.names)}.")

    def each(self, given: Any, default: Any = None) -> list[Any]:
        """A value for each zone, from one for all or from a dictionary by zone."""
        if not isinstance(given, Mapping):
            return [default if given is None else given] * len(self.names)
        own = {self.index(key): value for key, value in given.items()}
        return [own.get(index, default) for index in range(len(self.names))]


def require_zones(zones: Zones | None, what: str) -> Zones:
    """Refuse a setting by zone on a grid without any."""
    if zones is None:
        raise GeommError(f"The {what} is given by zone, and the grid has none. Give zones.")
    return zones


def _without_strays(values: np.ndarray, active: np.ndarray, most: float = 0.01) -> np.ndarray:
    """A few active cells without a zone take the nearest's. A field's files often differ so."""
    missing = np.isnan(values)
    if not 0 < missing[active.reshape(values.shape)].mean() < most:
        return values
    return values[*scipy.ndimage.distance_transform_edt(missing, None, False, True)]


def zones_of(source: Any, target: Target) -> Zones | None:
    """From a map or an axis, in the order of their numbers, or else a field's from the top."""
    shape, place, names = target.shape, target.place, {}
    if isinstance(source, str):
        if source not in (axes := list("xyz"[: len(shape)])):
            raise GeommError(f"zones is a map or one of the axes {', '.join(axes)}, not {source}.")
        values = np.indices(shape, sparse=True)[-1 - axes.index(source)] + 1.0
    elif source is not None:
        values = target.values_of(source, "map of zones")
        if values.shape[-1] != 1:
            raise GeommError("A map of zones is one variable.")
        values = values[..., 0]
        values = (
            _without_strays(values, place.field.active) if isinstance(place, FieldPlace) else values
        )
        names = dict(source.legend(0)) if isinstance(source, Grid) else {}
    elif isinstance(place, FieldPlace) and len(place.field.zones) > 1:
        values = np.repeat(1.0 + np.arange(len(place.field.zones)), place.field.zones)[
            ::-1, None, None
        ]
    else:
        return None
    numbers = np.unique(values[~np.isnan(values)]).tolist()
    if not numbers:
        raise GeommError("The map of zones has no data on the grid.")
    found = np.where(np.isnan(values), -1, np.searchsorted(numbers, values)).astype(np.int32)
    titles = tuple(names.get(number) or f"{number:.12g}" for number in numbers)
    return Zones(np.broadcast_to(found, shape).copy(), tuple(numbers), titles)


def boxes(cells: np.ndarray, active: np.ndarray | None = None) -> dict[int, tuple[slice, ...]]:
    """The box round the active cells of each zone that has any, and round those of none at −1."""
    found = scipy.ndimage.find_objects(cells + 2 if active is None else (cells + 2) * active)
    return {index: box for index, box in enumerate(found, -1) if box}
