"""The paper's target p(X) ∝ exp(−MMD²(X) / λ), with the denoiser as its base measure.

Near the ensemble's mean embedding the MMD² is linear in a realization's patches: it is their sum of
one function, the witness. So each pass is tilted along the witness's gradient. That changes how
many bodies there are and how they run, where a bias on the last logits could only thicken them.

The kernel is a sum of two. One is linear in the cells, and sees the controls at their place.
The other compares patches of blocks at several poolings, through a few of the exemplar's own.
"""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array, lax

from geomm import kernels
from geomm.arrays import static
from geomm.conditioning.controls import SCALES, Controls, Maps
from geomm.grid import Shape
from geomm.guidance import Denoised, Tilt
from geomm.patches import pool

# The side of a patch, and the blocks along each axis that one of its values stands for.
SIDE, POOLS = 4, (1, 2, 4)


def slopes_on(trend: Any, shape: Shape) -> list[Array]:
    """Along each axis, how much a map that is stretched over a grid rises in one of its cells."""
    return [
        jnp.gradient(trend, axis=axis) * side / n if side > 1 else 0 * trend
        for axis, (side, n) in enumerate(zip(trend.shape, shape, strict=False))
    ]


def scale_weights(scale: Any) -> Array:
    """The weight of each of the `SCALES`, for a map of the scale."""
    return jnp.maximum(1 - jnp.abs(scale.mean(axis=-1, keepdims=True) - SCALES), 0)


def directions(trend: Any, shape: Shape, axis: int, faint: float = 1e-3) -> Array:
    """How far a map of a trend over a grid rises along an axis, falls along it, and runs across it.

    The three sum to 1. A flat place takes those of the whole map, and a flat map counts as rising.
    """
    slopes = slopes_on(trend, shape)
    along = slopes.pop(axis)
    rising, falling = jnp.maximum(along, 0), jnp.minimum(along, 0)
    squares = jnp.concatenate([rising**2, falling**2, sum(s**2 for s in slopes)], axis=-1)
    squares += faint * squares.reshape(-1, 3).mean(axis=0) + np.array([1e-20, 0, 0], np.float32)
    return squares / squares.sum(axis=-1, keepdims=True)


def contexts(controls: Controls, maps: Maps) -> Array:
    """The weight of each row of the linear part.

    For each of any `SCALES` and each of a trend's `directions`, there is a row for each class.
    """
    some_map = next(iter(maps.values()))
    rows = controls.classes(maps) if controls.offsets else jnp.ones_like(some_map[..., :1])
    factors = [maps["directions"]] if controls.trend else []
    if controls.scale:
        factors.append(scale_weights(maps["scale"]))
    for factor in factors:
        rows = (factor[..., None] * rows[..., None, :]).reshape(*rows.shape[:-1], -1)
    return rows


def poolings(period: Shape) -> list[Shape]:
    """`POOLS` along each axis, as far as they divide images of whole periods."""
    return [tuple(math.gcd(factor, n) for n in period) for factor in POOLS]


def _lattice_of_patches(images: Array, steps: Shape) -> Array:
    """The patches of periodic images at every `steps` values, in `gather_patches`' order."""
    patches = images
    for axis, step in reversed(list(enumerate(steps, 1))):
        rolled = (jnp.roll(patches, -tap, axis) for tap in range(SIDE))
        patches = jnp.concatenate([lax.slice_in_dim(a, 0, None, step, axis) for a in rolled], -1)
    return patches.reshape(-1, patches.shape[-1])


class Landmarks(struct.PyTreeNode):
    """For each pooling, (count, values) `patches` of the exemplar, and the kernel's `lengths`."""

    patches: Any
    lengths: Any

    def similarities(self, index: int, patches: Any) -> Array:
        """The kernel between (n, values) patches and the landmarks of one pooling."""
        return kernels.rational_quadratic(patches, self.patches[index], self.lengths[index])


class Witness(Tilt):
    """The tilt along the witness's gradient at the image that the pass before expected.

    Attributes:
        linear: The gradient of its linear part, which is all that the first pass has.
        weights: The (poolings, count) factors of the similarities to the landmarks.
        period: The blocks of which the image's sides are multiples.
    """

    linear: Any
    landmarks: Landmarks
    weights: Any
    period: Shape = static()

    def _total(self, images: Array) -> Array:
        """The sum over all blocks of the part that compares patches."""
        total = jnp.zeros(())
        for index, factors in enumerate(poolings(self.period)):
            steps = tuple(math.gcd(2, n // f) for n, f in zip(self.period, factors, strict=True))
            patches = _lattice_of_patches(jnp.asarray(pool(images, factors)), steps)
            values = self.landmarks.similarities(index, patches) * self.weights[index]
            total += math.prod(factors + steps) * values.sum()
        return total

    @jax.jit
    def after(self, estimate: Denoised) -> Self:
        return self.replace(field=self.linear + jax.grad(self._total)(estimate.mean))
