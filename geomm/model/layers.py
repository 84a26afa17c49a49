"""Convolutions and resampling for (batch, *space, channels) arrays in 2D and 3D."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from jax import Array, lax
from jaxtyping import Float

from geomm import devices
from geomm.arrays import AnyArray
from geomm.grid import Shape
from geomm.model import winograd

LAYOUT = ("NHWC", "HWIO", "NHWC")
Images = Float[AnyArray, "batch *space channels"]
Resized = Float[AnyArray, "batch *resized channels"]


def convolve(
    x: Images, kernel: Float[AnyArray, "*window channels outputs"]
) -> Float[Array, "batch *inner outputs"]:
    """The unpadded convolution."""
    if x.ndim == 5 and devices.on_cpu():
        return _by_layers(convolve, x, kernel)
    space = "DHW"[5 - x.ndim :]
    layout = f"N{space}C", f"{space}IO", f"N{space}C"
    return lax.conv_general_dilated(x, kernel, (1,) * len(space), "VALID", dimension_numbers=layout)


def _by_layers(plane: Callable[[Array, Array], Array], x: AnyArray, kernel: AnyArray) -> Array:
    """XLA's 3D convolution is several times slower on a CPU than its 2D one on stacked layers."""
    depth = x.shape[1] - len(kernel) + 1
    layers = jnp.concatenate([x[:, k : k + depth] for k in range(len(kernel))], axis=-1)
    y = plane(layers.reshape(-1, *layers.shape[2:]), jnp.concatenate(list(kernel), axis=-2))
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
            low = lax.slice_in_dim(x, 0, -1, axis=axis)
            high = lax.slice_in_dim(x, 1, None, axis=axis)
            along = [(i + 0.5) / factor for i in range(factor)]
            between = jnp.stack([(1 - t) * low + t * high for t in along], axis=axis + 1)
            x = between.reshape(*x.shape[:axis], -1, *x.shape[axis + 1 :])
    return x


def spread(x: Images, factors: Shape) -> Resized:
    """Periodic images of block means as cells, on a parabola in each block that keeps its mean."""
    for axis, n in enumerate(factors, 1):
        offsets = ((np.arange(n, dtype=np.float32) + 0.5) / n - 0.5)[:, None]
        bow = offsets**2 - np.mean(offsets**2)
        rolled = (jnp.roll(x, step, axis) for step in (1, 0, -1))
        before, middle, after = (a.reshape(*x.shape[: axis + 1], 1, -1) for a in rolled)
        finer = middle + (offsets * (after - before) + bow * (after + before - 2 * middle)) / 2
        x = finer.reshape(*x.shape[:axis], -1, *x.shape[axis + 1 :])
    return jnp.asarray(x)


def rounded(product: Callable[[Any, Any], Array], x: AnyArray, kernel: AnyArray) -> Array:
    """A layer's product in the networks' number type, with its result in float32."""
    dtype = devices.network_dtype()
    return product(x.astype(dtype), kernel.astype(dtype)).astype(jnp.float32)


def _unpadded(x: Array, kernel: Array, *layout: Any, **options: Any) -> Array:
    if set(kernel.shape[:-2]) == {1}:
        return rounded(_each_cell, x, kernel.reshape(kernel.shape[-2:]))
    return rounded(convolve, x, kernel)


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


@jax.custom_jvp
def _plane_convolution(x: Array, kernel: Array) -> Array:
    return lax.conv_general_dilated(x, kernel, (1, 1), "VALID", dimension_numbers=LAYOUT)


@_plane_convolution.defjvp
def _tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The usual tangent, in the layouts whose transposes have `LAYOUT`.

    Inside a loop or a branch, XLA runs a convolution of any other layout 20 times slower on a CPU.
    """
    (x, kernel), (dx, dkernel) = primals, tangents
    conv = functools.partial(lax.conv_general_dilated, window_strides=(1, 1), padding="VALID")
    by_x = conv(dx, kernel.swapaxes(2, 3), dimension_numbers=("NHWC", "HWOI", "NHWC"))
    layout = "CHWN", "IHWO", "HWNC"
    by_kernel = conv(x.swapaxes(0, 3), jnp.moveaxis(dkernel, 2, 0), dimension_numbers=layout)
    return _plane_convolution(x, kernel), by_x + jnp.moveaxis(by_kernel, 2, 0)


def _wrapped(x: Array, kernel: Array, *layout: Any, **options: Any) -> Array:
    """Flax has continued x round its edges."""
    if not devices.on_cpu():
        return convolve(x, kernel)
    plane = _plane_convolution
    return plane(x, kernel) if x.ndim == 4 else _by_layers(plane, x, kernel)


def _each_cell(x: Array, kernel: Array, *layout: Any, **options: Any) -> Array:
    """As a product of two matrices, which XLA computes faster on a CPU than one of more axes."""
    return (x.reshape(-1, x.shape[-1]) @ kernel).reshape(*x.shape[:-1], -1)


def pointwise(features: int, gain: float = 1.0, *, name: str | None = None) -> nn.Dense:
    """A linear map of each cell, without a bias."""
    start = nn.initializers.variance_scaling(gain**2, "fan_in", "uniform")
    dtype = devices.network_dtype()
    return nn.Dense(features, False, dtype, kernel_init=start, dot_general=_each_cell, name=name)


def _by_tiles(tile: Shape, x: Array, kernel: Array, *_: Any, **__: Any) -> Array:
    return winograd.convolution(x, kernel, tile, True)


def spatial(features: int, period: Shape, gain: float = 1.0, *, name: str) -> nn.Conv:
    """A 3×3[×3] convolution without a bias, which wraps round.

    The input's sides are multiples of `period`. A shift by that keeps even the rounding.
    """
    tile = winograd.tile_within(period)
    tiled = winograd.pays(features) and max(tile) > 1
    return nn.Conv(
        features,
        (3,) * len(period),
        padding="SAME" if tiled else "CIRCULAR",
        use_bias=False,
        dtype=devices.network_dtype(),
        kernel_init=nn.initializers.variance_scaling(gain**2, "fan_in", "uniform"),
        conv_general_dilated=functools.partial(_by_tiles, tile) if tiled else _wrapped,
        name=name,
    )
