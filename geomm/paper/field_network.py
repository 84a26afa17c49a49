"""The fast preset's generator, which turns a grid of latents into a field of any size."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from jax import Array, lax
from jaxtyping import Float

from geomm.arrays import AnyArray
from geomm.grid import Shape
from geomm.model.layers import convolution, convolve, trim, upsample, wrap
from geomm.patches import depth_to_space

_SMOOTH_GAIN = 1.5
# The gain of each cell's own detail, for channels with a nugget and without, and its first size.
_NUGGET_GAIN, _FAINT_GAIN, _FIRST_DETAIL = 0.5, 0.15, 0.01
# The latent cells along each axis of a training image, in 2D and 3D.
_TRAINING_LATENTS = {2: 8, 3: 5}
_VALUES_PER_FEATURE = 15


def _activate(x: Array, leak: float = 0.2, epsilon: float = 1e-6) -> Array:
    """Each cell is normalised on its own, so that no output depends on the size or the tile."""
    # The gradient of nn.RMSNorm rounds otherwise, which would change the model of every seed.
    return nn.leaky_relu(x * lax.rsqrt((x * x).mean(axis=-1, keepdims=True) + epsilon), leak)


def _interpolation_kernel(coarsening: Shape, channels: int) -> Array:
    """The 3×3[×3] convolution that interpolates a coarse cell linearly into its block."""
    places = [(np.arange(g) + 0.5) / g - 0.5 for g in coarsening]
    hats = [np.maximum(1 - np.abs(np.arange(-1, 2)[:, None] - p), 0) for p in places]
    matrix = functools.reduce(np.kron, [*hats, np.eye(channels)])
    return jnp.asarray(matrix.reshape(*(3,) * len(coarsening), channels, -1), jnp.float32)


class FieldNetwork(nn.Module):
    """Residual convolutions at three resolutions, then logits for each block of `coarsening` cells.

    Nothing is padded, so any window of the latents gives exactly the same window of the field:
    there is no border effect and tiles have no seams. With `train` every convolution wraps
    round instead, which spends nothing on a halo.

    The logits are interpolated between blocks, with learned detail for each cell on top. It is
    faint except in the `nugget` channels, since facies would use it to dither into specks.
    """

    nugget: tuple[bool, ...]
    widths: tuple[int, ...]
    blocks: tuple[int, ...]
    factors: tuple[Shape, ...]
    coarsening: Shape
    latent: int

    controls = None

    @property
    def training_shapes(self) -> tuple[Shape, Shape]:
        ndim = len(self.stride)
        cells = _TRAINING_LATENTS[ndim]
        return (*[cells] * ndim, self.latent), tuple(cells * s for s in self.stride)

    @property
    def values_per_cell(self) -> float:
        return _VALUES_PER_FEATURE * self.widths[-1] / math.prod(self.coarsening)

    @property
    def channels(self) -> int:
        return len(self.nugget)

    @property
    def stride(self) -> Shape:
        return tuple(map(math.prod, zip(self.coarsening, *self.factors, strict=True)))

    def latent_shape(self, shape: Shape) -> Shape:
        cells = np.ceil((np.add(shape, self.stride) - 1) / self.coarsening) + 2
        for blocks, factor in zip(self.blocks[:0:-1], np.array(self.factors[::-1]), strict=True):
            cells = np.ceil((cells + 2 * blocks) / factor) + (factor > 1)
        return (*(int(n) + 2 * self.blocks[0] + 2 for n in cells), self.latent)

    @nn.compact
    def __call__(
        self,
        z: Float[AnyArray, "batch *coarse latent"],
        *,
        train: bool = False,
    ) -> Float[Array, "batch *space channels"]:
        ndim = len(self.coarsening)
        cell, window = (1,) * ndim, (3,) * ndim

        def padded(x: Any) -> Array:
            return jnp.pad(x, [(0, 0), *[(1, 1)] * ndim, (0, 0)], mode="wrap") if train else x

        def centres(x: Array) -> Array:
            return x if train else trim(x, 1)

        x = convolution(self.widths[0], window, name="latent")(padded(z))
        for level, (width, blocks) in enumerate(zip(self.widths, self.blocks, strict=True)):
            if level:
                factors = self.factors[level - 1]
                x = convolution(width, cell, name=f"narrow{level}")(x)
                x = upsample(wrap(x, tuple(f - 1 for f in factors)) if train else x, factors)
            for block in range(blocks):
                x = centres(x) + convolution(width, window, name=f"block{level}_{block}")(
                    padded(_activate(x))
                )
        x = _activate(x)
        smooth = _SMOOTH_GAIN * convolution(self.channels, cell, name="smooth")(x)
        logits = convolve(padded(smooth), _interpolation_kernel(self.coarsening, self.channels))
        detail = convolution(logits.shape[-1], cell, gain=_FIRST_DETAIL, name="detail")(centres(x))
        gains = np.where(self.nugget, _NUGGET_GAIN, _FAINT_GAIN).astype(np.float32)
        logits += detail * np.tile(gains, math.prod(self.coarsening))
        return depth_to_space(logits, self.coarsening)
