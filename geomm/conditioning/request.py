"""What the user asks of realizations. Files end here, and the target grid begins."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from geomm.conditioning import proportions as targets
from geomm.conditioning.conditions import Conditions
from geomm.conditioning.control_maps import Control
from geomm.conditioning.soft_data import log_odds
from geomm.data.variables import Variables
from geomm.errors import GeommError
from geomm.geometry.target import Target
from geomm.geometry.wells import locate
from geomm.grid import Grid, Shape, Size, parse_size
from geomm.io.files import PathLike
from geomm.io.maps import HardData, Map, is_axis, read_hard_data, read_map, read_soft_data
from geomm.io.points import Points
from geomm.nets.controls import NAMES
from geomm.place import Place, flattened

Verb = TypeVar("Verb", bound=Callable)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Request:
    """The keywords of every verb that samples, which `sample` describes."""

    hard_data: HardData | None = None
    origin: Sequence[float] = ()
    spacing: float | Sequence[float] = ()
    soft_data: Map | Points | None = None
    soft_weight: float = 1.0
    proportions: Sequence[float] | np.ndarray | None = None
    mask: Map | None = None
    zones: Map | None = None
    like: Grid | PathLike | None = None
    angle: float | None = None
    skip_outside: bool = False
    passes: int | None = None
    rotation: Control | None = None
    scale: Control | None = None
    trend: Control | None = None
    exemplar_map: Control | None = None

    @property
    def controls(self) -> dict[str, Any]:
        """The controls that are given."""
        return {name: value for name in NAMES if (value := getattr(self, name)) is not None}

    @functools.cached_property
    def wells(self) -> Any:
        """The hard data, with any file read."""
        return read_hard_data(self.hard_data)

    def _fits(self, shape: Shape, place: Place) -> bool:
        places = place.to_cells(self.wells.coordinates)
        return bool(((places >= 0) & (places <= shape)).all(axis=1).any())

    def target(
        self,
        size: Size | None,
        default: Shape,
        own: Place | None = None,
        *,
        crs: str | None = None,
        centred: bool = False,
    ) -> Target:
        """The grid. The `own` place of an exemplar or model yields to `like`, and both to the rest.

        With `centred`, the origin is that of the first cell's centre.
        """
        ndim, plain = len(default), Place.plain(len(default))
        place = own or plain
        if (like := read_map(self.like)) is not None:
            default, place = (flattened(like) if ndim == 2 else like).shape, Place.of(like, ndim)
            if len(default) != ndim:
                raise GeommError(f"like is a {len(default)}D grid, and the exemplar is {ndim}D.")
        shape = default if size is None else parse_size(size, ndim)
        unplaced = like is None and not np.size(self.origin) and not np.size(self.spacing)
        if own and not own.section and unplaced and isinstance(self.wells, Points):
            # Wells that count in cells keep doing so beside an exemplar that lies elsewhere.
            place = plain if not self._fits(shape, own) and self._fits(shape, plain) else own
        place = place.changed(self.origin, self.spacing, self.angle)
        origin = place.to_world(np.full((1, ndim), -0.5 * centred))[0].tolist()
        place = dataclasses.replace(place, origin=tuple(origin), crs=crs or place.crs)
        if self.mask is None:
            return Target(shape, place)
        active = Target(shape, place).values_of(read_map(self.mask), "mask") > 0
        if active.shape[-1] != 1 or not active.any():
            raise GeommError(
                "A mask is one variable, and is above 0 in at least one, active, cell."
            )
        return Target(shape, place, active[..., 0])

    def conditions(self, variables: Variables, target: Target) -> Conditions:
        """The data, checked against the exemplar and laid on the grid."""
        found, weight, skip = Conditions(target), self.soft_weight, self.skip_outside
        if not 0 <= weight < math.inf:
            raise GeommError(f"soft_weight must be a finite number of 0 or more, not {weight}.")
        if self.wells is not None:
            found = found.with_wells(variables, *locate(self.wells, variables, target, skip)[:2])
        if self.soft_data is not None:
            source = read_soft_data(self.soft_data)
            found = found.replace(odds=log_odds(source, weight, variables, target, skip))
        if self.proportions is not None:
            zones = self.zones if is_axis(self.zones) else read_map(self.zones)
            zones = None if zones is None else targets.zones_of(zones, target)
            table = targets.table_of(self.proportions, variables, zones)
            found = found.replace(proportions=table, zones=zones)
            targets.warn_of_wells(variables, found)
        elif self.zones is not None:
            raise GeommError("zones need proportions: one for each facies in each zone.")
        return found


def takes_conditions(verb: Verb) -> Verb:
    """Show the keywords of `Request` in the signature of a verb that collects them."""
    signature = inspect.signature(verb)
    *own, rest = signature.parameters.values()
    shared = inspect.signature(Request).parameters.values()
    own += [keyword for keyword in shared if keyword.name not in signature.parameters]
    own += [rest] * (rest.name != "conditions")
    verb.__signature__ = signature.replace(parameters=own)  # type: ignore[attr-defined]
    return verb
