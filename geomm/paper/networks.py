"""The networks of Chan and Elsheikh's two tables, computed in cheaper but equal ways."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax
from flax import linen as nn
from jax import Array, lax

from geomm import devices
from geomm.errors import GeommError
from geomm.grid import Shape, describe_size
from geomm.model import winograd
from geomm.model.layers import LAYOUT, convolve, rounded, trim
from geomm.patches import depth_to_space

_LEAK = 0.2
_ENCODER_WIDTH = 32
_VALUES_PER_FEATURE = 10
# PyTorch's first weights, for a convolution and for a transposed one.
_START, _TRANSPOSED_START = (
    nn.initializers.variance_scaling(1 / 3, fan, "uniform") for fan in ("fan_in", "fan_out")
)
_batch_norm: Any = functools.partial(nn.BatchNorm, momentum=0.9, epsilon=1e-5)


def _taps(x: Array, kernel: Array) -> Array:
    """Each cell times each tap of an (inputs, 3, 3, outputs) kernel: (b, y, x, 3, 3, outputs)."""
    products = rounded(jnp.matmul, x.reshape(-1, x.shape[-1]), kernel.reshape(len(kernel), -1))
    return products.reshape(*x.shape[:-1], *kernel.shape[1:])


def _neighbour(x: Array, axis: int, step: int, border: int) -> Array:
    """The cell before or after each one. `border` counts inward to the cell that stands outside."""
    n = x.shape[axis]
    bounds = (
        [(border, border + 1), (0, n - 1)] if step < 0 else [(1, n), (n - 1 - border, n - border)]
    )
    return jnp.concatenate([lax.slice_in_dim(x, a, b, axis=axis) for a, b in bounds], axis=axis)


def upsampled_convolution(x: Array, kernel: Array) -> Array:
    """Nearest ×2 upsampling, reflection padding and a 3×3 convolution.

    Upsampling only repeats cells, so the products are taken once at the low resolution: a quarter
    of the multiplications, in one matrix product.
    """

    def double(taps: Array, axis: int) -> Array:
        before, centre, after = jnp.unstack(taps, axis=3)
        even = _neighbour(before, axis, -1, 0) + centre + after
        odd = before + centre + _neighbour(after, axis, 1, 0)
        both = jnp.stack([even, odd], axis=axis + 1)
        return both.reshape(*even.shape[:axis], -1, *even.shape[axis + 1 :])

    return double(double(_taps(x, kernel), 1), 2)


def _reflected_convolution(x: Array, kernel: Array) -> Array:
    """Reflection padding and a 3×3 convolution, for few outputs."""
    taps = _taps(x, kernel)
    for axis in (1, 2):
        before, centre, after = jnp.unstack(taps, axis=3)
        taps = _neighbour(before, axis, -1, 1) + centre + _neighbour(after, axis, 1, 1)
    return taps


class PaperNetwork(nn.Module):
    """A latent vector to the logits of one square size. The paper's last tanh is `activate`."""

    channels: int
    size: int
    width: int
    latent: int

    controls = None
    stride = (1, 1)
    coarsening = (4, 4)

    @property
    def nugget(self) -> tuple[bool, ...]:
        return (True,) * self.channels

    @property
    def training_shapes(self) -> tuple[Shape, Shape]:
        return (self.latent,), (self.size, self.size)

    @property
    def values_per_cell(self) -> float:
        return _VALUES_PER_FEATURE * self.width

    def latent_shape(self, shape: Shape) -> Shape:
        if shape != (trained := self.training_shapes[1]):
            size = describe_size(trained)
            raise GeommError(f"The paper's network makes only the size it was trained for, {size}.")
        return (self.latent,)

    @nn.compact
    def __call__(self, z: Array, *, train: bool = False) -> Array:
        doublings = self.size.bit_length() - 3
        widths = [self.width << max(doublings - 1 - i, 0) for i in range(doublings + 1)]
        x = z @ self.param("project", _TRANSPOSED_START, (self.latent, 16 * widths[0]))
        x = x.reshape(len(z), 4, 4, -1)
        for i, width in enumerate(widths):
            if i:
                kernel = self.param(f"up{i}", _START, (x.shape[-1], 3, 3, width))
                x = upsampled_convolution(x, kernel)
            x = nn.relu(_batch_norm(not train, name=f"norm{i}")(x))
        last = self.param("last", _START, (x.shape[-1], 3, 3, self.channels))
        x = _reflected_convolution(x, last)
        return x + self.param("bias", nn.initializers.zeros, (self.channels,))


def _strided(x: Array, kernel: Array) -> Array:
    return lax.conv_general_dilated(x, kernel, (2, 2), [(1, 1)] * 2, dimension_numbers=LAYOUT)


def _halving_gradient(inputs: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    """A 2×2 convolution to four cells at once, which spares the zeros of a dilated one."""
    x, kernel = inputs
    folded = kernel.reshape(2, 2, 2, 2, *kernel.shape[2:]).transpose(0, 2, 5, 1, 3, 4)[::-1, ::-1]
    folded = folded.reshape(2, 2, kernel.shape[3], -1)
    cells = lax.conv_general_dilated(
        cotangent, folded, (1, 1), [(1, 1)] * 2, dimension_numbers=LAYOUT
    )
    (by_kernel,) = jax.vjp(functools.partial(_strided, x), kernel)[1](cotangent)
    return trim(depth_to_space(cells, (2, 2)), 1), by_kernel


_halving_convolution = jax.custom_vjp(_strided)  # The paper's Conv(4, 2, 1).
_halving_convolution.defvjp(lambda x, kernel: (_strided(x, kernel), (x, kernel)), _halving_gradient)


def _halve(x: Array, kernel: Array) -> Array:
    if not devices.on_cpu():
        return rounded(_strided, x, kernel)
    halve = winograd.halving_convolution if winograd.pays(x.shape[-1]) else _halving_convolution
    return halve(x, kernel)


def _widths(patch: int) -> list[int]:
    return [_ENCODER_WIDTH << i for i in range(patch.bit_length() - 3)]


class PatchEncoder(nn.Module):
    """The autoencoder's first half: square patches to codes in (−1, 1)."""

    code: int = 8

    @nn.compact
    def __call__(self, x: Array, *, train: bool = False) -> Array:
        for i, width in enumerate(_widths(x.shape[1])):
            x = _halve(x, self.param(f"down{i}", _START, (4, 4, x.shape[-1], width)))
            x = nn.leaky_relu(_batch_norm(not train, name=f"norm{i}")(x), _LEAK)
        return jnp.tanh(nn.Dense(self.code, kernel_init=_START, name="code")(x.reshape(len(x), -1)))


class PatchDecoder(nn.Module):
    """The autoencoder's second half, used only while it trains.

    ConvT(4, 2, 1) is a 2×2 convolution to four cells at once, moved from depth to space.
    """

    patch: int
    channels: int

    @nn.compact
    def __call__(self, codes: Array) -> Array:
        first, *widths = _widths(self.patch)[::-1]
        x = nn.Dense(16 * first, use_bias=False, kernel_init=_TRANSPOSED_START)(codes)
        x = x.reshape(-1, 4, 4, first)
        for i, width in enumerate([*widths, self.channels]):
            x = jnp.pad(nn.relu(_batch_norm(False)(x)), [(0, 0), (1, 1), (1, 1), (0, 0)])
            kernel = self.param(f"up{i}", _TRANSPOSED_START, (2, 2, x.shape[-1], 4 * width))
            x = trim(depth_to_space(convolve(x, kernel), (2, 2)), 1)
        return jnp.tanh(x + self.param("bias", nn.initializers.zeros, (self.channels,)))


def amsgrad(rate: float, decay: float = 0.999) -> optax.GradientTransformation:
    """As the paper's authors ran it in PyTorch, with the bias correction after the maximum.

    With it before, the first gradient, often the largest by far, would shorten every later step.
    """
    return optax.amsgrad(
        lambda step: rate * jnp.sqrt(1 - decay ** (step + 1)), b2=decay, bias_correction_nu=False
    )
