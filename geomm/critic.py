"""The learned part of the discrepancy: a small network that tells realizations from the exemplar.

A fixed kernel soon reaches its noise floor, while rare faults such as broken channels remain.
The critic learns to single those out.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from flax import struct
from jax import Array

from geomm.grid import Shape
from geomm.nets.layers import Conv, wrap
from geomm.objective import static
from geomm.patches import fold, gather_patches, pool
from geomm.scales import Scales

_NOISE = 0.35


class Critic(nn.Module):
    """Scores for each place at three sizes of receptive field."""

    strides: tuple[Shape, ...]
    widths: tuple[int, ...]

    @nn.compact
    def __call__(self, x: Array) -> list[Array]:
        scores = []
        for stride, width in zip(self.strides, self.widths, strict=True):
            x = nn.leaky_relu(Conv(width, (2,) * len(stride), gain=1.4)(fold(x, stride)), 0.2)
            scores.append(Conv(1, (1,) * len(stride))(x))
        return scores


class Contest(struct.PyTreeNode):
    """What the critic is shown: windows of the exemplar, and images cut the same way.

    Windows that fit inside the exemplar would under-weigh its border. So the exemplar is repeated
    with blank gaps between the copies, and windows fall anywhere. The generated images get the
    same blanks, and change to another image across each gap, so that only geology tells the two
    apart. No-data cells are blanks too.
    """

    tiled: Array | np.ndarray
    critic: Critic = static()
    period: Shape = static()
    window: Shape = static()
    block: Shape = static()

    def pair(self, key: Array, images: Array) -> tuple[Array, Array]:
        """Noisy windows of the periodic images, and as many of the exemplar."""
        corner_key, shift_key, noise_key = jax.random.split(key, 3)
        ndim, space = len(self.window), images.shape[1:-1]
        corners = jax.random.randint(corner_key, (len(images), ndim), 0, jnp.array(self.period))
        real = gather_patches(self.tiled, corners, self.window)
        shift = jax.random.randint(shift_key, (ndim,), 0, jnp.array(self.window) - jnp.array(space))
        images = wrap(images, tuple(2 * (w - n) for w, n in zip(self.window, space, strict=True)))
        images = jax.lax.dynamic_slice(images, (0, *shift, 0), real.shape)
        copy = jnp.zeros((), jnp.int32)
        for axis, (side, period) in enumerate(zip(self.window, self.period, strict=True)):
            cells = corners[:, axis, None] + jnp.arange(side)
            copy += jnp.expand_dims(cells // period, [1 + a for a in range(ndim + 1) if a != axis])
        images = jnp.where(copy % 2 == 1, jnp.roll(images, 1, axis=0), images)
        images, real = pool(images, self.block), pool(real, self.block)
        noise = _NOISE * 3**0.5 * jax.random.uniform(noise_key, real.shape[1:], minval=-1)
        blank = jnp.isnan(real)
        return jnp.where(blank, 0, images + noise), jnp.where(blank, 0, real + noise)

    def losses(self, params: Any, fake: Array, real: Array) -> tuple[Array, Array]:
        """The logistic losses of the generator and of the critic."""
        fooled, caught = [], []
        scores: Any = [self.critic.apply(params, x) for x in (fake, real)]
        for fakes, reals in zip(*scores, strict=True):
            fooled.append(nn.softplus(-fakes).mean())
            caught.append(nn.softplus(fakes).mean() + nn.softplus(-reals).mean())
        return jnp.stack(fooled).mean(), jnp.stack(caught).mean()


def make_contest(channels: np.ndarray, scales: Scales, shape: Shape) -> Contest:
    """The contest for periodic images of this shape."""
    # Shown finer detail than the generator controls, the critic would win on that alone.
    block = (1,) * len(shape) if any(scales.rough) else scales.block
    first = tuple(grain // b for grain, b in zip(scales.grain, block, strict=True))
    reach = np.prod((scales.grain, *scales.factors), axis=0)
    window = tuple(int(n) for n in shape + reach)
    gaps = [*((0, gap) for gap in scales.grain), (0, 0)]
    gapped = np.pad(channels, gaps, constant_values=np.nan)
    tiled = np.pad(gapped, [*((0, side) for side in window), (0, 0)], mode="wrap")
    critic = Critic((first, *scales.factors[::-1]), (16, 32, 48))
    return Contest(tiled, critic, gapped.shape[:-1], window, block)
