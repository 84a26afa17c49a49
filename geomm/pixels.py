"""Synthesis by minimising the MMD over the pixels themselves, in one stage or coarse to fine.

state = None
for stage in stages(exemplar, size=256):
    state = init(stage, state, seed=0)
    for _ in range(stage.steps):
        state, loss = train_step(stage, state)
grids = realizations(stage, state)
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import struct
from jax import Array, lax

from geomm import contacts, devices
from geomm.conditions import Conditions
from geomm.errors import check_whole
from geomm.exemplar import Source, load_exemplar
from geomm.grid import Size
from geomm.model import score_logits
from geomm.objective import PatchTerm, discrepancy
from geomm.pixel_stages import Stage, build, design
from geomm.settling import settle
from geomm.steering import blur, misfit, soft_pull
from geomm.topology import Topology
from geomm.variables import LEVELS, channel_count, harden, spans, squash

__all__ = ["init", "realizations", "stages", "train_step"]


class State(struct.PyTreeNode):
    """A batch of images on their way, with one key each."""

    step: Array
    keys: Array
    pixels: Array
    optimizer: Any


def stages(
    exemplar: Source, size: Size = 256, *, preset: str = "fast", seed: int = 0, **settings: Any
) -> tuple[Stage, ...]:
    """The stages to go through in order. The arguments are those of `optimize`."""
    check_whole("seed", seed, 0)
    exemplar = load_exemplar(exemplar)
    return jax.device_put(
        build(exemplar, design(exemplar, size, preset, settings), seed, Conditions())
    )


def _rate(stage: Stage, step: Array) -> Array:
    rate = stage.design.config.learning_rate
    if stage.design.pyramid and set(stage.pool) == {1}:
        rate *= 0.06 if stage.patterns else 0.6
    return rate * (1 - step / stage.steps) if stage.design.pyramid else jnp.asarray(rate)


def _optimizer(stage: Stage) -> optax.GradientTransformation:
    # Cells far from any contact have faint gradients, which a large epsilon keeps faint.
    moments = (0.8, 0.99, 0.7 if stage.patterns else 1e-12) if stage.design.pyramid else ()
    return optax.adam(lambda step: _rate(stage, step), *moments)


def _start(stage: Stage, keys: Array, coarser: Array | None) -> State:
    shape = (*stage.shape, channel_count(stage.design.variables))
    if coarser is None:
        pixels = jax.vmap(lambda key: jax.random.normal(key, shape))(keys)
        pixels = (0.5 * pixels).clip(-1, 1) if stage.design.pyramid else pixels
    else:
        pixels = jax.image.resize(coarser, (len(keys), *shape), "linear")
    keys = jax.vmap(lambda key: jax.random.split(key)[0])(keys)
    moved = contacts.no_correction(pixels, stage.pools) if stage.patterns else pixels
    state = State(jnp.zeros((), jnp.int32), keys, pixels, _optimizer(stage).init(moved))
    return _spread(state)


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


def _drift(stage: Stage, pixels: Array) -> Array:
    """By how much each channel's mean within the margin exceeds its target."""
    design = stage.design
    if stage.mean is None or (
        stage.conditions.odds is not None and stage.conditions.shares is None
    ):
        return jnp.zeros(pixels.shape[-1])  # Probability maps may ask for other proportions.
    inner = pixels[
        tuple(
            slice(m // p, -(-(m + n) // p))
            for m, n, p in zip(design.margin, design.shape, stage.pool, strict=True)
        )
    ]
    if set(stage.pool) == {1}:
        inner += lax.stop_gradient(harden(design.variables, inner) - inner)
    return inner.reshape(-1, inner.shape[-1]).mean(axis=0) - stage.mean


def image_loss(stage: Stage, key: Array, pixels: Array) -> Array:
    """The loss of one image. Outside a pyramid it is the MMD² of tanh(pixels)."""
    design = stage.design
    if not design.pyramid:
        return discrepancy(stage.terms, key, squash(design.variables, pixels[None]), across=False)
    if stage.patterns:
        loss = design.config.pattern_weight * contacts.pattern_loss(stage.patterns, key, pixels)
        if stage.topology:
            loss += design.config.topology_weight * contacts.topology_loss(stage.topology, pixels)
        return loss
    pairs = zip(stage.terms, jax.random.split(key, len(stage.terms)), strict=True)
    mmd2 = jnp.stack(
        [term.covering(key, pixels) for term, key in pairs if isinstance(term, PatchTerm)]
    ).mean()
    # Clipping and Adam both favour the commoner facies, so the histogram needs a term of its own.
    return mmd2 + stage.drift_weight * jnp.square(_drift(stage, pixels)).mean()


def _steer(stage: Stage, pixels: Array, rate: Array) -> Array:
    """Push the images towards their conditions, beside what the MMD asks."""
    design, conditions = stage.design, stage.conditions
    channels = pixels if design.pyramid else squash(design.variables, pixels)
    if stage.patterns:  # A well need only be clear of the contact.
        channels = (2 * pixels).clip(-1, 1)
    pixels += 0.06 * rate * soft_pull(design.variables, conditions, channels).clip(-4, 4)
    if conditions.wells is not None:
        widths = jnp.maximum(0.35 * np.divide(design.scales.grain, stage.pool), 0.4)
        crowd = blur(1.0 * ~jnp.isnan(conditions.wells[None]), widths)
        # A coarse cell only has to lean towards its well, since it holds other cells too.
        strength = 1 / math.prod(stage.pool) ** (1 / len(stage.pool))
        strength *= 0.3 if stage.patterns else 1
        pixels += strength * blur(misfit(conditions, channels) / jnp.maximum(crowd, 1), widths)
    return pixels


def _relief(kept: Topology, image: Array) -> Array:
    """The change at peaks and saddles that moves one image's topology towards the exemplar's."""
    gradient = jax.grad(kept.loss)(4 * image[None], 4 * kept.excess(image[None]))[0]
    return 2 * math.prod(image.shape[:-1]) * gradient


@jax.jit
def train_step(stage: Stage, state: State) -> tuple[State, Array]:
    """One Adam step on every image of the batch, and their mean loss before it."""

    def descend(key: Array, pixels: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(image_loss, argnums=2)(
            stage, jax.random.fold_in(key, state.step), pixels
        )

    losses, gradient = jax.vmap(descend)(state.keys, state.pixels)
    slopes = contacts.level_gradients(gradient, stage.pools) if stage.patterns else gradient
    updates, moments = _optimizer(stage).update(slopes, state.optimizer)
    pixels = state.pixels + (contacts.collapse(updates) if stage.patterns else updates)
    if stage.patterns:
        pixels = contacts.diffuse(pixels, _rate(stage, state.step))
        # One shift of the whole field restores the proportions.
        pixels = jax.vmap(lambda image: image - 0.3 * _drift(stage, image))(pixels)
    elif stage.topology:
        relief = jax.vmap(_relief, (None, 0))(stage.topology, pixels)
        pixels -= stage.design.config.topology_weight * _rate(stage, state.step) * relief
    if stage.conditions.steers:
        pixels = _steer(stage, pixels, _rate(stage, state.step))
    pixels = pixels.clip(-1, 1) if stage.design.pyramid else pixels
    return _spread(State(state.step + 1, state.keys, pixels, moments)), losses.mean()


def logits_of(stage: Stage, state: State) -> np.ndarray:
    """The last stage's images as (n, *space, channels) logits, without the margin."""
    design = stage.design
    pixels = devices.fetch(state.pixels, devices.batch_sharding(len(state.keys)))
    if not design.pyramid:
        return pixels
    logits = (
        2 * pixels[:, *(slice(m, m + n) for m, n in zip(design.margin, design.shape, strict=True))]
    )
    for variable, span in spans(design.variables):
        for field in logits[..., span] if not variable.codes else ():
            ranks = (field.ravel().argsort().argsort().reshape(field.shape) + 0.5) / field.size
            field[...] = score_logits(np.interp(ranks, np.linspace(0, 1, LEVELS), variable.scores))
    return logits


def realizations(stage: Stage, state: State) -> np.ndarray:
    """The last stage's images in the exemplar's codes and units."""
    return np.stack(
        [settle(stage.design.variables, Conditions(), image) for image in logits_of(stage, state)]
    )
