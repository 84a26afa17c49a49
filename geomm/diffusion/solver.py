"""The one solver, which takes a noisy image x = x₀ + σ ε from each noise level to the next."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array, lax


class Denoised(NamedTuple):
    """What a denoiser makes of x.

    Attributes:
        mean: D(x, σ), the expected x₀.
        cells: The expected cells, of which x₀ holds the block means, and `logits` theirs.
        moved: How far guidance has moved x itself, if it has.
        response: How strongly x answered that guidance.
    """

    mean: Any
    cells: Any = None
    logits: Any = None
    moved: Any = None
    response: Any = None


class Denoiser(struct.PyTreeNode):
    """D(x, σ). It is a value, so whatever it learns on the way is in the one that `after` gives."""

    def __call__(self, x: Any, sigma: Any, **inputs: Any) -> Denoised:
        raise NotImplementedError

    def after(self, found: Denoised) -> Self:
        """The denoiser for the next step."""
        return self

    def on_tile(self, cut: Callable[[Any], Any]) -> Self:
        """The same for a tile of x. `cut` takes a pytree of fields to that tile."""
        return self


@dataclasses.dataclass(frozen=True)
class Solver:
    """The m, r and s of `solve`."""

    momentum: float
    retention: float
    stirring: float = 0.0

    def kept(self, sigma: Any, lower: Any) -> Any:
        """κ, the share of its noise that x keeps."""
        return (lower / sigma) ** self.retention * (1 - self.stirring)


@functools.partial(jax.jit, static_argnums=0)
def _step(solver: Solver, started: Any, *arrays: Array) -> Array:
    x, mean, before, sigma, lower, noise = arrays
    aim, kept = mean + solver.momentum * started * (mean - before), solver.kept(sigma, lower)
    fresh = jnp.sqrt(jnp.maximum(lower**2 - (kept * sigma) ** 2, 0))
    return aim + kept * (x - aim) + fresh * noise


def loop(body: Callable, carry: Any, steps: tuple) -> tuple[Any, None]:
    """`lax.scan` in Python, for a denoiser that runs on the host and noise that is drawn late."""
    for step in zip(*steps, strict=False):
        carry, _ = body(carry, step)
    return carry, None


def solve(
    solver: Solver, denoiser: Denoiser, x: Any, sigmas: Any, noise: Any, scan: Callable = lax.scan
) -> tuple[Any, Any]:
    """x at the last of the noise levels, and the denoiser as it is by then.

        x̂ᵢ   = Dᵢ + m (Dᵢ − Dᵢ₋₁),    Dᵢ = D(xᵢ, σᵢ)
        xᵢ₊₁ = x̂ᵢ + κ (xᵢ − x̂ᵢ) + √(σᵢ₊₁² − κ² σᵢ²) εᵢ,    κ = (1 − s) (σᵢ₊₁ / σᵢ)ʳ

    With m = s = 0, r = 1 is DDIM and r = 2 ancestral sampling. With m = ½ it is the stochastic
    DPM-Solver++(2M) for even steps in log σ (Lu et al., 2022). `noise` has an εᵢ for each step.
    x may be a tuple, and then so is each σᵢ and εᵢ.
    """

    def one(carry: tuple, step: tuple) -> tuple[tuple, None]:
        denoiser, x, before, started = carry
        found = denoiser(x, step[0])
        x = x if found.moved is None else jax.tree.map(jnp.add, x, found.moved)
        x = jax.tree.map(functools.partial(_step, solver, started), x, found.mean, before, *step)
        return (denoiser.after(found), x, found.mean, True), None

    (denoiser, x, *_), _ = scan(one, (denoiser, x, x, False), (sigmas[:-1], sigmas[1:], noise))
    return x, denoiser
