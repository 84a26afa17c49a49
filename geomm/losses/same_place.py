"""The loss of one pass against the exemplar's own window, which teaches it to use what it is told.

The draft and the known cells come from a window of the exemplar. The output should then be
distributed as the exemplar is, given them, and the window is one draw from that distribution. So
the MMD between the output's patch and the window's patch at the same place is a proper score.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding
from jaxtyping import Float

from geomm.arrays import static
from geomm.data.variables import Variables, activate, spans
from geomm.data.windows import Windows, known_cells
from geomm.losses.term import Batch, Term
from geomm.patches import block_mean, pool, space_to_depth

# Windows with the cells of each block on an axis of their own.
Blocks = Float[Array, "batch *coarse cells channels"]
Weights = Float[Array, "batch *coarse cells"]
# Known cells weigh this much more, but all together at most this share of a window.
_KNOWN_WEIGHT, _KNOWN_SHARE = 60, 0.3
_EARLY_WEIGHT = 0.2
_LINEAR_WEIGHT, _ENERGY_WEIGHT = 0.3, 1.0
# The weight of a continuous variable's log likelihood beside that of facies.
_CONTINUOUS_WEIGHT = 0.15
_LEAST_VARIANCE = 1e-4
_POOLINGS = 3


def _cross_entropy(logits: Blocks, truth: Blocks) -> Weights:
    if truth.shape[-1] == 1:
        return jax.nn.softplus(-2 * logits * truth)[..., 0]
    # Column by column, because a CPU is several times slower at reducing a short last axis.
    columns, own = jnp.unstack(2 * logits, axis=-1), jnp.unstack((truth + 1) / 2, axis=-1)
    top = lax.stop_gradient(functools.reduce(jnp.maximum, columns))
    total = top + jnp.log(sum(jnp.exp(column - top) for column in columns))
    return total - sum(column * chosen for column, chosen in zip(columns, own, strict=True))


def log_loss(variables: Variables, logits: Blocks, truth: Blocks, weights: Blocks) -> Array:
    """A cell's negative log likelihood: cross-entropy, or normal with the window's variance."""
    total = jnp.zeros(())
    for variable, span in spans(variables):
        weight = weights[..., span.start]
        if variable.codes:
            total += (_cross_entropy(logits[..., span], truth[..., span]) * weight).mean()
        else:
            squares = jnp.square(jnp.tanh(logits[..., span]) - truth[..., span])[..., 0] * weight
            size, error = (a.reshape(len(a), -1).mean(axis=1) for a in (weight, squares))
            variance = error / (size + _LEAST_VARIANCE) + _LEAST_VARIANCE
            total += _CONTINUOUS_WEIGHT * (size * jnp.log(variance)).mean() / 2
    return total / len(variables)


def linear_mmd2(expected: Blocks, truth: Blocks, weights: Weights) -> Array:
    """MMD² under k = x·y, the squared error of the expected patch, over several poolings."""
    error, total = block_mean((expected - truth) * jnp.sqrt(weights)[..., None]), jnp.zeros(())
    for _ in range(_POOLINGS):
        total += jnp.square(error).mean()
        error = pool(error, tuple(2 - n % 2 for n in error.shape[1:-1]))
    return total / _POOLINGS


def energy_mmd2(first: Blocks, second: Blocks, truth: Blocks, weights: Weights) -> Array:
    """MMD² under k = −|x − y|, from two outputs for one input. Each block is a patch."""

    def distance(a: Array, b: Array) -> Array:
        squares = jnp.square(a - b).mean(axis=(-2, -1)) + _LEAST_VARIANCE
        return (jnp.sqrt(squares) * weights.min(axis=-1)).mean()

    return distance(first, truth) + distance(second, truth) - distance(first, second)


class SamePlace(Term):
    """The MMD² at the same place and the log likelihood. Its state is their last values."""

    windows: Windows
    variables: Variables = static()
    count: int = static()
    gaps: bool = static()
    sharding: NamedSharding = static()

    on_realizations = False

    def init(self, batch: Batch) -> dict[str, Array]:
        return {"mmd2": jnp.zeros(()), "log_loss": jnp.zeros(())}

    def loss(self, key: Array, batch: Batch, state: Any) -> tuple[Array, dict[str, Array]]:
        network, keys = batch.generator, jax.random.split(key, 6)
        block, shape = network.coarsening, self.windows.shape

        def blocks(images: Array) -> Array:
            return cells(space_to_depth(images, block))

        def cells(vectors: Array) -> Array:
            return vectors.reshape(*vectors.shape[:-1], math.prod(block), -1)

        images, weights = lax.with_sharding_constraint(
            self.windows.draw(keys[0], self.count), self.sharding
        )
        flips = jax.random.bernoulli(keys[5], shape=(self.count, len(shape)))
        for axis, flip in enumerate(flips.T.reshape(*flips.T.shape, *[1] * (1 + len(shape))), 1):
            images, weights = (jnp.where(flip, jnp.flip(a, axis), a) for a in (images, weights))
        choose = functools.partial(known_cells, shape=shape, variables=self.variables)
        known = jax.vmap(choose)(jax.random.split(keys[1], self.count))
        context = network.context(jnp.where(known, images, jnp.nan)).features
        # One window in each stratum of the levels, the lowest first.
        quantiles = (
            jnp.arange(self.count) + jax.random.uniform(keys[2], (self.count,))
        ) / self.count
        levels = network.level(quantiles)
        draft = pool(jnp.nan_to_num(images - np.array(network.mean, np.float32)), block)
        noise = jax.random.normal(keys[3], draft.shape)
        if self.gaps:
            missing = pool(1.0 * jnp.isnan(images[..., :1]), block)
            context, noise = context + network.gaps(missing), noise * jnp.sqrt(1 - missing)
        draft += network.pooled_noise(levels.reshape(-1, *[1] * (draft.ndim - 1)), noise)
        logits, early, features = network.denoise(draft, levels, context, flips=flips)

        truth, even = blocks(jnp.nan_to_num(images)), blocks(weights)[..., 0]
        share = known.mean(axis=range(1, known.ndim), keepdims=True)
        stressed = blocks(
            weights * (1 + known * _KNOWN_SHARE / (share + _KNOWN_SHARE / _KNOWN_WEIGHT))
        )
        own, weak = (log_loss(self.variables, cells(x), truth, stressed) for x in (logits, early))
        mmd2 = _LINEAR_WEIGHT * linear_mmd2(activate(self.variables, cells(logits)), truth, even)
        if network.latent:  # Only a last pass has detail, so it is learnt at the lowest level.
            noise = jax.random.normal(
                keys[4], (2, *draft.shape[1:-1], network.latent * network.channels)
            )
            outputs = activate(
                self.variables, cells(logits[:1] + network.detail(features[:1], noise))
            )
            mmd2 += (
                _ENERGY_WEIGHT
                / self.count
                * energy_mmd2(outputs[:1], outputs[1:], truth[:1], even[:1])
            )
        return mmd2 + own + _EARLY_WEIGHT * weak, {"mmd2": mmd2, "log_loss": own}
