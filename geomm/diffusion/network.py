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
from geomm.diffusion import unet
from geomm.diffusion.contacts import RADIUS, Cells, Contacts
from geomm.diffusion.unet import Embedding, UNet, embed
from geomm.grid import Shape
from geomm.model import winograd
from geomm.model.layers import pointwise, spatial, spread
from geomm.patches import depth_to_space, pool, space_to_depth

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
            dense = nn.Dense(cells, False, kernel_init=zeros, name="direct")
            direct = _DIRECT_GAIN * dense(lacking)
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


Coarse = Float[AnyArray, "batch *coarse _"]
# About the variance of a pooled image, by which x is brought to unit size.
_VARIANCE = 0.4
_KNOWN_GAIN = 2.0
# The skip connection is halved at this share of the middle noise level. Its gain offsets a tanh.
_SKIPPED, _SKIP_GAIN = 0.5, 1.3


class Heads(NamedTuple):
    """A run of the U-Net: its logits and its early head's, as blocks, and what `refine` needs."""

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
        widths: The features of the small network, then of each level of the U-Net.
        factors: The pooling between those.
        latent: The noise values for each block and channel, for the last pass.
        contacts: The width of `Contacts`, which then takes the place of `Finish` and `Detail`.
        facies: For that, whether each variable is categorical.
        layered: In 3D, it convolves within layers and mixes between them.
        wrapped: Its training windows wrap round, as the images that it samples do. With zeros round
            them it would learn to make much of a little context, and overshoot on a large image.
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
    wrapped: bool = False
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
        reach = np.multiply(self._unet(parent=None).reach, self.factors[0])
        if self.contacts:
            reach += -(-self._contacts(parent=None).reach // np.array(self.coarsening))
        else:
            tile = winograd.tile_within(self.period)
            reach = np.array(winograd.reach(tuple(reach), tile, BLOCKS))
        return tuple(int(n) for n in -(-reach // self.period) * self.period)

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
        self.fine = Finish(self.widths[0], self.factors[0])
        self.cells = self._contacts()
        self.nuggets = Detail(self.channels * math.prod(self.coarsening))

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
        periodic = flips is None or self.wrapped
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
        *heads, features = self.unet(inputs, context, Embedding(image, controls), periodic)
        shape = (*scaled[0].shape, -1)
        logits, early = (depth_to_space(h, self.factors[0]).reshape(shape) + skip for h in heads)
        return Heads(logits, early, features, scaled[0], Embedding(image))

    def refine(
        self, coarse: Heads, known: Known | None, periodic: bool = True
    ) -> tuple[Array, Array]:
        """The logits of a last pass, as blocks, and the features that `detail` needs."""
        expected = activate_blocks(self.groups, coarse.logits)
        lacking = None if known is None else known.values - known.given * expected
        period = self.period if periodic or self.wrapped else None
        change, features = self.fine(
            coarse.features, coarse.scaled, expected, lacking, coarse.embedding, period
        )
        return coarse.logits + change, features

    def detail(self, features: Coarse, noise: Coarse) -> Array:
        """What (batch, *coarse, latent × channels) noise adds to the logits of each block."""
        texture = self.nuggets(features, noise).reshape(*noise.shape[:-1], self.channels, -1)
        return np.array(self.nugget)[:, None] * texture

    def start(self, logits: Array, known: Known | None) -> Cells:
        """What `Contacts` starts from, given the U-Net's logits as blocks."""
        given = (jnp.zeros_like(logits),) * 2 if known is None else known[1:]
        parts = (logits, activate_blocks(self.groups, logits), *given)
        return Cells(*(from_blocks(part, self.coarsening) for part in parts))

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
        coarse = self(x, 1.0, known, controls)
        if self.contacts:
            self.cells(self.start(coarse.logits, known), 0.0, 0)
            return
        _, features = self.refine(coarse, known)
        if self.latent:
            self.detail(features, jnp.tile(x, self.latent))
