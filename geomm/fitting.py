"""Moving latents until their realizations agree with data."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from geomm import devices, topology
from geomm.conditions import Conditions
from geomm.errors import GeommError, check_whole
from geomm.grid import Shape, Size
from geomm.model import Model, logits_of, shape_for
from geomm.nets.field import FieldGenerator
from geomm.steering import blur, misfit, soft_pull
from geomm.topology import Topology
from geomm.variables import harden, squash

_STEPS = 80
_BATCH = 8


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


@functools.partial(jax.jit, static_argnames="shape")
def _begin(model: Model, z: Array, shifts: Array, shape: Shape) -> _Steering:
    variables, block = model.spec.variables, tuple(max(1, int(g) // 2) for g in _grain(model))

    def one(z: Array, shift: Array) -> _Steering:
        logits, own, pressure = logits_of(model, z[None], shift[None], shape), None, None
        if any(variable.codes for variable in variables) and min(shape) >= 2:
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
        off = misfit(conditions, squash(variables, logits / 2))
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


class Fit(NamedTuple):
    """An ensemble fitted to observations.

    Attributes:
        realizations: (n, *space), with nearest facies.
        latents: Their latents, for `Model.decode`.
        misfit: (n,) root mean square residuals of `realizations`, in units of the noise.
    """

    realizations: np.ndarray
    latents: np.ndarray
    misfit: np.ndarray


def fit_latents(
    model: Model,
    forward: Callable[[Array], Array],
    observed: ArrayLike,
    noise: ArrayLike,
    n: int = 32,
    size: Size | None = None,
    *,
    seed: int = 0,
    steps: int = 200,
    learning_rate: float = 0.05,
    facies_values: list[float] | None = None,
) -> Fit:
    """Fit an ensemble to any observation, by randomised maximum likelihood.

    Member i minimises |(forward(decode(z)) − dᵢ) / noise|² + |z − zᵢ|², where zᵢ is its own draw
    from the prior and dᵢ the observations with their own draw of noise. A pull towards 0 instead
    would shrink the spread, which here stays the prior's wherever the data say nothing.

    Args:
        model: A trained generator.
        forward: A JAX-differentiable function from one grid to an array like `observed`.
        observed: The data.
        noise: Their standard deviation: one number, or one for each.
        n, size, seed: As in `sample`.
        steps, learning_rate: Adam's.
        facies_values: What `forward` sees for each facies, as in `Model.decode`.
    """
    check_whole("steps", steps, 1)
    shape, start = shape_for(model, size), model.latents(n, size, seed=seed)
    data, deviation = np.asarray(observed, np.float32), np.asarray(noise, np.float32)
    if (
        not np.isfinite(data).all()
        or not (deviation > 0).all()
        or deviation.shape not in ((), data.shape)
    ):
        raise GeommError(
            "observed must be finite, and noise positive: one number, or one for each."
        )

    def predict(z: Array, hard: bool = False) -> Array:
        return forward(model.decode(z, shape, facies_values=facies_values, hard=hard))

    if (found := jax.eval_shape(predict, start[0]).shape) != data.shape:
        raise GeommError(f"forward gives the shape {found}, but observed has {data.shape}.")
    optimizer = optax.adam(optax.cosine_decay_schedule(learning_rate, steps, 0.02), eps=0.1)

    def loss(z: Array, own: Array, target: Array) -> Array:
        return (jnp.square((predict(z) - target) / deviation).sum() + jnp.square(z - own).sum()) / 2

    @jax.jit
    def step(
        z: Array, moments: optax.OptState, own: Array, targets: Array
    ) -> tuple[Array, optax.OptState]:
        updates, moments = optimizer.update(jax.vmap(jax.grad(loss))(z, own, targets), moments)
        return z + updates, moments

    @jax.jit
    def finish(z: Array) -> tuple[Array, Array]:
        error = jnp.sqrt(jnp.square((predict(z, hard=True) - data) / deviation).mean())
        return model.decode(z, shape, hard=True), error

    targets = data + deviation * np.random.default_rng([seed, 0, 1]).standard_normal(
        (n, *data.shape), np.float32
    )
    batch = min(n, max(_BATCH, jax.device_count()))
    sharding, parts = devices.batch_sharding(batch), []
    for first in range(0, n, batch):
        members = np.arange(first, first + batch) % n
        own, aims = devices.place((start[members], targets[members]), sharding)
        z, moments = own, optimizer.init(own)
        for _ in range(steps):
            z, moments = step(z, moments, own, aims)
        parts.append(devices.fetch((z, *jax.vmap(finish)(z)), sharding))
    latents, grids, errors = (np.concatenate(part)[:n] for part in zip(*parts, strict=True))
    if not np.isfinite(latents).all():
        raise GeommError("The fit is not finite. Check that forward and its gradient are finite.")
    return Fit(grids, latents, errors)
