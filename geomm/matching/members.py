"""One member's noisy image: the grid that it stands for, and its step to the next round.

The data act on the grid's means over blocks of the network's coarsening. A flat vector of those,
with the channels last, is called the member's blocks.
"""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from geomm.arrays import AnyArray, static
from geomm.canvas import crop, gathered
from geomm.conditioning.proportions import Proportions
from geomm.diffusion.generator import Guides, diffusion_of
from geomm.diffusion.solver import Solver, loop, solve
from geomm.diffusion.witness import Witness
from geomm.exemplars.variables import activate
from geomm.grid import Shape
from geomm.guidance import Denoised, Guidance, Guided, Inner
from geomm.model.model import Model
from geomm.patches import pool

_TINY = 1e-20
# No block moves by more than this many deviations of the noise in one round.
_FURTHEST = 1.5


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
            estimate = inner(x, sigma, **inputs)
            return self.observe(estimate.logits), estimate

        seen, pull, estimate = jax.vjp(run, x, has_aux=True)
        (move,) = pull(self.force)
        response = jnp.square(move).sum()
        move *= jnp.minimum(1, self.furthest * sigma / (jnp.abs(move).max() + _TINY))
        moved, after = run(x + move)
        change = self.slopes @ (moved - seen)
        share = (self.residual @ change / (change @ change + _TINY)).clip(0, 1)
        mean = estimate.mean + share * (after.mean - estimate.mean)
        return estimate._replace(mean=mean, moved=share * move, response=response)

    def after(self, estimate: Denoised) -> Self:
        return self.replace(response=estimate.response)


class Member(struct.PyTreeNode):
    """What stays fixed: the grid's place in x, the guidance by other data, and the detail.

    `shape` and `gather` are those of the `Stack`.
    """

    shift: AnyArray
    guidance: Guides
    detail: AnyArray | None
    gather: AnyArray | None
    shape: Shape = static()

    @property
    def tilt(self) -> AnyArray | None:
        """That of its proportions, if it has any."""
        return next((each.field for each in self.guidance if isinstance(each, Proportions)), None)

    def tilted(self, field: AnyArray | None) -> Self:
        """The member with another tilt for its proportions."""
        tilted = (
            g.replace(field=field) if isinstance(g, Proportions) else g for g in self.guidance
        )
        return self.replace(guidance=tuple(tilted))


class View(NamedTuple):
    """The grid's logits and smooth cells, and how free each block is to change, from 0 to 1."""

    logits: Any
    cells: Any
    freedom: Any


class Step(NamedTuple):
    """The next x, the response to the force, and the tilt after a whole pass's feedback."""

    x: Any
    response: Any
    tilt: Any


def blocks_of(shape: Shape, block: Shape) -> Shape:
    """How many blocks cover each axis."""
    return tuple(-(-n // side) for n, side in zip(shape, block, strict=True))


def block_means(cells: Any, block: Shape) -> Any:
    """(n, *space, channels) cells as (n, blocks). Cells beyond the grid count as 0."""
    rims = [(0, -n % side) for n, side in zip(cells.shape[1:], block, strict=False)]
    pad = np.pad if isinstance(cells, np.ndarray) else jnp.pad
    return pool(pad(cells, [(0, 0), *rims, (0, 0)]), block).reshape(len(cells), -1)


def _grid(model: Model, member: Member, logits: Array) -> View:
    variables = model.spec.variables
    logits = gathered(crop(logits, member.shift[None], member.shape)[0], member.gather)
    logits = model.calibration.apply(variables, logits)
    return View(logits, activate(variables, logits), None)


def _blocks(model: Model, member: Member, logits: Array) -> Array:
    return block_means(_grid(model, member, logits).cells[None], model.spec.network.coarsening)[0]


def _denoiser(model: Model, member: Member, x: Array, sigma: Array, last: bool = False) -> Guided:
    """The member's at x. A witness on patches needs the image of a pass before."""
    generator = diffusion_of(model)
    guidance = member.guidance
    if any(isinstance(each, Witness) for each in guidance):
        before = generator.denoiser(model.weights, guidance)(x, sigma)
        guidance = tuple(g.after(before) if isinstance(g, Witness) else g for g in guidance)
    return generator.denoiser(model.weights, guidance, last=last)


@jax.jit
def view(model: Model, member: Member, x: Array, sigma: Array) -> View:
    """The grid that a last pass would make of x."""
    denoiser = _denoiser(model, member, x, sigma, last=True)
    logits = denoiser(x, sigma, noise=member.detail).logits
    return _grid(model, member, logits)._replace(freedom=1 - _blocks(model, member, logits) ** 2)


@jax.jit
def blocks(model: Model, member: Member, x: Array, sigma: Array) -> Array:
    """The blocks that a pass expects of x."""
    denoiser = _denoiser(model, member, x, sigma)
    return _blocks(model, member, denoiser(x, sigma).logits)


@jax.jit
def pull_back(model: Model, member: Member, x: Array, sigma: Array, slopes: Array) -> Array:
    """(n, blocks) derivatives as derivatives with respect to x."""
    denoiser = _denoiser(model, member, x, sigma)
    _, pull = jax.vjp(lambda x: _blocks(model, member, denoiser(x, sigma).logits), x)
    return jax.vmap(pull)(slopes)[0].reshape(len(slopes), -1)


@functools.partial(jax.jit, static_argnums=0)
def step(
    solver: Solver,
    model: Model,
    member: Member,
    x: Array,
    sigmas: Array,
    noise: Array,
    *data: Array,
) -> Step:
    """One pass, with the force, slopes and residual of `Simulated` as the `data`."""
    generator = diffusion_of(model)
    observe = jax.tree_util.Partial(_blocks, model, member)
    simulated = Simulated(_FURTHEST * generator.network.unit_noise, observe, *data)
    denoiser = _denoiser(model, member, x, sigmas[0])
    denoiser = denoiser.replace(guidance=(*denoiser.guidance, simulated))
    x, denoiser = solve(solver, denoiser, x, sigmas, noise[None], loop)
    return Step(x, denoiser.guidance[-1].response, member.replace(guidance=denoiser.guidance).tilt)
