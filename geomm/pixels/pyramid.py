"""The stages of coarse-to-fine optimisation: one for each scale, and one that moves contacts.

The image is read as a smooth field whose zero level is the contact. Each step adds a correction
at several resolutions, so that a whole stretch of a contact can move at once.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import struct
from jax import Array

from geomm.arrays import AnyArray, static
from geomm.exemplars.variables import LEVELS, score_logits, spans
from geomm.grid import Shape
from geomm.losses import Batch, Term, as_batch
from geomm.model.layers import upsample
from geomm.paper.patterns import Patterns
from geomm.paper.topology import Topology
from geomm.pixels.stage import Stage

# The first and last cell, plus one, along each axis.
Window = tuple[tuple[int, int], ...]
ADAM_DECAYS = (0.8, 0.99)


def crop(images: Any, window: Window) -> Any:
    """The window of each image."""
    return images[:, *(slice(*ends) for ends in window)]


class Proportions(Term):
    """The squared error of each channel's mean within the window, of nearest facies if `sharp`.

    Clipping and Adam both favour the commoner facies, so the histogram needs a term of its own.
    """

    mean: AnyArray
    window: Window = static()
    sharp: bool = static()

    def excess(self, batch: Batch) -> Array:
        """By how much each channel's mean exceeds its target."""
        inner = crop(batch.sharp if self.sharp else batch.images, self.window)
        return inner.reshape(-1, inner.shape[-1]).mean(axis=0) - self.mean

    def loss(self, key: Array, batch: Batch, state: None) -> tuple[Array, None]:
        return jnp.square(self.excess(batch)).mean(), None


class ScaleStage(Stage):
    """The pixels are the images, clipped to [−1, 1], and the rate falls to 0.

    `window` is the grid within the margin, in the grid's own cells.
    """

    topology: Topology | None = struct.field(kw_only=True)
    window: Window = static()
    adam_epsilon: float = static(1e-12)
    first_noise: float = static(0.5)
    logits_per_pixel: int = static(2)
    # From pixels and the excess of χ to the logits and multiplier of the surrogate.
    topology_gain: int = static(4)
    topology_rate: int = static(2)

    def rate(self, step: Any) -> Array:
        return self.learning_rate * (1 - step / self.steps)

    def optimizer(self) -> optax.GradientTransformation:
        return optax.adam(self.rate, *ADAM_DECAYS, self.adam_epsilon)

    def from_noise(self, noise: Array) -> Array:
        return (self.first_noise * noise).clip(-1, 1)

    def batch(self, pixels: Array) -> Batch:
        return as_batch(self.variables, self.logits_per_pixel * pixels, pixels)

    def project(self, pixels: Array, rate: Array) -> Array:
        if euler := self.topology:

            def slope(image: Array) -> Array:
                multiplier = self.topology_gain * euler.excess(image[None])
                return jax.grad(euler.surrogate)(self.topology_gain * image[None], multiplier)[0]

            slopes = self.topology_rate * math.prod(self.shape) * jax.vmap(slope)(pixels)
            pixels -= euler.weight * rate * slopes
        return self.condition(pixels, pixels, rate).clip(-1, 1)

    def logits(self, pixels: np.ndarray) -> np.ndarray:
        """Without the margin, and with the exemplar's histogram for a continuous variable."""
        logits = self.logits_per_pixel * crop(pixels, self.window)
        levels = np.linspace(0, 1, LEVELS)
        for variable, span in spans(self.variables):
            for field in logits[..., span] if not variable.codes else ():
                ranks = (field.ravel().argsort().argsort().reshape(field.shape) + 0.5) / field.size
                field[...] = score_logits(np.interp(ranks, levels, variable.scores))
        return logits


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
