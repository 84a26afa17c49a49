"""Running a multipass generator on grids of any size: each pass tile by tile, with a halo.

Only the coarse draft is held whole. A tile's halo is as wide as one pass reaches, so tiles give
exactly what the whole grid would.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from geomm import devices
from geomm.data.variables import activate, to_columns, to_values
from geomm.grid import Shape
from geomm.model.model import (
    Model,
    calibrated,
    control_features,
    logits_of,
    on_canvas,
    own_tilt,
    start_draw,
)
from geomm.nets.multipass import Context

# The most coarse cells along each axis of a tile, without its halo, in 2D and 3D.
TILE_CELLS = {2: 384, 3: 64}
# A CPU is fastest on what is worth a call, and still fits its cache.
_CELLS_AT_ONCE, _ACCELERATOR_CELLS = {"cpu": 2**18}, 2**21
_MAX_BATCH = 16
# The cells of the tiles that the cores work on together, which bounds the memory. The last pass
# holds several times as much for a cell as an early one. A tile over the limit is split.
_EARLY_CELLS, _LAST_CELLS = 2**26, 2**23
Window = tuple[slice, ...]
Draw = tuple[np.random.Generator, np.ndarray]


class Steering(Protocol):
    """Tilts the drafts that the early passes see. It has a state for each batch."""

    def first(self, drafts: Array, shifts: Array) -> Any:
        """The state before the first pass. Its `field` is the tilt."""

    def after(self, state: Any, estimates: Array) -> Any:
        """The state after a pass."""


def _tiles(model: Model, coarse: Shape, split: int = 1) -> tuple[Shape, list[tuple[Shape, Window]]]:
    """The shape of every tile with its halo, and each one's corner and the part that it gives.

    A `split` makes them about so many times shorter.
    """
    network: Any = model.spec.network
    sides, axes = [], []
    for n, halo, period in zip(coarse, network.halo, network.period, strict=True):
        inner = math.ceil(n / math.ceil(split * n / TILE_CELLS[len(coarse)]) / period) * period
        inner, halo = (inner, halo) if inner + 2 * halo < n else (n, 0)
        axes.append([(i - halo, slice(i, min(i + inner, n))) for i in range(0, n, inner)])
        sides.append(inner + 2 * halo)
    tiles: Any = [tuple(zip(*tile, strict=True)) for tile in itertools.product(*axes)]
    return tuple(sides), tiles


def _tiling(
    model: Model, coarse: Shape, cells: int
) -> tuple[Shape, list[tuple[Shape, Window]], int]:
    """`_tiles` under a limit on the cells in flight, and how many of them it allows at once."""
    network: Any = model.spec.network
    block, (side, tiles) = math.prod(network.coarsening), _tiles(model, coarse)
    if block * math.prod(side) > cells:
        side, tiles = _tiles(model, coarse, split=2)
    return side, tiles, cells // (block * math.prod(side))


def _cut(arrays: tuple, corner: Array, side: Shape) -> Any:
    """A tile of periodic arrays, which are as fine as the first of them or coarser."""

    def one(array: Array) -> Array:
        for axis, (n, whole) in enumerate(zip(side, arrays[0].shape[1:], strict=False), 1):
            if n != whole:
                step = whole // array.shape[axis]
                places = corner[axis - 1] // step + jnp.arange(n // step)
                array = jnp.take(array, places, axis, mode="wrap")
        return array

    return jax.tree.map(one, arrays)


def _run(
    model: Model, method: str, draft: Array, tilt: Any, level: Array, context: Context, *rest: Any
) -> Array:
    network: Any = model.spec.network
    tilt = own_tilt(model, context.controls) + (0 if tilt is None else tilt)
    draft = network.tilted(draft, level, tilt)
    return network.apply(model.weights, draft, level, context, *rest, method=method)


def _results(model: Model, logits: Array, as_logits: bool) -> list[Array]:
    """Logits as they are, or else as each variable's facies indices or values."""
    variables = model.spec.variables
    return [logits] if as_logits else to_columns(variables, activate(variables, logits))


@functools.partial(jax.jit, static_argnames="side")
def estimate_tile(model: Model, level: Array, whole: tuple, corner: Array, side: Shape) -> Array:
    """One early pass on one tile of the draft, its tilt and the context."""
    draft, tilt, context = _cut(whole, corner, side)
    return _run(model, "estimate", draft, tilt, level, context)


@functools.partial(jax.jit, static_argnames=("side", "as_logits"))
def finish_tile(
    model: Model, level: Array, whole: tuple, corner: Array, side: Shape, as_logits: bool
) -> list[Array]:
    """The last pass on one tile of the draft, the context and the noise for detail."""
    draft, context, noise = _cut(whole, corner, side)
    logits = _run(model, "finish", draft, None, level, context, noise)
    return _results(model, calibrated(model, logits), as_logits)


@functools.partial(jax.jit, static_argnames=("shape", "as_logits"))
def all_passes(
    model: Model, z: Array, shifts: Array, known: Array | None, shape: Shape, as_logits: bool
) -> list[Array]:
    """A batch of grids that need no tiles, in one program."""
    return _results(model, logits_of(model, z, shifts, shape, known), as_logits)


@functools.partial(jax.jit, static_argnames="shape")
def context_for(model: Model, known: Array | None, shifts: Array, shape: Shape) -> Context:
    """What each member of a batch is told of the known cells and of the controls."""
    network, context = model.spec.network, Context()
    if known is not None:
        placed = on_canvas(model, known, shifts, network.latent_shape(shape)[1:-1])
        context = network.apply(model.weights, placed, method="context_of")
    return context._replace(controls=control_features(model, shifts, shape))


@functools.partial(jax.jit, static_argnums=0)
def _next_draft(network: Any, *arguments: Any) -> Array:
    return network.next_draft(*arguments)


def _within(part: Window, corner: Shape) -> Window:
    return tuple(slice(p.start - c, p.stop - c) for p, c in zip(part, corner, strict=True))


def _values(model: Model, found: list[np.ndarray], as_logits: bool) -> np.ndarray:
    return found[0] if as_logits else to_values(model.spec.variables, found)


def _at_once(
    model: Model, shape: Shape, known: Array | None, as_logits: bool, draws: list[Draw]
) -> list[np.ndarray]:
    latents, sharding = model.spec.network.latent_shape(shape), devices.batch_sharding(len(draws))
    z = np.stack([rng.standard_normal(latents, np.float32) for rng, _ in draws])
    z, shifts = devices.place((z, np.stack([shift for _, shift in draws])), sharding)
    found = devices.fetch(all_passes(model, z, shifts, known, shape, as_logits), sharding)
    return list(_values(model, found, as_logits))


def _pass_by_pass(
    model: Model,
    shape: Shape,
    known: Array | None,
    as_logits: bool,
    steering: Steering | None,
    draws: list[Draw],
) -> list[np.ndarray]:
    network: Any = model.spec.network
    sharding, layer = devices.batch_sharding(len(draws)), network.latent_shape(shape)[1:]
    shifts = devices.place(np.stack([shift for _, shift in draws]), sharding)
    levels = network.schedule
    early, late = (_tiling(model, layer[:-1], cells) for cells in (_EARLY_CELLS, _LAST_CELLS))

    if not (network.controls and network.controls.offsets):
        # A pass is then the same program for any count of them, and is compiled only once.
        model = model.replace(spec=dataclasses.replace(model.spec, network=network.with_passes(1)))

    def noise() -> np.ndarray:
        return np.stack([rng.standard_normal(layer, np.float32) for rng, _ in draws])

    def each_tile(
        run: Callable, tiling: tuple, level: Any, *whole: Any, **options: Any
    ) -> Iterator[tuple]:
        side, tiles, most = tiling

        def one(tile: tuple[Shape, Window]) -> tuple:
            found = run(model, level, whole, np.array(tile[0]), side, **options)
            return *tile, devices.fetch(found, sharding)

        return devices.on_each_core(one, tiles, most)

    context = context_for(model, known, shifts, shape)
    estimate = draft = devices.place(network.pooled_noise(levels[0], noise()), sharding)
    state = steering and steering.first(draft, shifts)
    for level, lower in itertools.pairwise(levels):
        pooled, tilt = np.empty(draft.shape, np.float32), state and state.field
        for corner, part, found in each_tile(estimate_tile, early, level, draft, tilt, context):
            pooled[:, *part] = found[:, *_within(part, corner)]
        before, (estimate, fresh) = estimate, devices.place((pooled, noise()), sharding)
        state = steering and steering.after(state, estimate)
        draft = _next_draft(network, draft, estimate, before, level, lower, fresh)
    layers = [noise() for _ in range(network.latent)]
    detail = devices.place(np.concatenate(layers, -1), sharding) if layers else None
    grids: Any = None
    last = each_tile(finish_tile, late, levels[-1], draft, context, detail, as_logits=as_logits)
    for corner, part, found in last:
        values = _values(model, found, as_logits)
        if grids is None:
            cells = np.multiply(layer[:-1], network.coarsening)
            grids = np.empty((len(draws), *cells, *values.shape[1 + len(shape) :]), values.dtype)
        fine = tuple(
            slice(p.start * c, p.stop * c) for p, c in zip(part, network.coarsening, strict=True)
        )
        grids[:, *fine] = values[:, *_within(fine, tuple(np.multiply(corner, network.coarsening)))]
    return [
        grid[tuple(map(slice, shift, shift + shape))]
        for grid, (_, shift) in zip(grids, draws, strict=True)
    ]


def realizations(
    model: Model,
    n: int,
    shape: Shape,
    seed: int,
    *,
    known: Any = None,
    steering: Steering | None = None,
    as_logits: bool = False,
    stepwise: bool = False,
) -> Iterator[np.ndarray]:
    """The first n realizations of a seed, in the exemplar's codes and units or else as logits.

    `known` is (*shape, channels), with NaN for the cells that are not known. `stepwise` runs each
    pass by itself, which is slower, but spares compiling anew for each count of passes.
    """
    network = model.spec.network
    cells = math.prod(np.add(shape, network.stride).tolist())
    at_once = _CELLS_AT_ONCE.get(jax.default_backend(), _ACCELERATOR_CELLS)
    size = jax.device_count() * min(max(1, at_once // cells), _MAX_BATCH)
    model, known = devices.place((model, known), devices.replicated(devices.batch_sharding(size)))
    tiled = len(_tiles(model, network.latent_shape(shape)[1:-1])[1]) > 1

    def batch(first: int) -> list[np.ndarray]:
        # A short last batch is filled up, so that every batch runs the same program.
        draws = [start_draw(model, seed, index) for index in range(first, first + size)]
        if tiled or steering or stepwise:
            return _pass_by_pass(model, shape, known, as_logits, steering, draws)[: n - first]
        return _at_once(model, shape, known, as_logits, draws)[: n - first]

    firsts = range(0, n, size)
    # The cores share the tiles of a large grid, or else take a batch each.
    for grids in map(batch, firsts) if tiled else devices.on_each_core(batch, firsts):
        yield from grids
