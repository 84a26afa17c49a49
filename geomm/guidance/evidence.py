"""Data that are smooth functions of the grid, by a Gauss-Newton step on the denoiser's mean.

By Tweedie's formula, the covariance of x₀ with any expected value is σ² times that value's gradient
by x. So the network gives the covariances of cokriging, at one backward pass for each product.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from geomm.arrays import static
from geomm.data.variables import activate
from geomm.diffusion.canvas import Canvas, crop, gathered
from geomm.diffusion.solver import Denoised
from geomm.evidence.protocol import Datum
from geomm.grid import Shape
from geomm.guidance.guided import Guidance, Inner
from geomm.patches import pool

_PRODUCTS, _SURE, _TINY = 6, 0.01, 1e-20


def _on_cells(blocks: Array, block: Shape) -> Array:
    for axis, side in enumerate(block, 1):
        blocks = jnp.repeat(blocks, side, axis)
    return blocks


def _least_residual(product: Callable, wanted: Array, like: Array, steps: int) -> Array:
    """The move for the weights w with (I + K) w ≈ wanted, by conjugate residuals.

    `product` takes w to its move and K w. A network's K is not quite symmetric or positive.
    """

    def step(carry: tuple, turn: Array) -> tuple[tuple, None]:
        rest, total, moves, effects = carry
        move, effect = product(rest)
        overlaps = effects @ (effect := effect + rest)
        move, effect = move - jnp.tensordot(overlaps, moves, 1), effect - overlaps @ effects
        scale = lax.rsqrt(effect @ effect + _TINY)
        move, effect = scale * move, scale * effect
        share, kept = rest @ effect, (moves.at[turn].set(move), effects.at[turn].set(effect))
        return (rest - share * effect, total + share * move, *kept), None

    first = (wanted, 0 * like, *(jnp.zeros((steps, *a.shape)) for a in (like, wanted)))
    return lax.scan(step, first, jnp.arange(steps))[0][1]


class Fitted(Guidance):
    """It takes one image. `gather` has the cell of the canvas' grid for each of the data's grid."""

    data: tuple[Datum, ...]
    canvas: Canvas
    gather: Any
    mean: tuple[float, ...] = static()

    def _misfits(self, images: Array) -> Array:
        channels = gathered(crop(images, self.canvas.shifts, self.canvas.shape)[0], self.gather)
        return jnp.concatenate([datum.misfits(channels) for datum in self.data])

    def denoise(self, inner: Inner, x: Any, sigma: Any, **inputs: Any) -> Denoised:
        def expected(x: Array) -> Array:
            return activate(self.data[0].variables, inner(x, sigma, **inputs).logits)

        # A caller that differentiates this denoiser gets no second derivatives.
        images, to_x = jax.vjp(expected, fixed := lax.stop_gradient(x))
        misfits, slope = jax.linearize(self._misfits, images)
        to_images = jax.linear_transpose(slope, images)

        # A block's mean changes where its cells are in doubt.
        block, doubt = self.canvas.block, 1 + _SURE - jnp.square(images)
        shares = doubt / _on_cells(pool(doubt, block), block)

        def product(weights: Array) -> tuple[Array, Array]:
            (move,) = to_x(*to_images(weights))
            move *= sigma**2 / np.prod(block)
            return move, slope(_on_cells(move, block) * shares)

        move = _least_residual(product, -misfits, fixed, min(_PRODUCTS, len(misfits)))
        found, mean = inner(x, sigma, **inputs), np.array(self.mean, np.float32)
        return found._replace(mean=(found.mean + jnp.nan_to_num(move)).clip(-1 - mean, 1 - mean))
