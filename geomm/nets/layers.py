"""Convolutions and resampling for (batch, *space, channels) arrays in 2D and 3D."""

import jax.numpy as jnp
from flax import linen as nn
from jax import Array, lax

LAYOUT = ("NHWC", "HWIO", "NHWC")


def convolve(x: Array, kernel: Array) -> Array:
    """The unpadded convolution with a (*window, inputs, outputs) kernel."""
    if x.ndim == 4:
        return lax.conv_general_dilated(x, kernel, (1, 1), "VALID", dimension_numbers=LAYOUT)
    # XLA's 3D convolution is several times slower on a CPU than its 2D one on stacked layers.
    depth = x.shape[1] - len(kernel) + 1
    layers = jnp.concatenate([x[:, k : k + depth] for k in range(len(kernel))], axis=-1)
    y = convolve(layers.reshape(-1, *layers.shape[2:]), jnp.concatenate(list(kernel), axis=-2))
    return y.reshape(len(x), depth, *y.shape[1:])


def wrap(x: Array, extra: tuple[int, ...]) -> Array:
    """Continue periodic images by `extra` cells along each axis."""
    return jnp.pad(x, [(0, 0), *((0, n) for n in extra), (0, 0)], mode="wrap")


def trim(x: Array, cells: int) -> Array:
    """Drop a rim of cells."""
    return x[:, *[slice(cells, -cells)] * (x.ndim - 2)]


def upsample(x: Array, factors: tuple[int, ...]) -> Array:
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


class Conv(nn.Module):
    """An unpadded convolution with a bias."""

    features: int
    window: tuple[int, ...]
    gain: float = 1.0

    @nn.compact
    def __call__(self, x: Array) -> Array:
        start = nn.initializers.variance_scaling(self.gain**2, "fan_in", "uniform")
        kernel = self.param("kernel", start, (*self.window, x.shape[-1], self.features))
        bias = self.param("bias", nn.initializers.zeros, (self.features,))
        if set(self.window) == {1}:
            rows = x.reshape(-1, x.shape[-1]) @ kernel.reshape(-1, self.features)
            return rows.reshape(*x.shape[:-1], -1) + bias
        return convolve(x, kernel) + bias
