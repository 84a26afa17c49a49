"""The paper's Algorithm 1, which trains a generator g to sample p(X) ∝ exp(−MMD²(X) / λ).

    sample Z₁ … Z_N from p_Z
    Xᵢ ← g(Zᵢ)
    E L ← the mean of MMD²[X̃ᵢ, X̃₀]
    λ Ĥ ← (λ / N) Σ c log ρ(Xᵢ)
    θ ← Update(θ, ∇(E L − λ Ĥ))

E L and −λ Ĥ are the problem's terms `mmd` and `entropy`. Any further terms join their sum.
"""

from typing import Any

import jax
from jax import Array, lax

from geomm.losses import as_batch, weighted_sum
from geomm.training.state import Info, Problem, State, updated


def latents(problem: Problem, key: Array) -> Array:
    """N standard normal draws, split over the devices."""
    shape = problem.spec.generator.training_shapes[0]
    z = jax.random.normal(key, (problem.config.batch, *shape))
    return lax.with_sharding_constraint(z, problem.sharding)


def loss(
    params: Any, problem: Problem, state: State, z: Array, key: Array, controls: Any = None
) -> tuple[Array, tuple[Info, State]]:
    """E L − λ Ĥ for the latents z, with its parts and the state's new running statistics."""
    generator = problem.spec.generator
    weights = state.weights | {"params": params}
    logits, statistics = generator.training_logits(weights, z, controls)
    weights |= statistics
    batch = as_batch(problem.spec.variables, logits)
    batch = batch._replace(generator=generator.network.bind(weights))
    terms = problem.part(on_realizations=True)
    total, values, after = weighted_sum(
        terms, jax.random.split(key, len(terms)), batch, state.terms
    )
    info = Info(total, values.get("mmd", 0 * total), -values.get("entropy", 0 * total))
    return total, (info, state.replace(weights=weights, terms=state.terms | after))


def step(problem: Problem, state: State) -> tuple[State, Info]:
    """One turn of the loop."""
    latent_key, loss_key = jax.random.split(state.step_key)
    z = latents(problem, latent_key)
    params = state.weights["params"]
    gradient, (info, state) = jax.grad(loss, has_aux=True)(params, problem, state, z, loss_key)
    return updated(problem, state, gradient), info
