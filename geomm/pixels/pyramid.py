"""One scale of coarse-to-fine pixel optimisation, on a periodic image with a margin."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import struct
from jax import Array

from geomm.arrays import AnyArray, static
from geomm.exemplars.variables import LEVELS, score_logits, spans
from geomm.losses import Batch, Term, as_batch
from geomm.paper.topology import Topology
from geomm.pixels.stage import Stage

# The first and last cell, plus one, along each axis.
Window = tuple[tuple[int, int], ...]
ADAM_DECAYS = (0.8, 0.99)


def crop(images: Any, window: Window) -> Any:
    """The window of each image."""
    return images[:, *(slice(*ends) for ends in window)]


class Proportions(Term):
    """The squared error of each channel's mean within the window, of nearest facies if `sharp`.

    Clipping and Adam both favour the commoner facies, so the histogram needs a term of its own.
    """

    mean: AnyArray
    window: Window = static()
    sharp: bool = static()

    def excess(self, batch: Batch) -> Array:
        """By how much each channel's mean exceeds its target."""
        inner = crop(batch.sharp if self.sharp else batch.images, self.window)
        return inner.reshape(-1, inner.shape[-1]).mean(axis=0) - self.mean

    def loss(self, key: Array, batch: Batch, state: None) -> tuple[Array, None]:
        return jnp.square(self.excess(batch)).mean(), None


class ScaleStage(Stage):
    """The pixels are the images, clipped to [−1, 1], and the rate falls to 0.

    `window` is the grid within the margin, in the grid's own cells.
    """

    topology: Topology | None = struct.field(kw_only=True)
    window: Window = static()
    adam_epsilon: float = static(1e-12)
    first_noise: float = static(0.5)
    logits_per_pixel: int = static(2)
    # From pixels and the excess of χ to the logits and multiplier of the surrogate.
    topology_gain: int = static(4)
    topology_rate: int = static(2)

    def rate(self, step: Any) -> Array:
        return self.learning_rate * (1 - step / self.steps)

    def optimizer(self) -> optax.GradientTransformation:
        return optax.adam(self.rate, *ADAM_DECAYS, self.adam_epsilon)

    def from_noise(self, noise: Array) -> Array:
        return (self.first_noise * noise).clip(-1, 1)

    def batch(self, pixels: Array) -> Batch:
        return as_batch(self.variables, self.logits_per_pixel * pixels, pixels)

    def project(self, pixels: Array, rate: Array) -> Array:
        if euler := self.topology:

            def slope(image: Array) -> Array:
                multiplier = self.topology_gain * euler.excess(image[None])
                return jax.grad(euler.surrogate)(self.topology_gain * image[None], multiplier)[0]

            slopes = self.topology_rate * math.prod(self.shape) * jax.vmap(slope)(pixels)
            pixels -= euler.weight * rate * slopes
        return self.condition(pixels, pixels, rate).clip(-1, 1)

    def logits(self, pixels: np.ndarray) -> np.ndarray:
        """Without the margin, and with the exemplar's histogram for a continuous variable."""
        logits, levels = (
            self.logits_per_pixel * crop(pixels, self.window),
            np.linspace(0, 1, LEVELS),
        )
        for variable, span in spans(self.variables):
            for field in logits[..., span] if not variable.codes else ():
                ranks = (field.ravel().argsort().argsort().reshape(field.shape) + 0.5) / field.size
                field[...] = score_logits(np.interp(ranks, levels, variable.scores))
        return logits
