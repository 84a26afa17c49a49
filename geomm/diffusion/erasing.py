"""Patches that training erases from a window, and that the denoiser learns to put back.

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


def discs(
    key: Array,
    shape: Shape,
    share: float = 0.03,
    radii: tuple[int, int] = (2, 8),
    rim: float = 1.5,
    most: int = 4,
) -> Array:
    """(*shape, 1) weights that are 1 within random discs, which fill about this `share` of a map.

    The radius is log-uniform between the `radii`, and the weight fades over the `rim`.
    """
    low, high = radii
    area = math.pi * (high**2 - low**2) / 2 / math.log(high / low)
    quantile, chance, *centre = jax.random.uniform(key, (4, most, 1, 1))
    axes = zip(np.ix_(*map(np.arange, shape)), centre, shape, strict=True)
    distance = jnp.sqrt(sum(jnp.square(place + 0.5 - n * middle) for place, middle, n in axes))
    radius = low * (high / low) ** quantile
    inside = ((radius - distance) / rim + 0.5).clip(0, 1)
    is_drawn = chance < share * math.prod(shape) / area / most
    return (inside * is_drawn).max(axis=0)[..., None]


def erased(variables: Variables, means: Array, weights: Array) -> Array:
    """Channels, moved by the weights to each variable's commonest facies. Other variables stay."""
    background, is_facies = np.zeros((2, means.shape[-1]), np.float32)
    for variable, span in spans(variables):
        if variable.codes:
            commonest = np.arange(len(variable.codes)) == np.argmax(variable.proportions)
            background[span] = 2.0 * commonest[-variable.width :] - 1
            is_facies[span] = 1
    return means + weights * is_facies * (background - means)
