"""The steps of pixel optimisation, which are the same for every kind of stage."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array, lax

from geomm import devices
from geomm.conditioning.conditions import Conditions
from geomm.conditioning.correction import finalize
from geomm.exemplars.variables import channel_count
from geomm.pixels.stage import Stage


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
    return jax.tree.map(
        lambda a: lax.with_sharding_constraint(a, split if a.ndim else devices.replicated(split)),
        state,
    )


def init(
    stage: Stage, previous: State | None = None, *, seed: int = 0, members: Sequence[int] = (0,)
) -> State:
    """A stage's first state: the previous stage's images enlarged, or else noise.

    `members` numbers the realizations of the seed that make up the batch.
    """
    if previous is not None:
        return _jitted_start(stage, previous.keys, previous.pixels)
    keys = np.stack([np.random.SeedSequence([seed, i]).generate_state(2) for i in members])
    return _jitted_start(stage, devices.place(keys, devices.batch_sharding(len(keys))), None)


@jax.jit
def train_step(stage: Stage, state: State) -> tuple[State, Array]:
    """One Adam step on every image of the batch, and their mean loss before it."""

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
    """The last stage's images in the exemplar's codes and units."""
    images = logits_of(stage, state)
    return np.stack(
        [finalize(stage.variables, Conditions.none(image.shape[:-1]), image) for image in images]
    )
