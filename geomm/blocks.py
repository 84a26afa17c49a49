"""Images as blocks of cells, shaped (batch, *coarse, channels, cells).

With the cells last, a CPU can work on many of them at once, however few the channels are.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from geomm.arrays import AnyArray
from geomm.grid import Shape
from geomm.patches import depth_to_space, space_to_depth

Blocks = Float[AnyArray, "batch *coarse channels cells"]
Images = Float[AnyArray, "batch *space channels"]


def to_blocks(images: Images, block: Shape) -> Blocks:
    """Cut images into blocks of this shape."""
    vectors = space_to_depth(images, block)
    return vectors.reshape(*vectors.shape[:-1], math.prod(block), -1).swapaxes(-1, -2)


def from_blocks(blocks: Blocks, block: Shape) -> Images:
    """The inverse of `to_blocks`."""
    return depth_to_space(flat(blocks.swapaxes(-1, -2)), block)


def flat(blocks: Float[AnyArray, "batch *coarse _ _"]) -> Float[AnyArray, "batch *coarse _"]:
    """Each block as one vector."""
    return blocks.reshape(*blocks.shape[:-2], -1)


def _softmax(logits: Array) -> Array:
    """One channel at a time, since a CPU is slow to reduce a short axis."""
    parts = jnp.unstack(logits, axis=-2)
    top = lax.stop_gradient(functools.reduce(jnp.maximum, parts))
    odds = [jnp.exp(part - top) for part in parts]
    total = functools.reduce(jnp.add, odds)
    return jnp.stack([each / total for each in odds], axis=-2)


def activate_blocks(widths: Sequence[int], logits: Blocks) -> Float[Array, "batch *coarse _ cells"]:
    """`variables.activate`, for variables of so many channels each."""
    if max(widths) == 1:
        return jnp.tanh(logits)
    parts = [
        2 * _softmax(2 * part) - 1 if part.shape[-2] > 1 else jnp.tanh(part)
        for part in jnp.split(logits, np.cumsum(widths)[:-1], axis=-2)
    ]
    return jnp.concatenate(parts, axis=-2)


def block_means(blocks: Blocks) -> Float[Array, "batch *coarse channels"]:
    """The mean over each block's cells. As a product, since a CPU is slow to sum a short axis."""
    cells = blocks.shape[-1]
    means = jnp.matmul(blocks.reshape(-1, cells), jnp.full(cells, 1 / cells), precision="highest")
    return means.reshape(blocks.shape[:-1])


class Known(NamedTuple):
    """The known cells as the U-Net's features, and as blocks of values and of 1 where given."""

    features: Any
    values: Any
    given: Any
