"""A denoiser's training step: on windows of the exemplar, and late on whole realizations too.

That last stage is Algorithm 1 through all passes, and only runs for terms that the user has added.
"""

from typing import Any, cast

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from geomm.diffusion.loss import Denoising
from geomm.losses import Batch, weighted_sum
from geomm.training import algorithm1
from geomm.training.state import FIRST_STEPS, Info, Problem, State, updated

# A whole realization costs many passes, so the warm-up makes one only now and then, to measure.
_MEASURED_ONE_IN = 250
# At a fork between two geologies the gradient through the passes is now and then huge.
_MAX_GRADIENT, _TINY = 1.5, 1e-12


def loss(params: Any, problem: Problem, state: State, key: Array) -> tuple[Array, dict[str, Any]]:
    """That of the terms which run the network themselves, and their next states."""
    network = problem.spec.network.bind(state.weights | {"params": params})
    terms = problem.part(on_realizations=False)
    batch = Batch(*jnp.zeros((3, 0)), network)  # type: ignore[call-arg]
    total, _, after = weighted_sum(terms, jax.random.split(key, len(terms)), batch, state.terms)
    return total, after


def _on_realizations(problem: Problem, state: State) -> tuple[Any, Info, State]:
    latent_key, key = jax.random.split(state.step_key)
    z = algorithm1.latents(problem, latent_key)
    controls = None
    if problem.spec.network.controls:
        key_of_maps = jax.random.fold_in(key, len(problem.part(on_realizations=True)))
        torus = problem.spec.generator.training_shapes[1]
        source = cast(Denoising, problem.terms["denoising"])
        controls = source.random_controls(key_of_maps, len(z), torus)
    params = state.weights["params"]
    slope = jax.grad(algorithm1.loss, has_aux=True)
    gradient, (info, state) = slope(params, problem, state, z, key, controls)
    if problem.warm_up >= problem.config.steps > FIRST_STEPS:  # Its gradient is never needed.
        return optax.tree.zeros_like(params), info, state
    scale = jnp.minimum(1, _MAX_GRADIENT / (optax.tree.norm(gradient) + _TINY))
    return optax.tree.scale((state.step >= problem.warm_up) * scale, gradient), info, state


def _idle(problem: Problem, state: State) -> tuple[Any, Info, State]:
    return optax.tree.zeros_like(state.weights["params"]), state.measured, state


def step(problem: Problem, state: State) -> tuple[State, Info]:
    """One update. The `Info` of realizations is that of the last step which made any."""
    is_late = state.step >= problem.warm_up
    if problem.part(on_realizations=True):
        is_due = is_late | (state.step % _MEASURED_ONE_IN == 0)
        late_gradient, info, state = lax.cond(is_due, _on_realizations, _idle, problem, state)
    else:
        late_gradient, info, state = _idle(problem, state)
    key = jax.random.fold_in(state.step_key, 2)
    slope = jax.value_and_grad(loss, has_aux=True)
    (value, after), gradient = slope(state.weights["params"], problem, state, key)
    state = state.replace(terms=state.terms | after, measured=info)
    state = updated(problem, state, optax.tree.add(gradient, late_gradient))
    return state, info._replace(loss=value + is_late * info.loss)
