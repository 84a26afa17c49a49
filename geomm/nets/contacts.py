"""A small denoiser of single cells, by which the last pass draws contacts.

The most likely facies of each cell would give smoother contacts than rock has.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from jax import Array

from geomm.grid import Shape
from geomm.nets import unet
from geomm.nets.blocks import activate_blocks, flat
from geomm.nets.layers import pointwise
from geomm.patches import depth_to_space, space_to_depth

# The noise levels of single cells that it learns, from where a cell is plain to where it is hidden.
LOWEST, HIGHEST = 0.55, 4.0
_CHANGE_GAIN, _KNOWN_LOGIT = 4.0, 4.0


class Contacts(nn.Module):
    """A correction to the logits that Bayes' rule gives for each cell by itself.

    Attributes:
        groups: The channels of each variable.
        fold: The blocks that one cell of the U-Net stands for, and `group` those of its own.
    """

    groups: tuple[int, ...]
    width: int
    depth: int
    layered: bool
    fold: Shape
    group: Shape

    @nn.compact
    def __call__(
        self, features: Array, logits: Array, y: Array, tau: Any, known: Any, period: Shape | None
    ) -> Array:
        """The logits for cells y = x₀ + τ ε, as blocks, from the U-Net's features and logits."""
        tau, before = jnp.broadcast_to(tau, len(y)), activate_blocks(self.groups, logits)
        logits += y / jnp.square(tau).reshape(-1, *[1] * (y.ndim - 1))
        logits += 0 if known is None else _KNOWN_LOGIT * known.values
        after, rest = activate_blocks(self.groups, logits), np.floor_divide(self.fold, self.group)
        x = pointwise(self.width * int(rest.prod()), name="narrow_up")(features)
        x = depth_to_space(x, tuple(rest.tolist()))
        for name, part, gain in (("cells", after, 1.0), ("change", after - before, _CHANGE_GAIN)):
            x += pointwise(self.width, gain, name=name)(space_to_depth(flat(part), self.group))
        embedding = unet.Embedding(unet.embed(2 * jnp.log(tau / math.sqrt(LOWEST * HIGHEST))))
        period = period and tuple(np.floor_divide(period, self.group).tolist())
        x = unet.blocks(x, embedding, self.depth, period, "fine", self.layered)
        outputs = math.prod((*logits.shape[-2:], *self.group))
        change = unet.head(unet.activate(x, embedding, "last"), outputs, "last")
        return logits + depth_to_space(change, self.group).reshape(logits.shape)
