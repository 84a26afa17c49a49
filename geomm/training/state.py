"""What stays fixed while a generator trains, what changes, and the update of its weights."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import struct
from jax import Array
from jax.sharding import NamedSharding

from geomm.arrays import static
from geomm.conditioning.controls import Maps
from geomm.config import Config
from geomm.losses import Terms, as_batch
from geomm.model.calibration import Calibration
from geomm.model.model import Model, Spec, calibrated
from geomm.training.presets import ARCHITECTURES

# The averaged weights forget at a rate of about FIRST_STEPS / step, down to _SLOWEST_AVERAGING.
FIRST_STEPS, _SLOWEST_AVERAGING = 10, 0.005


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

    def part(self, *, on_realizations: bool) -> Terms:
        """The terms on whole realizations, or else those that run the generator themselves."""
        return Terms((n, t) for n, t in self.terms.items() if t.on_realizations == on_realizations)

    @property
    def warm_up(self) -> int:
        """The steps before the terms on whole realizations join."""
        share = ARCHITECTURES[self.config.network].warm_up(list(self.part(on_realizations=True)))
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

    @property
    def step_key(self) -> Array:
        """All of a step's randomness, so that a resumed run repeats an unbroken one."""
        return jax.random.fold_in(self.key, self.step)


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
        measured=Info(*jnp.zeros(3)) if problem.part(on_realizations=False) else None,
    )


def updated(problem: Problem, state: State, gradient: Any) -> State:
    """The state after one step of the optimiser. A running mean starts again after a warm-up."""
    params = state.weights["params"]
    updates, moments = _optimizer(problem).update(gradient, state.optimizer, params)
    weights = state.weights | {"params": optax.apply_updates(params, updates)}
    state = state.replace(step=state.step + 1, weights=weights, optimizer=moments)
    if state.average is None:
        return state
    since = jnp.where(state.step > problem.warm_up, state.step - problem.warm_up, state.step)
    rate = jnp.maximum(_SLOWEST_AVERAGING, FIRST_STEPS / (since + (FIRST_STEPS - 1)))
    return state.replace(average=optax.incremental_update(weights, state.average, rate))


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
