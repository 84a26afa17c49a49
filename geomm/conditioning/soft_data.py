"""Soft data that come as a file, or at points."""

import numpy as np
import scipy

from geomm.errors import GeommError
from geomm.grid import Grid, Shape
from geomm.io.files import PathLike
from geomm.io.grids import read_grid
from geomm.io.points import Points, read_points

# A soft datum at a point holds over about this many cells, and less along a short axis.
_POINT_REACH, _SHORT_AXIS = 5, 12
_FAINTEST = 0.2


def read_soft_data(path: PathLike) -> Grid | Points:
    """A file of probability maps, or else of points with a probability for each facies."""
    try:
        return read_grid(path)
    except GeommError as error:
        try:
            return read_points(path)
        except GeommError:
            raise error from None


def spread(cells: np.ndarray, values: np.ndarray, shape: Shape) -> np.ndarray:
    """(*shape, columns) that are the points' values at them, and fade to 0 away from them."""
    widths, fields = (
        np.minimum(_POINT_REACH, np.divide(shape, _SHORT_AXIS)),
        np.zeros((*shape, values.shape[1] + 1)),
    )
    np.add.at(fields, tuple(cells.T), np.column_stack([values, np.ones(len(values))]))
    fields = scipy.ndimage.gaussian_filter(fields, (*widths, 0), mode="constant")
    peak = 1 / np.prod(np.maximum(np.sqrt(2 * np.pi) * widths, 1))
    return fields[..., :-1] / np.maximum(fields[..., -1:], _FAINTEST * peak)
