"""The force of wells and soft data on an image, and latents that are moved by it."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from geomm.conditioning.conditions import Conditions, facies_variable
from geomm.exemplars.scales import half_block
from geomm.exemplars.variables import Variables, activate, channel_owners, discretize
from geomm.grid import Shape
from geomm.model.model import Model, logits_of
from geomm.paper import topology
from geomm.paper.topology import Topology


def blur(field: Array, widths: Array, cut_off: int = 100) -> Array:
    """Spread each cell of (batch, *space, channels) into a Gaussian bump of height 1.

    Beyond the squared distance `cut_off` a bump is level, lest it become a slow denormal number.
    """
    for axis in range(1, field.ndim - 1):
        cells = jnp.arange(field.shape[axis])
        squares = jnp.square((cells[:, None] - cells) / widths[axis - 1])
        bumps = jnp.exp(-0.5 * jnp.minimum(squares, cut_off))
        field = jnp.moveaxis(jnp.tensordot(field, bumps, (axis, 0)), -1, axis)
    return field


def misfit(conditions: Conditions, channels: Array) -> Array:
    """How far each well's channels are from its datum, and 0 in every other cell."""
    if conditions.wells is None:
        return jnp.zeros_like(channels)
    return jnp.nan_to_num(conditions.wells - channels)


def soft_force(
    variables: Variables, conditions: Conditions, channels: Array, stiffness: int = 40
) -> Array:
    """The direction in which the maps and the proportions want each cell to change."""
    force = jnp.zeros_like(channels)
    active = 1.0 if conditions.target.active is None else conditions.target.active[..., None]
    if conditions.odds is not None:
        force += conditions.odds
    if conditions.proportions is not None:
        variable, span = facies_variable(variables, "Proportions")
        weights = jnp.ones(channels.shape[1:-1])[..., None] * active
        axes = tuple(range(1, channels.ndim - 1))
        shares = ((channels[..., span] + 1) / 2 * weights).sum(axes, keepdims=True) / weights.sum()
        lacking = conditions.proportions[-variable.width :] - shares
        force = force.at[..., span].add(stiffness * lacking)
    return force * active


class Descent(NamedTuple):
    """The steps down the misfit."""

    steps: int = 80
    first_blur: int = 2  # The width of the blur on the misfit, in units of the coarsening.
    last_blur: float = 0.3
    # A well that stays unmet gains weight, as in an augmented Lagrangian.
    penalty_decay: float = 0.95
    penalty_growth: float = 0.1
    soft_weight: float = 0.002
    unblurred_weight: float = 0.02
    topology_weight: float = 0.05
    prior_weight: float = 0.03
    temperature: int = 3  # That of the activation, so that the force reaches past the contact.
    force_epsilon: float = 0.3
    momentum: float = 0.6
    rate: float = 0.12
    fall: int = 3  # The rate falls over the last 1 / fall of the steps.
    end: float = 1.03  # It would reach 0 at this share of them.


_DESCENT = Descent()


class _Fitting(NamedTuple):
    """One realization on its way to the data."""

    z: Array
    start: Array
    shift: Array
    velocity: Array
    penalty: Array
    topology: Topology | None
    multiplier: Array | None


def _as_wells_see(variables: Variables, logits: Array, clearance: float = 1.4) -> Array:
    """The channels, in which a facies counts as met once the well is clear of the contact."""
    facies = np.array([bool(v.codes) for v in channel_owners(variables)])
    clear = (clearance * activate(variables, logits / 2)).clip(-1, 1)
    return jnp.where(facies, clear, activate(variables, logits))


@functools.partial(jax.jit, static_argnames="shape")
def _begin(model: Model, z: Array, shifts: Array, shape: Shape) -> _Fitting:
    variables = model.spec.variables
    network = model.spec.network
    block = None
    # As in training, only two smooth facies: among more, or among specks, it shifts proportions.
    if network.nugget == (False,) and min(shape) >= 2:
        block = half_block(network.coarsening)

    def one(z: Array, shift: Array) -> _Fitting:
        logits = logits_of(model, z[None], shift[None], shape)
        own_topology = None
        multiplier = None
        if block:
            own_topology = topology.of_images(variables, discretize(variables, logits), block)
            multiplier = 0 * own_topology.target
        return _Fitting(z, z, shift, 0 * z, 0 * logits, own_topology, multiplier)

    return jax.vmap(one)(z, shifts)


@jax.jit
def _step(
    model: Model, conditions: Conditions, states: _Fitting, progress: Array
) -> tuple[_Fitting, Array]:
    """One step down the misfit, with each realization held to its own draw and its own topology."""
    variables = model.spec.variables
    shape = conditions.target.shape
    # The wells' misfit is blurred, widely at first, so that it reaches the nearest contact.
    in_blocks = _DESCENT.first_blur * (1 - progress) + _DESCENT.last_blur
    widths = np.array(model.spec.network.coarsening) * in_blocks

    def one(state: _Fitting, logits: Array) -> tuple[_Fitting, Array]:
        off = misfit(conditions, _as_wells_see(variables, logits))
        penalty = _DESCENT.penalty_decay * state.penalty + _DESCENT.penalty_growth * jnp.abs(off)
        off *= 1 + penalty
        soft = soft_force(variables, conditions, activate(variables, logits))
        force = blur(off, widths) / jnp.prod(widths) + _DESCENT.soft_weight * soft
        _, pull = jax.vjp(lambda z: activate(variables, z / _DESCENT.temperature), logits)
        descent = pull(force)[0] + _DESCENT.unblurred_weight * off
        multiplier = state.multiplier
        if state.topology and multiplier is not None:
            multiplier = state.topology.adjust(multiplier, discretize(variables, logits), gain=1.0)
            slope = jax.grad(state.topology.surrogate)(logits, multiplier)
            descent -= _DESCENT.topology_weight * math.prod(shape) * slope
        return state._replace(penalty=penalty, multiplier=multiplier), descent[0]

    # JAX 0.7 cannot `vmap` the gradient of a convolution on a mesh, so this takes the whole batch.
    logits, back = jax.vjp(lambda z: logits_of(model, z, states.shift, shape), states.z)
    states, descent = jax.vmap(one)(states, logits[:, None])
    # Latents far from all data feel next to no force, and so keep the prior's spread.
    (force,) = back(descent)
    force /= jnp.sqrt(jnp.square(force).mean(axis=-1, keepdims=True) + _DESCENT.force_epsilon**2)
    to_prior = _DESCENT.prior_weight * (states.z - states.start)
    velocity = _DESCENT.momentum * states.velocity + force - to_prior
    rate = _DESCENT.rate * jnp.minimum(1, _DESCENT.fall * (_DESCENT.end - progress))
    z = states.z + rate * velocity
    return states._replace(z=z, velocity=velocity), logits


def fit_to_data(
    model: Model, conditions: Conditions, z: Array, shifts: Array, in_flight: int = 16
) -> Array:
    """The logits of a batch of latents once they are fitted to wells and soft data."""
    states = _begin(model, z, shifts, conditions.target.shape)
    for step in range(_DESCENT.steps + 1):
        states, logits = _step(model, conditions, states, np.float32(step / _DESCENT.steps))
        if step % in_flight == 0:
            jax.block_until_ready(logits)  # Bounds the memory of steps that wait their turn.
    return logits
