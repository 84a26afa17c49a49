"""Types that the numerical core shares."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from flax import struct
from jax import Array

# Shapes are written with jaxtyping, as in Float[AnyArray, "batch *space channels"].
if TYPE_CHECKING:
    AnyArray = Any  # JAX's annotations refuse the NumPy arrays that its functions take.
else:
    AnyArray = Array | np.ndarray


def static(default: Any = dataclasses.MISSING) -> Any:
    """A pytree's field that is part of its structure, and no array. It may have a default."""
    named = default is not dataclasses.MISSING
    return struct.field(pytree_node=False, default=default, kw_only=named)
