"""Whether a denoiser has learnt its exemplar by heart, from cells that it was not trained on.

Some rock is harder to denoise than other rock. So each error is taken over that of the early head
on the same cells, which sees too little to know them again.
"""

import warnings

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

_TINY = 1e-12
# By chance the gap moves by about 0.02.
_LIMIT = 1.1
Errors = Float[Array, "2 2"]


def tallied(
    errors: Errors, heads: Array, truth: Array, weights: Array, rate: float = 2e-3
) -> Errors:
    """The squared errors of the (2, ...) last and early heads, by trained and held-back cells.

    The `weights` of the latter are negative.
    They are running means, which forget at this `rate`.
    """
    parts = jnp.maximum(jnp.stack([weights, -weights]), 0)
    found = (parts[:, None] * jnp.square(heads - truth)).reshape(2, 2, -1).mean(axis=-1)
    return errors + rate * (found - errors)


def gap(errors: Errors) -> Float[Array, ""]:
    """The error on held-back rock over that on the rest. It is 1 if nothing is known by heart."""
    trained, held = (errors[:, 0] + _TINY) / (errors[:, 1] + _TINY)
    return held / trained


def warn_of_memorisation(gaps: np.ndarray) -> None:
    """From the `gap` of each step."""
    if gaps[-1] > _LIMIT:
        since = np.flatnonzero(np.r_[True, gaps <= _LIMIT])[-1]
        warnings.warn(
            f"From step {since:,} the model learnt the exemplar by heart: its error was "
            f"{gaps[-1]:.2f} times as large on rock that was held back. Train for fewer steps, or "
            "on a larger exemplar.",
            stacklevel=4,
        )
