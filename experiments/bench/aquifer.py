"""The inverse problem of Laloy, Hérault, Jacques and Linde (2018), with its adjoint.

Water flows steadily from a head of 10 m in the first column to 9 m in the last, past a well that
pumps at the centre. A grid has 0 for the matrix and 1 for the channels.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

_CONTRAST = 100.0


class _Solution(NamedTuple):
    conductivity: np.ndarray
    links: tuple[np.ndarray, np.ndarray]
    factor: np.ndarray
    heads: np.ndarray


def _solve(
    grid: np.ndarray,
    matrix_conductivity: float = 1e-4,
    pumping: float = 1e-3,
    west: float = 10.0,
    east: float = 9.0,
) -> _Solution:
    k = matrix_conductivity * _CONTRAST ** np.asarray(grid, float)
    along_y, along_x = 2 / (1 / k[1:] + 1 / k[:-1]), 2 / (1 / k[:, 1:] + 1 / k[:, :-1])
    rows, columns = len(k), k.shape[1] - 2
    north = np.pad(along_y[:, 1:-1], [(0, 1), (0, 0)])
    bands = np.zeros((columns + 1, rows * columns), order="F")
    bands[0] = (along_x[:, 1:] + along_x[:, :-1] + north + np.roll(north, 1, axis=0)).ravel()
    bands[1], bands[-1] = -np.pad(along_x[:, 1:-1], [(0, 0), (0, 1)]).ravel(), -north.ravel()
    sources = np.zeros((rows, columns))
    sources[:, 0], sources[:, -1] = west * along_x[:, 0], east * along_x[:, -1]
    sources[rows // 2, columns // 2] -= pumping
    factor = linalg.cholesky_banded(bands, True, True, check_finite=False)
    inner = linalg.cho_solve_banded((factor, True), sources.ravel(), check_finite=False)
    found = np.pad(inner.reshape(rows, -1), [(0, 0), (1, 1)], constant_values=(west, east))
    return _Solution(k, (along_y, along_x), factor, found)


def heads(cells: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """The heads in (n, 2) cells, given as y and x."""
    return _solve(grid).heads[*cells.T]


def jacobian(cells: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Their (n, *grid) derivatives. The matrix is symmetric, so it solves the adjoint too."""
    k, links, factor, found = _solve(grid)
    units = np.zeros((len(cells), *k.shape))
    units[np.arange(len(cells)), *cells.T] = 1
    units = units[..., 1:-1].reshape(len(cells), -1).T
    adjoint = linalg.cho_solve_banded((factor, True), units, check_finite=False)
    adjoint = np.pad(adjoint.T.reshape(len(cells), len(k), -1), [(0, 0), (0, 0), (1, 1)])
    result = np.zeros(adjoint.shape)
    for axis, link in enumerate(links):
        face = np.diff(adjoint, axis=axis + 1) * (np.diff(found, axis=axis) * link**2 / -2)
        for side in np.s_[1:, :-1]:
            result[(slice(None),) * (axis + 1) + (side,)] += face
    return result * (np.log(_CONTRAST) / k)
