"""Probability maps, or probabilities at points, as log odds on the grid.

The cells of a smooth map repeat each other's evidence, so together they tilt the generator. A lone
cell or a borehole is too small to do that. Each realization draws its facies, and takes those as
hard data, as in probability field simulation (Srivastava, 1992).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from geomm.canvas import Canvas
from geomm.conditioning.conditions import Conditions, Lone, facies_variable
from geomm.errors import GeommError
from geomm.exemplars.variables import Variable, Variables, channel_count, in_order_of_facies
from geomm.field.target import Target
from geomm.field.wells import pieces_of
from geomm.grid import Shape
from geomm.guidance import Gains, Tilt
from geomm.io.points import Points
from geomm.io.text import reading
from geomm.patches import pool

# What keeps a probability's logarithm finite, and how far those of a cell may be from a sum of 1.
_FLOOR, _TOLERANCE = 0.01, 0.02


def _round_points(
    cells: np.ndarray,
    values: np.ndarray,
    shape: Shape,
    reach: int = 5,
    one_in: int = 12,
    faintest: float = 0.2,
) -> np.ndarray:
    """(*shape, columns) that are the points' values at them, and fade to 0 away from them.

    A datum holds over about `reach` cells, and at most over one in so many of an axis.
    """
    if not len(cells):
        return np.zeros(values.shape[1], np.float32)
    widths = np.minimum(reach, np.divide(shape, one_in))
    fields = np.zeros((*shape, values.shape[1] + 1))
    np.add.at(fields, tuple(cells.T), np.column_stack([values, np.ones(len(values))]))
    fields = scipy.ndimage.gaussian_filter(fields, (*widths, 0), mode="constant")
    peak = 1 / np.prod(np.maximum(np.sqrt(2 * np.pi) * widths, 1))
    return fields[..., :-1] / np.maximum(fields[..., -1:], faintest * peak)


def _log_odds(source: Any, variable: Variable, target: Target, skip_outside: bool) -> np.ndarray:
    """(*shape, facies) against the exemplar's proportions, centred, and NaN without data."""
    cells = None
    count = len(variable.codes)
    if isinstance(source, Points):
        rows = np.arange(len(source.values))
        cells, rows, *_ = pieces_of(source, rows, target, skip_outside, "Soft data")
        maps = source.values.reshape(len(source.values), -1)[rows].astype(np.float32)
    else:
        maps = target.values_of(source, "probability map", in_part=True).astype(np.float32)
    if maps.shape[-1] not in (count, 1 if count == 2 else count):
        raise GeommError(
            f"Give one probability map for each of {count} facies, not {maps.shape[-1]}."
        )
    names = getattr(source, "names", ()) or [""] * maps.shape[-1]
    stated = getattr(source, "units", None) or {}
    maps /= [100 if "%" in name + stated.get(name, "") else 1 for name in names]
    with reading("the soft data"):
        maps = in_order_of_facies(maps, names, variable)
    wrong = ((maps < 0) | (maps > 1)).any(axis=-1) | (np.abs(maps.sum(axis=-1) - 1) > _TOLERANCE)
    if wrong.any():
        first = tuple(np.argwhere(wrong)[0].tolist())
        cell = first if cells is None else tuple(cells[first].tolist())
        raise GeommError(
            f"Probabilities lie in [0, 1] and sum to 1, but the cell {cell} has {maps[first]}."
        )
    ratio = np.log((maps + _FLOOR) / (np.array(variable.proportions, np.float32) + _FLOOR))
    ratio -= ratio.mean(axis=-1, keepdims=True)
    if cells is None:
        return ratio
    given = ~np.isnan(ratio).any(axis=-1)
    sums = np.zeros((*target.shape, count + 1), np.float32)
    np.add.at(sums, tuple(cells[given].T), np.column_stack([ratio[given], np.ones(given.sum())]))
    return sums[..., :-1] / np.where(sums[..., -1:], sums[..., -1:], np.nan)


def _scattered(data: np.ndarray, side: int) -> np.ndarray:
    """The groups of these cells that nowhere fill half of a square of a `side` in map view."""
    square = (1, side, side)[-data.ndim :]
    dense = data & (scipy.ndimage.uniform_filter(data, square, np.float32) >= 0.5)
    labels = scipy.ndimage.label(data, np.ones((3,) * data.ndim))[0]
    return data & ~np.isin(labels, np.unique(labels[dense]))


def _are_lone(scattered: np.ndarray, side: int, share: float = 0.25, fewest: int = 512) -> bool:
    """Whether squares round them cover a small `share` of their layers, or the `fewest` cells.

    Otherwise they are a map on a coarser lattice, and drawing them would dictate the geology.
    """
    layers = scattered.reshape(-1, *scattered.shape[-2:])
    layers = layers[layers.any(axis=(1, 2))]
    covered = scipy.ndimage.maximum_filter(layers, (1, side, side)).sum()
    return bool(covered <= max(share * layers.size, fewest * len(layers)))


def _split(
    odds: np.ndarray, are_points: bool, side: int = 7, alike: float = 1e-3
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One source's odds as a map, and its lone cells with what they add to that map.

    Where most of a map's cells are `alike`, they are its background, and the others its data.
    """
    data = ~np.isnan(odds).any(axis=-1)
    odds = np.nan_to_num(odds)
    background = np.median(odds.reshape(-1, odds.shape[-1]), axis=0)
    departs = (np.abs(odds - background) > alike).any(axis=-1)
    if departs.mean() < 0.5 and not are_points:
        data &= departs
    else:
        background[:] = 0
    scattered = _scattered(data, side)
    lone = scattered & _are_lone(scattered, side)
    added = odds[lone] - background
    spread = (data if are_points else scattered) & ~lone
    near_spread = _round_points(np.argwhere(spread), odds[spread] - background, data.shape)
    odds[lone | spread] = background
    return odds + near_spread, np.argwhere(lone), added


def with_soft_data(
    conditions: Conditions,
    variables: Variables,
    sources: Sequence[Any],
    weight: float,
    skip_outside: bool,
) -> Conditions:
    """With the sum of the sources' log odds, times the weight."""
    variable, span = facies_variable(variables, "Probability maps")
    shape = conditions.target.shape
    odds = (weight * _log_odds(each, variable, conditions.target, skip_outside) for each in sources)
    are_points = (isinstance(each, Points) for each in sources)
    maps, cells, added = zip(*map(_split, odds, are_points), strict=True)
    smooth = np.sum(maps, axis=0)

    def as_channels(field: np.ndarray) -> np.ndarray | None:
        channels = np.zeros((*shape, channel_count(variables)), np.float32)
        channels[..., span] = field[..., -variable.width :]
        return channels if channels.any() else None

    distinct, which = np.unique(np.concatenate(cells), axis=0, return_inverse=True)
    at_cells = np.zeros((len(distinct), len(variable.codes)))
    np.add.at(at_cells, which.ravel(), np.concatenate(added))
    whole = as_channels(smooth + _round_points(distinct, at_cells, shape))
    if not at_cells.any():
        return conditions.replace(odds=whole)
    floored = np.add(variable.proportions, _FLOOR) * np.exp(at_cells + smooth[*distinct.T])
    floored *= (1 + _FLOOR * len(variable.codes)) / floored.sum(axis=1, keepdims=True)
    lone = Lone(distinct, (floored - _FLOOR).clip(0), as_channels(smooth))
    return conditions.replace(odds=whole, lone=lone)


def _normal_fields(
    places: np.ndarray, count: int, rng: np.random.Generator, waves: int = 128
) -> np.ndarray:
    """(places, count) of so many standard normal fields, with a correlation length of 1."""
    phases = places @ rng.standard_normal((places.shape[1], waves))
    sines = np.hstack([np.cos(phases), np.sin(phases)])
    return sines @ rng.standard_normal((2 * waves, count)) / np.sqrt(waves)


def with_lone_cells_drawn(
    conditions: Conditions, variables: Variables, lengths: np.ndarray, rng: np.random.Generator
) -> Conditions:
    """One realization's conditions, whose hard data are followed by facies for the lone cells.

    Cells within the correlation `lengths` of each other, or of a well, tend to agree.
    """
    if (lone := conditions.lone) is None:
        return conditions
    variable = facies_variable(variables, "Soft data")[0]
    column = variables.index(variable)
    cells, grid = conditions.hard_data(variables)
    chances = lone.chances
    if len(logged := cells[~np.isnan(grid[*cells.T, column])]):
        distances, nearest = scipy.spatial.KDTree(logged / lengths).query(lone.cells / lengths)
        correlation = np.exp(-distances)[:, None]
        same = grid[*logged[nearest].T, column, None] == variable.codes
        shares = np.add(variable.proportions, _FLOOR)
        chances = chances * (1 - correlation + correlation * same / shares)
    uniform = scipy.special.ndtr(_normal_fields(lone.cells / lengths, len(variable.codes), rng))
    facies = np.take(variable.codes, (chances / -np.log(uniform)).argmax(axis=1))
    free = np.isnan(grid[*lone.cells.T, column])
    if conditions.target.active is not None:
        free &= conditions.target.active[*lone.cells.T]
    fresh = free & np.isnan(grid[*lone.cells.T]).all(axis=1)
    grid[*lone.cells[free].T, column] = facies[free]
    cells = np.concatenate([cells, lone.cells[fresh]])
    smooth = conditions.replace(odds=lone.other_odds, lone=None)
    return smooth.with_wells(variables, cells, grid[*cells.T])


def soft_data(odds: Any, width: int, canvas: Canvas, middle: float, gains: Gains) -> Tilt:
    """The tilt for (*shape, channels) log odds, which are centred over `width` channels."""
    gain = gains.soft / min(width, 2)  # Two facies share one channel.
    return Tilt(gain * pool(canvas.placed(odds, 0), canvas.block), middle, gains.saturation)
