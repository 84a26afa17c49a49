"""Types that the numerical core shares."""

from typing import TYPE_CHECKING, Any

import numpy as np
from flax import struct
from jax import Array

# Shapes are written with jaxtyping, as in Float[AnyArray, "batch *space channels"].
if TYPE_CHECKING:
    AnyArray = Any  # JAX's annotations refuse the NumPy arrays that its functions take.
else:
    AnyArray = Array | np.ndarray


def static() -> Any:
    """A field that `jit` treats as part of the program and not as data."""
    return struct.field(pytree_node=False)
