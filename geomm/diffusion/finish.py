"""What only the last pass needs: a small network that places every cell of each block."""

import math

import jax.numpy as jnp
from flax import linen as nn
from jax import Array

from geomm.blocks import flat
from geomm.diffusion import unet
from geomm.grid import Shape
from geomm.model.layers import pointwise, spatial
from geomm.patches import depth_to_space

BLOCKS = 1
_DETAIL_GAIN, _DIRECT_GAIN = 0.3, 4.0


class Finish(nn.Module):
    """A correction to the U-Net's logits, from its features and from the known cells it misses.

    `fold` is the blocks that one cell of the U-Net stands for.
    """

    width: int
    fold: Shape

    @nn.compact
    def __call__(
        self,
        features: Array,
        scaled: Array,
        expected: Array,
        lacking: Array | None,
        embedding: unet.Embedding,
        period: Shape | None,
    ) -> tuple[Array, Array]:
        """The correction, in blocks as `expected` and `lacking` are, and the last features."""
        x = pointwise(self.width * math.prod(self.fold), name="narrow_up")(features)
        x = depth_to_space(x, self.fold) + pointwise(self.width, name="draft")(scaled)
        x += pointwise(self.width, name="expected")(flat(expected))
        direct = jnp.zeros(())
        if lacking is not None:
            x += pointwise(self.width, _DIRECT_GAIN, name="lacking")(flat(lacking))
            cells = lacking.shape[-1]
            zeros = nn.initializers.zeros
            direct = _DIRECT_GAIN * nn.Dense(cells, False, kernel_init=zeros, name="direct")(
                lacking
            )
        x = unet.activate(unet.blocks(x, embedding, BLOCKS, period, "fine"), embedding, "last")
        change = unet.head(x, math.prod(expected.shape[-2:]), "last")
        return change.reshape(expected.shape) + direct, x


class Detail(nn.Module):
    """Noise that is correlated across blocks, scaled by the features of each."""

    outputs: int

    @nn.compact
    def __call__(self, features: Array, noise: Array) -> Array:
        width = features.shape[-1]
        field = spatial(width, (1,) * (features.ndim - 2), True, name="noise")(jnp.asarray(noise))
        scale = 1 + pointwise(width, _DETAIL_GAIN, name="scale")(features)
        return pointwise(self.outputs, _DETAIL_GAIN, name="cells")(scale * field)
