"""Proportions, as a tilt that learns from the error of each pass."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from geomm.arrays import static
from geomm.diffusion.canvas import Canvas
from geomm.diffusion.solver import Denoised
from geomm.guidance.tilt import Tilt


class Proportions(Tilt):
    """It pushes harder wherever a group of blocks is still off, up to a `limit`.

    Attributes:
        targets: The mean of x₀ that each block's group is to have.
        groups: Each block's group, from 1 to `count`, or 0 for none.
        gain: For each channel, the tilt that a unit of error adds.
    """

    targets: Any
    groups: Any
    gain: Any
    count: int = static()
    limit: float = static()

    @jax.jit
    def after(self, found: Denoised) -> Self:
        errors = (self.targets - found.mean).reshape(self.groups.size, -1)
        rows = jnp.column_stack([errors, jnp.ones(len(errors))])
        sums = jax.ops.segment_sum(rows, self.groups.ravel(), self.count + 1).at[0].set(0)
        means = (sums[:, :-1] / jnp.maximum(sums[:, -1:], 1))[self.groups[..., 0]]
        return self.replace(field=(self.field + self.gain * means).clip(-self.limit, self.limit))


def by_zone(table: Any, zones: Any, canvas: Canvas) -> tuple[Array, Array, int]:
    """The `targets`, `groups` and `count` for a row of the table in each zone of each image.

    A block goes with the zone at its centre, where −1 is none. One of the margin takes the target
    of the nearest cell, and counts in no group.
    """
    found = canvas.stretched(zones[..., None], canvas.block, mirror=False).astype(jnp.int32)
    targets, counted = jnp.where(found >= 0, table[found[..., 0]], 0), found >= 0
    for axis, (n, side) in enumerate(zip(canvas.shape, canvas.block, strict=True)):
        centres = canvas.centres(axis, side)
        others = [a + 1 for a in range(found.ndim - 1) if a != axis]
        counted &= jnp.expand_dims((centres >= 0) & (centres < n), others)
    first = len(table) * np.arange(len(found)).reshape(-1, *[1] * zones.ndim, 1)
    return targets, jnp.where(counted, 1 + first + found, 0), len(found) * len(table)
