"""Hard data as the cells that hold them: blocked logs, points, or a grid that is partly known."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from geomm.errors import GeommError, warn
from geomm.exemplars.variables import Variable, Variables, in_codes_of, is_generic
from geomm.field.target import FieldPlace, Target
from geomm.grid import Grid
from geomm.io.nodata import mark_no_data
from geomm.io.points import Points
from geomm.io.units import METRES, unit_of_crs

# It keeps a point on a cell's lower face inside it, in spite of rounding.
_FACE_ALLOWANCE = 1e-7


class Pieces(NamedTuple):
    """For each piece of a well in a cell: the cell's indices, the point's row, and its weight.

    On a field the weight is its length, and `places` has its middle in the world.
    """

    cells: np.ndarray
    rows: np.ndarray
    weights: np.ndarray
    places: Any = None


def row_name(points: Points, index: int) -> str:
    """How a message points to a row."""
    return f"line {points.lines[index]}" if points.lines else f"row {index + 1}"


def well_numbers(points: Points) -> np.ndarray:
    """Points are of one well if they share its name, or without names their x and y."""
    if points.wells:
        return np.unique(points.wells, return_inverse=True)[1]
    return np.unique(points.coordinates[:, :2], axis=0, return_inverse=True)[1].ravel()


def to_grid_unit(points: Points, target: Target) -> np.ndarray:
    """The factor on each of the points' coordinates."""
    stated = (points.plan_unit, points.plan_unit, points.unit)[: points.coordinates.shape[1]]
    wanted = target.place.unit or unit_of_crs(target.place.crs)
    return np.array([METRES[unit] / METRES[wanted] if unit and wanted else 1 for unit in stated])


def _ordinals(counts: np.ndarray) -> np.ndarray:
    """0 to count − 1 for each count in turn."""
    return np.arange(counts.sum()) - (np.cumsum(counts) - counts).repeat(counts)


def _in_box(points: Points, rows: np.ndarray, target: Target, skip: bool, what: str) -> Pieces:
    shape = target.shape
    place = target.place
    scale = to_grid_unit(points, target)
    places = place.to_cells(scale * points.coordinates[rows])
    weights = np.ones(len(rows))
    if points.thickness is not None and place.axes[-1] == 2:
        # What lies above or below the grid is cut off, and the rest is split at the layers.
        top = places[:, 0]
        base = place.to_cells(scale * points.bases[rows])[:, 0]
        lowest = np.floor(base.clip(0, shape[0]) + _FACE_ALLOWANCE)
        counts = (np.ceil(top.clip(0, shape[0]) - _FACE_ALLOWANCE) - lowest).astype(int)
        crossed = (counts > 0) | (top > base)
        counts = np.where(crossed, counts.clip(0), 1)
        layers = lowest.repeat(counts) + _ordinals(counts)
        rows, places, top, base, crossed = (
            a.repeat(counts, 0) for a in (rows, places, top, base, crossed)
        )
        weights = np.where(crossed, np.minimum(top, layers + 1) - np.maximum(base, layers), 1)
        if points.lengths is not None:
            weights *= np.where(crossed, points.lengths[rows], 1)
            weights /= np.where(crossed, points.thickness[rows], 1)
        weights = weights.clip(_FACE_ALLOWANCE)
        places[crossed, 0] = layers[crossed] + 0.5
        if not len(rows):
            raise GeommError(
                f"{what}: no interval reaches the grid ({target.describe()}). Depths count as −z."
            )
    inside = ((places >= -_FACE_ALLOWANCE) & (places <= np.add(shape, _FACE_ALLOWANCE))).all(axis=1)
    if not inside.all():
        count = len(set(rows[~inside]))
        first = int(rows[np.argmin(inside)])
        if not skip or not inside.any():
            point = ", ".join(f"{c:.12g}" for c in points.coordinates[first, : len(place.origin)])
            raise GeommError(
                f"{what}, {row_name(points, first)}: the point ({point}) is outside the grid "
                f"({target.describe()}). Check the size, origin and spacing"
                + f", or pass over the {count:,} outside with `skip_outside`" * bool(inside.any())
                + "."
            )
        warn(f"{what}: {count:,} row(s) outside the grid are skipped.")
    cells = np.minimum(np.floor(places[inside] + _FACE_ALLOWANCE), np.array(shape) - 1)
    return Pieces(cells.astype(int), rows[inside], weights[inside])


def _neighbours(places: np.ndarray, wells: np.ndarray, log_step: int = 2) -> np.ndarray:
    """(n, 2) rows that follow each other in a well: as listed, or by height if that is shorter.

    Samples at most `log_step` cells apart are a log, and hold between them.
    """
    orders = np.argsort(wells, kind="stable"), np.lexsort((places[:, -1], wells))
    same = np.diff(wells[orders[0]]) == 0
    pairs = [np.column_stack([order[:-1], order[1:]])[same] for order in orders]
    steps = [np.linalg.norm(places[pair[:, 0]] - places[pair[:, 1]], axis=1) for pair in pairs]
    owner = wells[pairs[0][:, 0]]
    shuffled = (np.bincount(owner, steps[0] - steps[1] * (1 + _FACE_ALLOWANCE)) > 0)[owner]
    near = np.where(shuffled, steps[1], steps[0]) <= log_step
    return np.where(shuffled[:, None], pairs[1], pairs[0])[near]


def _stretches(points: Points, rows: np.ndarray, target: Target) -> tuple[np.ndarray, ...]:
    """The row, the two ends and the length of each straight stretch over which a value holds."""
    scale = to_grid_unit(points, target)
    ndim = len(target.shape)
    tops = scale * points.coordinates
    bases = scale * points.bases
    lengths = points.thickness if points.lengths is None else points.lengths
    lengths = np.zeros(len(tops)) if lengths is None else scale[-1] * lengths
    sampled = np.zeros(len(tops), bool)
    sampled[rows] = lengths[rows] == 0
    cell = np.r_[target.place.spacing, np.inf][: tops.shape[1]]
    pairs = _neighbours(tops / cell, well_numbers(points))
    pairs = pairs[sampled[pairs].all(axis=1)]
    owners = pairs.ravel()
    middles = tops[pairs].mean(axis=1).repeat(2, axis=0)
    halves = np.linalg.norm(tops[owners] - middles, axis=1)
    return (
        np.r_[rows, owners],
        np.r_[tops[rows], tops[owners]][:, :ndim],
        np.r_[bases[rows], middles][:, :ndim],
        np.r_[lengths[rows], halves].clip(_FACE_ALLOWANCE),
    )


def _in_field(
    points: Points,
    rows: np.ndarray,
    target: Target,
    skip: bool,
    what: str,
    steps_a_cell: int = 32,
    most_steps: int = 2_000_000,
    most_listed: int = 5,
) -> Pieces:
    """A well may leave the active cells, as above the field or at a fault, but not miss them."""
    place = target.place
    wells = well_numbers(points)
    assert isinstance(place, FieldPlace)
    place.to_cells(points.coordinates[:0])
    owners, starts, ends, lengths = _stretches(points, rows, target)
    low, high = place.field.bounds[:, : len(target.shape)]
    near = ((np.maximum(starts, ends) >= low) & (np.minimum(starts, ends) <= high)).all(axis=1)
    spans = near * np.linalg.norm((ends - starts) / place.spacing, axis=1)
    pace = min(steps_a_cell, most_steps / (spans.sum() + 1))
    counts = near * np.ceil(spans * pace).clip(1).astype(int)
    which = np.arange(len(owners)).repeat(counts)
    along = ((_ordinals(counts) + 0.5) / counts[which])[:, None]
    places = starts[which] + along * (ends - starts)[which]
    cells = np.floor(place.to_cells(places)).astype(int)
    which, cells, places = (part[cells[:, 0] >= 0] for part in (which, cells, places))
    if len(missed := rows[~np.isin(wells[rows], wells[owners[which]])]):
        firsts = np.sort(missed[np.unique(wells[missed], return_index=True)[1]])
        names = [points.wells[i] if points.wells else row_name(points, i) for i in firsts]
        listed = ", ".join(names[:most_listed]) + ", …" * (len(names) > most_listed)
        if not skip or not len(cells):
            point = ", ".join(f"{c:.9g}" for c in points.coordinates[firsts[0]])
            raise GeommError(
                f"{what}: {len(names):,} well(s) reach no active cell: {listed}. The first starts "
                f"at ({point}), and the grid has {target.describe()}. Depths count as −z."
                + " Pass over them with `skip_outside`."
                * bool(len(cells))
            )
        warn(f"{what}: {listed} reach(es) no active cell, and go(es) unused.")
    order = np.argsort(owners[which], kind="stable")
    weights = (lengths / counts.clip(1))[which[order]]
    return Pieces(cells[order], owners[which[order]], weights, places[order])


def _as_blocked(
    points: Points, rows: np.ndarray, place: FieldPlace, scale: np.ndarray
) -> Pieces | None:
    """The rows that name their own cells, unless those are of another grid than this."""
    if points.cells is None or len(place.shape) < 3 or points.coordinates.shape[1] < 3:
        return None
    rows = rows[~np.isnan(points.cells[rows]).any(axis=1)]
    places = scale * (points.coordinates[rows] + points.bases[rows]) / 2
    by_place = np.floor(place.to_cells(places))
    nz, ny, _ = place.shape
    for first in (1, 0):
        i, j, k = points.cells[rows].T.astype(int) - first
        cells = np.stack([nz - 1 - k, ny - 1 - j if place.field.southward else j, i], axis=1)
        fits = ((cells >= 0) & (cells < place.shape)).all()
        if fits and 2 * (cells == by_place).all(axis=1).sum() > (by_place[:, 0] >= 0).sum():
            on = place.field.active[*cells.T]
            return Pieces(cells[on], rows[on], np.ones(on.sum()), places[on])
    return None


def pieces_of(
    points: Points, rows: np.ndarray, target: Target, skip_outside: bool, what: str
) -> Pieces:
    """Where these rows lie on the grid."""
    if not isinstance(target.place, FieldPlace):
        return _in_box(points, rows, target, skip_outside, what)
    blocked = _as_blocked(points, rows, target.place, to_grid_unit(points, target))
    if blocked is None:
        return _in_field(points, rows, target, skip_outside, what)
    if not len(others := rows[np.isnan(np.asarray(points.cells)[rows]).any(axis=1)]):
        return blocked
    rest = _in_field(points, others, target, skip_outside, what)
    return Pieces(*map(np.concatenate, zip(blocked, rest, strict=True)))


def distinct(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first piece in each cell, in their order, and the number of each piece's cell."""
    keys = np.ravel_multi_index(tuple(cells.T), tuple(cells.max(axis=0) + 1))
    _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
    return np.sort(firsts), np.argsort(np.argsort(firsts))[which]


def extremes(which: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The lowest and the highest value in each of so many cells, or NaN."""
    limits = np.full((2, count), np.nan)
    np.fmin.at(limits[0], which, values)
    np.fmax.at(limits[1], which, values)
    return limits


def blocked(which: np.ndarray, values: np.ndarray, weights: np.ndarray, facies: bool) -> np.ndarray:
    """In each cell the facies of the greatest length, or the mean by length, or NaN."""
    count = which.max() + 1
    weights = weights * ~np.isnan(values)
    low, high = extremes(which, values, count)
    if facies:
        codes = np.unique(values[~np.isnan(values)])
        lengths = [np.bincount(which, weights * (values == code), count) for code in codes]
        merged = codes[np.argmax(lengths, axis=0)] if len(codes) else low
    else:
        totals = np.bincount(which, weights, count)
        merged = np.bincount(which, weights * np.nan_to_num(values)) / np.where(totals, totals, 1)
    return np.where(low < high, merged, low)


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
    given = [name.lower() for name in points.names]
    wanted = [v.name.lower() for v in variables]
    # One of several variables is known by its kind, if it is the only one of facies.
    sole = [i for i, variable in enumerate(variables) if variable.codes or len(variables) == 1]
    if (
        len(sole) == 1
        and wanted[sole[0]] not in given
        and (len(given) != len(wanted) or len(wanted) == 1)
    ):
        spare = [name for name in given if name not in wanted]
        usual = [name for name in ("value", "facies", "code") if name in spare]
        lone = spare if len(spare) == 1 < len(wanted) else []
        if lone and not np.isin(values[:, given.index(lone[0])], [*variables[sole[0]].codes]).any():
            lone = []
        wanted[sole[0]] = next(iter(usual or lone), "")
    if any(name in given for name in wanted):
        return [given.index(name) if name in given else None for name in wanted]
    if len(variables) > 1 and values.shape[1] == len(variables) and given:
        pairs = ", ".join(f"{n} as {v.name}" for n, v in zip(points.names, variables, strict=True))
        if not any(map(is_generic, [*given, *wanted])):
            raise GeommError(
                f"Hard data: no name is the exemplar's. If {pairs} is right, say so in `columns`."
            )
        warn(f"Hard data: no name is the exemplar's, so they go by order: {pairs}.")
    if values.shape[1] != len(variables):
        raise GeommError(
            f"The hard data have {values.shape[1]} column(s) ({', '.join(points.names)}). "
            f"Name those to use after the exemplar's: {', '.join(v.name for v in variables)}. "
            "`columns` renames them."
        )
    return list(range(len(variables)))


def logs_of(points: Points, variables: Variables) -> np.ndarray:
    """The points' values as (n, variables), in the exemplar's codes."""
    values = points.values.reshape(len(points.values), -1)
    sources = _sources(points, variables)
    if unused := [name for index, name in enumerate(points.names) if index not in sources]:
        warn(f"Hard data: the exemplar has no {', '.join(unused)}, which go(es) unused.")
    logs = np.full((len(values), len(variables)), np.nan)
    for column, variable, index in zip(logs.T, variables, sources, strict=True):
        if index is not None:
            name = points.names[index] if index < len(points.names) else ""
            legend = {} if name in points.recoded else (points.legends or {}).get(name, {})
            column[:] = in_codes_of(variable, mark_no_data(values[:, index]), legend, "Hard data")
    return logs


def _problem(variable: Variable, values: np.ndarray) -> tuple[int, str] | None:
    """The first value that the variable cannot have, and why."""
    if variable.codes:
        wrong = ~np.isin(values, variable.codes)
        cause = "the exemplar has no {:.12g} ({})."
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
        return np.less(*extremes(which, column + 0 * values, which.max() + 1))

    moves = np.any([varies(axis) for axis in points.coordinates[pieces.rows].T], axis=0)
    clashes = varies(values) & (varies(well_numbers(points)[pieces.rows]) | ~moves)
    if not clashes.any():
        return
    clashing = np.flatnonzero((which == clashes.argmax()) & ~np.isnan(values))
    first, other = clashing[0], clashing[np.argmax(values[clashing] != values[clashing[0]])]
    rows = f"{row_name(points, pieces.rows[first])} and {row_name(points, pieces.rows[other])}"
    if not on_field:
        raise GeommError(
            f"Hard data, {rows}: they share a cell but disagree ({values[first]:.12g} and "
            f"{values[other]:.12g}). Keep one, or refine the grid."
        )
    warn(
        f"Hard data: wells meet in {clashes.sum():,} cell(s) with several values, as at {rows}. "
        "They count by their length there."
    )


def _from_points(
    points: Points, variables: Variables, target: Target, skip_outside: bool
) -> Located:
    values = logs_of(points, variables)
    on_field = isinstance(target.place, FieldPlace)
    rows = np.flatnonzero(~np.isnan(values).all(axis=1))
    if not len(rows):
        raise GeommError("The hard data hold no measured value.")
    pieces = pieces_of(points, rows, target, skip_outside, "Hard data")
    firsts, which = distinct(pieces.cells)
    columns = []
    merged = 0
    for variable, column in zip(variables, values[pieces.rows].T, strict=True):
        if problem := _problem(variable, column):
            raise GeommError(
                f"Hard data, {row_name(points, pieces.rows[problem[0]])}: {problem[1]}"
            )
        _check_agreement(points, pieces, which, column, on_field)
        columns.append(blocked(which, column, pieces.weights, bool(variable.codes)))
        merged += np.less(*extremes(which, column, len(firsts))).sum()
    if merged and not on_field:
        warn(
            f"The logs are finer than the grid: {merged:,} cell(s) hold several values, and take "
            "the commonest facies or the mean."
        )
    rows = pieces.rows[firsts]
    wells = well_numbers(points)[rows]
    return Located(pieces.cells[firsts], np.stack(columns, axis=1), wells, rows)


def _from_grid(source: Grid | np.ndarray, variables: Variables, target: Target) -> Located:
    grid = target.values_of(source, "grid of hard data")
    shape = target.shape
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
        if problem := _problem(variable, column):
            cell = tuple(cells[problem[0]][::-1].tolist())
            raise GeommError(f"Hard data, the cell {cell} (x first): {problem[1]}")
    rows = np.asarray(np.ravel_multi_index(tuple(cells.T), shape))
    return Located(cells, values, rows % (shape[-2] * shape[-1]), rows)


def locate(data: Any, variables: Variables, target: Target, skip_outside: bool = False) -> Located:
    """Points, or a grid that is partly known, checked against the exemplar."""
    if isinstance(data, Points):
        located = _from_points(data, variables, target, skip_outside)
    elif isinstance(data, Grid | np.ndarray):
        located = _from_grid(data, variables, target)
    else:
        raise GeommError(f"hard_data is Points, a Grid, an array or a file, not {type(data)}.")
    if skip_outside and target.active is not None:
        located = Located(*(part[target.active[*located.cells.T]] for part in located))
    if not len(located.cells):
        raise GeommError("The hard data hold no measured value.")
    return located


def well_cells(names: Sequence[str], wells: Any, target: Target) -> np.ndarray:
    """The cells along these wells, or along "all"."""
    if not isinstance(wells, Points):
        raise GeommError("Wells can be named only if they are among the hard data.")
    known = sorted(set(wells.wells))
    rows = np.arange(len(wells.values))
    if list(names) != ["all"]:
        if strangers := [name for name in names if name not in known]:
            listed = ", ".join([*known[:20], *["…"] * (len(known) > 20), "or all"])
            raise GeommError(f"There is no well {strangers[0]}. Name any of: {listed}.")
        rows = np.flatnonzero(np.isin(wells.wells, names))
    return np.unique(pieces_of(wells, rows, target, True, "Named wells").cells, axis=0)
