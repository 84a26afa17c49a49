"""AMSGrad as the paper's authors ran it, which is PyTorch's."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

_FIRST_DECAY, _SECOND_DECAY, _EPSILON = 0.9, 0.999, 1e-8


def amsgrad(learning_rate: float) -> optax.GradientTransformation:
    """It takes the running maximum before the bias correction.

    `optax.amsgrad` takes it after, so the first gradient, which is often the largest by far,
    shortens every later step. The state holds the corrected maximum, as Optax's does, so a
    checkpoint of either resumes.
    """

    def update(gradient: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        count = state.count + 1
        mu = optax.tree.update_moment(gradient, state.mu, _FIRST_DECAY, 1)
        nu = optax.tree.update_moment(gradient, state.nu, _SECOND_DECAY, 2)
        before = optax.tree.scale(1 - _SECOND_DECAY**state.count, state.nu_max)
        most = optax.tree.bias_correction(
            jax.tree.map(jnp.maximum, before, nu), _SECOND_DECAY, count
        )
        steps = jax.tree.map(
            lambda mean, square: mean / (jnp.sqrt(square) + _EPSILON),
            optax.tree.bias_correction(mu, _FIRST_DECAY, count),
            most,
        )
        return steps, optax.ScaleByAmsgradState(count, mu, nu, most)

    scaling = optax.GradientTransformation(optax.scale_by_amsgrad().init, update)
    return optax.chain(scaling, optax.scale_by_learning_rate(learning_rate))
