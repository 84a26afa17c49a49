"""Convolutions and resampling for (batch, *space, channels) arrays in 2D and 3D."""

from typing import Any

import jax.numpy as jnp
from flax import linen as nn
from jax import Array, lax
from jaxtyping import Float

from geomm.arrays import AnyArray
from geomm.grid import Shape

LAYOUT = ("NHWC", "HWIO", "NHWC")
Images = Float[AnyArray, "batch *space channels"]
Resized = Float[AnyArray, "batch *resized channels"]


def convolve(
    x: Images, kernel: Float[AnyArray, "*window channels outputs"]
) -> Float[Array, "batch *inner outputs"]:
    """The unpadded convolution."""
    if x.ndim == 4:
        return lax.conv_general_dilated(x, kernel, (1, 1), "VALID", dimension_numbers=LAYOUT)
    # XLA's 3D convolution is several times slower on a CPU than its 2D one on stacked layers.
    depth = x.shape[1] - len(kernel) + 1
    layers = jnp.concatenate([x[:, k : k + depth] for k in range(len(kernel))], axis=-1)
    y = convolve(layers.reshape(-1, *layers.shape[2:]), jnp.concatenate(list(kernel), axis=-2))
    return y.reshape(len(x), depth, *y.shape[1:])


def wrap(x: Images, extra: Shape) -> Resized:
    """Continue periodic images by `extra` cells along each axis."""
    return jnp.pad(x, [(0, 0), *((0, n) for n in extra), (0, 0)], mode="wrap")


def trim(x: Images, cells: int) -> Resized:
    """Drop a rim of cells."""
    return x[:, *[slice(cells, -cells)] * (x.ndim - 2)]


def upsample(x: Images, factors: Shape) -> Resized:
    """Interpolate linearly between cell centres: an axis of n cells becomes factor × (n − 1).

    An axis with a factor of 1 stays as it is.
    """
    for axis, factor in reversed(list(enumerate(factors, 1))):
        if factor > 1:
            low, high = (
                lax.slice_in_dim(x, 0, -1, axis=axis),
                lax.slice_in_dim(x, 1, None, axis=axis),
            )
            along = [(i + 0.5) / factor for i in range(factor)]
            between = jnp.stack([(1 - t) * low + t * high for t in along], axis=axis + 1)
            x = between.reshape(*x.shape[:axis], -1, *x.shape[axis + 1 :])
    return x


def _unpadded(x: Array, kernel: Array, *layout: Any, **options: Any) -> Array:
    if set(kernel.shape[:-2]) == {1}:
        rows = x.reshape(-1, x.shape[-1]) @ kernel.reshape(kernel.shape[-2:])
        return rows.reshape(*x.shape[:-1], -1)
    return convolve(x, kernel)


def convolution(features: int, window: Shape, gain: float = 1.0, *, name: str) -> nn.Conv:
    """Flax's unpadded convolution, computed by `convolve`."""
    start = nn.initializers.variance_scaling(gain**2, "fan_in", "uniform")
    return nn.Conv(
        features,
        window,
        padding="VALID",
        kernel_init=start,
        conv_general_dilated=_unpadded,
        name=name,
    )
