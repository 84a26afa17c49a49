"""Maps of rotation, scale, trend and exemplar."""

from typing import Any

import jax.numpy as jnp

from geomm.arrays import static
from geomm.diffusion.solver import Denoised
from geomm.guidance.guided import Guidance, Inner


class Controlled(Guidance):
    """The denoiser is given the controls' `features`.

    Where they change the mean by an `offset`, it sees x as if that had started from there at the
    noise level `first`, and had kept as much of its start as the solver's `retention` leaves.
    """

    features: Any
    offset: Any
    first: Any
    retention: float = static()

    def denoise(self, inner: Inner, x: Any, sigma: Any, **inputs: Any) -> Denoised:
        if self.offset is not None:
            x += jnp.minimum(sigma / self.first, 1) ** self.retention * self.offset
        return inner(x, sigma, controls=self.features, **inputs)
