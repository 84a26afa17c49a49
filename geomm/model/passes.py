"""Running a multipass generator on grids of any size: each pass tile by tile, with a halo.

Only the coarse draft is held whole. A tile's halo is as wide as one pass reaches, so tiles give
exactly what the whole grid would.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from geomm import devices
from geomm.data.variables import activate, to_columns, to_values
from geomm.grid import Shape
from geomm.model.model import Model, calibrated, start_draw
from geomm.nets.multipass import Context

# The most coarse cells along each axis of a tile, without its halo, in 2D and 3D.
TILE_CELLS = {2: 384, 3: 64}
_CELLS_AT_ONCE = 2**18
_MAX_BATCH = 16
Window = tuple[slice, ...]


class Steering(Protocol):
    """Changes the drafts that the early passes see. It has a state for each batch."""

    def first(self, drafts: Array, shifts: Array) -> Any:
        """The state before the first pass."""

    def seen(self, state: Any, drafts: Array, level: Any) -> Array:
        """The drafts as a pass at this level is to see them."""

    def after(self, state: Any, estimates: Array) -> Any:
        """The state after a pass."""


def _tiles(model: Model, coarse: Shape) -> tuple[Shape, list[tuple[Shape, Window]]]:
    """The shape of every tile with its halo, and each one's corner and the part that it gives."""
    network: Any = model.spec.network
    periods, sides, axes = np.array(network.stride) // network.coarsening, [], []
    for n, halo, period in zip(coarse, network.halo, periods.tolist(), strict=True):
        inner = math.ceil(n / math.ceil(n / TILE_CELLS[len(coarse)]) / period) * period
        inner, halo = (inner, halo) if inner + 2 * halo < n else (n, 0)
        axes.append([(i - halo, slice(i, min(i + inner, n))) for i in range(0, n, inner)])
        sides.append(inner + 2 * halo)
    tiles: Any = [tuple(zip(*tile, strict=True)) for tile in itertools.product(*axes)]
    return tuple(sides), tiles


def _cut(arrays: Any, corner: Array, side: Shape) -> Any:
    """A tile of periodic arrays."""

    def one(array: Array) -> Array:
        for axis, n in enumerate(side):
            if n != array.shape[axis + 1]:
                array = jnp.take(array, corner[axis] + jnp.arange(n), axis + 1, mode="wrap")
        return array

    return jax.tree.map(one, arrays)


def _run(model: Model, method: str, draft: Array, level: Array, *rest: Any) -> Array:
    network: Any = model.spec.network
    draft = network.tilted(draft, level, model.calibration.get("tilt", 0))
    return network.apply(model.weights, draft, level, *rest, method=method)


@functools.partial(jax.jit, static_argnames="side")
def estimate_tile(model: Model, level: Array, whole: tuple, corner: Array, side: Shape) -> Array:
    """One early pass on one tile of the draft and the context."""
    draft, context = _cut(whole, corner, side)
    return _run(model, "estimate", draft, level, context)


@functools.partial(jax.jit, static_argnames=("side", "as_logits"))
def finish_tile(
    model: Model, level: Array, whole: tuple, corner: Array, side: Shape, as_logits: bool
) -> list[Array]:
    """The last pass on one tile, as logits, or else as each variable's facies indices or values."""
    draft, context, noise = _cut(whole, corner, side)
    logits = _run(model, "finish", draft, level, context, noise)
    logits, variables = calibrated(model, logits), model.spec.variables
    return [logits] if as_logits else to_columns(variables, activate(variables, logits))


@functools.partial(jax.jit, static_argnames="coarse")
def _context(model: Model, known: Array, shifts: Array, coarse: Shape) -> Context:
    network = model.spec.network
    canvas = jnp.full((*np.multiply(coarse, network.coarsening), network.channels), jnp.nan)
    placed = jax.vmap(lambda shift: lax.dynamic_update_slice(canvas, known, (*shift, 0)))(shifts)
    return network.apply(model.weights, placed, method="context")


@functools.partial(jax.jit, static_argnums=0)
def _next_draft(network: Any, *arguments: Any) -> Array:
    return network.next_draft(*arguments)


def _within(part: Window, corner: Shape) -> Window:
    return tuple(slice(p.start - c, p.stop - c) for p, c in zip(part, corner, strict=True))


def _batch(
    model: Model,
    shape: Shape,
    draws: list[tuple[np.random.Generator, np.ndarray]],
    known: Array | None,
    steering: Steering | None,
    as_logits: bool,
) -> Iterator[np.ndarray]:
    network: Any = model.spec.network
    sharding, layer = devices.batch_sharding(len(draws)), network.latent_shape(shape)[1:]
    shifts, levels = (
        devices.place(np.stack([shift for _, shift in draws]), sharding),
        network.schedule,
    )
    side, tiles = _tiles(model, layer[:-1])

    def noise() -> np.ndarray:
        return np.stack([rng.standard_normal(layer, np.float32) for rng, _ in draws])

    context = None if known is None else _context(model, known, shifts, layer[:-1])
    draft = devices.place(network.pooled_noise(levels[0], noise()), sharding)
    estimate: Any = draft
    state = steering and steering.first(draft, shifts)
    for level, lower in itertools.pairwise(levels):
        before, estimate = estimate, None
        seen = steering.seen(state, draft, level) if steering else draft
        for corner, part in tiles:
            found = estimate_tile(model, level, (seen, context), np.array(corner), side)
            if len(tiles) == 1:
                estimate = found
            else:
                estimate = np.empty(draft.shape, np.float32) if estimate is None else estimate
                estimate[:, *part] = devices.fetch(found, sharding)[:, *_within(part, corner)]
        estimate = estimate if len(tiles) == 1 else devices.place(estimate, sharding)
        state = steering and steering.after(state, estimate)
        draft = _next_draft(
            network, draft, estimate, before, level, lower, devices.place(noise(), sharding)
        )
    detail = [noise() for _ in range(network.latent)]
    whole = (
        draft,
        context,
        devices.place(np.concatenate(detail, -1), sharding) if detail else None,
    )
    grids = None
    for corner, part in tiles:
        found = finish_tile(model, levels[-1], whole, np.array(corner), side, as_logits)
        found = devices.fetch(found, sharding)
        values = found[0] if as_logits else to_values(model.spec.variables, found)
        if grids is None:
            cells = np.multiply(layer[:-1], network.coarsening)
            grids = np.empty((len(draws), *cells, *values.shape[1 + len(shape) :]), values.dtype)
        fine = tuple(
            slice(p.start * c, p.stop * c) for p, c in zip(part, network.coarsening, strict=True)
        )
        grids[:, *fine] = values[:, *_within(fine, tuple(np.multiply(corner, network.coarsening)))]
    for grid, (_, shift) in zip(grids, draws, strict=True):  # type: ignore[arg-type]
        yield grid[tuple(map(slice, shift, shift + shape))]


def realizations(
    model: Model,
    n: int,
    shape: Shape,
    seed: int,
    *,
    known: Any = None,
    steering: Steering | None = None,
    as_logits: bool = False,
) -> Iterator[np.ndarray]:
    """The first n realizations of a seed, in the exemplar's codes and units or else as logits.

    `known` is (*shape, channels), with NaN for the cells that are not known.
    """
    network = model.spec.network
    cells = math.prod(np.add(shape, network.stride).tolist())
    size = jax.device_count() * min(max(1, _CELLS_AT_ONCE // cells), _MAX_BATCH)
    model, known = devices.place((model, known), devices.replicated(devices.batch_sharding(size)))
    # A short last batch is filled up, so that every batch runs the same program.
    for first in range(0, n, size):
        draws = [start_draw(model, seed, index) for index in range(first, first + size)]
        yield from itertools.islice(
            _batch(model, shape, draws, known, steering, as_logits), n - first
        )
