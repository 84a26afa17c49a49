"""The compiled steps of any generator."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from geomm import devices
from geomm.diffusion.loss import Denoising
from geomm.loop import MAX_BURST
from geomm.training import algorithm1, denoising
from geomm.training.state import Info, Problem, State


@jax.jit
def train_step(problem: Problem, state: State) -> tuple[State, Info]:
    """One update of the generator.

    The step's randomness comes from the state's key and step count, so a resumed run repeats an
    unbroken one.

    Args:
        problem, state: From `init`. After the first step, the state is that of the step before.
    """
    step = denoising.step if problem.part(on_realizations=False) else algorithm1.step
    return lax.with_sharding_constraint(step(problem, state), devices.replicated(problem.sharding))


@functools.partial(jax.jit, donate_argnums=1)
def train_step_in_place(problem: Problem, state: State) -> tuple[State, tuple[Array, ...]]:
    """`train_step` that uses up the state. After the `Info` come the denoiser's figures."""
    state, info = train_step(problem, state)
    of_denoiser = state.terms.get("denoising")
    return state, (*info, *Denoising.figures(of_denoiser)) if of_denoiser else info


@functools.partial(jax.jit, donate_argnums=1)
def many_steps(problem: Problem, state: State, count: int) -> tuple[State, Array]:
    """So many of those in one program, with a row of figures for each.

    They then share their buffers. A CPU would fault those of a volume in anew at every step, and
    an accelerator would wait for each to be launched.
    """

    def one(index: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        state, figures = train_step_in_place(problem, carry[0])
        return state, carry[1].at[index].set(jnp.array(figures))

    columns = len(jax.eval_shape(train_step_in_place, problem, state)[1])
    return lax.fori_loop(0, count, one, (state, jnp.zeros((MAX_BURST, columns))))
