"""The paper's Algorithm 1: train a generator to minimise mean MMD² − λ · entropy.

problem, state = init(exemplar, size=256)
for _ in range(problem.config.steps):
    state, info = train_step(problem, state)
model = to_model(problem, state)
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

from geomm import devices, patterns, topology, two_point
from geomm.config import Config
from geomm.errors import check_whole
from geomm.exemplar import Exemplar, Source, load_exemplar
from geomm.grid import Size
from geomm.kernels import knn_entropy
from geomm.loop import Checkpointing
from geomm.model import Model, Spec, calibrate
from geomm.nets.field import FieldGenerator
from geomm.objective import Term, discrepancy, static
from geomm.optimizers import generator_optimizer
from geomm.patterns import Patterns
from geomm.planning import Design, design, training_shapes
from geomm.terms import build_terms
from geomm.topology import Topology
from geomm.two_point import TwoPoint
from geomm.variables import harden, squash

__all__ = ["init", "to_model", "train_step"]

# The generator's statistics are a blend of the present batch's and a running mean. One batch is
# too noisy, and the mean alone lags, which sets the proportions swinging until a facies is lost.
_PRESENT = 0.3
_FORGETTING = 0.07


class Problem(struct.PyTreeNode):
    """All that stays fixed while a generator trains."""

    terms: tuple[Term, ...]
    patterns: tuple[Patterns, ...]
    two_point: TwoPoint | None
    topology: Topology | None
    spec: Spec = static()
    config: Config = static()
    sharding: NamedSharding = static()
    optimizer: optax.GradientTransformation | None = static()


class State(struct.PyTreeNode):
    """All that resuming needs."""

    step: Array
    key: Array
    weights: Any
    optimizer: Any
    average: Any
    histograms: Any
    two_point_errors: Any
    pressure: Any


class Info(NamedTuple):
    """The step's whole loss, its MMD² under the fixed kernel, and the entropy Ĥ."""

    loss: Array
    mmd2: Array
    entropy: Array


def _optimizer(problem: Problem) -> optax.GradientTransformation:
    return problem.optimizer or generator_optimizer(problem.config)


@jax.jit
def _fresh_state(problem: Problem, key: Array) -> State:
    network = problem.spec.network
    latent_shape, image_shape = training_shapes(network)
    key, generator_key = jax.random.split(key)
    periodic = isinstance(network, FieldGenerator)
    options: dict[str, Any] = {"periodic": True} if periodic else {}
    images, weights = network.init_with_output(
        generator_key, jnp.zeros((1, *latent_shape)), **options
    )
    return State(
        step=jnp.zeros((), jnp.int32),
        key=key,
        weights=weights,
        optimizer=_optimizer(problem).init(weights["params"]),
        average=jax.tree.map(jnp.copy, weights) if periodic else None,
        histograms=[[t.shares for t in term.templates] for term in problem.patterns],
        two_point_errors=jnp.zeros_like(problem.two_point.errors(images))
        if problem.two_point
        else None,
        pressure=jnp.zeros_like(problem.topology.target) if problem.topology else None,
    )


def start(
    exemplar: Exemplar,
    designed: Design,
    seed: int,
    *,
    optimizer: optax.GradientTransformation | None = None,
    progress: bool = False,
    saved_encoder: Checkpointing | None = None,
) -> tuple[Problem, State]:
    """`init` for a request that `design` has checked."""
    spec, config, scales = designed
    image_shape, channels = training_shapes(spec.network)[1], exemplar.channels
    has_facies = any(variable.codes for variable in exemplar.variables)
    problem = Problem(
        terms=build_terms(exemplar, scales, config, seed, progress=progress, saved=saved_encoder),
        patterns=patterns.measure(exemplar.variables, channels) if config.pattern_weight else (),
        two_point=two_point.measure(exemplar.variables, channels, image_shape)
        if config.two_point_weight
        else None,
        topology=topology.measure(exemplar.variables, channels, scales.block)
        if config.topology_weight and has_facies
        else None,
        spec=spec,
        config=config,
        sharding=devices.batch_sharding(config.batch),
        optimizer=optimizer,
    )
    state = _fresh_state(problem, jax.random.PRNGKey(seed))
    return devices.place((problem, state), devices.replicated(problem.sharding))


def init(
    exemplar: Source,
    size: Size = 256,
    *,
    preset: str = "fast",
    seed: int = 0,
    optimizer: optax.GradientTransformation | None = None,
    **settings: Any,
) -> tuple[Problem, State]:
    """The fixed problem and the first state, on all devices. The arguments are those of `train`.

    `optimizer` replaces the preset's optimiser of the generator.
    """
    check_whole("seed", seed, 0)
    exemplar = load_exemplar(exemplar)
    return start(exemplar, design(exemplar, size, preset, settings), seed, optimizer=optimizer)


def generator_loss(
    problem: Problem, state: State, params: Any, z: Array, key: Array
) -> tuple[Array, tuple[Info, State]]:
    """The loss for latents z, with the `Info` and the state's new running statistics."""
    config, network, variables = problem.config, problem.spec.network, problem.spec.variables
    weights = state.weights | {"params": params}
    periodic = isinstance(network, FieldGenerator)
    options: dict[str, Any] = {"periodic": True} if periodic else {"train": True}
    logits, statistics = network.apply(weights, z, mutable="batch_stats", **options)
    images = squash(variables, logits)
    sharp = images + lax.stop_gradient(harden(variables, images) - images)
    patch_key, pattern_key = jax.random.split(key)
    mmd2 = discrepancy(problem.terms, patch_key, images, across=periodic)
    entropy = knn_entropy(images)
    loss = mmd2 - config.temperature * entropy
    errors, pressure, histograms = state.two_point_errors, state.pressure, []
    keys = jax.random.split(pattern_key, len(z))
    for term, running in zip(problem.patterns, state.histograms, strict=True):
        each = jax.vmap(term.histograms)(keys, logits)
        # An image is judged by the others' patterns, or its own would always seem too common.
        others = [(shares.sum(axis=0) - shares) / (len(z) - 1) for shares in each]
        found = optax.incremental_update(others, running, _PRESENT)
        loss += config.pattern_weight * jax.vmap(term.loss)(keys, logits, found).mean()
        means = [shares.mean(axis=0) for shares in each]
        histograms.append(optax.incremental_update(means, running, _FORGETTING))
    if problem.two_point:
        current = problem.two_point.errors(sharp)
        change = lax.stop_gradient(current) - errors
        steady, errors = errors + _PRESENT * change, errors + _FORGETTING * change
        loss += config.two_point_weight * two_point.weigh(steady, 2 * current - steady)
    if problem.topology:
        loss += config.topology_weight * problem.topology.loss(logits, pressure)
        pressure = problem.topology.adjust(pressure, sharp)
    return loss, (
        Info(loss, mmd2, entropy),
        state.replace(
            weights=weights | statistics,
            histograms=histograms,
            two_point_errors=errors,
            pressure=pressure,
        ),
    )


def _step(problem: Problem, state: State) -> tuple[State, Info]:
    latent_key, loss_key = jax.random.split(jax.random.fold_in(state.key, state.step))
    z = jax.random.normal(
        latent_key, (problem.config.batch, *training_shapes(problem.spec.network)[0])
    )
    z = lax.with_sharding_constraint(z, problem.sharding)
    params = state.weights["params"]
    loss = functools.partial(generator_loss, problem, state)
    gradient, (info, state) = jax.grad(loss, has_aux=True)(params, z, loss_key)
    updates, moments = _optimizer(problem).update(gradient, state.optimizer, params)
    weights = state.weights | {"params": optax.apply_updates(params, updates)}
    state = state.replace(step=state.step + 1, weights=weights, optimizer=moments)
    if state.average is not None:
        rate = jnp.maximum(0.005, 10 / (state.step + 9))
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


def to_model(problem: Problem, state: State) -> Model:
    """The generator as it stands, ready to sample."""
    weights = jax.device_get(state.weights if state.average is None else state.average)
    return calibrate(problem.spec, jax.tree.map(np.array, weights))
