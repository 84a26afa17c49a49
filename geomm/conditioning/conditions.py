"""Wells, probability maps, proportions and masks, checked and laid out on the grid."""

import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from flax import struct
from jax import Array

from geomm.conditioning.hard_data import HardData, locate
from geomm.data.variables import Variable, Variables, channel_count, spans, to_channels
from geomm.errors import GeommError
from geomm.grid import Grid, Shape, describe_size, placement
from geomm.io.files import PathLike
from geomm.io.grids import read_grid
from geomm.resources import check_memory

Map = Grid | np.ndarray | PathLike
_FLOOR = 0.01
# How far the probabilities of a cell, and the proportions, may be from a sum of 1.
_MAP_TOLERANCE, _PROPORTION_TOLERANCE = 0.02, 0.011


class Data(NamedTuple):
    """Conditioning data as the user gives them. `sample` describes each."""

    hard_data: HardData | None = None
    origin: Sequence[float] = ()
    spacing: float | Sequence[float] = ()
    soft_data: Map | None = None
    soft_weight: float = 1.0
    proportions: Sequence[float] | np.ndarray | None = None
    mask: Map | None = None
    zones: Map | None = None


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


def _read_map(source: Map, shape: Shape, what: str) -> np.ndarray:
    """(*shape, columns) values."""
    source = read_grid(source) if isinstance(source, str | os.PathLike) else source
    values = source.values if isinstance(source, Grid) else np.asarray(source)
    if values.shape[: len(shape)] != shape or values.ndim > len(shape) + 1:
        raise GeommError(
            f"The {what} has the shape {values.shape}, but the grid has {shape}, "
            f"which is {describe_size(shape)} cells."
        )
    return values.reshape(*shape, -1).astype(np.float32)


def facies_variable(variables: Variables, what: str) -> tuple[Variable, slice]:
    candidates = [(variable, span) for variable, span in spans(variables) if variable.codes]
    if len(candidates) != 1:
        raise GeommError(f"{what} need an exemplar with exactly one categorical variable.")
    return candidates[0]


def _odds(source: Map, weight: float, variables: Variables, shape: Shape) -> np.ndarray | None:
    variable, span = facies_variable(variables, "Probability maps")
    maps, count = _read_map(source, shape, "probability map"), len(variable.codes)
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
        cell = tuple(np.argwhere(wrong)[0].tolist())
        raise GeommError(
            f"Probabilities lie in [0, 1] and sum to 1, but the cell {cell} has {maps[cell]}."
        )
    ratio = weight * np.log((maps + _FLOOR) / (np.array(variable.proportions, np.float32) + _FLOOR))
    ratio = np.nan_to_num(ratio - ratio.mean(axis=-1, keepdims=True))
    odds = np.zeros((*shape, channel_count(variables)), np.float32)
    odds[..., span] = ratio[..., -variable.width :]
    return odds if odds.any() else None


def _zones(source: Map | str, shape: Shape) -> np.ndarray:
    """Each cell's zone from 0 in the order of their numbers, and −1 for a cell in none."""
    if isinstance(source, str) and source in tuple("xyz"[: len(shape)]):
        return np.indices(shape, np.int32, sparse=True)[-1 - "xyz".index(source)] + np.zeros(
            shape, np.int32
        )
    numbers = _read_map(source, shape, "map of zones")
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


def gather_conditions(variables: Variables, shape: Shape, data: Data) -> Conditions:
    """Check the data against the exemplar and the grid."""
    origin, spacing = placement(data.origin, data.spacing, len(shape))
    if not 0 <= data.soft_weight < math.inf:
        raise GeommError(
            f"soft_weight must be a finite number of 0 or more, not {data.soft_weight}."
        )
    conditions = Conditions()
    if data.hard_data is not None:
        cells, values, _ = locate(data.hard_data, variables, shape, origin, spacing)
        conditions = with_hard_data(variables, shape, cells, values)
    if data.mask is not None:
        active = np.nan_to_num(_read_map(data.mask, shape, "mask")) != 0
        if active.shape[-1] != 1 or not active.any():
            raise GeommError("A mask is one variable, and is not 0 in at least one, active, cell.")
        conditions = conditions.replace(active=active[..., 0])
        if conditions.cells is not None and not (on := active[*conditions.cells.T, 0]).all():
            cell = conditions.cells[int(np.argmin(on))][::-1].tolist()
            raise GeommError(
                f"Hard data lie in the cell {tuple(cell)} (x first), which the mask makes inactive."
            )
    if data.soft_data is not None:
        odds = _odds(data.soft_data, data.soft_weight, variables, shape)
        conditions = conditions.replace(odds=odds)
    if data.proportions is not None:
        zones = None if data.zones is None else _zones(data.zones, shape)
        table = _proportions(data.proportions, variables, zones)
        conditions = conditions.replace(proportions=table, zones=zones)
    elif data.zones is not None:
        raise GeommError("zones need proportions: one for each facies in each zone.")
    return conditions


def check_no_zones(conditions: Conditions) -> None:
    """Refuse what only a multipass generator can do."""
    if conditions.zones is not None:
        raise GeommError("Proportions by zone need a generator of the multipass preset.")
