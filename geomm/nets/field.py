"""The fast preset's generator, which turns a grid of latents into a field of any size."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from jax import Array, lax

from geomm.grid import Shape
from geomm.nets.layers import Conv, convolve, trim, upsample, wrap
from geomm.patches import unfold


def _activate(x: Array) -> Array:
    """Each cell is normalised on its own, so that no output depends on the size or the tile."""
    return nn.leaky_relu(x * lax.rsqrt((x * x).mean(axis=-1, keepdims=True) + 1e-6), 0.2)


def _interpolation_kernel(grain: Shape, channels: int) -> Array:
    """The 3×3[×3] convolution that interpolates a cell linearly into a block of `grain` cells."""
    places = [(np.arange(g) + 0.5) / g - 0.5 for g in grain]
    hats = [np.maximum(1 - np.abs(np.arange(-1, 2)[:, None] - p), 0) for p in places]
    matrix = functools.reduce(np.kron, [*hats, np.eye(channels)])
    return jnp.asarray(matrix.reshape(*(3,) * len(grain), channels, -1), jnp.float32)


class FieldGenerator(nn.Module):
    """Residual convolutions at three resolutions, then logits for each block of `grain` cells.

    Nothing is padded, so any window of the latents gives exactly the same window of the field:
    there is no border effect and tiles have no seams. With `periodic` every convolution wraps
    round instead, which training uses to spend nothing on a halo.

    The logits are interpolated between blocks, with learned detail for each cell on top. It is
    faint except in the `rough` channels, since facies would use it to dither into specks.
    """

    rough: tuple[bool, ...]
    widths: tuple[int, ...]
    blocks: tuple[int, ...]
    factors: tuple[Shape, ...]
    grain: Shape
    latent: int

    @property
    def channels(self) -> int:
        """The channels of the output."""
        return len(self.rough)

    @property
    def stride(self) -> Shape:
        """The cells for each latent cell, along each axis."""
        return tuple(map(math.prod, zip(self.grain, *self.factors, strict=True)))

    def latent_shape(self, shape: Shape) -> Shape:
        """The latents that cover `shape`, wherever it is shifted within one stride."""
        cells = np.ceil((np.add(shape, self.stride) - 1) / self.grain) + 2
        for blocks, factor in zip(self.blocks[:0:-1], np.array(self.factors[::-1]), strict=True):
            cells = np.ceil((cells + 2 * blocks) / factor) + (factor > 1)
        return (*(int(n) + 2 * self.blocks[0] + 2 for n in cells), self.latent)

    @nn.compact
    def __call__(self, z: Array, *, periodic: bool = False) -> Array:
        ndim = len(self.grain)
        cell, window = (1,) * ndim, (3,) * ndim

        def padded(x: Array) -> Array:
            return jnp.pad(x, [(0, 0), *[(1, 1)] * ndim, (0, 0)], mode="wrap") if periodic else x

        def centres(x: Array) -> Array:
            return x if periodic else trim(x, 1)

        x = Conv(self.widths[0], window, name="latent")(padded(z))
        for level, (width, blocks) in enumerate(zip(self.widths, self.blocks, strict=True)):
            if level:
                factors = self.factors[level - 1]
                x = Conv(width, cell, name=f"narrow{level}")(x)
                x = upsample(wrap(x, tuple(f - 1 for f in factors)) if periodic else x, factors)
            for block in range(blocks):
                x = centres(x) + Conv(width, window, name=f"block{level}_{block}")(
                    padded(_activate(x))
                )
        x = _activate(x)
        smooth = 1.5 * Conv(self.channels, cell, name="smooth")(x)
        logits = convolve(padded(smooth), _interpolation_kernel(self.grain, self.channels))
        detail = Conv(logits.shape[-1], cell, gain=0.01, name="detail")(centres(x))
        gains = np.where(self.rough, 0.5, 0.15).astype(np.float32)
        logits += detail * np.tile(gains, math.prod(self.grain))
        return unfold(logits, self.grain)
