"""Hard data as the cells that hold them: from points, logs, or a grid that is partly known."""

import os
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from geomm.data.variables import Variable, Variables
from geomm.errors import GeommError
from geomm.grid import Grid, Shape, describe_size
from geomm.io.files import PathLike
from geomm.io.grids import read_grid
from geomm.io.points import Points, read_points

HardData = Points | Grid | np.ndarray | PathLike
# It keeps a point on a cell's lower face inside it, in spite of rounding.
_FACE_ALLOWANCE = 1e-7


class Located(NamedTuple):
    """The distinct (n, ndim) cells that hold data, their (n, variables) values, and their wells."""

    cells: np.ndarray
    values: np.ndarray
    wells: np.ndarray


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


def _fault(variable: Variable, values: np.ndarray) -> tuple[int, str] | None:
    """The first value that the variable cannot have, and why."""
    if variable.codes:
        wrong, cause = ~np.isin(values, variable.codes), "the exemplar has no {:.12g} ({})."
    else:  # A measurement may pass the exemplar's extremes, by up to a quarter of its range.
        low, high = variable.quantiles[0], variable.quantiles[-1]
        wrong = np.abs(values - (low + high) / 2) > 3 * (high - low) / 4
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
    points: Points, rows: np.ndarray, values: np.ndarray, wells: np.ndarray, variable: Variable
) -> float:
    """A cell's value from the rows in it: for one well's log, the commonest facies or the mean."""
    levels, counts = np.unique(values[rows], return_counts=True)
    places = np.unique(points.coordinates[rows], axis=0)
    if len(levels) > 1 and (len(set(wells[rows])) > 1 or len(places) == 1):
        other = rows[np.argmax(values[rows] != values[rows[0]])]
        raise GeommError(
            f"Hard data, {_row(points, rows[0])} and {_row(points, other)}: they share a cell but "
            f"disagree ({values[rows[0]]:.12g} and {values[other]:.12g}). "
            "Keep one, or refine the grid."
        )
    return levels[counts.argmax()] if variable.codes or len(levels) == 1 else values[rows].mean()


def _from_points(
    points: Points,
    variables: Variables,
    shape: Shape,
    origin: Sequence[float],
    spacing: Sequence[float],
) -> Located:
    ndim, values = len(shape), _columns(points, variables)
    if points.coordinates.shape[1] < ndim:
        raise GeommError("The grid is 3D, but the hard data have no z column.")
    where, rows = points.coordinates[:, :ndim], np.flatnonzero(~np.isnan(values).all(axis=1))
    places = ((where - origin) / spacing)[:, ::-1]
    inside = ((places >= -_FACE_ALLOWANCE) & (places <= np.add(shape, _FACE_ALLOWANCE))).all(axis=1)
    for i in rows[~inside[rows]][:1]:
        limits = zip("xyz", origin, spacing, shape[::-1], strict=False)
        extent = ", ".join(f"{axis} from {o:.12g} to {o + d * n:.12g}" for axis, o, d, n in limits)
        raise GeommError(
            f"Hard data, {_row(points, i)}: the point ({', '.join(f'{c:.12g}' for c in where[i])}) "
            f"is outside the grid ({extent}). Check the size, origin and spacing."
        )
    for variable, column in zip(variables, values.T, strict=True):
        if fault := _fault(variable, column):
            raise GeommError(f"Hard data, {_row(points, fault[0])}: {fault[1]}")
    indices = np.minimum(np.floor(places[rows] + _FACE_ALLOWANCE), np.array(shape) - 1).astype(int)
    members: dict[tuple[int, ...], list[int]] = {}
    for cell, row in zip(map(tuple, indices.tolist()), rows.tolist(), strict=True):
        members.setdefault(cell, []).append(row)
    firsts, wells, merged = [found[0] for found in members.values()], _well_numbers(points), 0
    result = values[firsts]
    for target, found in zip(result, map(np.array, members.values()), strict=True):
        for column, variable in enumerate(variables) if len(found) > 1 else ():
            if len(measured := found[~np.isnan(values[found, column])]):
                target[column] = _one_value(points, measured, values[:, column], wells, variable)
                merged += bool((values[measured, column] != target[column]).any())
    if merged:
        warnings.warn(
            f"The logs are finer than the grid: {merged:,} cell(s) hold several values, and take "
            "the commonest facies or the mean.",
            stacklevel=2,
        )
    return Located(np.array(list(members), int).reshape(-1, ndim), result, wells[firsts])


def _from_grid(source: Grid | np.ndarray, variables: Variables, shape: Shape) -> Located:
    grid = source.values if isinstance(source, Grid) else np.ma.filled(source * 1.0, np.nan)
    if grid.shape not in ((*shape, len(variables)), *[shape] * (len(variables) == 1)):
        raise GeommError(
            f"The grid of hard data has the shape {grid.shape}, but the realizations have "
            f"{describe_size(shape)} cells, shaped {shape}, of {len(variables)} variable(s)."
        )
    grid = grid.reshape(*shape, -1)
    cells = np.argwhere(~np.isnan(grid).all(axis=-1))
    values = grid[tuple(cells.T)].astype(float)
    for variable, column in zip(variables, values.T, strict=True):
        if fault := _fault(variable, column):
            cell = tuple(cells[fault[0]][::-1].tolist())
            raise GeommError(f"Hard data, the cell {cell} (x first): {fault[1]}")
    return Located(cells, values, np.ravel_multi_index(tuple(cells.T[-2:]), shape[-2:]))


def read_hard_data(path: PathLike) -> Points | Grid:
    """A file of points, or else of a grid with no data where it is not known."""
    try:
        return read_points(path)
    except GeommError as error:
        try:
            grid = read_grid(path)
        except GeommError:
            raise error from None
        if not np.isnan(grid.values).any():  # Far more likely a table of points without names.
            raise
        return grid


def locate(
    data: HardData,
    variables: Variables,
    shape: Shape,
    origin: Sequence[float],
    spacing: Sequence[float],
) -> Located:
    """The data on the grid, checked against the exemplar."""
    given = read_hard_data(data) if isinstance(data, str | os.PathLike) else data
    if isinstance(given, Points):
        found = _from_points(given, variables, shape, origin, spacing)
    elif isinstance(given, Grid | np.ndarray):
        found = _from_grid(given, variables, shape)
    else:
        raise GeommError(f"hard_data is Points, a Grid, an array or a file, not {type(data)}.")
    if not len(found.cells):
        raise GeommError("The hard data hold no measured value.")
    return found
