"""Hard data as the cells that hold them: from points, logs, or a grid that is partly known."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from geomm.data.variables import Variable, Variables
from geomm.errors import GeommError
from geomm.geometry.target import Target
from geomm.grid import Grid
from geomm.io.nodata import mark_no_data
from geomm.io.points import Points
from geomm.io.units import METRES

# It keeps a point on a cell's lower face inside it, in spite of rounding.
_FACE_ALLOWANCE = 1e-7


class Located(NamedTuple):
    """The distinct (n, ndim) cells that hold data, their (n, variables) values, and their wells.

    `rows` has the first point of each, or for a grid its number among the cells.
    """

    cells: np.ndarray
    values: np.ndarray
    wells: np.ndarray
    rows: np.ndarray


def _columns(points: Points, variables: Variables) -> np.ndarray:
    """The points' values as (n, variables), matched by name or else by order."""
    values = points.values.reshape(len(points.values), -1)
    given, wanted = [name.lower() for name in points.names], [v.name.lower() for v in variables]
    # One of several variables is known by its kind, if it is the only one of facies.
    sole = [i for i, variable in enumerate(variables) if variable.codes or len(variables) == 1]
    if (
        len(sole) == 1
        and wanted[sole[0]] not in given
        and (len(given) != len(wanted) or len(wanted) == 1)
    ):
        spare = [name for name in given if name not in wanted]
        usual = [name for name in ("value", "facies", "code") if name in spare]
        lone = (
            spare
            if len(spare) == 1 < len(wanted)
            and np.isin(values[:, given.index(spare[0])], [*variables[sole[0]].codes]).any()
            else []
        )
        wanted[sole[0]] = next(iter(usual or lone), "")
    if any(name in given for name in wanted):
        if unused := [n for n in points.names if n.lower() not in wanted]:
            warnings.warn(
                f"Hard data: the exemplar has no {', '.join(unused)}, which go(es) unused.",
                stacklevel=2,
            )
        absent = np.full(len(values), np.nan)
        return np.stack(
            [values[:, given.index(n)] if n in given else absent for n in wanted], axis=1
        )
    if len(variables) > 1 and values.shape[1] == len(variables) and given:
        pairs = ", ".join(f"{n} as {v.name}" for n, v in zip(points.names, variables, strict=True))
        warnings.warn(
            f"Hard data: no name is the exemplar's, so they go by order: {pairs}.", stacklevel=2
        )
    if values.shape[1] != len(variables):
        raise GeommError(
            f"The hard data have {values.shape[1]} column(s) ({', '.join(points.names)}). "
            f"Name those to use after the exemplar's: {', '.join(v.name for v in variables)}. "
            "--columns renames them."
        )
    return values


def _fault(variable: Variable, values: np.ndarray) -> tuple[int, str] | None:
    """The first value that the variable cannot have, and why."""
    if variable.codes:
        wrong, cause = ~np.isin(values, variable.codes), "the exemplar has no {:.12g} ({})."
    else:  # A measurement may pass the exemplar's extremes, by up to a quarter of its range.
        low, high = variable.quantiles[0], variable.quantiles[-1]
        wrong = np.abs(values - (low + high) / 2) > 3 * (high - low) / 4
        if low >= 0 and np.median(variable.quantiles) < (3 * low + high) / 4:
            wrong |= (values < 0) | (values == 0) & (low > 0)  # Skewed, as a permeability is.
        cause = "{:.12g} is far outside the exemplar's range ({}). Check the units."
    for index in np.flatnonzero(wrong & ~np.isnan(values))[:1]:
        return int(index), cause.format(values[index], variable.describe())
    return None


def _row(points: Points, index: int) -> str:
    return f"line {points.lines[index]}" if points.lines else f"row {index + 1}"


def _well_numbers(points: Points) -> np.ndarray:
    """Points are of one well if they share its name, or without names their x and y."""
    if points.wells:
        return np.unique(points.wells, return_inverse=True)[1]
    return np.unique(points.coordinates[:, :2], axis=0, return_inverse=True)[1].ravel()


def _one_value(
    points: Points,
    rows: np.ndarray,
    weights: np.ndarray,
    values: np.ndarray,
    wells: np.ndarray,
    variable: Variable,
) -> float:
    """A cell's value from the rows in it: for one well's log, the commonest facies or the mean."""
    levels, which = np.unique(values[rows], return_inverse=True)
    places = np.unique(points.coordinates[rows], axis=0)
    if len(levels) > 1 and (len(set(wells[rows])) > 1 or len(places) == 1):
        other = rows[np.argmax(values[rows] != values[rows[0]])]
        raise GeommError(
            f"Hard data, {_row(points, rows[0])} and {_row(points, other)}: they share a cell but "
            f"disagree ({values[rows[0]]:.12g} and {values[other]:.12g}). "
            "Keep one, or refine the grid."
        )
    if variable.codes or len(levels) == 1:
        return levels[np.bincount(which, weights).argmax()]
    return np.average(values[rows], weights=weights)


def cells_of(
    points: Points, rows: np.ndarray, target: Target, skip_outside: bool, what: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each cell that these rows reach: its indices, the row, and the share that it fills."""
    shape, place = target.shape, target.place
    scale = np.ones(points.coordinates.shape[1])
    if len(scale) == 3 and points.unit and place.unit and points.unit != place.unit:
        scale[2] = METRES[points.unit] / METRES[place.unit]
        warnings.warn(
            f"{what}: z is converted from {points.unit} to the grid's {place.unit}.", stacklevel=2
        )
    places, weights = place.to_cells(scale * points.coordinates[rows]), np.ones(len(rows))
    if points.thickness is not None and place.axes[-1] == 2:
        # What lies above or below the grid is cut off, and the rest is split at the layers.
        top, base = places[:, 0], place.to_cells(scale * points.bases[rows])[:, 0]
        lowest = np.floor(base.clip(0, shape[0]) + _FACE_ALLOWANCE)
        counts = (np.ceil(top.clip(0, shape[0]) - _FACE_ALLOWANCE) - lowest).astype(int)
        crossed = (counts > 0) | (top > base)
        counts = np.where(crossed, counts.clip(0), 1)
        layers = (lowest - np.cumsum(counts) + counts).repeat(counts) + np.arange(counts.sum())
        rows, places, top, base, crossed = (
            a.repeat(counts, 0) for a in (rows, places, top, base, crossed)
        )
        weights = np.where(crossed, np.minimum(top, layers + 1) - np.maximum(base, layers), 1).clip(
            _FACE_ALLOWANCE
        )
        places[crossed, 0] = layers[crossed] + 0.5
        if not len(rows):
            raise GeommError(
                f"{what}: no interval reaches the grid ({target.describe()}). Depths count as −z."
            )
    inside = ((places >= -_FACE_ALLOWANCE) & (places <= np.add(shape, _FACE_ALLOWANCE))).all(axis=1)
    if not inside.all():
        count, first = len(set(rows[~inside])), int(rows[np.argmin(inside)])
        if not skip_outside or not inside.any():
            point = ", ".join(f"{c:.12g}" for c in points.coordinates[first, : len(place.origin)])
            raise GeommError(
                f"{what}, {_row(points, first)}: the point ({point}) is outside the grid "
                f"({target.describe()}). Check the size, origin and spacing"
                + f", or pass over the {count:,} outside with --skip_outside" * bool(inside.any())
                + "."
            )
        warnings.warn(f"{what}: {count:,} row(s) outside the grid are skipped.", stacklevel=2)
    cells = np.minimum(np.floor(places[inside] + _FACE_ALLOWANCE), np.array(shape) - 1)
    return cells.astype(int), rows[inside], weights[inside]


def _from_points(
    points: Points, variables: Variables, target: Target, skip_outside: bool
) -> Located:
    values = np.stack([mark_no_data(column) for column in _columns(points, variables).T], axis=1)
    rows = np.flatnonzero(~np.isnan(values).all(axis=1))
    if not len(rows):
        raise GeommError("The hard data hold no measured value.")
    cells, rows, weights = cells_of(points, rows, target, skip_outside, "Hard data")
    for variable, column in zip(variables, values[rows].T, strict=True):
        if fault := _fault(variable, column):
            raise GeommError(f"Hard data, {_row(points, rows[fault[0]])}: {fault[1]}")
    members: dict[tuple[int, ...], list[int]] = {}
    for index, cell in enumerate(map(tuple, cells.tolist())):
        members.setdefault(cell, []).append(index)
    firsts, wells, merged = rows[[found[0] for found in members.values()]], _well_numbers(points), 0
    result = values[firsts]
    for merging, found in zip(result, map(np.array, members.values()), strict=True):
        for column, variable in enumerate(variables) if len(found) > 1 else ():
            if len(own := found[~np.isnan(values[rows[found], column])]):
                merging[column] = _one_value(
                    points, rows[own], weights[own], values[:, column], wells, variable
                )
                merged += bool((values[rows[own], column] != merging[column]).any())
    if merged:
        warnings.warn(
            f"The logs are finer than the grid: {merged:,} cell(s) hold several values, and take "
            "the commonest facies or the mean.",
            stacklevel=2,
        )
    return Located(np.array(list(members), int), result, wells[firsts], firsts)


def _from_grid(source: Grid | np.ndarray, variables: Variables, target: Target) -> Located:
    grid, shape = target.values_of(source, "grid of hard data"), target.shape
    if grid.shape[-1] != len(variables):
        raise GeommError(
            f"The grid of hard data has {grid.shape[-1]} variable(s), and the exemplar "
            f"{len(variables)}."
        )
    cells = np.argwhere(~np.isnan(grid).all(axis=-1))
    values = grid[tuple(cells.T)].astype(float)
    for variable, column in zip(variables, values.T, strict=True):
        if fault := _fault(variable, column):
            cell = tuple(cells[fault[0]][::-1].tolist())
            raise GeommError(f"Hard data, the cell {cell} (x first): {fault[1]}")
    rows = np.asarray(np.ravel_multi_index(tuple(cells.T), shape))
    return Located(cells, values, rows % (shape[-2] * shape[-1]), rows)


def locate(data: Any, variables: Variables, target: Target, skip_outside: bool = False) -> Located:
    """Points, or a grid that is partly known, checked against the exemplar."""
    if isinstance(data, Points):
        found = _from_points(data, variables, target, skip_outside)
    elif isinstance(data, Grid | np.ndarray):
        found = _from_grid(data, variables, target)
    else:
        raise GeommError(f"hard_data is Points, a Grid, an array or a file, not {type(data)}.")
    if not len(found.cells):
        raise GeommError("The hard data hold no measured value.")
    return found
