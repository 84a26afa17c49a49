"""The network of format 2, and of format 3 at the quick effort, whose last pass draws no facies."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from jax import Array

from geomm.blocks import Known, activate_blocks, flat
from geomm.diffusion import unet
from geomm.diffusion.network import DenoisingNetwork, Heads
from geomm.grid import Shape
from geomm.model import winograd
from geomm.model.layers import pointwise, spatial
from geomm.patches import depth_to_space

_BLOCKS = 1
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
        period: Shape,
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
            dense = nn.Dense(cells, False, kernel_init=zeros, name="direct")
            direct = _DIRECT_GAIN * dense(lacking)
        x = unet.activate(unet.blocks(x, embedding, _BLOCKS, period, "fine"), embedding, "last")
        change = unet.head(x, math.prod(expected.shape[-2:]), "last")
        return change.reshape(expected.shape) + direct, x


class Detail(nn.Module):
    """Noise that is correlated across blocks, scaled by the features of each."""

    outputs: int

    @nn.compact
    def __call__(self, features: Array, noise: Array) -> Array:
        width = features.shape[-1]
        field = spatial(width, (1,) * (features.ndim - 2), name="noise")(jnp.asarray(noise))
        scale = 1 + pointwise(width, _DETAIL_GAIN, name="scale")(features)
        return pointwise(self.outputs, _DETAIL_GAIN, name="cells")(scale * field)


class QuickNetwork(DenoisingNetwork):
    """`Finish`, of the first width, and `Detail` take the place of `Contacts`."""

    def setup(self) -> None:
        super().setup()
        self.fine = Finish(self.widths[0], self.factors[0])
        self.nuggets = Detail(self.channels * math.prod(self.coarsening))

    @nn.nowrap
    def _last_reach(self, reach: np.ndarray) -> np.ndarray:
        return np.array(winograd.reach(tuple(reach), winograd.tile_within(self.period), _BLOCKS))

    def last_pass(
        self, heads: Heads, known: Known | None, sigma: Any, noise: Any, tail: float | None
    ) -> Array:
        expected = activate_blocks(self.groups, heads.logits)
        lacking = None if known is None else known.values - known.given * expected
        change, features = self.fine(
            heads.features, heads.scaled, expected, lacking, heads.embedding, self.period
        )
        logits = heads.logits + change
        if noise is None:
            return logits
        texture = self.nuggets(features, noise).reshape(*noise.shape[:-1], self.channels, -1)
        return logits + np.array(self.nugget)[:, None] * texture

    def _last_layers(self, heads: Heads, known: Known) -> None:
        noise = jnp.tile(heads.scaled, self.latent) if self.latent else None
        self.last_pass(heads, known, 1.0, noise, None)
