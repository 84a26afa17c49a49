"""Moving latents until their realizations agree with wells and soft data."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from geomm.conditioning.conditions import Conditions
from geomm.exemplars.scales import half_block
from geomm.exemplars.variables import Variables, activate, channel_owners, discretize
from geomm.grid import Shape
from geomm.model.model import Model, logits_of
from geomm.paper import topology
from geomm.paper.forces import blur, misfit, soft_force
from geomm.paper.topology import Topology

_STEPS = 80
_CLEARANCE = 1.4
# The width of the blur on the misfit, in units of the coarsening.
_FIRST_BLUR, _LAST_BLUR = 2, 0.3
# A well that stays unmet gains weight, as in an augmented Lagrangian.
_PENALTY_DECAY, _PENALTY_GROWTH = 0.95, 0.1
_SOFT_WEIGHT, _UNBLURRED_WEIGHT, _TOPOLOGY_WEIGHT = 0.002, 0.02, 0.05
# The force passes through the activation at this temperature, to reach past the contact.
_TEMPERATURE = 3
_FORCE_EPSILON, _MOMENTUM, _PRIOR_WEIGHT = 0.3, 0.6, 0.03
# The rate falls over the last third of the steps, and ends a little above 0.
_RATE, _FALL, _END = 0.12, 3, 1.03
_STEPS_IN_FLIGHT = 16


class _Fitting(NamedTuple):
    """One realization on its way to the data."""

    z: Array
    start: Array
    shift: Array
    velocity: Array
    penalty: Array
    topology: Topology | None
    multiplier: Array | None


def _as_wells_see(variables: Variables, logits: Array) -> Array:
    """The channels, in which a facies counts as met once the well is clear of the contact."""
    facies = np.array([bool(v.codes) for v in channel_owners(variables)])
    clear = (_CLEARANCE * activate(variables, logits / 2)).clip(-1, 1)
    return jnp.where(facies, clear, activate(variables, logits))


@functools.partial(jax.jit, static_argnames="shape")
def _begin(model: Model, z: Array, shifts: Array, shape: Shape) -> _Fitting:
    variables, network, block = model.spec.variables, model.spec.network, None
    # As in training, only two smooth facies: among more, or among specks, it shifts proportions.
    if network.nugget == (False,) and min(shape) >= 2:
        block = half_block(network.coarsening)

    def one(z: Array, shift: Array) -> _Fitting:
        logits, own, multiplier = logits_of(model, z[None], shift[None], shape), None, None
        if block:
            own = topology.of_images(variables, discretize(variables, logits), block)
            multiplier = 0 * own.target
        return _Fitting(z, z, shift, 0 * z, 0 * logits, own, multiplier)

    return jax.vmap(one)(z, shifts)


@jax.jit
def _step(
    model: Model, conditions: Conditions, states: _Fitting, progress: Array
) -> tuple[_Fitting, Array]:
    """One step down the misfit, with each realization held to its own draw and its own topology."""
    variables, shape = model.spec.variables, conditions.target.shape
    # The wells' misfit is blurred, widely at first, so that it reaches the nearest contact.
    widths = np.array(model.spec.network.coarsening) * (_FIRST_BLUR * (1 - progress) + _LAST_BLUR)

    def one(state: _Fitting, logits: Array) -> tuple[_Fitting, Array]:
        off = misfit(conditions, _as_wells_see(variables, logits))
        penalty = _PENALTY_DECAY * state.penalty + _PENALTY_GROWTH * jnp.abs(off)
        off *= 1 + penalty
        descent = blur(off, widths) / jnp.prod(widths) + _SOFT_WEIGHT * soft_force(
            variables, conditions, activate(variables, logits)
        )
        descent = (
            jax.vjp(lambda logits: activate(variables, logits / _TEMPERATURE), logits)[1](descent)[
                0
            ]
            + _UNBLURRED_WEIGHT * off
        )
        multiplier = state.multiplier
        if state.topology and multiplier is not None:
            multiplier = state.topology.adjust(multiplier, discretize(variables, logits), gain=1.0)
            descent -= (
                _TOPOLOGY_WEIGHT
                * math.prod(shape)
                * jax.grad(state.topology.surrogate)(logits, multiplier)
            )
        return state._replace(penalty=penalty, multiplier=multiplier), descent[0]

    # JAX 0.7 cannot `vmap` the gradient of a convolution on a mesh, so this takes the whole batch.
    logits, back = jax.vjp(lambda z: logits_of(model, z, states.shift, shape), states.z)
    states, descent = jax.vmap(one)(states, logits[:, None])
    # Latents far from all data feel next to no force, and so keep the prior's spread.
    (force,) = back(descent)
    force /= jnp.sqrt(jnp.square(force).mean(axis=-1, keepdims=True) + _FORCE_EPSILON**2)
    velocity = _MOMENTUM * states.velocity + force - _PRIOR_WEIGHT * (states.z - states.start)
    z = states.z + _RATE * jnp.minimum(1, _FALL * (_END - progress)) * velocity
    return states._replace(z=z, velocity=velocity), logits


def fit_to_data(model: Model, conditions: Conditions, z: Array, shifts: Array) -> Array:
    """The logits of a batch of latents once they are fitted to wells and soft data."""
    states = _begin(model, z, shifts, conditions.target.shape)
    for step in range(_STEPS + 1):
        states, logits = _step(model, conditions, states, np.float32(step / _STEPS))
        if step % _STEPS_IN_FLIGHT == 0:
            jax.block_until_ready(logits)  # Bounds the memory of steps that wait their turn.
    return logits
