"""Wells, probability maps, proportions and masks, checked and laid out on the grid."""

import dataclasses
import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from flax import struct
from jax import Array

from geomm.conditioning.hard_data import HardData, cells_of, locate, read_hard_data
from geomm.conditioning.soft_data import read_soft_data, spread
from geomm.data.variables import Variable, Variables, channel_count, spans, to_channels
from geomm.errors import GeommError
from geomm.grid import Grid, Shape, Size, parse_size
from geomm.io.files import PathLike
from geomm.io.grids import read_grid
from geomm.io.maps import Map, on_grid
from geomm.io.points import Points
from geomm.place import Place, flattened
from geomm.resources import check_memory

_FLOOR = 0.01
# How far the probabilities of a cell, and the proportions, may be from a sum of 1.
_MAP_TOLERANCE, _PROPORTION_TOLERANCE = 0.02, 0.011


class Data(NamedTuple):
    """Conditioning data as the user gives them. `sample` describes each."""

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
    crs: str | None = None
    centred: bool = False


class Conditions(struct.PyTreeNode):
    """What realizations must honour. A part that was not given is None.

    Attributes:
        wells: (*space, channels) hard data as channels, and NaN elsewhere.
        cells: (n, ndim) indices of the cells that hold hard data.
        values: (n, variables) their data in the exemplar's codes and units.
        odds: (*space, channels) weighted log odds of the maps against the exemplar's proportions.
        proportions: The target proportions, with a row for each zone if there are `zones`.
        active: (*space) which cells are active.
        zones: (*space) each cell's row of the proportions, or −1 for none.
    """

    wells: Array | np.ndarray | None = None
    cells: np.ndarray | None = None
    values: np.ndarray | None = None
    odds: Array | np.ndarray | None = None
    proportions: Array | np.ndarray | None = None
    active: Array | np.ndarray | None = None
    zones: np.ndarray | None = None

    @property
    def has_data(self) -> bool:
        """Whether the geology has to move, which a mask alone does not ask."""
        return any(part is not None for part in (self.wells, self.odds, self.proportions))


def facies_variable(variables: Variables, what: str) -> tuple[Variable, slice]:
    candidates = [(variable, span) for variable, span in spans(variables) if variable.codes]
    if len(candidates) != 1:
        raise GeommError(f"{what} need an exemplar with exactly one categorical variable.")
    return candidates[0]


def _odds(data: Data, variables: Variables, shape: Shape, place: Place) -> np.ndarray | None:
    variable, span = facies_variable(variables, "Probability maps")
    source: Any = data.soft_data
    source = read_soft_data(source) if isinstance(source, str | os.PathLike) else source
    cells, weight, count = None, data.soft_weight, len(variable.codes)
    if isinstance(source, Points):
        rows = np.arange(len(source.values))
        cells, rows, _ = cells_of(source, rows, shape, place, data.skip_outside, "Soft data")
        maps = source.values.reshape(len(source.values), -1)[rows].astype(np.float32)
    else:
        maps = on_grid(source, shape, place, "probability map").astype(np.float32)
    if count == 2 and maps.shape[-1] == 1:
        maps = np.concatenate([1 - maps, maps], axis=-1)
    if maps.shape[-1] != count:
        raise GeommError(
            f"Give one probability map for each of {count} facies, not {maps.shape[-1]}."
        )
    wrong = (
        (maps < 0).any(axis=-1)
        | (maps > 1).any(axis=-1)
        | (np.abs(maps.sum(axis=-1) - 1) > _MAP_TOLERANCE)
    )
    if wrong.any():
        first = tuple(np.argwhere(wrong)[0].tolist())
        cell = first if cells is None else tuple(cells[first].tolist())
        raise GeommError(
            f"Probabilities lie in [0, 1] and sum to 1, but the cell {cell} has {maps[first]}."
        )
    ratio = weight * np.log((maps + _FLOOR) / (np.array(variable.proportions, np.float32) + _FLOOR))
    ratio = np.nan_to_num(ratio - ratio.mean(axis=-1, keepdims=True))
    ratio = ratio if cells is None else spread(cells, ratio, shape)
    odds = np.zeros((*shape, channel_count(variables)), np.float32)
    odds[..., span] = ratio[..., -variable.width :]
    return odds if odds.any() else None


def _zones(source: Map | str, shape: Shape, place: Place) -> np.ndarray:
    """Each cell's zone from 0 in the order of their numbers, and −1 for a cell in none."""
    if isinstance(source, str) and source in tuple("xyz"[: len(shape)]):
        return np.indices(shape, np.int32, sparse=True)[-1 - "xyz".index(source)] + np.zeros(
            shape, np.int32
        )
    numbers = on_grid(source, shape, place, "map of zones")
    if numbers.shape[-1] != 1:
        raise GeommError("A map of zones is one variable.")
    numbers = numbers[..., 0]
    found = np.searchsorted(np.unique(numbers[~np.isnan(numbers)]), numbers)
    return np.where(np.isnan(numbers), -1, found).astype(np.int32)


def _proportions(given: Any, variables: Variables, zones: np.ndarray | None) -> np.ndarray:
    """(facies,) proportions, or with zones a row for each."""
    variable, _ = facies_variable(variables, "Proportions")
    table, count = np.array(given, np.float32), len(variable.codes)
    rows = 1 if zones is None else int(zones.max()) + 1
    if table.size != rows * count or table.shape[1:] not in ((), (count,)):
        each = "" if zones is None else f" in each of {rows} zones"
        raise GeommError(
            f"Give one proportion for each facies{each}, not {table.size} ({variable.describe()})."
        )
    table = table.reshape(count) if zones is None else table.reshape(rows, count)
    sums = table.sum(axis=-1, keepdims=True)
    wrong = ~((table >= 0) & (np.abs(sums - 1) <= _PROPORTION_TOLERANCE)).all(axis=-1)
    if wrong.any():
        raise GeommError(
            "Proportions are 0 or more and sum to 1, but these sum to "
            f"{sums.flat[wrong.argmax()]:g}."
        )
    return table / sums


def with_hard_data(
    variables: Variables, shape: Shape, cells: np.ndarray, values: np.ndarray
) -> Conditions:
    """The conditions of hard data alone, which `locate` has checked."""
    check_memory(16 * math.prod(shape) * channel_count(variables), "Conditioning this grid")
    wells = np.full((*shape, channel_count(variables)), np.nan, np.float32)
    wells[tuple(cells.T)] = to_channels(variables, values)
    return Conditions(wells, cells, values)


def _fits(points: Points, shape: Shape, place: Place) -> bool:
    places = place.to_cells(points.coordinates)
    return bool(((places >= 0) & (places <= shape)).all(axis=1).any())


def frame(size: Size | None, default: Shape, own: Place | None, data: Data) -> tuple[Shape, Place]:
    """The grid's shape and place. The exemplar's `own` yields to `like`, and both to the rest."""
    ndim, place = len(default), own or Place.plain(len(default))
    if data.like is not None:
        like = data.like if isinstance(data.like, Grid) else read_grid(data.like)
        default, place = (flattened(like) if ndim == 2 else like).shape, Place.of(like, ndim)
        if len(default) != ndim:
            raise GeommError(f"like is a {len(default)}D grid, and the exemplar is {ndim}D.")
    shape = default if size is None else parse_size(size, ndim)
    unplaced = data.like is None and not np.size(data.origin) and not np.size(data.spacing)
    if own and not own.section and unplaced and data.hard_data is not None:
        # Wells that count in cells keep doing so beside an exemplar that lies elsewhere.
        given = data.hard_data
        given = read_hard_data(given) if isinstance(given, str | os.PathLike) else given
        if (
            isinstance(given, Points)
            and not _fits(given, shape, own)
            and _fits(given, shape, Place.plain(ndim))
        ):
            place = Place.plain(ndim)
    place = place.changed(data.origin, data.spacing, data.angle)
    if data.centred:
        place = dataclasses.replace(
            place, origin=tuple(place.to_world(np.full((1, ndim), -0.5))[0].tolist())
        )
    return shape, place if data.crs is None else dataclasses.replace(place, crs=data.crs)


def gather_conditions(
    variables: Variables, shape: Shape, data: Data, place: Place | None = None
) -> Conditions:
    """Check the data against the exemplar and the grid."""
    place = place or frame(None, shape, None, data)[1]
    if not 0 <= data.soft_weight < math.inf:
        raise GeommError(
            f"soft_weight must be a finite number of 0 or more, not {data.soft_weight}."
        )
    conditions = Conditions()
    if data.hard_data is not None:
        cells, values, _ = locate(data.hard_data, variables, shape, place, data.skip_outside)
        conditions = with_hard_data(variables, shape, cells, values)
    if data.mask is not None:
        active = on_grid(data.mask, shape, place, "mask") > 0
        if active.shape[-1] != 1 or not active.any():
            raise GeommError(
                "A mask is one variable, and is above 0 in at least one, active, cell."
            )
        conditions = conditions.replace(active=active[..., 0])
        if conditions.cells is not None and not (on := active[*conditions.cells.T, 0]).all():
            cell = conditions.cells[int(np.argmin(on))][::-1].tolist()
            raise GeommError(
                f"Hard data lie in the cell {tuple(cell)} (x first), which the mask makes inactive."
            )
    if data.soft_data is not None:
        odds = _odds(data, variables, shape, place)
        conditions = conditions.replace(odds=odds)
    if data.proportions is not None:
        zones = None if data.zones is None else _zones(data.zones, shape, place)
        table = _proportions(data.proportions, variables, zones)
        conditions = conditions.replace(proportions=table, zones=zones)
    elif data.zones is not None:
        raise GeommError("zones need proportions: one for each facies in each zone.")
    return conditions


def check_no_zones(conditions: Conditions) -> None:
    """Refuse what only a multipass generator can do."""
    if conditions.zones is not None:
        raise GeommError("Proportions by zone need a generator of the multipass preset.")
