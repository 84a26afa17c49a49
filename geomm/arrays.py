"""What the numerical core shares: types, and tables that arrays index.

An index is split into a row and a column, and each becomes a one-hot vector.
"""

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array, lax

# Shapes are written with jaxtyping, as in Float[AnyArray, "batch *space channels"].
if TYPE_CHECKING:
    AnyArray = Any  # JAX's annotations refuse the NumPy arrays that its functions take.
else:
    AnyArray = Array | np.ndarray


def static(default: Any = dataclasses.MISSING) -> Any:
    """A pytree's field that is part of its structure, and no array. It may have a default."""
    named = default is not dataclasses.MISSING
    return struct.field(pytree_node=False, default=default, kw_only=named)


_EXACT = lax.Precision.HIGHEST


def _one_hots(indices: Array, size: int) -> tuple[Array, Array]:
    side = math.isqrt(size - 1) + 1
    return jax.nn.one_hot(indices // side, side), jax.nn.one_hot(indices % side, side)


def take_by_products(table: Array, indices: Array) -> Array:
    """`take` without a gather, for whole numbers below 2²⁴ and for floats but NaN and −∞."""
    rows, columns = _one_hots(indices, table.size)
    side = rows.shape[-1]
    largest = jnp.finfo(jnp.float32).max / 2
    values = jnp.minimum(table.astype(jnp.float32), largest)
    square = jnp.pad(values, (0, side**2 - table.size)).reshape(side, side)
    return (jnp.matmul(rows, square, precision=_EXACT) * columns).sum(axis=-1).astype(table.dtype)


def take(table: AnyArray, indices: Array) -> Array:
    """The flattened table's values at indices that are within it."""
    return lax.platform_dependent(
        jnp.ravel(table),
        indices,
        tpu=take_by_products,
        default=lambda table, indices: table.at[indices].get(mode="promise_in_bounds"),
    )


def frequencies_by_products(indices: Array, size: int) -> Array:
    """`frequencies` without a scatter."""
    rows, columns = _one_hots(indices, size)
    return (rows.T @ columns).ravel()[:size] / len(indices)


def frequencies(indices: Array, size: int) -> Array:
    """How often each of 0 … size − 1 is among the indices, as a share of them."""
    return lax.platform_dependent(
        indices,
        tpu=lambda indices: frequencies_by_products(indices, size),
        default=lambda indices: jnp.zeros(size).at[indices].add(1 / len(indices)),
    )


def rank(ascending: AnyArray, values: Array) -> Array:
    """For each value, how many of the sorted numbers are below it."""
    return lax.platform_dependent(
        tpu=lambda: (ascending < values[..., None]).sum(axis=-1),
        default=lambda: jnp.searchsorted(ascending, values),
    )


def interpolate_by_ramps(x: Array, knots: Array, values: Array) -> Array:
    """`interpolate` as the sum of a ramp for each piece."""
    widths = jnp.diff(knots)
    ramps = (x[..., None] - knots[:-1]) / jnp.where(widths > 0, widths, 1)
    ramps = jnp.where(widths > 0, ramps.clip(0, 1), ramps >= 0)
    return values[0] + (ramps * jnp.diff(values)).sum(axis=-1)


def interpolate(x: AnyArray, knots: AnyArray, values: AnyArray) -> Array:
    """The piecewise linear function through the values, level beyond the ends."""
    arrays = (jnp.asarray(a, jnp.float32) for a in (x, knots, values))
    return lax.platform_dependent(*arrays, tpu=interpolate_by_ramps, default=jnp.interp)
