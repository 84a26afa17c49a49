"""The last stage of pixel optimisation for facies, which moves their contacts.

The image is read as a smooth field whose zero level is the contact. Each step adds a correction
at several resolutions, so that a whole stretch of a contact can move at once.
"""

import jax
import jax.numpy as jnp
from jax import Array

from geomm.grid import Shape
from geomm.nets.layers import upsample
from geomm.patterns import Patterns
from geomm.topology import Topology
from geomm.variables import harden

# The size of a step at each resolution, from the finest.
_GAINS = (0.1, 0.4, 1.0, 1.0)
_DIFFUSION = 1.5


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


def level_gradients(gradient: Array, pools: tuple[Shape, ...]) -> list[Array]:
    """The images' gradient for each level of a correction, scaled to a mean square of 1."""
    (levels,) = jax.vjp(collapse, no_correction(gradient, pools))[1](gradient)
    axes = tuple(range(1, gradient.ndim))
    return [g * jax.lax.rsqrt(jnp.square(g).mean(axes, keepdims=True) + 1e-30) for g in levels]


def diffuse(pixels: Array, rate: Array) -> Array:
    """One step of diffusion on periodic images, which wears away specks and pinholes."""
    axes = range(1, pixels.ndim - 1)
    around = sum(jnp.roll(pixels, step, axis) for axis in axes for step in (-1, 1))
    return pixels + jnp.minimum(_DIFFUSION * rate, 0.5) * (around / (2 * len(axes)) - pixels)


def to_logits(pixels: Array) -> Array:
    """Pixels in [−1, 1] as logits, so that the leading facies' margin is at most 3.5."""
    return pixels * (3.5 if pixels.shape[-1] == 1 else 1.75)


def pattern_loss(patterns: Patterns, key: Array, pixels: Array) -> Array:
    """The pattern term of one image, against its own histograms."""
    logits = to_logits(pixels)
    return patterns.loss(key, logits, patterns.histograms(key, logits))


def topology_loss(topology: Topology, pixels: Array) -> Array:
    """Zero, with the gradient that moves one image's topology towards the exemplar's."""
    logits = to_logits(pixels)[None]
    loss = 9 * topology.loss(logits, 0.45 * topology.excess(harden(topology.variables, logits)))
    return loss - jax.lax.stop_gradient(loss)
