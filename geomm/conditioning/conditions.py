"""Wells, probability maps, proportions and masks, checked and laid out on the grid."""

import math
import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from flax import struct
from jax import Array

from geomm.data.variables import Variable, Variables, channel_count, spans, to_channels
from geomm.errors import GeommError
from geomm.grid import Grid, Shape, describe_size, placement
from geomm.io.files import PathLike
from geomm.io.grids import read_grid
from geomm.io.points import Points, read_points
from geomm.resources import check_memory

Map = Grid | np.ndarray | PathLike
_FLOOR = 0.01
# How far the probabilities of a cell, and the proportions, may be from a sum of 1.
_MAP_TOLERANCE, _PROPORTION_TOLERANCE = 0.02, 0.011
_FACE_ALLOWANCE = 1e-7


class Data(NamedTuple):
    """Conditioning data as the user gives them. `sample` describes each."""

    hard_data: Points | PathLike | None = None
    origin: Sequence[float] = ()
    spacing: float | Sequence[float] = ()
    soft_data: Map | None = None
    soft_weight: float = 1.0
    proportions: Sequence[float] | None = None
    mask: Map | None = None


class Conditions(struct.PyTreeNode):
    """What realizations must honour. A part that was not given is None.

    Attributes:
        wells: (*space, channels) hard data as channels, and NaN elsewhere.
        cells: (n, ndim) indices of the cells that hold hard data.
        values: (n, variables) their data in the exemplar's codes and units.
        odds: (*space, channels) weighted log odds of the maps against the exemplar's proportions.
        proportions: The target proportions.
        active: (*space) which cells are active.
    """

    wells: Array | np.ndarray | None = None
    cells: np.ndarray | None = None
    values: np.ndarray | None = None
    odds: Array | np.ndarray | None = None
    proportions: Array | np.ndarray | None = None
    active: Array | np.ndarray | None = None

    @property
    def has_data(self) -> bool:
        """Whether the geology has to move, which a mask alone does not ask."""
        return any(part is not None for part in (self.wells, self.odds, self.proportions))


def _columns(points: Points, variables: Variables) -> np.ndarray:
    """The points' values as (n, variables), matched by name or else by order."""
    values = points.values.reshape(len(points.values), -1)
    given, wanted = [name.lower() for name in points.names], [v.name.lower() for v in variables]
    if len(wanted) == 1 and wanted[0] not in given:
        wanted = [next((name for name in ("value", "facies", "code") if name in given), "")]
    if any(name in given for name in wanted):
        absent = np.full(len(values), np.nan)
        return np.stack(
            [values[:, given.index(n)] if n in given else absent for n in wanted], axis=1
        )
    if values.shape[1] != len(variables):
        raise GeommError(
            f"The hard data have {values.shape[1]} column(s) ({', '.join(points.names)}). "
            f"Name those to use after the exemplar's: {', '.join(v.name for v in variables)}."
        )
    return values


def _locate(
    points: Points,
    variables: Variables,
    shape: Shape,
    origin: Sequence[float],
    spacing: Sequence[float],
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct cells that hold data, and their values."""
    ndim, values = len(shape), _columns(points, variables)
    if points.coordinates.shape[1] < ndim:
        raise GeommError("The grid is 3D, but the hard data have no z column.")
    where = points.coordinates[:, :ndim]
    # The allowance keeps a point on a cell's lower face inside it, in spite of rounding.
    indices = np.floor((where - origin) / spacing + _FACE_ALLOWANCE)[:, ::-1]
    inside = ((indices >= 0) & (indices < shape)).all(axis=1)

    def row(i: int) -> str:
        return f"line {points.lines[i]}" if points.lines else f"row {i + 1}"

    found: dict[tuple[float, ...], np.ndarray] = {}
    for i in np.flatnonzero(~np.isnan(values).all(axis=1)).tolist():
        if not inside[i]:
            limits = zip("xyz", origin, spacing, shape[::-1], strict=False)
            extent = ", ".join(
                f"{axis} from {o:.12g} to {o + d * n:.12g}" for axis, o, d, n in limits
            )
            raise GeommError(
                f"Hard data, {row(i)}: the point ({', '.join(f'{c:.12g}' for c in where[i])}) is "
                f"outside the grid ({extent}). Check the size, origin and spacing."
            )
        sources = found.setdefault(tuple(indices[i]), np.full(len(variables), -1))
        for column, (variable, value) in enumerate(zip(variables, values[i], strict=True)):
            if np.isnan(value):
                continue
            if np.isinf(value) or (variable.codes and value not in variable.codes):
                raise GeommError(
                    f"Hard data, {row(i)}: the exemplar has no {value:.12g} "
                    f"({variable.describe()})."
                )
            if not variable.codes and not _within(variable, value):
                raise GeommError(
                    f"Hard data, {row(i)}: {value:.12g} is far outside the exemplar's range "
                    f"({variable.describe()}). Check the units."
                )
            if sources[column] >= 0 and values[sources[column], column] != value:
                raise GeommError(
                    f"Hard data, {row(sources[column])} and {row(i)}: they share a cell but "
                    f"disagree ({values[sources[column], column]:.12g} and {value:.12g}). "
                    "Keep one, or refine the grid."
                )
            sources[column] = i
    if not found:
        raise GeommError("The hard data hold no measured value.")
    rows = np.array(list(found.values()))
    return np.array(list(found), int), np.where(
        rows < 0, np.nan, np.take_along_axis(values, rows, 0)
    )


def _within(variable: Variable, value: float) -> bool:
    """A measurement may pass the exemplar's extremes, by up to a quarter of its range."""
    low, high = variable.quantiles[0], variable.quantiles[-1]
    return low - (high - low) / 4 <= value <= high + (high - low) / 4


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


def _proportions(given: Sequence[float], variables: Variables) -> np.ndarray:
    variable, _ = facies_variable(variables, "Proportions")
    proportions = np.array(given, np.float32)
    if proportions.shape != (len(variable.codes),):
        raise GeommError(
            f"Give one proportion for each facies, not {proportions.size} ({variable.describe()})."
        )
    if not (proportions >= 0).all() or abs(proportions.sum() - 1) > _PROPORTION_TOLERANCE:
        raise GeommError(
            f"Proportions are 0 or more and sum to 1, but these sum to {proportions.sum():g}."
        )
    return proportions / proportions.sum()


def gather_conditions(variables: Variables, shape: Shape, data: Data) -> Conditions:
    """Check the data against the exemplar and the grid."""
    hard_data, origin, spacing, soft_data, soft_weight, proportions, mask = data
    origin, spacing = placement(origin, spacing, len(shape))
    if not 0 <= soft_weight < math.inf:
        raise GeommError(f"soft_weight must be a finite number of 0 or more, not {soft_weight}.")
    conditions = Conditions()
    if mask is not None:
        active = np.nan_to_num(_read_map(mask, shape, "mask")) != 0
        if active.shape[-1] != 1 or not active.any():
            raise GeommError("A mask is one variable, and is not 0 in at least one, active, cell.")
        conditions = conditions.replace(active=active[..., 0])
    if hard_data is not None:
        points = hard_data if isinstance(hard_data, Points) else read_points(hard_data)
        cells, values = _locate(points, variables, shape, origin, spacing)
        if conditions.active is not None and not (on := conditions.active[tuple(cells.T)]).all():
            cell = cells[int(np.argmin(on))][::-1].tolist()
            raise GeommError(
                f"Hard data lie in the cell {tuple(cell)} (x first), which the mask makes inactive."
            )
        check_memory(16 * math.prod(shape) * channel_count(variables), "Conditioning this grid")
        wells = np.full((*shape, channel_count(variables)), np.nan, np.float32)
        wells[tuple(cells.T)] = to_channels(variables, values)
        conditions = conditions.replace(wells=wells, cells=cells, values=values)
    if soft_data is not None:
        conditions = conditions.replace(odds=_odds(soft_data, soft_weight, variables, shape))
    if proportions is not None:
        conditions = conditions.replace(proportions=_proportions(proportions, variables))
    return conditions
