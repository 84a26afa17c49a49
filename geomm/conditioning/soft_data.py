"""Probability maps, or probabilities at points, as log odds on the grid."""

from typing import Any

import numpy as np
import scipy

from geomm.canvas import Canvas
from geomm.conditioning.conditions import facies_variable
from geomm.errors import GeommError
from geomm.exemplars.variables import Variables, channel_count, in_order_of_facies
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
    widths = np.minimum(reach, np.divide(shape, one_in))
    fields = np.zeros((*shape, values.shape[1] + 1))
    np.add.at(fields, tuple(cells.T), np.column_stack([values, np.ones(len(values))]))
    fields = scipy.ndimage.gaussian_filter(fields, (*widths, 0), mode="constant")
    peak = 1 / np.prod(np.maximum(np.sqrt(2 * np.pi) * widths, 1))
    return fields[..., :-1] / np.maximum(fields[..., -1:], faintest * peak)


def log_odds(
    source: Any, weight: float, variables: Variables, target: Target, skip_outside: bool
) -> np.ndarray:
    """One source's part of `Conditions.odds`. Cells that it does not reach have 0."""
    variable, span = facies_variable(variables, "Probability maps")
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
    ratio = weight * np.log((maps + _FLOOR) / (np.array(variable.proportions, np.float32) + _FLOOR))
    ratio = np.nan_to_num(ratio - ratio.mean(axis=-1, keepdims=True))
    ratio = ratio if cells is None else _round_points(cells, ratio, target.shape)
    odds = np.zeros((*target.shape, channel_count(variables)), np.float32)
    odds[..., span] = ratio[..., -variable.width :]
    return odds


def soft_data(odds: Any, width: int, canvas: Canvas, middle: float, gains: Gains) -> Tilt:
    """The tilt for (*shape, channels) log odds, which are centred over `width` channels."""
    gain = gains.soft / min(width, 2)  # Two facies share one channel.
    return Tilt(gain * pool(canvas.placed(odds, 0), canvas.block), middle, gains.saturation)
