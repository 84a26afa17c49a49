"""Faults that training puts into a window, and that the denoiser learns to mend.

Passes now and then break a body, or start one that leads nowhere. A denoiser that has seen only
whole rock believes that, and draws a neat blind end. So in a window's noisy image, patches are
erased to the commonest facies, and others get stray bodies from elsewhere. Its target stays whole.
Where rock has ends of its own, those outnumber the faults, and stay.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from geomm.data.variables import Variables, spans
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


def with_faults(
    key: Array, variables: Variables, shares: tuple[float, ...], means: Array, allowed: Array
) -> Array:
    """A window's (*blocks, channels) means, with faults in its facies where `allowed` is true.

    `shares` are those of it that are erased, and that get stray bodies.
    """
    keys, shape, parts = jax.random.split(key), means.shape[:-1], []
    erased, stray = (allowed * patches(k, shape, s) for k, s in zip(keys, shares, strict=True))
    stray *= jnp.flip(allowed, (-3, -2))
    for variable, span in spans(variables):
        own = jnp.asarray(means[..., span])
        if variable.codes:
            commonest = np.arange(len(variable.codes)) == np.argmax(variable.proportions)
            signs = (2 * commonest[-variable.width :] - 1).astype(np.float32)
            elsewhere, channel = jnp.flip(own, (-3, -2)), signs.argmax()
            bodies = (1 - signs[channel] * elsewhere[..., channel, None]) / 2
            own += erased * (signs - own)
            own += stray * (elsewhere - signs + bodies * (signs - own))
        parts.append(own)
    return jnp.concatenate(parts, axis=-1)
