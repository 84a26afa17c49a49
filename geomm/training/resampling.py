"""An exemplar on cells of another size."""

import dataclasses
import math
import warnings

import numpy as np
import scipy

from geomm.conditioning.proportions import proportion_bias
from geomm.data.exemplar import MIN_SIDE
from geomm.data.variables import Variable, Variables
from geomm.errors import GeommError
from geomm.grid import Grid, Shape, describe_size
from geomm.resources import check_memory

# Cells that differ by less than this share are the same.
_ALIKE = 0.05
# The weight of a cell's surroundings, which decide between facies that fill equal parts of it.
_SURROUNDINGS = 0.1


def _means(values: np.ndarray, factors: np.ndarray, shape: Shape) -> np.ndarray:
    """The mean over each new cell, or over an old cell's length round it, which interpolates."""
    for axis, (factor, n, own) in enumerate(zip(factors, shape, values.shape, strict=True)):
        centres, half = (np.arange(n)[:, None] + 0.5) * factor, max(factor, 1) / 2
        cells = np.arange(own)
        overlaps = np.minimum(centres + half, cells + 1) - np.maximum(centres - half, cells)
        weights = (overlaps.clip(0) / overlaps.clip(0).sum(axis=1, keepdims=True)).astype("f4")
        values = np.moveaxis(np.tensordot(weights, values, (1, axis)), 0, axis)
    return values


def _variable(values: np.ndarray, own: Variable, factors: np.ndarray, shape: Shape) -> np.ndarray:
    """The commonest facies in each cell would lose the rare ones, so each has a bias."""
    known = _means(~np.isnan(values), factors, shape)
    if not own.codes:
        return _means(np.nan_to_num(values), factors, shape) / np.where(known >= 0.5, known, np.nan)
    codes, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    parts = np.stack([_means(values == code, factors, shape) for code in codes], axis=-1)
    widths = (*np.maximum(0.5 / factors, 1), 0)
    parts = (parts + _SURROUNDINGS * scipy.ndimage.gaussian_filter(parts, widths))[known >= 0.5]
    bias = proportion_bias(parts, counts / counts.sum()) if len(codes) > 1 and len(parts) else 0
    found = np.full(shape, np.nan)
    found[known >= 0.5] = codes[(parts + bias).argmax(axis=1)]
    return found


def _warn_of_small_bodies(values: np.ndarray, own: Variable, cell: tuple, new: tuple) -> None:
    small = []
    for code, title in zip(own.codes, own.titles, strict=True):
        body = values == code
        for name, axis, old, side in zip("xyz", range(body.ndim)[::-1], cell, new, strict=False):
            runs = np.count_nonzero(np.diff(body, axis=axis, prepend=False) & body)
            if runs and (length := old * body.sum() / runs) < side:
                small.append(f"{title} along {name} ({length:.3g}, in cells of {side:.3g})")
    if small:
        warnings.warn(
            f"On this grid some bodies fall below a cell: {'; '.join(small)}. They keep their "
            "proportions, and lose their shapes. A finer grid would hold them.",
            stacklevel=2,
        )


def resampled(grid: Grid, variables: Variables, new: tuple[float, ...]) -> Grid:
    """The grid, whose own spacing is true, on cells of the `new` size."""
    factors = np.divide(new, grid.spacing)[::-1]
    factors[np.abs(factors - 1) < _ALIKE] = 1
    if (factors == 1).all():
        return grid
    shape = tuple(int(n) for n in grid.shape / factors + _ALIKE)
    cells = [" x ".join(f"{side:.4g}" for side in cell) for cell in (grid.spacing, new)]
    if sorted(shape)[-2] < MIN_SIDE or min(shape) < 2:
        raise GeommError(
            f"The exemplar's {describe_size(grid.shape)} cells of {cells[0]} make only "
            f"{describe_size(shape)} of the grid's, which are {cells[1]}. Check its spacing."
        )
    width = sum(max(len(variable.codes), 1) for variable in variables)
    check_memory(32 * width * math.prod(shape), f"The exemplar in {describe_size(shape)} cells")
    columns = list(
        zip(np.moveaxis(grid.values.reshape(*grid.shape, -1), -1, 0), variables, strict=True)
    )
    for values, variable in columns:
        _warn_of_small_bodies(values, variable, grid.spacing, new)
    values = np.stack([_variable(*column, factors, shape) for column in columns], axis=-1)
    found = dataclasses.replace(
        grid, values=values.reshape(*shape, *grid.values.shape[grid.ndim :]), spacing=new
    )
    return found.noting(
        f"resampled from {describe_size(grid.shape)} cells of {cells[0]} to {cells[1]}"
    )
