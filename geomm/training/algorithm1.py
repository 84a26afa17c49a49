"""The paper's Algorithm 1: draw latents, generate, and step down mean MMD² − λ · entropy.

Further terms join that sum through the same protocol.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import struct
from jax import Array, lax
from jax.sharding import NamedSharding

from geomm import devices
from geomm.arrays import static
from geomm.config import Config
from geomm.losses.term import Terms, as_batch, weighted_sum
from geomm.model.calibration import calibrate
from geomm.model.model import Model, Spec
from geomm.training.architectures import ARCHITECTURES

# The averaged weights forget at a rate of about _FIRST_STEPS / step, down to _SLOWEST_AVERAGING.
_FIRST_STEPS = 10
_SLOWEST_AVERAGING = 0.005


class Problem(struct.PyTreeNode):
    """All that stays fixed while a generator trains."""

    terms: Terms
    spec: Spec = static()
    config: Config = static()
    sharding: NamedSharding = static()
    optimizer: optax.GradientTransformation | None = static()


class State(struct.PyTreeNode):
    """All that resuming needs. `terms` has each term's own state."""

    step: Array
    key: Array
    weights: Any
    optimizer: Any
    average: Any
    terms: dict[str, Any]


class Info(NamedTuple):
    """The step's whole loss, its MMD² under the fixed kernel, and the entropy Ĥ."""

    loss: Array
    mmd2: Array
    entropy: Array


def _optimizer(problem: Problem) -> optax.GradientTransformation:
    return problem.optimizer or ARCHITECTURES[problem.config.network].optimizer(problem.config)


@jax.jit
def first_state(problem: Problem, key: Array) -> State:
    """Fresh weights, with the optimiser and the terms at rest."""
    network = problem.spec.network
    latent_shape, image_shape = network.training_shapes
    key, generator_key = jax.random.split(key)
    weights = network.init(generator_key, jnp.zeros((1, *latent_shape)), train=True)
    logits = jnp.zeros((problem.config.batch, *image_shape, network.channels))
    batch = as_batch(problem.spec.variables, logits)
    averaged = ARCHITECTURES[problem.config.network].averaged
    return State(
        step=jnp.zeros((), jnp.int32),
        key=key,
        weights=weights,
        optimizer=_optimizer(problem).init(weights["params"]),
        average=jax.tree.map(jnp.copy, weights) if averaged else None,
        terms={name: term.init(batch) for name, term in problem.terms.items()},
    )


def generator_loss(
    problem: Problem, state: State, params: Any, z: Array, key: Array
) -> tuple[Array, tuple[Info, State]]:
    """The loss for latents z, with the `Info` and the state's new running statistics."""
    weights = state.weights | {"params": params}
    logits, statistics = problem.spec.network.apply(weights, z, train=True, mutable="batch_stats")
    batch, keys = (
        as_batch(problem.spec.variables, logits),
        jax.random.split(key, len(problem.terms)),
    )
    loss, values, terms = weighted_sum(problem.terms, keys, batch, state.terms)
    info = Info(loss, values["mmd"], -values["entropy"])
    return loss, (info, state.replace(weights=weights | statistics, terms=terms))


def _step(problem: Problem, state: State) -> tuple[State, Info]:
    latent_key, loss_key = jax.random.split(jax.random.fold_in(state.key, state.step))
    latent_shape = problem.spec.network.training_shapes[0]
    z = jax.random.normal(latent_key, (problem.config.batch, *latent_shape))
    z = lax.with_sharding_constraint(z, problem.sharding)
    params = state.weights["params"]
    loss = functools.partial(generator_loss, problem, state)
    gradient, (info, state) = jax.grad(loss, has_aux=True)(params, z, loss_key)
    updates, moments = _optimizer(problem).update(gradient, state.optimizer, params)
    weights = state.weights | {"params": optax.apply_updates(params, updates)}
    state = state.replace(step=state.step + 1, weights=weights, optimizer=moments)
    if state.average is not None:
        rate = jnp.maximum(_SLOWEST_AVERAGING, _FIRST_STEPS / (state.step + (_FIRST_STEPS - 1)))
        state = state.replace(average=optax.incremental_update(weights, state.average, rate))
    return lax.with_sharding_constraint((state, info), devices.replicated(problem.sharding))


@jax.jit
def train_step(problem: Problem, state: State) -> tuple[State, Info]:
    """One update of the generator.

    The step's randomness comes from the state's key and step count, so a resumed run repeats an
    unbroken one.
    """
    return _step(problem, state)


train_step_in_place = jax.jit(_step, donate_argnums=1)


def uncalibrated(problem: Problem, state: State) -> Model:
    """The generator as it stands, before `calibrate`."""
    weights = jax.device_get(state.weights if state.average is None else state.average)
    return Model(jax.tree.map(np.array, weights), {}, problem.spec)


def to_model(problem: Problem, state: State) -> Model:
    """The generator as it stands, ready to sample."""
    return calibrate(uncalibrated(problem, state))
