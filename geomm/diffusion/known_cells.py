"""The cells of a training window that the denoiser is told of, as it will be of hard data."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from geomm.exemplars.variables import Variables
from geomm.grid import Shape


class Knowledge(NamedTuple):
    """The chances by which cells of a training window are known."""

    with_data: float = 0.7  # That any are.
    sparsest: float = 1 / 1400  # The share that is known is log-uniform from this to the next.
    densest: float = 1 / 10
    line: float = 0.08  # That data run through the window along an axis, as in a section.
    vertical_line: float = 0.5  # That they do so downward, as in a well.
    box: float = 0.3  # That a box is left without data.
    all_else: float = 0.3  # That all else is then known.
    missing: float = 0.3  # That a variable of several is missing.


def _scattered(key: Array, shape: Shape) -> Array:
    """Uniform values from MurmurHash3's last step, for a tenth of the cost of JAX's own."""
    bits = jax.random.bits(key) + jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ bits >> shift) * np.uint32(factor)
    return (bits >> 8).astype(jnp.int32) / 2**24


def known_cells(
    key: Array, shape: Shape, variables: Variables, chances: Knowledge | None = None
) -> Array:
    """Which of a window's (*shape, channels) are known: none, points, wells, sections or most."""
    chances = chances or Knowledge()
    cell_key, *keys = jax.random.split(key, 4)
    with_data, density, box, all_else = jax.random.uniform(keys[0], (4,))
    lines, starts, sides = jax.random.uniform(keys[1], (3, len(shape)))
    draws = _scattered(cell_key, shape)
    inside = jnp.array(True)
    for axis, n in enumerate(shape):
        chance = chances.vertical_line if len(shape) - axis == 3 else chances.line
        draws = jnp.where(lines[axis] < chance, jnp.take(draws, np.array([0]), axis), draws)
        place = (jnp.arange(n) / n - starts[axis]).reshape(-1, *[1] * (len(shape) - 1 - axis))
        inside &= jnp.abs(place) < (1 + 3 * sides[axis]) / 6
    share = chances.sparsest * jnp.exp(density * math.log(chances.densest / chances.sparsest))
    share = jnp.where((box < chances.box) & (all_else < chances.all_else), 1, share)
    known = (with_data < chances.with_data) & (draws < share) & ~(inside & (box < chances.box))
    missing = chances.missing * (len(variables) > 1)
    present = jax.random.uniform(keys[2], (len(variables),)) > missing
    return known[..., None] & jnp.repeat(present, np.array([v.width for v in variables]))
