"""Patches that training erases from a window, and that the denoiser learns to mend.

Passes now and then break a body. A denoiser that has seen only whole rock believes the break, and
draws a neat blind end. So in a window's noisy image, patches are erased to the commonest facies,
and its target stays whole. A loose end then grows until it meets another body.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from geomm.exemplars.variables import Variables, spans
from geomm.grid import Shape

# A patch's radius is log-uniform between these numbers of blocks, and its rim fades over so many.
_RADII, _RIM = (2, 8), 1.5
_MOST_PATCHES = 4


def patches(key: Array, shape: Shape, share: float) -> Array:
    """(*shape, 1) weights that are 1 within random balls, which fill about this share of it."""
    ndim, (low, high) = len(shape), _RADII
    ball = math.pi ** (ndim / 2) / math.gamma(ndim / 2 + 1)
    size = ball * (high**ndim - low**ndim) / ndim / math.log(high / low)
    radius, chance, *centre = jax.random.uniform(key, (2 + ndim, _MOST_PATCHES, *[1] * ndim))
    places = zip(np.ix_(*map(np.arange, shape)), centre, shape, strict=True)
    distance = jnp.sqrt(sum(jnp.square(place + 0.5 - n * c) for place, c, n in places))
    inside = ((low * (high / low) ** radius - distance) / _RIM + 0.5).clip(0, 1)
    return (inside * (chance < share * math.prod(shape) / size / _MOST_PATCHES)).max(0)[..., None]


def erased(variables: Variables, means: Array, weights: Array) -> Array:
    """Channels, moved by the weights to each variable's commonest facies. Other variables stay."""
    background, facies = np.zeros((2, means.shape[-1]), np.float32)
    for variable, span in spans(variables):
        if variable.codes:
            commonest = np.arange(len(variable.codes)) == np.argmax(variable.proportions)
            background[span], facies[span] = 2.0 * commonest[-variable.width :] - 1, 1
    return means + weights * facies * (background - means)
