"""Wells, and any other cells that are known."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from geomm.diffusion.solver import Denoised
from geomm.guidance.guided import Guidance, Inner
from geomm.nets.blocks import block_means
from geomm.nets.denoiser import Known


def _blur(x: Array) -> Array:
    for axis in range(1, x.ndim - 1):
        x = x / 2 + (jnp.roll(x, 1, axis) + jnp.roll(x, -1, axis)) / 4
    return x


class Wells(Guidance):
    """The denoiser is given the `known` cells, and what it still lacks there is added round them.

    Otherwise a chain can drift until only a dot could meet a well. An exact denoiser lacks nothing.
    """

    known: Known
    weight: Any

    @classmethod
    def of(cls, known: Known, few: float) -> Self:
        """A block with less than `few` known cells near it gets less than their mean misfit."""
        return cls(known, jnp.maximum(_blur(known.given.sum(axis=-1)), few) / known.given.shape[-1])

    def denoise(self, inner: Inner, x: Any, sigma: Any, **inputs: Any) -> Denoised:
        found = inner(x, sigma, known=self.known, **inputs)
        lacking = block_means(self.known.values - self.known.given * found.cells)
        return found._replace(mean=found.mean + _blur(lacking) / self.weight)
