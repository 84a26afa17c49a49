"""Standard normal fields by circulant embedding, conditioned to data by simple kriging."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from geomm.grid import Shape
from geomm.properties.variograms import Variogram

# It keeps the kriging system regular, whatever the model.
_LEAST_NUGGET = 1e-3
# The margin in ranges: the correlation across it is below 0.01.
_MARGINS = {"spherical": 1.0, "exponential": 1.6, "gaussian": 1.3}


@functools.partial(jax.jit, static_argnums=2)
def _filtered(values: Array, gains: Array, shape: Shape) -> Array:
    found = jnp.fft.irfftn(gains * jnp.fft.rfftn(values), values.shape)
    return found[tuple(map(slice, shape))]


def _inverse_root(
    places: np.ndarray, variogram: Variogram, neighbours: int = 40, at_once: int = 2048
) -> "scipy.sparse.csr_array":
    """Vecchia's sparse U, for which UᵀU is about the inverse of the data's covariance.

    Each datum is regressed on its nearest among those before it, in a random order.
    """
    n, order = len(places), np.random.default_rng(0).permutation(len(places))
    rows, columns, values, start = [], [], [], 0
    while start < n:
        end = min(n, start + min(max(start, neighbours), at_once))
        own, ranks = np.arange(start, end)[:, None], np.arange(1, min(neighbours, end) + 1)
        near = scipy.spatial.KDTree(places[order[:end]]).query(places[order[start:end]], ranks)[1]
        used, spots = near <= own, places[order[near]]
        matrix = variogram.covariance(np.linalg.norm(spots[:, :, None] - spots[:, None], axis=-1))
        matrix = np.where(used[:, :, None] & used[:, None], matrix, np.eye(len(ranks)))
        weights = np.linalg.solve(matrix, (near == own)[..., None])[..., 0]
        values.append((weights / np.sqrt(weights[near == own])[:, None]).ravel())
        rows.append(order[own.repeat(len(ranks))])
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
        metric, self.shape, self.cells = variogram.metric(spacing), shape, tuple(cells.T)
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
        field, way, before = np.array(_filtered(noise, self.gains, self.shape)), 0.0, np.inf
        for _ in range(0 if self.root is None else most_iterations):
            lacking = data - field[self.cells]
            if np.square(lacking).mean() < tolerance**2:
                break
            guess = self.root.T @ (self.root @ lacking)  # type: ignore[union-attr]
            way, before = guess + guess @ lacking / before * way, guess @ lacking
            change = self._spread(way)
            field += np.float32(before / (way @ change[self.cells])) * change
        field[self.cells] = data
        return field
