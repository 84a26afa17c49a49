"""A U-Net on coarse cells, conditioned on the noise level."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from jax import Array
from jaxtyping import Float

from geomm.arrays import AnyArray
from geomm.grid import Shape
from geomm.model import winograd
from geomm.model.layers import pointwise, spatial
from geomm.patches import depth_to_space, pool, space_to_depth

Features = Float[AnyArray, "batch *coarse _"]
# The noise level enters through bumps at these logarithms of its ratio to the middle level.
_BUMPS, _BUMP_WIDTH = np.linspace(-2.4, 2, 6, dtype=np.float32), 0.7
_BLOCK_GAIN, _SKIP_GAIN, _HEAD_GAIN, _INPUT_GAIN = 0.7, 0.7, 0.1, 0.5
_PLANE_GAIN, _VERTICAL_GAIN, _LOGIT_GAIN = 0.6, 0.4, 2


class Embedding(NamedTuple):
    """The features of each image, and those of its controls in each cell, if it has any."""

    image: Array
    cells: Any = None


def embed(level: Float[Array, " batch"]) -> Float[Array, "batch features"]:
    """The features of the logarithm of a noise level."""
    level = level[:, None]
    bumps = jnp.exp(-0.5 * jnp.square((level - _BUMPS) / _BUMP_WIDTH))
    return jnp.concatenate([jnp.ones_like(level), level / 2, bumps], axis=1)


def activate(x: Any, embedding: Embedding, name: str) -> Array:
    """A gain and bias from the embedding (FiLM), then the non-linearity."""
    zeros = nn.initializers.zeros
    film = nn.Dense(2 * x.shape[-1], False, kernel_init=zeros, name=f"film_{name}")(embedding.image)
    film = film.reshape(len(film), *[1] * (x.ndim - 2), -1)
    if embedding.cells is not None:
        film += pointwise(2 * x.shape[-1], 0.0, name=f"steer_{name}")(embedding.cells)
    gain, bias = jnp.split(film, 2, axis=-1)
    return nn.silu(x * (1 + gain) + bias)


def _by_layers(x: Array, cells: Shape, name: str) -> Array:
    """A convolution within each layer of a volume, plus a mix of the layers above and below."""
    plane = spatial(x.shape[-1], cells[1:], _PLANE_GAIN, name=name)
    wider = jnp.pad(x, [(0, 0), (1, 1), *[(0, 0)] * 3], "wrap")
    beside = jnp.concatenate([wider[:, :-2], wider[:, 2:]], axis=-1)
    vertical = pointwise(x.shape[-1], _VERTICAL_GAIN, name=f"{name}_vertical")(beside)
    return plane(x.reshape(-1, *x.shape[2:])).reshape(x.shape) + vertical


def blocks(
    x: Any, embedding: Embedding, count: int, period: Shape, name: str, layered: bool = False
) -> Array:
    """So many residual convolutions of a periodic image. `period` has the cells of a stride."""
    for i in range(count):
        inner = activate(x, embedding, f"{name}_{i}")
        block_name = f"block_{name}_{i}"
        if layered:
            x += _by_layers(inner, period, block_name)
        else:
            x += spatial(x.shape[-1], period, _BLOCK_GAIN, name=block_name)(inner)
    return x


def head(features: Any, outputs: int, name: str) -> Array:
    """Logits in float32, which start small."""
    return _LOGIT_GAIN * pointwise(outputs, _HEAD_GAIN, name=name)(features).astype(jnp.float32)


class UNet(nn.Module):
    """Residual convolutions down through the levels and up again, with no normalisation.

    `down` and `up` count each level's blocks, and `factors` has the pooling between levels.
    """

    outputs: int
    widths: tuple[int, ...]
    down: tuple[int, ...]
    up: tuple[int, ...]
    factors: tuple[Shape, ...]
    layered: bool = False

    @property
    def periods(self) -> list[Shape]:
        """The cells of each level that one cell of the coarsest stands for."""
        sizes = np.cumprod([(1,) * len(self.factors[0]), *self.factors[::-1]], axis=0)
        return [tuple(size) for size in sizes[::-1].tolist()]

    @property
    def reach(self) -> Shape:
        """How many cells of the finest level away from a stride an input can change its outputs."""
        tiles = [winograd.tile_within(period) for period in self.periods]
        cells = winograd.reach((0,) * len(tiles[0]), tiles[0], self.down[0])
        for factors, tile, count in zip(self.factors, tiles[1:], self.down[1:], strict=True):
            cells = winograd.reach(tuple(-(-np.array(cells) // factors)), tile, count)
        for factors, tile, count in list(zip(self.factors, tiles, self.up, strict=False))[::-1]:
            cells = winograd.reach(tuple(np.multiply(cells, factors)), tile, count)
        return cells

    @nn.compact
    def __call__(
        self, inputs: list[AnyArray], context: Features | None, embedding: Embedding
    ) -> tuple[Features, Features, Features]:
        """The outputs, those of an early head that has seen less, and the last features.

        `inputs` has an input for each level, and `context` is added to the first features.
        """
        x = pointwise(self.widths[0], name="draft0")(inputs[0])
        x = x if context is None else x + context
        skips = []
        embedded = [embedding]
        for factors in self.factors:
            cells = embedded[-1].cells
            pooled = None if cells is None else pool(cells, factors)
            embedded.append(embedding._replace(cells=pooled))
        for i, width in enumerate(self.widths):
            if i:
                skips.append(x)
                x = pointwise(width, name=f"narrow_down{i}")(space_to_depth(x, self.factors[i - 1]))
                x += pointwise(width, _INPUT_GAIN, name=f"draft{i}")(inputs[i])
            x = blocks(x, embedded[i], self.down[i], self.periods[i], f"down{i}", self.layered)
        for i, factors in reversed(list(enumerate(self.factors))):
            x = pointwise(self.widths[i] * math.prod(factors), name=f"narrow_up{i}")(x)
            x = _SKIP_GAIN * (skips[i] + depth_to_space(x, factors))
            x = blocks(x, embedded[i], self.up[i], self.periods[i], f"up{i}", self.layered)
        x, early = activate(x, embedding, "last"), activate(skips[0], embedding, "early")
        return head(x, self.outputs, "last"), head(early, self.outputs, "early"), x
