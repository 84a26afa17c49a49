"""Hard data as the cells that hold them: from points, logs, or a grid that is partly known."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from geomm.errors import GeommError
from geomm.exemplars.legends import in_codes_of
from geomm.exemplars.variables import Variable, Variables
from geomm.field import blocking
from geomm.field.blocking import Pieces, row_name
from geomm.field.target import FieldPlace, Target
from geomm.grid import Grid
from geomm.io.nodata import mark_no_data
from geomm.io.points import Points


class Located(NamedTuple):
    """The distinct (n, ndim) cells that hold data, their (n, variables) values, and their wells.

    `rows` has the first point of each, or for a grid its number among the cells.
    """

    cells: np.ndarray
    values: np.ndarray
    wells: np.ndarray
    rows: np.ndarray


def _sources(points: Points, variables: Variables) -> list[int | None]:
    """The points' column for each variable, by name or else by order."""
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
        return [given.index(name) if name in given else None for name in wanted]
    if len(variables) > 1 and values.shape[1] == len(variables) and given:
        pairs = ", ".join(f"{n} as {v.name}" for n, v in zip(points.names, variables, strict=True))
        warnings.warn(
            f"Hard data: no name is the exemplar's, so they go by order: {pairs}.", stacklevel=2
        )
    if values.shape[1] != len(variables):
        raise GeommError(
            f"The hard data have {values.shape[1]} column(s) ({', '.join(points.names)}). "
            f"Name those to use after the exemplar's: {', '.join(v.name for v in variables)}. "
            "`columns` renames them."
        )
    return list(range(len(variables)))


def logs_of(points: Points, variables: Variables) -> np.ndarray:
    """The points' values as (n, variables), in the exemplar's codes."""
    values, sources = points.values.reshape(len(points.values), -1), _sources(points, variables)
    if unused := [name for index, name in enumerate(points.names) if index not in sources]:
        warnings.warn(
            f"Hard data: the exemplar has no {', '.join(unused)}, which go(es) unused.",
            stacklevel=2,
        )
    found = np.full((len(values), len(variables)), np.nan)
    for column, variable, index in zip(found.T, variables, sources, strict=True):
        if index is not None:
            name = points.names[index] if index < len(points.names) else ""
            legend = {} if name in points.recoded else (points.legends or {}).get(name, {})
            column[:] = in_codes_of(variable, mark_no_data(values[:, index]), legend, "Hard data")
    return found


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


def _check_agreement(
    points: Points, pieces: Pieces, which: np.ndarray, values: np.ndarray, on_field: bool
) -> None:
    """Values may differ in a cell along one well. On a field, where wells branch, any may."""

    def varies(column: np.ndarray) -> np.ndarray:
        return np.less(*blocking.extremes(which, column + 0 * values, which.max() + 1))

    moves = np.any([varies(axis) for axis in points.coordinates[pieces.rows].T], axis=0)
    clashes = varies(values) & (varies(blocking.well_numbers(points)[pieces.rows]) | ~moves)
    if not clashes.any():
        return
    own = np.flatnonzero((which == clashes.argmax()) & ~np.isnan(values))
    first, other = own[0], own[np.argmax(values[own] != values[own[0]])]
    rows = f"{row_name(points, pieces.rows[first])} and {row_name(points, pieces.rows[other])}"
    if not on_field:
        raise GeommError(
            f"Hard data, {rows}: they share a cell but disagree ({values[first]:.12g} and "
            f"{values[other]:.12g}). Keep one, or refine the grid."
        )
    warnings.warn(
        f"Hard data: wells meet in {clashes.sum():,} cell(s) with several values, as at {rows}. "
        "They count by their length there.",
        stacklevel=2,
    )


def _from_points(
    points: Points, variables: Variables, target: Target, skip_outside: bool
) -> Located:
    values, on_field = logs_of(points, variables), isinstance(target.place, FieldPlace)
    rows = np.flatnonzero(~np.isnan(values).all(axis=1))
    if not len(rows):
        raise GeommError("The hard data hold no measured value.")
    pieces = blocking.pieces_of(points, rows, target, skip_outside, "Hard data")
    (firsts, which), found, merged = blocking.distinct(pieces.cells), [], 0
    for variable, column in zip(variables, values[pieces.rows].T, strict=True):
        if fault := _fault(variable, column):
            raise GeommError(f"Hard data, {row_name(points, pieces.rows[fault[0]])}: {fault[1]}")
        _check_agreement(points, pieces, which, column, on_field)
        found.append(blocking.blocked(which, column, pieces.weights, bool(variable.codes)))
        merged += np.less(*blocking.extremes(which, column, len(firsts))).sum()
    if merged and not on_field:
        warnings.warn(
            f"The logs are finer than the grid: {merged:,} cell(s) hold several values, and take "
            "the commonest facies or the mean.",
            stacklevel=2,
        )
    rows = pieces.rows[firsts]
    wells = blocking.well_numbers(points)[rows]
    return Located(pieces.cells[firsts], np.stack(found, axis=1), wells, rows)


def _from_grid(source: Grid | np.ndarray, variables: Variables, target: Target) -> Located:
    grid, shape = target.values_of(source, "grid of hard data"), target.shape
    if grid.shape[-1] != len(variables):
        raise GeommError(
            f"The grid of hard data has {grid.shape[-1]} variable(s), and the exemplar "
            f"{len(variables)}."
        )
    known = ~np.isnan(grid).all(axis=-1)
    if isinstance(target.place, FieldPlace):
        known &= target.place.field.active.reshape(shape)
    cells = np.argwhere(known)
    values = grid[tuple(cells.T)].astype(float)
    for index, (variable, column) in enumerate(zip(variables, values.T, strict=True)):
        legend = source.legend(index) if isinstance(source, Grid) else {}
        column[:] = in_codes_of(variable, column, legend, "Hard data")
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


def well_cells(names: Sequence[str], wells: Any, target: Target) -> np.ndarray:
    """The cells along these wells, or along "all"."""
    if not isinstance(wells, Points):
        raise GeommError("Wells can be named only if they are among the hard data.")
    known, rows = sorted(set(wells.wells)), np.arange(len(wells.values))
    if list(names) != ["all"]:
        if strangers := [name for name in names if name not in known]:
            listed = ", ".join([*known[:20], *["…"] * (len(known) > 20), "or all"])
            raise GeommError(f"There is no well {strangers[0]}. Name any of: {listed}.")
        rows = np.flatnonzero(np.isin(wells.wells, names))
    return np.unique(blocking.pieces_of(wells, rows, target, True, "Named wells").cells, axis=0)
