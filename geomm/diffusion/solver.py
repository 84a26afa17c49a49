"""The noise levels, and the solver that takes x = x₀ + σ ε from each of them to the next."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from geomm.guidance import Denoiser


@dataclasses.dataclass(frozen=True)
class Schedule:
    """A log-logistic distribution of σ with the scale `spread`, cut at both ends.

    Training draws from it. Sampling takes P = `passes` evenly spaced quantiles of it, from
    1 − top / P down to bottom / P².
    """

    lowest: float
    middle: float
    highest: float
    spread: float
    passes: int
    top: float
    bottom: float

    def sigma(self, quantile: Any) -> Any:
        """The noise level at a quantile, from the lowest at 0 to the highest at 1."""
        low = 1 / (1 + (self.middle / self.lowest) ** (1 / self.spread))
        high = 1 / (1 + (self.middle / self.highest) ** (1 / self.spread))
        share = low + (high - low) * quantile
        return self.middle * (share / (1 - share)) ** self.spread

    @property
    def quantiles(self) -> np.ndarray:
        """The quantile of each pass."""
        return np.linspace(1 - self.top / self.passes, self.bottom / self.passes**2, self.passes)

    @property
    def sigmas(self) -> np.ndarray:
        """The noise level of each pass."""
        return self.sigma(self.quantiles).astype(np.float32)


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
    aim = mean + solver.momentum * started * (mean - before)
    kept = solver.kept(sigma, lower)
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
        estimate = denoiser(x, step[0])
        x = x if estimate.moved is None else jax.tree.map(jnp.add, x, estimate.moved)
        x = jax.tree.map(functools.partial(_step, solver, started), x, estimate.mean, before, *step)
        return (denoiser.after(estimate), x, estimate.mean, True), None

    (denoiser, x, *_), _ = scan(one, (denoiser, x, x, False), (sigmas[:-1], sigmas[1:], noise))
    return x, denoiser
