"""A loss on two-point probabilities, which reach further than the patches do."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from geomm import stats
from geomm.arrays import AnyArray
from geomm.exemplars.variables import Variables, channel_owners
from geomm.grid import Shape
from geomm.kernels import linear
from geomm.losses import FORGETTING, PRESENT, Batch, Term

MAX_LAG = 64


class TwoPoint(Term):
    """The exemplar's mean and its correlation along each axis, channel by channel."""

    mean: AnyArray
    deviation: AnyArray
    correlations: tuple[AnyArray, ...]

    def errors(self, images: Float[AnyArray, "batch *space c"]) -> Float[Array, "c statistics"]:
        """The mean and each axis' correlations in periodic images, less the exemplar's."""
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

    def init(self, batch: Batch) -> Array:
        return jnp.zeros_like(self.errors(batch.sharp))

    def loss(self, key: Array, batch: Batch, running: Array) -> tuple[Array, Array]:
        """The squared errors, linearised about a steadier estimate than this batch gives.

        The mean counts as much as all the lags.
        """
        current = self.errors(batch.sharp)
        change = lax.stop_gradient(current) - running
        steady = running + PRESENT * change
        running = running + FORGETTING * change
        product = steady * (2 * current - steady)
        return product[:, 0].mean() + product[:, 1:].mean(), running


def _covariance(field: np.ndarray, axis: int, lags: int, alone: bool) -> np.ndarray:
    """The covariance at which a stationary field has the same variogram or two-point probability.

    In a finite exemplar the two differ, since the pairs at a long lag have a mean of their own.
    A channel that is `alone` in its variable takes the variogram, which treats two facies alike.
    """
    if alone:
        return np.nanvar(field) - stats.variogram(field, axis, lags)
    return stats.moment(field + 1, axis, lags) - np.square(np.nanmean(field, dtype=float) + 1)


def measure(
    variables: Variables, channels: np.ndarray, shape: Shape, least_deviation: float = 0.3
) -> TwoPoint:
    """The exemplar's statistics, at the lags that periodic images of this shape can show.

    Errors are in standard deviations, but a rare facies must not weigh without bound.
    """
    fields = np.moveaxis(channels, -1, 0)
    mean = np.array([np.nanmean(field, dtype=float) for field in fields], np.float32)
    deviation = np.array([max(np.nanstd(field), least_deviation) for field in fields], np.float32)
    alone = [v.width == 1 for v in channel_owners(variables)]
    correlations = []
    for axis, (n, side) in enumerate(zip(channels.shape, shape, strict=False)):
        lags = max(1, min(MAX_LAG, n // 2, side // 2))
        pairs = zip(fields, alone, strict=True)
        curves = np.array([_covariance(f, axis, lags, a) for f, a in pairs], np.float32)
        correlations.append(curves / np.square(deviation)[:, None])
    return TwoPoint(mean, deviation, tuple(correlations))
