"""The default generator's network: every cell's logits, from a noisy image and what is known.

The noisy image x is the image less its mean, pooled over blocks of cells, plus normal noise. Its
noise level σ is that of the noise on single cells which would pool to the same.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from jax import Array, lax
from jaxtyping import Float

from geomm.arrays import AnyArray
from geomm.blocks import Known, activate_blocks, flat, from_blocks, to_blocks
from geomm.conditioning.controls import Controls
from geomm.diffusion.contacts import RADIUS, Cells, Contacts
from geomm.diffusion.unet import Embedding, UNet, embed
from geomm.grid import Shape
from geomm.model.layers import pointwise, spread
from geomm.patches import depth_to_space, pool, space_to_depth

Coarse = Float[AnyArray, "batch *coarse _"]
# About the variance of a pooled image, by which x is brought to unit size.
_VARIANCE = 0.4
_KNOWN_GAIN = 2.0
# The skip connection is halved at this share of the middle noise level. Its gain offsets a tanh.
_SKIPPED, _SKIP_GAIN = 0.5, 1.3


class Heads(NamedTuple):
    """A run of the U-Net: its logits and its early head's, as blocks, and its last features."""

    logits: Any
    early: Any
    features: Any
    scaled: Any
    embedding: Any


class DenoisingNetwork(nn.Module):
    """A U-Net on blocks of cells, and a small network that places the cells within them.

    Attributes:
        groups: The channels of each variable.
        mean: Each channel's mean in the exemplar.
        middle: The noise level by which it measures the others.
        widths: The features of each level of the U-Net, after one that it does not use.
        factors: The pooling from the blocks to its first level, and then between the levels.
        latent: The noise values for each block and channel, for the last pass.
        contacts: The width of `Contacts`.
        facies: Whether each variable is categorical.
        layered: In 3D, it convolves within layers and mixes between them.
        labels: The numbers beside the flips that say how a training window was changed.
    """

    nugget: tuple[bool, ...]
    groups: tuple[int, ...]
    mean: tuple[float, ...]
    middle: float
    coarsening: Shape
    widths: tuple[int, ...]
    down: tuple[int, ...]
    up: tuple[int, ...]
    factors: tuple[Shape, ...]
    latent: int
    controls: Controls | None = None
    contacts: int = 0
    facies: tuple[bool, ...] = ()
    layered: bool = False
    labels: int = 0

    @property
    def channels(self) -> int:
        return len(self.nugget)

    @property
    def stride(self) -> Shape:
        return tuple(map(math.prod, zip(self.coarsening, *self.factors, strict=True)))

    @property
    def unet_block(self) -> Shape:
        """The cells that one of the U-Net's finest features stands for."""
        return tuple(map(math.prod, zip(self.coarsening, self.factors[0], strict=True)))

    @property
    def period(self) -> Shape:
        """The blocks of a stride."""
        return tuple(map(math.prod, zip(*self.factors, strict=True)))

    @property
    def halo(self) -> Shape:
        """The blocks round a tile that one pass needs, in whole strides."""
        reach = self._last_reach(np.multiply(self._unet(parent=None).reach, self.factors[0]))
        return tuple(int(n) for n in -(-reach // self.period) * self.period)

    @nn.nowrap
    def _last_reach(self, reach: np.ndarray) -> np.ndarray:
        return reach - (-self._contacts(parent=None).reach // np.array(self.coarsening))

    @property
    def unit_noise(self) -> float:
        """The deviation of the noise in x at σ = 1."""
        return 1 / math.sqrt(math.prod(self.coarsening))

    @nn.nowrap
    def _unet(self, **options: Any) -> UNet:
        outputs = self.channels * math.prod((*self.coarsening, *self.factors[0]))
        widths, factors = self.widths[1:], self.factors[1:]
        return UNet(outputs, widths, self.down, self.up, factors, self.layered, **options)

    @nn.nowrap
    def _contacts(self, **options: Any) -> Contacts:
        lattice = tuple(math.gcd(n, 2 * RADIUS[len(self.stride)]) for n in self.stride)
        return Contacts(self.groups, self.facies, self.contacts, lattice, **options)

    @nn.nowrap
    def on_blocks(self, values: Any) -> Array:
        """Channels at the U-Net's finest features, repeated for each block of x."""
        return depth_to_space(jnp.tile(values, math.prod(self.factors[0])), self.factors[0])

    def setup(self) -> None:
        self.unet = self._unet()
        self.known = [pointwise(self.widths[1]) for _ in range(3)]
        self.told = pointwise(self.widths[1], _KNOWN_GAIN)  # Stored weights have these names.
        self.gap = pointwise(self.widths[1])
        self.cells = self._contacts()

    def encode(self, values: Array, given: Array) -> Known:
        """The known cells, from blocks that are 0 in all others."""
        count = given.sum(axis=-1)
        total = values.sum(axis=-1)
        scale = lax.rsqrt(jnp.maximum(count[..., :1], 1))
        summary = jnp.concatenate([total / jnp.maximum(count, 1), jnp.minimum(count, 1)], axis=-1)
        parts = zip(self.known, (flat(values) * scale, flat(given) * scale, summary), strict=True)
        hidden = sum(layer(space_to_depth(part, self.factors[0])) for layer, part in parts)
        return Known(self.told(nn.silu(hidden)), values, given)

    def encode_images(self, images: Float[AnyArray, "batch *space channels"]) -> Known:
        """The same from images. NaN marks the cells that are not known, and all NaN is as none."""
        blocks = to_blocks(images, self.coarsening)
        return self.encode(jnp.nan_to_num(blocks), 1.0 * ~jnp.isnan(blocks))

    def gaps(self, missing: Coarse) -> Array:
        """The features of the share of each block that an exemplar lacks."""
        return self.gap(space_to_depth(missing, self.factors[0]))

    @nn.nowrap
    def _skip(self, x: Coarse, variance: Any) -> Array:
        """The logits that a continuous channel starts from: under low noise, x's own smooth image.

        As in Karras et al. (2022), the U-Net then adds only the rest, and its blocks do not show.
        """
        continuous = np.repeat(np.logical_not(self.facies), self.groups)
        share = _SKIP_GAIN * continuous / (1 + variance / (_SKIPPED * self.middle) ** 2)
        return to_blocks(spread(share * x, self.coarsening), self.coarsening)

    def __call__(
        self, x: Coarse, sigma: Any, known: Known | None, controls: Any, flips: Any = None
    ) -> Heads:
        """One run of the U-Net.

        `flips` comes with training windows, and says along which axes each was mirrored, before any
        `labels`. Mirror images keep it from learning the exemplar by heart, and as an input
        they do not show in realizations.
        """
        flips = jnp.zeros((len(x), len(self.coarsening) + self.labels)) if flips is None else flips
        sigmas = jnp.broadcast_to(sigma, len(x))
        image = jnp.concatenate([embed(self.level(sigmas)), flips], axis=1)
        variance = jnp.square(sigmas).reshape(-1, *[1] * (x.ndim - 1))
        skip = self._skip(x, variance) if not all(self.facies) else 0
        scaled = []
        inputs = []
        cells = math.prod(self.coarsening)
        for factors in self.factors:
            scaled.append(x * lax.rsqrt(_VARIANCE + variance / cells))
            inputs.append(space_to_depth(scaled[-1], factors))
            x = pool(x, factors)
            cells = cells * math.prod(factors)
        context = None if known is None else known.features
        *heads, features = self.unet(inputs, context, Embedding(image, controls))
        shape = (*scaled[0].shape, -1)
        logits, early = (depth_to_space(h, self.factors[0]).reshape(shape) + skip for h in heads)
        return Heads(logits, early, features, scaled[0], Embedding(image))

    def start(self, logits: Array, known: Known | None) -> Cells:
        """What `Contacts` starts from, given the U-Net's logits as blocks."""
        given = (jnp.zeros_like(logits),) * 2 if known is None else known[1:]
        parts = (logits, activate_blocks(self.groups, logits), *given)
        return Cells(*(from_blocks(part, self.coarsening) for part in parts))

    def last_pass(
        self, heads: Heads, known: Known | None, sigma: Any, noise: Any, tail: float | None
    ) -> Array:
        """The logits of every cell as blocks, drawn with (batch, *coarse, latent × channels) noise.

        It draws no facies whose chance is below about `tail`, and at None draws nothing.
        """
        if tail is None:
            return heads.logits
        tails = np.where(self.nugget, 0, tail)  # Specks are such rare draws.
        cells = self.start(heads.logits, known)
        noise = depth_to_space(noise, self.coarsening)
        drawn = self.cells.simulate(cells, self.level(sigma), noise, tails)
        return to_blocks(drawn, self.coarsening)

    def level(self, sigma: Any) -> Array:
        """The logarithm of a noise level over the middle one."""
        return jnp.log(sigma / self.middle)

    def every_layer(self) -> None:
        """Run each layer once, for `init`."""
        x = jnp.zeros((1, *self.period, self.channels))
        controls = None
        known = self.encode_images(jnp.zeros((1, *self.stride, self.channels)))
        if self.controls:
            controls = jnp.zeros((*known.features.shape[:-1], self.controls.width(x.ndim - 2)))
        self.gaps(x[..., :1])
        self._last_layers(self(x, 1.0, known, controls), known)

    def _last_layers(self, heads: Heads, known: Known) -> None:
        self.cells(self.start(heads.logits, known), 0.0, 0)
