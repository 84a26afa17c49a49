"""The periodic images from which realizations are cut.

A border would tell the network where it is, and bring the exemplar's own corners into each.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array, lax

from geomm.arrays import static
from geomm.grid import Shape


def crop(images: Array, shifts: Any, shape: Shape) -> Array:
    """The (n, *shape, ...) grids that start at each shift."""
    rest = images.shape[1 + len(shape) :]
    starts = jnp.pad(shifts, [(0, 0), (0, len(rest))])
    return jax.vmap(lambda image, at: lax.dynamic_slice(image, at, shape + rest))(images, starts)


def gathered(grid: Array, numbers: Any) -> Array:
    """The cells of a (*shape, channels) grid that have these numbers, or all for None."""
    return grid if numbers is None else grid.reshape(-1, grid.shape[-1])[numbers]


class Canvas(struct.PyTreeNode):
    """Images of so many `cells`, in blocks, which hold a grid of `shape` at each shift."""

    shifts: Any
    shape: Shape = static()
    cells: Shape = static()
    block: Shape = static()

    def placed(self, field: Any, fill: float) -> Array:
        """(*shape, columns) values in each image, with `fill` in the margin."""
        empty = jnp.full((*self.cells, field.shape[-1]), fill, jnp.float32)
        return jax.vmap(lambda at: lax.dynamic_update_slice(empty, field, (*at, 0)))(self.shifts)

    def centres(self, axis: int, step: int) -> Array:
        """(n, steps) places on the grid of the centres of every `step` cells along an axis.

        Half of the margin lies before the grid, and half after it.
        """
        period = self.cells[axis]
        margin = (self.cells[axis] - self.shape[axis]) // 2
        centres = (np.arange(period // step, dtype=np.float32) + 0.5) * step
        return (centres - self.shifts[:, axis, None] + margin) % period - margin

    def stretched(self, field: Any, step: Shape, *, mirror: bool = True) -> Array:
        """A map of any size over the grid, at every `step` cells.

        The margin has its mirror image, or else the nearest cell's value.
        """
        fields = jnp.broadcast_to(field, (len(self.shifts), *field.shape))
        for axis, (n, side) in enumerate(zip(self.shape, field.shape, strict=False)):
            if side > 1:
                centres = self.centres(axis, step[axis])
                centres = n - jnp.abs(n - jnp.abs(centres)) if mirror else centres
                places = (centres * (side / n)).astype(jnp.int32).clip(0, side - 1)
                fields = jax.vmap(jnp.take, (0, 0, None))(fields, places, axis)
        counts = np.floor_divide(self.cells, step)
        return jnp.broadcast_to(fields, (len(fields), *counts, field.shape[-1]))
