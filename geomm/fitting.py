"""Moving latents until their realizations agree with data."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from geomm import devices
from geomm.conditions import Conditions
from geomm.config import X
from geomm.errors import GeommError, check_whole
from geomm.grid import Shape, Size
from geomm.model import Model, logits_of, shape_for
from geomm.nets.field import FieldGenerator
from geomm.steering import blur, misfit, soft_pull
from geomm.variables import squash

_STEPS = X.get('fs',80)
_BATCH = 8


@functools.partial(jax.jit, static_argnames="shape")
def _steer_step(
    model: Model, conditions: Conditions, start: Array, shifts: Array, state: tuple, progress: Array, shape: Shape
) -> tuple[tuple, Array]:
    """One step down the misfit, with each latent held on a spring to its own draw."""
    z, velocity, urgency = state
    variables, network = model.spec.variables, model.spec.network
    logits, back = jax.vjp(lambda z: logits_of(model, z, shifts, shape), z)
    # A gentler squash than the output's lets contacts some cells away feel the pull.
    channels, soften = jax.vjp(lambda logits: squash(variables, logits / X.get('soft',3)), logits)
    sharp = squash(variables, logits / 2)
    off = misfit(conditions, sharp)
    urgency = 0.95 * urgency + X.get('urg',.1) * jnp.abs(off)
    grain = np.array(network.grain if isinstance(network, FieldGenerator) else (4, 4))
    widths = grain * (X.get('w0',1.2) * (1 - progress) + 0.3)
    pull = blur(off * (1 + urgency), widths) / jnp.prod(widths) + 0.002 * soft_pull(variables, conditions, squash(variables, logits))
    force = back(soften(pull)[0] + X.get('dir',.02) * off * (1 + urgency))[0]
    # Latents far from all data feel no force, and so keep the prior's spread.
    force /= jnp.sqrt(jnp.square(force).sum(axis=-1, keepdims=True) / force.shape[-1] + X.get('eps',.3)**2)
    velocity = X.get('mom',.6) * velocity + force - X.get('spr',.03) * (z - start)
    z += X.get('flr',.12) * jnp.minimum(1, 3 * (1.03 - progress)) * velocity
    return (z, velocity, urgency), logits


def steer(model: Model, conditions: Conditions, z: Array, shifts: Array, shape: Shape) -> Array:
    """The logits of a batch of latents once they are fitted to wells and soft data."""
    state = (z, jnp.zeros_like(z), jnp.zeros((len(z), *shape, model.spec.network.channels), device=z.sharding))
    for step in range(_STEPS + 1):
        state, logits = _steer_step(model, conditions, z, shifts, state, np.float32(step / _STEPS), shape)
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
    if not np.isfinite(data).all() or not (deviation > 0).all() or deviation.shape not in ((), data.shape):
        raise GeommError("observed must be finite, and noise positive: one number, or one for each.")

    def predict(z: Array, hard: bool = False) -> Array:
        return forward(model.decode(z, shape, facies_values=facies_values, hard=hard))

    if (found := jax.eval_shape(predict, start[0]).shape) != data.shape:
        raise GeommError(f"forward gives the shape {found}, but observed has {data.shape}.")
    optimizer = optax.adam(optax.cosine_decay_schedule(learning_rate, steps, 0.02), eps=0.1)

    def loss(z: Array, own: Array, target: Array) -> Array:
        return (jnp.square((predict(z) - target) / deviation).sum() + jnp.square(z - own).sum()) / 2

    @jax.jit
    def step(z: Array, moments: optax.OptState, own: Array, targets: Array) -> tuple[Array, optax.OptState]:
        updates, moments = optimizer.update(jax.vmap(jax.grad(loss))(z, own, targets), moments)
        return z + updates, moments

    @jax.jit
    def finish(z: Array) -> tuple[Array, Array]:
        error = jnp.sqrt(jnp.square((predict(z, hard=True) - data) / deviation).mean())
        return model.decode(z, shape, hard=True), error

    targets = data + deviation * np.random.default_rng([seed, 0, 1]).standard_normal((n, *data.shape), np.float32)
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
