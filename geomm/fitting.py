"""Fitting latents to any differentiable observation."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from geomm import devices
from geomm.errors import GeommError, check_whole
from geomm.grid import Size
from geomm.model import Model, shape_for

_BATCH = 8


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
