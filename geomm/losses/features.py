"""The paper's MMD with the trained denoiser as its encoder, which is an adaptive kernel."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array, lax

from geomm import kernels
from geomm.arrays import static
from geomm.data.windows import Windows
from geomm.nets.denoiser import DenoisingNetwork
from geomm.patches import pool

# The noise through which the encoder sees, over the middle level: it hides contacts, then bodies.
_SIGMAS = (0.3, 0.8)
# The kernel's length over the features' own spread. A short one would reward copying.
_LENGTH, _TINY = 1.5, 1e-3


class FeatureMMD(struct.PyTreeNode):
    """Between periodic images and `count` windows of the exemplar, in the U-Net's last features."""

    windows: Windows
    network: DenoisingNetwork = static()
    count: int = static()

    def _codes(self, key: Array, weights: Any, x: Array, level: float) -> Array:
        """(images, places, features) of each place with those beside it.

        It is told that the images are mirrored copies, or it would know the exemplar's own again.
        """
        network, axes = self.network, range(x.ndim - 3, x.ndim - 1)
        sigma = level * network.middle
        x += sigma * network.unit_noise * jax.random.normal(key, x.shape)
        flips = np.zeros((len(x), x.ndim - 2 + network.labels), np.float32)
        flips[:, [x.ndim - 4, -1]] = 1
        found = network.bind(weights)(x, sigma, None, None, flips).features
        for axis in axes:
            found = jnp.concatenate([found, jnp.roll(found, 1, axis)], axis=-1)
        return found.reshape(len(x), -1, found.shape[-1])

    def loss(self, key: Array, weights: Any, images: Array) -> Array:
        """MMD² of x₀ for each image. Only different images repel each other."""
        network, (key, *keys) = self.network, jax.random.split(key, 1 + 2 * len(_SIGMAS))
        real, even, *_ = lax.map(self.windows.draw, jax.random.split(key, self.count))
        real = jnp.nan_to_num(pool(real, network.coarsening) - np.array(network.mean, np.float32))
        shares = pool(even * self.windows.taper, network.unet_block).ravel()
        shares, total = shares / (shares.sum() + _TINY), jnp.zeros(())
        for level, own_key, real_key in zip(_SIGMAS, keys[::2], keys[1::2], strict=True):
            x = self._codes(own_key, weights, images, level)
            y = self._codes(real_key, weights, real, level).reshape(-1, x.shape[-1])
            spread = jnp.sqrt(shares @ jnp.square(y - shares @ y)) + _TINY
            x, y = (part / (_LENGTH * np.sqrt(x.shape[-1]) * spread) for part in (x, y))
            own = jax.vmap(kernels.rational_quadratic)(x, jnp.roll(x, 1, 0)).mean()
            across = kernels.rational_quadratic(x.reshape(-1, x.shape[-1]), y).mean(axis=0)
            (first, second), (a, b) = jnp.split(y, 2), jnp.split(shares, 2)
            rock = (
                a @ kernels.rational_quadratic(first, second) @ b / (a.sum() * b.sum() + _TINY**2)
            )
            total += own + rock - 2 * across @ shares
        return total / len(_SIGMAS)
