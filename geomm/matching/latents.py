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
from geomm.exemplars.variables import activate, output_dtype, to_columns, to_values
from geomm.grid import Size
from geomm.loop import bar
from geomm.model.model import Model, ShiftedLatents, logits_of, shape_for

_BATCH = 8
_LAST_RATE = 0.02
# Latents that the data hardly touch have faint gradients, which a large epsilon keeps faint.
_ADAM_EPSILON = 0.1


class Fit(NamedTuple):
    """An ensemble fitted to observations.

    Attributes:
        realizations: (n, *space), with nearest facies.
        latents: Their latents, for `Model.decode`. They remember their shifts, which are those of
            `Model.shifts` for the same seed.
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
    progress: bool = True,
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
        progress: Show a progress bar, if it takes more than a moment.
    """
    check_whole("steps", steps, 1)
    shape = shape_for(model, size)
    start = model.latents(n, size, seed=seed)
    shifts = model.shifts(n, seed=seed)
    variables = model.spec.variables
    data, deviation = np.asarray(observed, np.float32), np.asarray(noise, np.float32)
    if (
        not np.isfinite(data).all()
        or not (deviation > 0).all()
        or deviation.shape not in ((), data.shape)
    ):
        raise GeommError(
            "observed must be finite, and noise positive: one number, or one for each."
        )

    def predict(z: Array, shift: Array, hard: bool = False) -> Array:
        grid = model.decode(z, shape, shift=shift, facies_values=facies_values, hard=hard)
        return forward(grid.astype(jnp.float32))

    if (predicted_shape := jax.eval_shape(predict, start[0], shifts[0]).shape) != data.shape:
        raise GeommError(
            f"forward gives the shape {predicted_shape}, but observed has {data.shape}."
        )
    rate = optax.cosine_decay_schedule(learning_rate, steps, _LAST_RATE)
    optimizer = optax.adam(rate, eps=_ADAM_EPSILON)

    def loss(z: Array, shift: Array, prior_z: Array, target: Array) -> Array:
        misfit = jnp.square((predict(z, shift) - target) / deviation).sum()
        return (misfit + jnp.square(z - prior_z).sum()) / 2

    @jax.jit
    def step(
        z: Array, moments: optax.OptState, shift: Array, prior_z: Array, targets: Array
    ) -> tuple[Array, optax.OptState]:
        # JAX 0.7 cannot `vmap` the gradient of a convolution on a mesh, so the sum comes first.
        slope = jax.grad(lambda z: jax.vmap(loss)(z, shift, prior_z, targets).sum())(z)
        updates, moments = optimizer.update(slope, moments)
        return z + updates, moments

    @jax.jit
    def finish(z: Array, shift: Array) -> tuple[list[Array], Array]:
        error = jnp.sqrt(jnp.square((predict(z, shift, hard=True) - data) / deviation).mean())
        logits = logits_of(model, z[None], shift[None], shape)[0]
        return to_columns(variables, activate(variables, logits)), error

    deviates = np.random.default_rng([seed, 0, 1]).standard_normal((n, *data.shape), np.float32)
    targets = data + deviation * deviates
    batch = min(n, max(_BATCH, jax.device_count()))
    sharding = devices.batch_sharding(batch)
    parts = []
    counted = bar("fitting", steps * -(-n // batch), "step", progress)
    for first in range(0, n, batch):
        members = np.arange(first, first + batch) % n
        of_members = [a[members] for a in (start, shifts, targets)]
        prior_z, shift, aims = devices.place(of_members, sharding)
        z = prior_z
        moments = optimizer.init(prior_z)
        for _ in range(steps):
            z, moments = step(z, moments, shift, prior_z, aims)
            counted.update()
        fitted, columns, error = devices.fetch((z, *jax.vmap(finish)(z, shift)), sharding)
        parts.append((fitted, to_values(variables, columns), error))
    counted.close()
    latents, grids, errors = (np.concatenate(part)[:n] for part in zip(*parts, strict=True))
    if not np.isfinite(latents).all():
        raise GeommError("The fit is not finite. Check that forward and its gradient are finite.")
    shifted = latents.view(ShiftedLatents)
    shifted.shifts = shifts
    return Fit(grids.astype(output_dtype(variables, gaps=True)), shifted, errors)
