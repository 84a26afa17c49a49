"""One member's draft: the grid that it stands for, and its step to the next round.

The data act on the grid's means over blocks of the network's coarsening. A flat vector of those,
with the channels last, is called the member's blocks.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array, lax

from geomm.arrays import AnyArray, static
from geomm.data.variables import activate
from geomm.grid import Shape
from geomm.model.model import Model, calibrated, own_tilt
from geomm.nets.blocks import from_blocks
from geomm.patches import pool

# No block moves by more than this many deviations of the draft's noise in one round.
_FURTHEST = 1.5
_TINY = 1e-20


class Member(struct.PyTreeNode):
    """What stays fixed: the grid's place in the draft, the known cells, and the detail's noise."""

    shift: AnyArray
    context: Any
    detail: AnyArray | None
    shape: Shape = static()


class View(NamedTuple):
    """The grid's logits and smooth cells, and how free each block is to change, from 0 to 1."""

    logits: Any
    cells: Any
    freedom: Any


def blocks_of(shape: Shape, block: Shape) -> Shape:
    """How many blocks cover each axis."""
    return tuple(-(-n // side) for n, side in zip(shape, block, strict=True))


def block_means(cells: Any, block: Shape) -> Any:
    """(n, *space, channels) cells as (n, blocks). Cells beyond the grid count as 0."""
    rims = [(0, -n % side) for n, side in zip(cells.shape[1:], block, strict=False)]
    pad = np.pad if isinstance(cells, np.ndarray) else jnp.pad
    return pool(pad(cells, [(0, 0), *rims, (0, 0)]), block).reshape(len(cells), -1)


def _crop(model: Model, member: Member, logits: Array) -> tuple[Array, Array]:
    """The grid's calibrated logits, and its blocks."""
    sides = (*member.shape, logits.shape[-1])
    logits = calibrated(model, lax.dynamic_slice(logits[0], (*member.shift, 0), sides))
    cells = activate(model.spec.variables, logits)
    return logits, block_means(cells[None], model.spec.network.coarsening)[0]


def _run(model: Model, member: Member, draft: Array, level: Array) -> tuple[Array, Array]:
    """An early pass: the grid's blocks, and the pooled estimate of the whole draft."""
    network = model.spec.network.bind(model.weights)
    seen = network.tilted(draft, level, own_tilt(model, member.context.controls))
    logits = from_blocks(network.guided(seen, level, member.context).logits, network.coarsening)
    return _crop(model, member, logits)[1], network.estimate(seen, level, member.context)


@jax.jit
def view(model: Model, member: Member, draft: Array, level: Array) -> View:
    """The grid that a last pass would make of the draft."""
    network = model.spec.network.bind(model.weights)
    seen = network.tilted(draft, level, own_tilt(model, member.context.controls))
    logits, blocks = _crop(
        model, member, network.finish(seen, level, member.context, member.detail)
    )
    return View(logits, activate(model.spec.variables, logits), 1 - jnp.square(blocks))


@jax.jit
def pull_back(model: Model, member: Member, draft: Array, level: Array, slopes: Array) -> Array:
    """(n, blocks) derivatives as derivatives with respect to the draft."""
    _, pull = jax.vjp(lambda draft: _run(model, member, draft, level)[0], draft)
    return jax.vmap(pull)(slopes)[0].reshape(len(slopes), -1)


@jax.jit
def step(
    model: Model,
    member: Member,
    draft: Array,
    level: Array,
    force: Array,
    slopes: Array,
    residual: Array,
    kept: Array,
    fresh: Array,
) -> tuple[Array, Array]:
    """The next draft, and how much the blocks moved for the force on them.

    Args:
        model, member, draft, level: As in `view`.
        force: The gradient of the log likelihood on the blocks, times the step's variance. The
            network's own derivative takes it to the draft.
        slopes: (data, blocks) derivatives, by which the move is cut short where it overshoots.
        residual: What the data lack.
        kept: The share of its noise that the draft keeps.
        fresh: The noise to add.
    """
    network: Any = model.spec.network

    def run(draft: Array) -> tuple[Array, Array]:
        return _run(model, member, draft, level)

    blocks, pull, estimate = jax.vjp(run, draft, has_aux=True)
    (move,) = pull(force)
    response = jnp.square(move).sum()
    furthest = _FURTHEST * level / math.sqrt(math.prod(network.coarsening))
    move *= jnp.minimum(1, furthest / (jnp.abs(move).max() + _TINY))
    moved, after = run(draft + move)
    change = slopes @ (moved - blocks)
    share = (residual @ change / (change @ change + _TINY)).clip(0, 1)
    estimate += share * (after - estimate) - np.array(network.mean, np.float32)
    return estimate + kept * (draft + share * move - estimate) + fresh, response
