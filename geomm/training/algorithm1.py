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
from geomm.conditioning.controls import Maps
from geomm.config import Config
from geomm.diffusion.loss import Denoising
from geomm.loop import MAX_BURST
from geomm.losses import Batch, Terms, as_batch, weighted_sum
from geomm.model.calibration import Calibration
from geomm.model.model import Model, Spec, calibrated
from geomm.training.presets import ARCHITECTURES

# The averaged weights forget at a rate of about _FIRST_STEPS / step, down to _SLOWEST_AVERAGING.
_FIRST_STEPS = 10
_SLOWEST_AVERAGING = 0.005
_MEASURED_ONE_IN = 250
_MAX_GRADIENT, _TINY = 1.5, 1e-12


class Problem(struct.PyTreeNode):
    """All that stays fixed while a generator trains.

    `controls` has the model's own maps, and `calibration` what its fit needs of the exemplar.
    """

    terms: Terms
    spec: Spec = static()
    config: Config = static()
    sharding: NamedSharding = static()
    optimizer: optax.GradientTransformation | None = static()
    controls: Maps | None = None
    calibration: Calibration = struct.field(default_factory=Calibration)

    @property
    def warm_up(self) -> int:
        """The steps before the terms on whole realizations join."""
        share = ARCHITECTURES[self.config.network].warm_up(list(_part(self, True)))
        return round(share * self.config.steps)


class State(struct.PyTreeNode):
    """All that resuming needs. `terms` has each term's own state.

    After a warm-up began, `measured` is the last `Info` of the terms on realizations.
    """

    step: Array
    key: Array
    weights: Any
    optimizer: Any
    average: Any
    terms: dict[str, Any]
    measured: Any


class Info(NamedTuple):
    """The step's whole loss, its MMD² under the fixed kernel, and the entropy Ĥ.

    The default generator makes whole realizations only at every 250th step of its
    warm-up. In between, `mmd2` and `entropy` are those of the last such step.
    """

    loss: Array
    mmd2: Array
    entropy: Array


def _optimizer(problem: Problem) -> optax.GradientTransformation:
    return problem.optimizer or ARCHITECTURES[problem.config.network].optimizer(problem.config)


# It runs once, so optimising it would cost more than it saves.
@functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
def first_state(problem: Problem, key: Array) -> State:
    """Fresh weights, with the optimiser and the terms at rest."""
    generator = problem.spec.generator
    key, generator_key = jax.random.split(key)
    weights = generator.init(generator_key)
    shape = generator.training_shapes[1]
    logits = jnp.zeros((problem.config.batch, *shape, generator.network.channels))
    batch = as_batch(problem.spec.variables, logits)
    averaged = ARCHITECTURES[problem.config.network].averaged
    return State(
        step=jnp.zeros((), jnp.int32),
        key=key,
        weights=weights,
        optimizer=_optimizer(problem).init(weights["params"]),
        average=jax.tree.map(jnp.copy, weights) if averaged else None,
        terms={name: term.init(batch) for name, term in problem.terms.items()},
        measured=Info(*jnp.zeros(3)) if _part(problem, False) else None,
    )


def _part(problem: Problem, on_realizations: bool) -> Terms:
    return Terms((n, t) for n, t in problem.terms.items() if t.on_realizations == on_realizations)


def generator_loss(
    problem: Problem, state: State, params: Any, z: Array, key: Array, on_realizations: bool = True
) -> tuple[Array, tuple[Info, State]]:
    """The loss for latents z, with the `Info` and the state's new running statistics.

    It is that of the terms on realizations, or else of those that run the generator themselves.
    """
    generator = problem.spec.generator
    weights = state.weights | {"params": params}
    terms = _part(problem, on_realizations)
    batch = Batch(*jnp.zeros((3, 0)))
    if on_realizations:
        controls = None
        source = problem.terms.get("denoising")
        if generator.network.controls and isinstance(source, Denoising):
            key_of_maps = jax.random.fold_in(key, len(terms))
            shape = generator.training_shapes[1]
            controls = source.random_controls(key_of_maps, len(z), shape)
        logits, statistics = generator.training_logits(weights, z, controls)
        batch = as_batch(problem.spec.variables, logits)
        weights = weights | statistics
    batch = batch._replace(generator=generator.network.bind(weights))
    loss, values, after = weighted_sum(terms, jax.random.split(key, len(terms)), batch, state.terms)
    info = Info(loss, values.get("mmd", 0 * loss), -values.get("entropy", 0 * loss))
    return loss, (info, state.replace(weights=weights, terms=state.terms | after))


def _gradient(problem: Problem, state: State) -> tuple[Any, Info, State]:
    key = jax.random.fold_in(state.key, state.step)
    latent_key, loss_key = jax.random.split(key)
    params = state.weights["params"]
    slope = jax.grad(generator_loss, argnums=2, has_aux=True)

    def on_realizations(state: State) -> tuple[Any, Info, State]:
        latent_shape = problem.spec.generator.training_shapes[0]
        z = jax.random.normal(latent_key, (problem.config.batch, *latent_shape))
        z = lax.with_sharding_constraint(z, problem.sharding)
        gradient, (info, state) = slope(problem, state, params, z, loss_key)
        return gradient, info, state

    if state.measured is None:
        return on_realizations(state)
    # A whole realization costs many passes, so the warm-up makes one only now and then, to measure.
    warm = state.step >= problem.warm_up

    def clipped(state: State) -> tuple[Any, Info, State]:
        """At a fork between two geologies the gradient through the passes is now and then huge."""
        gradient, info, state = on_realizations(state)
        if problem.warm_up >= problem.config.steps > _FIRST_STEPS:  # Its gradient is never needed.
            return optax.tree.zeros_like(params), info, state
        scale = warm * jnp.minimum(1, _MAX_GRADIENT / (optax.tree.norm(gradient) + _TINY))
        return optax.tree.scale(scale, gradient), info, state

    def idle(state: State) -> tuple[Any, Info, State]:
        return optax.tree.zeros_like(params), state.measured, state

    due = warm | (state.step % _MEASURED_ONE_IN == 0)
    has_terms = _part(problem, True)
    gradient, info, state = lax.cond(due, clipped, idle, state) if has_terms else idle(state)
    direct, (rest, state) = slope(problem, state, params, None, jax.random.fold_in(key, 2), False)
    whole = info._replace(loss=rest.loss + warm * info.loss)
    return optax.tree.add(direct, gradient), whole, state.replace(measured=info)


def _step(problem: Problem, state: State) -> tuple[State, Info]:
    params = state.weights["params"]
    gradient, info, state = _gradient(problem, state)
    updates, moments = _optimizer(problem).update(gradient, state.optimizer, params)
    weights = state.weights | {"params": optax.apply_updates(params, updates)}
    state = state.replace(step=state.step + 1, weights=weights, optimizer=moments)
    if state.average is not None:
        since = jnp.where(state.step > problem.warm_up, state.step - problem.warm_up, state.step)
        rate = jnp.maximum(_SLOWEST_AVERAGING, _FIRST_STEPS / (since + (_FIRST_STEPS - 1)))
        state = state.replace(average=optax.incremental_update(weights, state.average, rate))
    return lax.with_sharding_constraint((state, info), devices.replicated(problem.sharding))


@jax.jit
def train_step(problem: Problem, state: State) -> tuple[State, Info]:
    """One update of the generator.

    The step's randomness comes from the state's key and step count, so a resumed run repeats an
    unbroken one.

    Args:
        problem, state: From `init`. After the first step, the state is that of the step before.
    """
    return _step(problem, state)


@functools.partial(jax.jit, donate_argnums=1)
def train_step_in_place(problem: Problem, state: State) -> tuple[State, tuple[Array, ...]]:
    """`train_step` that uses up the state. After the `Info` come the denoiser's figures."""
    state, info = _step(problem, state)
    denoising = state.terms.get("denoising")
    return state, (*info, *Denoising.figures(denoising)) if denoising else info


@functools.partial(jax.jit, donate_argnums=1)
def denoising_steps(problem: Problem, state: State, count: int) -> tuple[State, Array]:
    """So many of those in one program, with a row of figures for each.

    They then share their buffers. A CPU would fault those of a volume in anew at every step, which
    takes longer than the step.
    """

    def one(index: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        state, figures = train_step_in_place(problem, carry[0])
        return state, carry[1].at[index].set(jnp.array(figures))

    columns = len(Info._fields) + len(Denoising.figures(state.terms["denoising"]))
    return lax.fori_loop(0, count, one, (state, jnp.zeros((MAX_BURST, columns))))


def uncalibrated(problem: Problem, state: State) -> Model:
    """The generator as it stands, before its calibration."""
    weights = jax.device_get(state.weights if state.average is None else state.average)
    on_host = jax.tree.map(np.array, weights)
    calibration, controls = jax.device_get((problem.calibration, problem.controls))
    return Model(on_host, calibration, problem.spec, controls)


def to_model(problem: Problem, state: State) -> Model:
    """The generator as it stands, ready to sample.

    Args:
        problem, state: From `init`, and from the last `train_step`.
    """
    return calibrated(uncalibrated(problem, state))
