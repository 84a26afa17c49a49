"""A loss on two-point probabilities, which reach further than the patches do."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from geomm import stats
from geomm.grid import Shape
from geomm.kernels import linear
from geomm.variables import Variables, channel_owners

MAX_LAG = 64


class TwoPoint(struct.PyTreeNode):
    """The exemplar's mean and its correlation along each axis, channel by channel."""

    mean: Array | np.ndarray
    deviation: Array | np.ndarray
    correlations: tuple[Array | np.ndarray, ...]

    def errors(self, images: Array) -> Array:
        """(channels, 1 + lags): the statistics of periodic images, less the exemplar's."""
        fields = jnp.moveaxis((images - self.mean) / self.deviation, -1, 0)
        parts = [fields.reshape(len(fields), -1).mean(axis=1, keepdims=True)]
        for axis, target in enumerate(self.correlations, 2):
            n = fields.shape[axis]
            lines = jnp.moveaxis(fields, axis, 1).reshape(len(fields), n, -1)
            products = jax.vmap(linear)(lines, lines) / lines[0].size
            # Reading the rows one cell longer than they are puts each diagonal in a column.
            rows = jnp.concatenate([products, products[..., : target.shape[1]]], axis=2)
            rows = jnp.pad(rows.reshape(len(rows), -1), [(0, 0), (0, n)]).reshape(len(rows), n, -1)
            parts.append(rows[..., : target.shape[1]].sum(axis=1) - target)
        return jnp.concatenate(parts, axis=1)


def weigh(first: Array, second: Array) -> Array:
    """The product of two sets of errors, in which the mean counts as much as all the lags."""
    product = first * second
    return product[:, 0].mean() + product[:, 1:].mean()


def _covariance(field: np.ndarray, axis: int, lags: int, alone: bool) -> np.ndarray:
    """The covariance at which a stationary field has the same variogram or two-point probability.

    In a finite exemplar the two differ, since the pairs at a long lag have a mean of their own.
    A channel that is `alone` in its variable takes the variogram, which treats two facies alike.
    """
    if alone:
        return np.nanvar(field) - stats.variogram(field, axis, lags)
    return stats.moment(field + 1, axis, lags) - np.square(np.nanmean(field, dtype=float) + 1)


def measure(variables: Variables, channels: np.ndarray, shape: Shape) -> TwoPoint:
    """The exemplar's statistics, at the lags that periodic images of this shape can show."""
    fields = np.moveaxis(channels, -1, 0)
    mean = np.array([np.nanmean(field, dtype=float) for field in fields], np.float32)
    deviation = np.array([max(np.nanstd(field), 0.3) for field in fields], np.float32)
    alone = [v.width == 1 for v in channel_owners(variables)]
    correlations = []
    for axis, (n, side) in enumerate(zip(channels.shape, shape, strict=False)):
        lags = max(1, min(MAX_LAG, n // 2, side // 2))
        curves = np.array(
            [_covariance(f, axis, lags, a) for f, a in zip(fields, alone, strict=True)], np.float32
        )
        correlations.append(curves / np.square(deviation)[:, None])
    return TwoPoint(mean, deviation, tuple(correlations))
