"""The presets' optimisers for the generator."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from geomm.config import Config


def _schedule(peak: float, steps: int) -> optax.Schedule:
    """A short warm-up, a plateau, and a linear fall over the second half."""
    return lambda step: peak * jnp.minimum((step + 1) / 30, 2.02 - 2 * step / steps).clip(0.02, 1)


def _hidden_kernels(params: Any) -> Any:
    """Muon takes each hidden convolution as a matrix, and leaves the rest to Adam."""

    def axes(path: Any, array: jax.Array) -> optax.contrib.MuonDimensionNumbers | None:
        if array.ndim > 1 and path[0].key.startswith(("block", "narrow")):
            return optax.contrib.MuonDimensionNumbers(tuple(range(array.ndim - 1)), array.ndim - 1)
        return None

    return jax.tree.map_with_path(axes, params)


def generator_optimizer(config: Config) -> optax.GradientTransformation:
    """AMSGrad for the paper's network, and Muon for the field's."""
    if config.network == "paper":
        return optax.amsgrad(config.learning_rate)
    return optax.contrib.muon(
        _schedule(6 * config.learning_rate, config.steps),
        beta=0.8,
        ns_steps=3,
        adam_b1=0.8,
        adam_b2=0.99,
        adam_learning_rate=_schedule(config.learning_rate, config.steps),
        muon_weight_dimension_numbers=_hidden_kernels,
    )
