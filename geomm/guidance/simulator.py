"""A simulator's data, through their slopes at its last run."""

from typing import Any, Self

import jax
import jax.numpy as jnp

from geomm.diffusion.solver import Denoised
from geomm.guidance.guided import Guidance, Inner

_TINY = 1e-20


class Simulated(Guidance):
    """It moves x up the log likelihood through the denoiser, so x changes only as geology does.

    Attributes:
        furthest: The longest move of any point of x, over σ.
        observe: A `jax.tree_util.Partial` from the denoiser's logits to the vector that the data
            depend on.
        force: The gradient of the log likelihood on that vector, times the step's variance.
        slopes: The data's derivatives by it, with which a move that overshoots is cut short.
        residual: What the data lack, in units of their noise.
        response: The squared length of the last move, before any cut.
    """

    furthest: float
    observe: Any
    force: Any
    slopes: Any
    residual: Any
    response: Any = 0.0

    def denoise(self, inner: Inner, x: Any, sigma: Any, **inputs: Any) -> Denoised:
        def run(x: Any) -> tuple[Any, Denoised]:
            found = inner(x, sigma, **inputs)
            return self.observe(found.logits), found

        seen, pull, found = jax.vjp(run, x, has_aux=True)
        (move,) = pull(self.force)
        response = jnp.square(move).sum()
        move *= jnp.minimum(1, self.furthest * sigma / (jnp.abs(move).max() + _TINY))
        moved, after = run(x + move)
        change = self.slopes @ (moved - seen)
        share = (self.residual @ change / (change @ change + _TINY)).clip(0, 1)
        mean = found.mean + share * (after.mean - found.mean)
        return found._replace(mean=mean, moved=share * move, response=response)

    def after(self, found: Denoised) -> Self:
        return self.replace(response=found.response)
