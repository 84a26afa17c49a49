"""The paper's pixel optimisation: a stage, which other kinds of stage vary, and its steps."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import struct
from jax import Array, lax

from geomm import devices
from geomm.arrays import static
from geomm.conditioning.conditions import Conditions
from geomm.conditioning.correction import finalize
from geomm.exemplars.variables import Variables, activate, channel_count
from geomm.grid import Shape
from geomm.losses import Batch, Terms, as_batch, weighted_sum
from geomm.paper.latent_fitting import blur, misfit, soft_force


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


class State(struct.PyTreeNode):
    """A batch of images on their way, with one key each."""

    step: Array
    keys: Array
    pixels: Array
    optimizer: Any


def _start(stage: Stage, keys: Array, coarser: Array | None) -> State:
    shape = (*stage.shape, channel_count(stage.variables))
    if coarser is None:
        pixels = stage.from_noise(jax.vmap(lambda key: jax.random.normal(key, shape))(keys))
    else:
        pixels = jax.image.resize(coarser, (len(keys), *shape), "linear")
    keys = jax.vmap(lambda key: jax.random.split(key)[0])(keys)
    return _spread(State(jnp.zeros((), jnp.int32), keys, pixels, stage.optimizer().init(pixels)))


_jitted_start = jax.jit(_start)


def _spread(state: State) -> State:
    split = devices.batch_sharding(len(state.keys))
    whole = devices.replicated(split)
    return jax.tree.map(
        lambda a: lax.with_sharding_constraint(a, split if a.ndim else whole), state
    )


def init(
    stage: Stage, previous: State | None = None, *, seed: int = 0, members: Sequence[int] = (0,)
) -> State:
    """A stage's first state: the previous stage's images enlarged, or else noise.

    Args:
        stage: One of `stages`.
        previous: The last state of the stage before, or None for the first.
        seed, members: The batch is made of the realizations of this seed that have these numbers.
    """
    if previous is not None:
        return _jitted_start(stage, previous.keys, previous.pixels)
    keys = np.stack([np.random.SeedSequence([seed, i]).generate_state(2) for i in members])
    return _jitted_start(stage, devices.place(keys, devices.batch_sharding(len(keys))), None)


@jax.jit
def train_step(stage: Stage, state: State) -> tuple[State, Array]:
    """One Adam step on every image of the batch, and their mean loss before it.

    Args:
        stage, state: The stage, and what `init` or the last step gave.
    """

    def descend(key: Array, pixels: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(stage.loss, 1)(jax.random.fold_in(key, state.step), pixels)

    losses, gradient = jax.vmap(descend)(state.keys, state.pixels)
    updates, moments = stage.optimizer().update(gradient, state.optimizer)
    pixels = stage.project(state.pixels + updates, stage.rate(state.step))
    return _spread(State(state.step + 1, state.keys, pixels, moments)), losses.mean()


def logits_of(stage: Stage, state: State) -> np.ndarray:
    """The last stage's images as (n, *space, channels) logits."""
    return stage.logits(devices.fetch(state.pixels, devices.batch_sharding(len(state.keys))))


def realizations(stage: Stage, state: State) -> np.ndarray:
    """The last stage's images in the exemplar's codes and units.

    Args:
        stage, state: The last stage, and its last state.
    """
    images = logits_of(stage, state)
    free = Conditions.none(images[0].shape[:-1])
    return np.stack([finalize(stage.variables, free, image) for image in images])
