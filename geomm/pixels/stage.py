"""The paper's pixel optimisation, as a stage that the other kinds of stage vary."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
from flax import struct
from jax import Array

from geomm.arrays import static
from geomm.conditioning.conditions import Conditions
from geomm.exemplars.variables import Variables, activate
from geomm.grid import Shape
from geomm.losses import Batch, Terms, as_batch, weighted_sum
from geomm.paper.forces import blur, misfit, soft_force


class Stage(struct.PyTreeNode):
    """`steps` Adam steps on images of `shape` cells, each standing for `pool` cells of the grid.

    Here the pixels are logits, and the images their tanh.
    """

    terms: Terms
    conditions: Conditions
    variables: Variables = static()
    coarsening: Shape = static()
    shape: Shape = static()
    pool: Shape = static()
    steps: int = static()
    learning_rate: float = static()
    soft_rate: float = static(0.06)
    most_soft_force: int = static(4)
    well_width: float = static(0.35)  # A well's misfit is spread over this share of the coarsening.
    least_well_width: float = static(0.4)  # In cells.

    def rate(self, step: Any) -> Array:
        """The step size."""
        return jnp.asarray(self.learning_rate)

    def optimizer(self) -> optax.GradientTransformation:
        """From the pixels' gradient to their change."""
        return optax.adam(self.rate)

    def from_noise(self, noise: Array) -> Array:
        """The first pixels, from standard normal values."""
        return noise

    def batch(self, pixels: Array) -> Batch:
        """What the terms see."""
        return as_batch(self.variables, pixels)

    def loss(self, key: Array, pixels: Array) -> Array:
        """The loss of one image. Its terms carry no state from step to step."""
        batch = self.batch(pixels[None])
        states = {name: term.init(batch) for name, term in self.terms.items()}
        return weighted_sum(self.terms, [key] * len(states), batch, states)[0]

    def project(self, pixels: Array, rate: Array) -> Array:
        """What follows the optimiser's step."""
        return self.condition(pixels, activate(self.variables, pixels), rate)

    def condition(self, pixels: Array, channels: Array, rate: Array, gain: float = 1) -> Array:
        """Push the pixels towards the data, to which they look like `channels`."""
        conditions = self.conditions
        if not conditions.has_data:
            return pixels
        force = soft_force(self.variables, conditions, channels)
        pixels += self.soft_rate * rate * force.clip(-self.most_soft_force, self.most_soft_force)
        if conditions.wells is not None:
            widths = self.well_width * np.divide(self.coarsening, self.pool)
            widths = jnp.maximum(widths, self.least_well_width)
            crowd = blur(1.0 * ~jnp.isnan(conditions.wells[None]), widths)
            # A coarse cell only has to lean towards its well, since it holds other cells too.
            gain /= math.prod(self.pool) ** (1 / len(self.pool))
            pixels += gain * blur(misfit(conditions, channels) / jnp.maximum(crowd, 1), widths)
        return pixels

    def logits(self, pixels: np.ndarray) -> np.ndarray:
        """The finished images as (n, *space, channels) logits."""
        return pixels
