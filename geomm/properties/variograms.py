"""Covariances in a grid's own layers, and their ranges from data."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

# Each is of the distance over the practical range, at which it is 0, or else 0.05.
MODELS = {
    "spherical": lambda h: 1 - (h := np.minimum(h, 1)) * (1.5 - 0.5 * h * h),
    "exponential": lambda h: np.exp(-3 * h),
    "gaussian": lambda h: np.exp(-3 * h * h),
}
# Data that the range and the nugget are taken from: so many groups of so many cells.
_GROUPS, _GROUP_CELLS, _LEAST_NUGGET = 4, 250, 1e-3


class Variogram(NamedTuple):
    """Of unit sill. `ranges` are along the `angle`, clockwise from x, across it, and vertical."""

    model: str
    ranges: tuple[float, ...]
    nugget: float = 0.0
    angle: float = 0.0

    def metric(self, spacing: Sequence[float]) -> np.ndarray:
        """The matrix that takes (z, y, x) steps in cells to a space in which every range is 1."""
        cos, sin = math.cos(math.radians(self.angle)), math.sin(math.radians(self.angle))
        turn = np.array([[0, 0, 1], [-sin, cos, 0], [cos, sin, 0]])
        return np.array(spacing)[::-1, None] * turn / self.ranges

    def covariance(self, distances: np.ndarray) -> np.ndarray:
        """At distances in that space."""
        return np.where(distances == 0, 1, (1 - self.nugget) * MODELS[self.model](distances))


def _compact(cells: np.ndarray) -> list[np.ndarray]:
    """The rows in groups that lie close together on the map, by halving."""
    groups = [np.arange(len(cells))]
    while len(groups[0]) > _GROUP_CELLS:
        rows = groups.pop(0)
        order = np.argsort(cells[rows, 1 + np.ptp(cells[rows, 1:], axis=0).argmax()], stable=True)
        groups += np.array_split(rows[order], 2)
    return groups[:: math.ceil(len(groups) / _GROUPS)]


def fitted(
    sets: Sequence[tuple[np.ndarray, np.ndarray, Any]], prior: Variogram, doubt: float
) -> Variogram:
    """The most probable ranges and nugget, for independent sets of (cells, scores, spacing).

    Wells say little of the horizontal range, so the logarithms have a normal prior with the
    deviation `doubt`. The ratio of the horizontal ranges stays the prior's.
    """
    groups = [(c[rows], z[rows], cell) for c, z, cell in sets if len(c) > 1 for rows in _compact(c)]
    groups = sorted(groups, key=lambda group: -len(group[0]))[: 2 * _GROUPS]

    def moved(steps: np.ndarray) -> Variogram:
        odds = scipy.special.logit(max(prior.nugget, _LEAST_NUGGET)) + steps[2]
        ranges = tuple((prior.ranges * np.exp(steps[[0, 0, 1]])).tolist())
        return prior._replace(ranges=ranges, nugget=float(scipy.special.expit(odds)))

    def surprise(steps: np.ndarray) -> float:
        own, total = moved(steps), np.square(steps / doubt).sum() / 2
        for cells, scores, spacing in groups:
            places = cells @ own.metric(spacing)
            matrix = own.covariance(scipy.spatial.distance.cdist(places, places))
            root = np.linalg.cholesky(matrix + _LEAST_NUGGET * np.eye(len(cells)))
            white = scipy.linalg.solve_triangular(root, scores, lower=True)
            total += white @ white / 2 + np.log(np.diag(root)).sum()
        return total

    options = {"initial_simplex": doubt * np.eye(4, 3), "xatol": 0.05, "fatol": 0.05}
    return moved(
        scipy.optimize.minimize(surprise, np.zeros(3), method="Nelder-Mead", options=options).x
    )
