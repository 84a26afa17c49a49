"""Moving latents until their realizations agree with wells and soft data."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from geomm import topology
from geomm.conditions import Conditions
from geomm.grid import Shape
from geomm.model import Model, logits_of
from geomm.nets.field import FieldGenerator
from geomm.scales import half_grain
from geomm.steering import blur, misfit, soft_pull
from geomm.topology import Topology
from geomm.variables import Variables, channel_owners, harden, squash

_STEPS = 80
_CLEARANCE = 1.4


class _Steering(NamedTuple):
    """One realization on its way to the data."""

    z: Array
    start: Array
    shift: Array
    velocity: Array
    urgency: Array
    topology: Topology | None
    pressure: Array | None


def _grain(model: Model) -> np.ndarray:
    network = model.spec.network
    return np.array(network.grain if isinstance(network, FieldGenerator) else (4, 4))


def _as_wells_see(variables: Variables, logits: Array) -> Array:
    """The channels, in which a facies counts as met once the well is clear of the contact."""
    facies = np.array([bool(v.codes) for v in channel_owners(variables)])
    clear = (_CLEARANCE * squash(variables, logits / 2)).clip(-1, 1)
    return jnp.where(facies, clear, squash(variables, logits))


@functools.partial(jax.jit, static_argnames="shape")
def _begin(model: Model, z: Array, shifts: Array, shape: Shape) -> _Steering:
    variables, network, block = model.spec.variables, model.spec.network, None
    # As in training, only two smooth facies: among more, or among specks, it shifts proportions.
    if isinstance(network, FieldGenerator) and network.rough == (False,) and min(shape) >= 2:
        block = half_grain(network.grain)

    def one(z: Array, shift: Array) -> _Steering:
        logits, own, pressure = logits_of(model, z[None], shift[None], shape), None, None
        if block:
            own = topology.of_images(variables, harden(variables, logits), block)
            pressure = 0 * own.target
        return _Steering(z, z, shift, 0 * z, 0 * logits, own, pressure)

    return jax.vmap(one)(z, shifts)


@functools.partial(jax.jit, static_argnames="shape")
def _steer_step(
    model: Model, conditions: Conditions, states: _Steering, progress: Array, shape: Shape
) -> tuple[_Steering, Array]:
    """One step down the misfit, with each realization held to its own draw and its own topology."""
    variables = model.spec.variables
    # The wells' pull is blurred, widely at first, so that it reaches the nearest contact.
    widths = _grain(model) * (2 * (1 - progress) + 0.3)

    def one(state: _Steering) -> tuple[_Steering, Array]:
        logits, back = jax.vjp(
            lambda z: logits_of(model, z[None], state.shift[None], shape), state.z
        )
        off = misfit(conditions, _as_wells_see(variables, logits))
        urgency = 0.95 * state.urgency + 0.1 * jnp.abs(off)
        off *= 1 + urgency
        pull = blur(off, widths) / jnp.prod(widths) + 0.002 * soft_pull(
            variables, conditions, squash(variables, logits)
        )
        pull = (
            jax.vjp(lambda logits: squash(variables, logits / 3), logits)[1](pull)[0] + 0.02 * off
        )
        pressure = state.pressure
        if state.topology and pressure is not None:
            pressure = state.topology.adjust(pressure, harden(variables, logits), gain=1)
            pull -= 0.05 * math.prod(shape) * jax.grad(state.topology.loss)(logits, pressure)
        # Latents far from all data feel next to no force, and so keep the prior's spread.
        force = back(pull)[0]
        force /= jnp.sqrt(jnp.square(force).mean(axis=-1, keepdims=True) + 0.3**2)
        velocity = 0.6 * state.velocity + force - 0.03 * (state.z - state.start)
        z = state.z + 0.12 * jnp.minimum(1, 3 * (1.03 - progress)) * velocity
        return state._replace(z=z, velocity=velocity, urgency=urgency, pressure=pressure), logits[0]

    return jax.vmap(one)(states)


def steer(model: Model, conditions: Conditions, z: Array, shifts: Array, shape: Shape) -> Array:
    """The logits of a batch of latents once they are fitted to wells and soft data."""
    states = _begin(model, z, shifts, shape)
    for step in range(_STEPS + 1):
        states, logits = _steer_step(model, conditions, states, np.float32(step / _STEPS), shape)
        if step % 16 == 0:
            logits.block_until_ready()  # Bounds the memory of steps that wait their turn.
    return logits
