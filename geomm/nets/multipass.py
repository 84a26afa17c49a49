"""The default generator, which refines a noisy draft of its own output in several passes.

A draft is the image less its mean, pooled over blocks of cells, plus normal noise. Its level σ is
that of the noise on single cells which would pool to the same. Each pass estimates the image from
the draft and from the cells that are known. The estimate, with less noise, is the next draft.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from flax import linen as nn
from jax import Array, lax
from jaxtyping import Float

from geomm.arrays import AnyArray
from geomm.grid import Shape
from geomm.nets import finish, winograd
from geomm.nets.blocks import activate_blocks, block_means, flat, from_blocks, to_blocks
from geomm.nets.controls import Controls
from geomm.nets.generator import Inputs
from geomm.nets.layers import pointwise
from geomm.nets.unet import Embedding, UNet, embed
from geomm.patches import depth_to_space, pool, space_to_depth

Coarse = Float[AnyArray, "batch *coarse _"]
Cells = Float[AnyArray, "batch *space channels"]
# The levels are quantiles of a log-logistic distribution of this scale, cut at both ends.
_SPREAD = 0.7
# The share of a draft's noise that the next one keeps is the ratio of their levels to this power.
# Ancestral sampling has 2. Fresher noise gives a pass more freedom to mend the last one's faults.
_FORGETTING = 3
# An estimate is a mean, so a chain of few passes loses variance. Each is carried on by this share
# of its change since the last pass, as in a second-order multistep solver.
_MOMENTUM = 0.6
# What an estimate lacks at the known cells is added round them, so that no pass loses sight of a
# well. A block that has less than this weight of them near it gets more than their mean.
_FEW_KNOWN = 0.125
# Autoguidance: step this far away from the early head's logits, above this
# share of the middle level. The early head makes more of the same faults.
_GUIDANCE, _GUIDED_ABOVE = 1.0, 0.35
# The cells of one body repeat each other's evidence, so a tilt has σ in middle levels.
# It levels off at this many of those, beyond which the network has seen nothing like it.
_SATURATION = 1.5
# With P passes, the first level's quantile is 1 − _TOP / P and the last one's _BOTTOM / P².
_TOP, _BOTTOM = 0.4, 0.6
# About the variance of a pooled image, by which the drafts are brought to unit size.
_VARIANCE = 0.4
# The gradient through the early passes is far noisier than that of the last, so it counts less.
_CHAIN_GRADIENT = 0.25
_KNOWN_GAIN = 2.0
_VALUES_PER_FEATURE = 15


class Context(NamedTuple):
    """The known cells: as the U-Net's features, as blocks, and their weight near each block.

    Beside them are the features of the controls. What is not given is None.
    """

    features: Any = None
    values: Any = None
    given: Any = None
    weight: Any = None
    controls: Any = None


class Denoised(NamedTuple):
    """A run of the U-Net: its logits and its early head's, as blocks, and what `refine` needs."""

    logits: Any
    early: Any
    features: Any
    draft: Any
    embedding: Any


def _blur(x: Array) -> Array:
    for axis in range(1, x.ndim - 1):
        x = x / 2 + (jnp.roll(x, 1, axis) + jnp.roll(x, -1, axis)) / 4
    return x


class MultipassGenerator(nn.Module):
    """Latents are (layers, *coarse, channels) noise: a layer for each pass, then `latent` more.

    Those last are for detail within the blocks, and only channels with a nugget have any. The
    image is periodic, and a realization is cut from it. A border would tell the network where it
    is, and bring the exemplar's own corners into every realization.

    Attributes:
        groups: The channels of each variable.
        mean: Each channel's mean in the exemplar.
        levels: The lowest, middle and highest level of noise.
        widths: The features of the last pass's own network, then of each level of the U-Net.
        factors: The pooling between those.
        window: The cells of a training window.
        torus: The cells of a periodic training image.
        margin: The fewest cells that part a realization from its own other side.
        controls: Those that it takes, if any.
    """

    nugget: tuple[bool, ...]
    groups: tuple[int, ...]
    mean: tuple[float, ...]
    levels: tuple[float, float, float]
    coarsening: Shape
    widths: tuple[int, ...]
    down: tuple[int, ...]
    up: tuple[int, ...]
    factors: tuple[Shape, ...]
    window: Shape
    torus: Shape
    margin: Shape
    latent: int
    passes: int
    controls: Controls | None = None

    fixed_shape = None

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
    def training_shapes(self) -> tuple[Shape, Shape]:
        return self._latents(np.array(self.torus)), self.torus

    @property
    def values_per_cell(self) -> float:
        return _VALUES_PER_FEATURE * self.passes * self.widths[0] / math.prod(self.coarsening)

    @property
    def period(self) -> Shape:
        """The coarse cells of a stride."""
        return tuple(map(math.prod, zip(*self.factors, strict=True)))

    @property
    def halo(self) -> Shape:
        """The coarse cells round a tile that one pass needs, in whole strides."""
        cells = tuple(np.multiply(self._unet(parent=None).reach, self.factors[0]))
        reach = winograd.reach(cells, winograd.tile_within(self.period), finish.BLOCKS)
        return tuple(int(n) for n in -(-np.array(reach) // self.period) * self.period)

    @nn.nowrap
    def _unet(self, **options: Any) -> UNet:
        outputs = self.channels * math.prod((*self.coarsening, *self.factors[0]))
        return UNet(outputs, self.widths[1:], self.down, self.up, self.factors[1:], **options)

    def _latents(self, cells: np.ndarray) -> Shape:
        coarse = (int(n) for n in cells // self.coarsening)
        return (self.passes + self.latent, *coarse, self.channels)

    def latent_shape(self, shape: Shape) -> Shape:
        stride = np.array(self.stride)
        cells = -(-(shape + np.maximum(self.margin, stride)) // stride) * stride
        return self._latents(np.maximum(cells, self.torus))

    def with_passes(self, passes: int) -> "MultipassGenerator":
        """The same network, run another number of times."""
        return dataclasses.replace(self, passes=passes)

    @nn.nowrap
    def level(self, quantile: Any) -> Any:
        """The level of noise at a quantile, from the lowest at 0 to the highest at 1."""
        lowest, middle, highest = self.levels
        low, high = (1 / (1 + (middle / end) ** (1 / _SPREAD)) for end in (lowest, highest))
        share = low + (high - low) * quantile
        return middle * (share / (1 - share)) ** _SPREAD

    @property
    def last_quantile(self) -> float:
        """That of the last pass's level."""
        return _BOTTOM / self.passes**2

    @property
    def schedule(self) -> np.ndarray:
        """The level of each pass."""
        quantiles = np.linspace(1 - _TOP / self.passes, self.last_quantile, self.passes)
        return self.level(quantiles).astype(np.float32)

    @nn.nowrap
    def pooled_noise(self, level: Any, noise: Coarse) -> Coarse:
        """Standard normal values as the noise of a draft."""
        return level / math.sqrt(math.prod(self.coarsening)) * noise

    @nn.nowrap
    def tilted(self, draft: Coarse, level: Any, tilt: Any) -> Coarse:
        """The draft plus σ²λ, which is the same as weighing each image x by exp(λ·x).

        So the network itself decides how to comply, and at a low level of noise, where it could
        only thicken the bodies, the tilt has faded.
        """
        share = (level / self.levels[1]) ** 2
        return draft + share / (1 + share / _SATURATION**2) * tilt

    @nn.nowrap
    def by_class(self, features: Any, table: Any) -> Array:
        """A (classes, channels) table on each block of a draft, from the features of controls."""
        values = features[..., -len(table) :] @ table
        return depth_to_space(jnp.tile(values, math.prod(self.factors[0])), self.factors[0])

    @nn.nowrap
    def next_draft(
        self, draft: Coarse, estimate: Coarse, before: Coarse, level: Any, lower: Any, noise: Coarse
    ) -> Coarse:
        """The draft at a lower level, from the pooled estimates of a pass and of the one before."""
        estimate += _MOMENTUM * (level < self.schedule[0]) * (estimate - before)
        estimate, kept = estimate - np.array(self.mean, np.float32), (lower / level) ** _FORGETTING
        fresh = self.pooled_noise(jnp.sqrt(lower**2 - (kept * level) ** 2), noise)
        return estimate + kept * (draft - estimate) + fresh

    def setup(self) -> None:
        self.unet = self._unet()
        self.known = [pointwise(self.widths[1]) for _ in range(3)]
        self.told = pointwise(self.widths[1], _KNOWN_GAIN)
        self.gap = pointwise(self.widths[1])
        self.fine = finish.Finish(self.widths[0], self.factors[0])
        self.nuggets = finish.Detail(self.channels * math.prod(self.coarsening))

    def context(self, values: Array, given: Array) -> Context:
        """What a pass is told, from blocks that are 0 in the cells that are not known."""
        size = given.shape[-1]
        count, total = given.sum(axis=-1), values.sum(axis=-1)
        scale = lax.rsqrt(jnp.maximum(count[..., :1], 1))
        summary = jnp.concatenate([total / jnp.maximum(count, 1), jnp.minimum(count, 1)], axis=-1)
        parts = zip(self.known, (flat(values) * scale, flat(given) * scale, summary), strict=True)
        hidden = sum(layer(space_to_depth(part, self.factors[0])) for layer, part in parts)
        weight = jnp.maximum(_blur(count), _FEW_KNOWN) / size
        return Context(self.told(nn.silu(hidden)), values, given, weight)

    def context_of(self, known: Cells) -> Context:
        """The same from images. NaN marks the cells that are not known, and all NaN is as none."""
        blocks = to_blocks(known, self.coarsening)
        return self.context(jnp.nan_to_num(blocks), 1.0 * ~jnp.isnan(blocks))

    def gaps(self, missing: Coarse) -> Array:
        """The features of the share of each block that an exemplar lacks."""
        return self.gap(space_to_depth(missing, self.factors[0]))

    def denoise(
        self, draft: Coarse, level: Array, context: Context, flips: Array | None = None
    ) -> Denoised:
        """One run of the U-Net.

        `flips` comes with training windows, which are not periodic, and says along which axes each
        was mirrored. Mirror images keep it from learning the exemplar by heart, and since it is
        told, they do not show in realizations.
        """
        periodic = flips is None
        flips = jnp.zeros((len(draft), len(self.coarsening))) if flips is None else flips
        levels = jnp.broadcast_to(level, len(draft))
        image = jnp.concatenate([embed(jnp.log(levels / self.levels[1])), flips], axis=1)
        variance = jnp.square(levels).reshape(-1, *[1] * (draft.ndim - 1))
        scaled, inputs, cells = [], [], math.prod(self.coarsening)
        for factors in self.factors:
            scaled.append(draft * lax.rsqrt(_VARIANCE + variance / cells))
            inputs.append(space_to_depth(scaled[-1], factors))
            draft, cells = pool(draft, factors), cells * math.prod(factors)
        *heads, features = self.unet(
            inputs, context.features, Embedding(image, context.controls), periodic
        )
        shape = (*scaled[0].shape, -1)
        logits, early = (depth_to_space(x, self.factors[0]).reshape(shape) for x in heads)
        return Denoised(logits, early, features, scaled[0], Embedding(image))

    def refine(
        self, found: Denoised, context: Context, periodic: bool = True
    ) -> tuple[Array, Array]:
        """The logits of a last pass, as blocks, and the features that `detail` needs."""
        expected = activate_blocks(self.groups, found.logits)
        lacking = None if context.values is None else context.values - context.given * expected
        period = self.period if periodic else None
        change, features = self.fine(
            found.features, found.draft, expected, lacking, found.embedding, period
        )
        return found.logits + change, features

    def detail(self, features: Coarse, noise: Coarse) -> Array:
        """What (batch, *coarse, latent × channels) noise adds to the logits of each block."""
        found = self.nuggets(features, noise).reshape(*noise.shape[:-1], self.channels, -1)
        return np.array(self.nugget)[:, None] * found

    def guided(self, draft: Coarse, level: Array, context: Context) -> Denoised:
        """`denoise` as a pass of sampling has it."""
        if self.controls and self.controls.offsets:
            # As if the first draft had held the local mean, of which later ones keep this share.
            kept = jnp.minimum(level / self.schedule[0], 1) ** _FORGETTING
            draft += kept * self.by_class(context.controls, np.array(self.controls.offsets, "f4"))
        if self.controls:
            told = context.controls[..., -self.controls.width(len(self.coarsening)) :]
            context = context._replace(controls=told)
        found = self.denoise(draft, level, context)
        guidance = _GUIDANCE * (level > _GUIDED_ABOVE * self.levels[1])
        return found._replace(logits=found.logits + guidance * (found.logits - found.early))

    def estimate(self, draft: Coarse, level: Array, context: Context) -> Array:
        """A pass that is not the last: the expected image, pooled."""
        cells = activate_blocks(self.groups, self.guided(draft, level, context).logits)
        if context.values is None:
            return block_means(cells)
        lacking = block_means(context.values - context.given * cells)
        return block_means(cells) + _blur(lacking) / context.weight

    def finish(self, draft: Coarse, level: Array, context: Context, noise: Coarse | None) -> Cells:
        """The last pass: the logits of every cell."""
        logits, features = self.refine(self.guided(draft, level, context), context)
        if noise is not None:
            logits += self.detail(features, noise)
        return from_blocks(logits, self.coarsening)

    def __call__(self, z: AnyArray, inputs: Inputs | None = None, *, train: bool = False) -> Cells:
        layers, levels = jnp.moveaxis(z, 1, 0), jnp.asarray(self.schedule)
        given = inputs or {}
        context = self.context_of(given["known"]) if "known" in given else Context()
        context, tilt = context._replace(controls=given.get("controls")), given.get("tilt", 0)
        draft = self.pooled_noise(levels[0], layers[0])
        if self.is_initializing():
            cells = np.multiply(draft.shape[1:-1], self.coarsening)
            context = self.context_of(jnp.zeros((len(z), *cells, self.channels)))
            if self.controls:
                shape = (*context.features.shape[:-1], self.controls.width(len(cells)))
                context = context._replace(controls=jnp.zeros(shape))
            self.gaps(draft[..., :1])
        elif self.passes > 1:

            def one_pass(self: MultipassGenerator, last: tuple, step: tuple) -> tuple[tuple, None]:
                draft, before = last
                estimate = self.estimate(self.tilted(draft, step[0], tilt), step[0], context)
                return (self.next_draft(draft, estimate, before, *step), estimate), None

            chain = nn.scan(
                one_pass,
                variable_broadcast="params",
                split_rngs={"params": False},
                check_constancy_invariants=False,
            )
            steps = (levels[:-1], levels[1:], layers[1 : self.passes])
            (draft, _), _ = chain(self, (draft, jnp.zeros_like(draft)), steps)
            if train:
                draft = optax.scale_gradient(draft, _CHAIN_GRADIENT)
        noise = jnp.concatenate(list(layers[self.passes :]), axis=-1) if self.latent else None
        return self.finish(self.tilted(draft, levels[-1], tilt), levels[-1], context, noise)
