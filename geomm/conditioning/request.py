"""What the user asks of realizations. Files end here, and the target grid begins."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from geomm.conditioning import proportions
from geomm.conditioning import proportions as targets
from geomm.conditioning.conditions import Conditions
from geomm.conditioning.controls import NAMES, Control, by_zone
from geomm.conditioning.evidence import with_evidence
from geomm.conditioning.soft_data import with_soft_data
from geomm.errors import GeommError
from geomm.evidence.protocol import Evidence, Setting
from geomm.exemplars.variables import Variables, with_names
from geomm.field.target import (
    CellSize,
    FieldPlace,
    Target,
    Zones,
    require_zones,
    zones_of,
    zones_of_field,
)
from geomm.field.wells import locate
from geomm.grid import Grid, Shape, Size, describe_size, parse_size
from geomm.io.fields.geometry import Field
from geomm.io.fields.reading import read_like
from geomm.io.files import PathLike
from geomm.io.maps import HardData, Map, is_axis, read_hard_data, read_map, read_soft_data
from geomm.io.points import Points
from geomm.place import Place, flattened
from geomm.resources import check_memory

Group = TypeVar("Group")
Verb = TypeVar("Verb", bound=Callable)


def zones_in(source: Map, target: Target, word: str = "zone") -> Zones:
    """Those of a map, its file or an axis. Messages call one by this word."""
    return zones_of(source if is_axis(source) else read_map(source, target.shape), target, word)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Request:
    """The keywords of every verb that samples, which `sample` describes."""

    hard_data: HardData | None = None
    legend: Mapping[str, float] | None = None
    origin: Sequence[float] = ()
    spacing: float | Sequence[float] = ()
    soft_data: Map | Points | Sequence[Map | Points] | None = None
    soft_weight: float = 1.0
    evidence: Evidence | Sequence[Evidence] | None = None
    doubt: float | Mapping[str, float] | None = None
    proportions: Sequence[float] | np.ndarray | Mapping[Any, Sequence[float]] | None = None
    curve: PathLike | np.ndarray | Mapping[Any, Any] | None = None
    mask: Map | None = None
    zones: Map | None = None
    cross_zones: bool | None = None
    like: Grid | Field | PathLike | None = None
    angle: float | None = None
    centred: bool = False
    crs: str | None = None
    in_cells: bool = False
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

    @property
    def keywords(self) -> dict[str, Any]:
        """Those with which a verb arrives at the same request, and reads no grid again."""
        given = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return given | {"like": self.grid}

    @functools.cached_property
    def wells(self) -> Any:
        """The hard data, with any file read."""
        return read_hard_data(self.hard_data, legend=self.legend)

    def named(self, variables: Variables) -> Variables:
        """With the names that the legend, or else the wells' files, give the one kind of facies."""
        of_facies = [variable for variable in variables if variable.codes]
        if len(of_facies) != 1:
            return variables
        variable = with_names(of_facies[0], self.legend or {})
        if isinstance(self.wells, Points) and not variable.labels:
            by_log = {log.lower(): each for log, each in (self.wells.legends or {}).items()}
            legend = by_log.get(variable.name.lower()) or by_log.get("facies") or {}
            variable = with_names(variable, {name: code for code, name in legend.items()})
        return tuple(variable if each.codes else each for each in variables)

    @functools.cached_property
    def grid(self) -> Grid | Field | None:
        """`like`, with any file read."""
        template = read_like(self.like)
        if not isinstance(template, Grid | Field | None):
            raise GeommError(
                f"like is a Grid, a field's grid or a file, not {type(template).__name__}."
            )
        return template

    def zones_on(self, target: Target) -> Zones | None:
        """The zones that are given, or else those of a field."""
        return zones_of_field(target) if self.zones is None else zones_in(self.zones, target)

    def controls_on(self, target: Target) -> dict[str, Any]:
        """`controls`, with a map for each that is given by zone."""
        return {
            name: by_zone(value, require_zones(self.zones_on(target), name), target, name)
            if isinstance(value, Mapping)
            else value
            for name, value in self.controls.items()
        }

    def _fits(self, shape: Shape, place: Place) -> bool:
        places = place.to_cells(self.wells.coordinates)
        return bool(((places >= 0) & (places <= shape)).all(axis=1).any())

    def _place_and_shape(self, default: Shape, inherited: Place | None) -> tuple[Place, Shape]:
        """Those of `like`, or else the inherited place and the default shape."""
        ndim = len(default)
        if isinstance(self.grid, Field):
            place = FieldPlace.on(self.grid, ndim)
            return place, place.shape
        if self.grid is None:
            return inherited or Place.plain(ndim), default
        shape = (flattened(self.grid) if ndim == 2 else self.grid).shape
        if len(shape) != ndim:
            raise GeommError(f"like is a {len(shape)}D grid, and the exemplar is {ndim}D.")
        return Place.of(self.grid, ndim), shape

    def _place_of_wells(self, shape: Shape, inherited: Place) -> Place:
        """Wells that count in cells keep doing so beside an exemplar that lies elsewhere."""
        if inherited.of_field:
            raise GeommError("The model was trained for a field. Give its grid as `like`.")
        plain = Place.plain(len(shape))
        in_cells = not self._fits(shape, inherited) and self._fits(shape, plain)
        return plain if in_cells else inherited

    def _active(self, shape: Shape, place: Place) -> np.ndarray | None:
        """The cells that both a field and a mask leave active, or None for all."""
        active = place.field.active.reshape(shape) if isinstance(place, FieldPlace) else None
        if self.mask is None:
            return None if active is None or active.all() else active
        masked = Target(shape, place).values_of(read_map(self.mask, shape), "mask") > 0
        active = masked if active is None else masked & active[..., None]
        if active.shape[-1] != 1 or not active.any():
            raise GeommError(
                "A mask is one variable, and is above 0 in at least one, active, cell."
            )
        return active[..., 0]

    def target(self, size: Size | None, default: Shape, inherited: Place | None = None) -> Target:
        """The grid. An exemplar's or model's place yields to `like`, and both to the rest."""
        place, default = self._place_and_shape(default, inherited)
        shape = default if size is None else parse_size(size, len(default))
        if isinstance(place, FieldPlace) and (self.centred or shape != default):
            raise GeommError(
                f"A field's grid has its own {describe_size(default)} cells: give no size or "
                "origin."
            )
        check_memory(math.prod(shape) * 16, f"One realization of {describe_size(shape)} cells")
        unplaced = self.grid is None and not np.size(self.origin) and not np.size(self.spacing)
        if inherited and not inherited.section and unplaced and isinstance(self.wells, Points):
            place = self._place_of_wells(shape, inherited)
        place = place.changed(self.origin, self.spacing, self.angle)
        if self.centred:
            corner = place.to_world(np.full((1, len(shape)), -0.5))[0]
            place = dataclasses.replace(place, origin=tuple(corner.tolist()))
        place = dataclasses.replace(place, crs=self.crs or place.crs)
        return Target(shape, place, self._active(shape, place))

    def cell_size(self, target: Target) -> CellSize | None:
        """That of the target's cells, or None if it is not stated or is not to count."""
        cell = CellSize.of_place(target.place)
        stated = set(cell.sides) != {1} or cell.unit or np.size(self.spacing)
        return cell if stated and not self.in_cells else None

    def conditions(self, variables: Variables, target: Target) -> Conditions:
        """The data, checked against the exemplar and laid on the grid."""
        conditions = Conditions(target)
        variables = self.named(variables)
        weight = self.soft_weight
        skip = self.skip_outside
        if not 0 <= weight < math.inf:
            raise GeommError(f"soft_weight must be a finite number of 0 or more, not {weight}.")
        if self.wells is not None:
            located = locate(self.wells, variables, target, skip)
            conditions = conditions.with_wells(variables, *located[:2])
        if self.soft_data is not None:
            sources = read_soft_data(self.soft_data, target.shape)
            conditions = with_soft_data(conditions, variables, sources, weight, skip)
        zones = self.zones_on(target)
        given = self.proportions
        if mixed := self.curve is not None or isinstance(given, Mapping):
            conditions = proportions.with_targets(conditions, variables, zones, given, self.curve)
        elif given is not None:
            # A field's own zones need not each be given a row.
            whole = self.zones is None and np.size(given) in {len(v.codes) for v in variables}
            rows = None if zones is None or whole else zones.cells
            shares = targets.table_of(given, variables, rows)
            conditions = conditions.replace(proportions=shares, zones=rows)
        if conditions.proportions is not None:
            targets.warn_of_wells(variables, conditions, not mixed)
        if self.evidence is not None or self.doubt is not None:
            setting = Setting(variables, target, self.wells, zones, skip)
            conditions = with_evidence(conditions, setting, self.evidence, self.doubt)
        if zones and not self._crosses(target):
            return conditions.replace(apart=zones.cells)
        return conditions

    def _crosses(self, target: Target) -> bool:
        """By default only zones that are no more than rows of proportions on a box are crossed."""
        if self.cross_zones is not None:
            return bool(self.cross_zones)
        if is_axis(self.zones) and self.proportions is None:
            raise GeommError("zones need proportions: one for each facies in each zone.")
        named = any(isinstance(v, Mapping) for v in (self.proportions, *self.controls.values()))
        rows = self.proportions is not None and self.curve is None and not named
        return is_axis(self.zones) or (rows and not isinstance(target.place, FieldPlace))


def take_fields(group: type[Group], keywords: dict[str, Any]) -> Group:
    """The dataclass of those keywords that are its fields, which leave the dictionary."""
    names = [field.name for field in dataclasses.fields(group)]  # type: ignore[arg-type]
    return group(**{name: keywords.pop(name) for name in names if name in keywords})


def takes_conditions(verb: Verb) -> Verb:
    """Show the keywords of `Request` in the signature of a verb that collects them."""
    signature = inspect.signature(verb)
    *listed, rest = signature.parameters.values()
    shared = inspect.signature(Request).parameters.values()
    listed += [keyword for keyword in shared if keyword.name not in signature.parameters]
    listed += [rest] * (rest.name != "conditions")
    verb.__signature__ = signature.replace(parameters=listed)  # type: ignore[attr-defined]
    return verb
