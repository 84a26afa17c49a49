"""Gaussian fields: variograms from data, circulant embedding, and simple kriging."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from geomm.grid import Shape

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
        cos = math.cos(math.radians(self.angle))
        sin = math.sin(math.radians(self.angle))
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
        trial = moved(steps)
        total = np.square(steps / doubt).sum() / 2
        for cells, scores, spacing in groups:
            places = cells @ trial.metric(spacing)
            matrix = trial.covariance(scipy.spatial.distance.cdist(places, places))
            root = np.linalg.cholesky(matrix + _LEAST_NUGGET * np.eye(len(cells)))
            white = scipy.linalg.solve_triangular(root, scores, lower=True)
            total += white @ white / 2 + np.log(np.diag(root)).sum()
        return total

    options = {"initial_simplex": doubt * np.eye(4, 3), "xatol": 0.05, "fatol": 0.05}
    best = scipy.optimize.minimize(surprise, np.zeros(3), method="Nelder-Mead", options=options)
    return moved(best.x)


# It keeps the kriging system regular, whatever the model.
# The margin in ranges: the correlation across it is below 0.01.
_MARGINS = {"spherical": 1.0, "exponential": 1.6, "gaussian": 1.3}


@functools.partial(jax.jit, static_argnums=2)
def _filtered(values: Array, gains: Array, shape: Shape) -> Array:
    filtered = jnp.fft.irfftn(gains * jnp.fft.rfftn(values), values.shape)
    return filtered[tuple(map(slice, shape))]


def _inverse_root(
    places: np.ndarray, variogram: Variogram, neighbours: int = 40, at_once: int = 2048
) -> "scipy.sparse.csr_array":
    """Vecchia's sparse U, for which UᵀU is about the inverse of the data's covariance.

    Each datum is regressed on its nearest among those before it, in a random order.
    """
    n = len(places)
    order = np.random.default_rng(0).permutation(len(places))
    rows, columns, values, start = [], [], [], 0
    while start < n:
        end = min(n, start + min(max(start, neighbours), at_once))
        numbers = np.arange(start, end)[:, None]
        ranks = np.arange(1, min(neighbours, end) + 1)
        near = scipy.spatial.KDTree(places[order[:end]]).query(places[order[start:end]], ranks)[1]
        used = near <= numbers
        spots = places[order[near]]
        matrix = variogram.covariance(np.linalg.norm(spots[:, :, None] - spots[:, None], axis=-1))
        matrix = np.where(used[:, :, None] & used[:, None], matrix, np.eye(len(ranks)))
        weights = np.linalg.solve(matrix, (near == numbers)[..., None])[..., 0]
        values.append((weights / np.sqrt(weights[near == numbers])[:, None]).ravel())
        rows.append(order[numbers.repeat(len(ranks))])
        columns.append(order[near.ravel()])
        start = end
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    return scipy.sparse.csr_array(entries, (n, n))


class GaussianField:
    """On a (z, y, x) grid, with data in these (n, 3) cells."""

    def __init__(
        self, variogram: Variogram, shape: Shape, spacing: tuple[float, ...], cells: np.ndarray
    ) -> None:
        variogram = variogram._replace(nugget=max(variogram.nugget, _LEAST_NUGGET))
        metric = variogram.metric(spacing)
        self.shape = shape
        self.cells = tuple(cells.T)
        reach = _MARGINS[variogram.model] * np.linalg.norm(np.linalg.inv(metric), axis=0)
        sides = np.minimum(np.ceil(shape + reach), 2 * np.array(shape) - 1).astype(int)
        self.torus = tuple(scipy.fft.next_fast_len(n, True) for n in sides)
        lags = np.ix_(*(np.fft.fftfreq(n, 1 / n).astype("f4") for n in self.torus))
        squares = sum(np.square(sum(map(np.multiply, lags, way))) for way in metric.T.astype("f4"))
        power = scipy.fft.rfftn(variogram.covariance(np.sqrt(squares))).real.clip(variogram.nugget)
        self.gains = np.sqrt(power / scipy.fft.irfftn(power, self.torus).flat[0], dtype="f4")
        self.root = _inverse_root(cells @ metric, variogram) if len(cells) else None

    def _spread(self, weights: np.ndarray) -> np.ndarray:
        """The sum of the covariances with the data, under these weights."""
        spikes = np.zeros(self.torus, np.float32)
        spikes[self.cells] = weights
        return np.asarray(_filtered(spikes, self.gains**2, self.shape))

    def draw(
        self,
        rng: np.random.Generator,
        data: np.ndarray,
        most_iterations: int = 40,
        tolerance: float = 5e-3,
    ) -> np.ndarray:
        """A field that has the data's values, by preconditioned conjugate gradients."""
        noise = rng.standard_normal(self.torus, np.float32)
        field = np.array(_filtered(noise, self.gains, self.shape))
        way = 0.0
        before = np.inf
        for _ in range(0 if self.root is None else most_iterations):
            lacking = data - field[self.cells]
            if np.square(lacking).mean() < tolerance**2:
                break
            guess = self.root.T @ (self.root @ lacking)  # type: ignore[union-attr]
            way = guess + guess @ lacking / before * way
            before = guess @ lacking
            change = self._spread(way)
            field += np.float32(before / (way @ change[self.cells])) * change
        field[self.cells] = data
        return field
