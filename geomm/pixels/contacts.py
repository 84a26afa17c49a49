"""The last stage of pixel optimisation for facies, which moves their contacts.

The image is read as a smooth field whose zero level is the contact. Each step adds a correction
at several resolutions, so that a whole stretch of a contact can move at once.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from flax import struct
from jax import Array

from geomm.arrays import static
from geomm.grid import Shape
from geomm.losses import Batch, Term, as_batch
from geomm.model.layers import upsample
from geomm.paper.patterns import Patterns
from geomm.paper.topology import Topology
from geomm.pixels.pyramid import ADAM_DECAYS, Proportions, ScaleStage

# The size of a step at each resolution, from the finest.
_GAINS = (0.1, 0.4, 1.0, 1.0)


def no_correction(pixels: Array, pools: tuple[Shape, ...]) -> list[Array]:
    """Zeros at each resolution, for (batch, *space, channels) images."""
    batch, *space, channels = pixels.shape
    return [
        jnp.zeros((batch, *(n // p for n, p in zip(space, block, strict=True)), channels))
        for block in pools[: len(_GAINS)]
    ]


def collapse(levels: list[Array]) -> Array:
    """The sum of a correction's levels, at the finest resolution."""
    total = _GAINS[len(levels) - 1] * levels[-1]
    for gain, level in reversed(list(zip(_GAINS, levels[:-1], strict=False))):
        factors = tuple(a // b for a, b in zip(level.shape[1:-1], total.shape[1:-1], strict=True))
        rims = [(0, 0), *((int(f > 1),) * 2 for f in factors), (0, 0)]
        total = upsample(jnp.pad(total, rims, mode="wrap"), factors)
        starts = (0, *(f // 2 for f in factors), 0)
        total = gain * level + jax.lax.dynamic_slice(total, starts, level.shape)
    return total


def _level_gradients(gradient: Array, pools: tuple[Shape, ...]) -> list[Array]:
    """The images' gradient for each level of a correction, scaled to a mean square of 1."""
    (levels,) = jax.vjp(collapse, no_correction(gradient, pools))[1](gradient)
    axes = tuple(range(1, gradient.ndim))
    return [g * jax.lax.rsqrt(jnp.square(g).mean(axes, keepdims=True) + 1e-30) for g in levels]


def _diffuse(pixels: Array, rate: Array, gain: float = 1.5, most: float = 0.5) -> Array:
    """One step of diffusion on periodic images, which wears away specks and pinholes."""
    axes = range(1, pixels.ndim - 1)
    around = sum(jnp.roll(pixels, step, axis) for axis in axes for step in (-1, 1))
    return pixels + jnp.minimum(gain * rate, most) * (around / (2 * len(axes)) - pixels)


class OwnPatterns(Term):
    """The pattern term of one image, against its own histograms."""

    patterns: Patterns

    def loss(self, key: Array, batch: Batch, state: None) -> tuple[Array, None]:
        (logits,) = batch.logits
        return self.patterns.loss(key, logits, self.patterns.histograms(key, logits)), None


class OwnTopology(Term):
    """Zero, with the gradient that moves one image's topology towards the exemplar's."""

    topology: Topology
    gain: int = static(9)
    excess_gain: float = static(0.45)

    def loss(self, key: Array, batch: Batch, state: None) -> tuple[Array, None]:
        multiplier = self.excess_gain * self.topology.excess(batch.sharp)
        value = self.gain * self.topology.surrogate(batch.logits, multiplier)
        return value - jax.lax.stop_gradient(value), None


class ContactStage(ScaleStage):
    """Adam acts on a correction at each of the `pools`, and one shift restores the proportions."""

    proportions: Proportions | None = struct.field(kw_only=True)
    pools: tuple[Shape, ...] = static()
    # Cells far from any contact have faint gradients, which this keeps faint.
    adam_epsilon: float = static(0.7)
    # That of a facies over its rival, in logits, where the pixels are ±1.
    full_lead: float = static(3.5)
    proportion_rate: float = static(0.3)
    well_steepening: int = static(2)  # A well need only be clear of the contact.
    well_gain: float = static(0.3)

    def optimizer(self) -> optax.GradientTransformation:
        adam = optax.adam(self.rate, *ADAM_DECAYS, self.adam_epsilon)

        def update(gradient: Any, moments: Any, params: Any = None) -> tuple[Array, Any]:
            levels: Any
            levels, moments = adam.update(_level_gradients(gradient, self.pools), moments)
            return collapse(levels), moments

        def init(pixels: Any) -> Any:
            return adam.init(no_correction(pixels, self.pools))

        return optax.GradientTransformation(init, update)  # type: ignore[arg-type]

    def batch(self, pixels: Array) -> Batch:
        gain = self.full_lead if pixels.shape[-1] == 1 else self.full_lead / 2
        return as_batch(self.variables, gain * pixels, pixels)

    def project(self, pixels: Array, rate: Array) -> Array:
        pixels = _diffuse(pixels, rate)
        if target := self.proportions:
            pixels = jax.vmap(
                lambda image: image - self.proportion_rate * target.excess(self.batch(image[None]))
            )(pixels)
        channels = (self.well_steepening * pixels).clip(-1, 1)
        return self.condition(pixels, channels, rate, self.well_gain).clip(-1, 1)
