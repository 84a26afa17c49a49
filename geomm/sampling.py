"""Realizations from a trained generator, tile by tile and over all devices."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import jax
import numpy as np
from jax import Array

from geomm import devices
from geomm.conditions import Conditions, Data, Map, gather_conditions
from geomm.errors import check_whole
from geomm.grid import Shape, Size, describe_size
from geomm.io.files import PathLike
from geomm.io.points import Points
from geomm.latent_steering import steer
from geomm.model import Model, Spec, draw, logits_of, shape_for
from geomm.nets.field import FieldGenerator
from geomm.resources import check_memory
from geomm.settling import apply_mask, settle
from geomm.variables import Variables, output_dtype, squash, to_columns, to_values

TILE_LATENTS = {2: 32, 3: 12}
_CELLS_AT_ONCE = 2**17


def realization_bytes(variables: Variables, shape: Shape, conditions: Conditions) -> int:
    """The size of one realization."""
    dtype = output_dtype(variables, gaps=conditions.active is not None)
    return math.prod(shape) * len(variables) * dtype.itemsize


def check_sampling(spec: Spec, shape: Shape, conditions: Conditions) -> None:
    """Refuse a size whose single realization does not fit the memory."""
    network, what = spec.network, f"One realization of {describe_size(shape)} cells"
    needed = 2 * realization_bytes(spec.variables, shape, conditions) + 4 * math.prod(
        network.latent_shape(shape)
    )
    if conditions.steers:
        field = isinstance(network, FieldGenerator)
        per_cell = (
            60 * network.widths[-1] / math.prod(network.grain) if field else 40 * network.width
        )
        needed += int(math.prod(shape) * (per_cell + 80 * network.channels)) + 12 * max(shape) ** 2
        what += ", which conditioning holds whole,"
    check_memory(needed, what, "Ask for a smaller size.")


@functools.partial(jax.jit, static_argnums=3)
def sample_tiles(model: Model, z: Array, shifts: Array, shape: Shape) -> list[Array]:
    """For each variable, a batch of tiles as facies indices or values."""
    variables = model.spec.variables
    return to_columns(variables, squash(variables, logits_of(model, z, shifts, shape)))


def _tile_shape(model: Model, shape: Shape) -> Shape:
    """Equal tiles that cover the shape with little to spare, and start on latent cells."""
    if not isinstance(model.spec.network, FieldGenerator):
        return shape
    tile = []
    for n, stride in zip(shape, model.spec.network.stride, strict=True):
        count = math.ceil(n / (TILE_LATENTS[len(shape)] * stride))
        tile.append(n if count == 1 else math.ceil(n / count / stride) * stride)
    return tuple(tile)


def _batches(items: Iterable, size: int) -> Iterator[list]:
    stream = iter(items)
    while batch := list(itertools.islice(stream, size)):
        yield batch


def _stacked(arrays: Sequence[np.ndarray], size: int) -> np.ndarray:
    """A short last batch is filled up, so that every batch runs the same program."""
    return np.stack([*arrays, *[arrays[0]] * (size - len(arrays))])


def _unconditional(model: Model, n: int, shape: Shape, seed: int) -> Iterator[np.ndarray]:
    network, variables, tile = model.spec.network, model.spec.variables, _tile_shape(model, shape)
    corners = list(itertools.product(*map(range, [0] * len(shape), shape, tile)))
    window = network.latent_shape(tile)

    def jobs() -> Iterator[tuple[Shape, np.ndarray, np.ndarray]]:
        for index in range(n):
            z, shift = draw(model, shape, seed, index)
            for corner in corners:
                part = z[
                    tuple(
                        slice(c // s, c // s + w)
                        for c, s, w in zip(corner, network.stride, window[:-1], strict=False)
                    )
                ]
                # What lies past the last latents is cropped away below.
                yield (
                    corner,
                    np.pad(part, [(0, w - p) for w, p in zip(window, part.shape, strict=True)]),
                    shift,
                )

    size = jax.device_count() * min(max(1, _CELLS_AT_ONCE // math.prod(tile)), 16)
    sharding = devices.batch_sharding(size)
    model = devices.place(model, devices.replicated(sharding))

    def launch(batch: list) -> tuple[tuple[Shape, ...], list[Array]]:
        places, *inputs = zip(*batch, strict=True)
        z, shifts = devices.place([_stacked(arrays, size) for arrays in inputs], sharding)
        return places, sample_tiles(model, z, shifts, tile)

    # Pairing each batch with the next keeps the devices busy while the host fills in the grid.
    for (places, result), _ in itertools.pairwise(
        itertools.chain(map(launch, _batches(jobs(), size)), [((), [])])
    ):
        for corner, values in zip(
            places, to_values(variables, devices.fetch(result, sharding)), strict=False
        ):
            if corner == corners[0]:
                grid = np.empty((*shape, *values.shape[len(shape) :]), values.dtype)
            target = grid[tuple(slice(c, c + t) for c, t in zip(corner, tile, strict=True))]
            target[...] = values[tuple(map(slice, target.shape))]
            if corner == corners[-1]:
                yield grid


def _conditional(
    model: Model, n: int, shape: Shape, seed: int, conditions: Conditions
) -> Iterator[np.ndarray]:
    size = jax.device_count()
    sharding = devices.batch_sharding(size)
    model, held = devices.place(
        (model, conditions.replace(cells=None, values=None)), devices.replicated(sharding)
    )
    for batch in _batches((draw(model, shape, seed, index) for index in range(n)), size):
        z, shifts = devices.place(
            [_stacked(arrays, size) for arrays in zip(*batch, strict=True)], sharding
        )
        for logits in devices.fetch(steer(model, held, z, shifts, shape), sharding)[: len(batch)]:
            yield settle(model.spec.variables, conditions, logits)


def stream(
    model: Model, n: int, shape: Shape, seed: int, conditions: Conditions
) -> Iterator[np.ndarray]:
    """Realizations one at a time, so that an ensemble need not fit the memory."""
    check_whole("The number of realizations", n, 1)
    check_whole("seed", seed, 0)
    check_sampling(model.spec, shape, conditions)
    if conditions.steers:
        return _conditional(model, n, shape, seed, conditions)
    return (
        apply_mask(model.spec.variables, conditions, grid)
        for grid in _unconditional(model, n, shape, seed)
    )


def collect(grids: Iterable[np.ndarray], n: int, each: int) -> np.ndarray:
    """n realizations of `each` bytes in one array."""
    check_memory(
        n * each,
        f"Holding {n:,} realization(s)",
        "python -m experiments.sample streams them to disk.",
    )
    for index, grid in enumerate(grids):
        if not index:
            ensemble = np.empty((n, *grid.shape), grid.dtype)
        ensemble[index] = grid
    return ensemble


def sample(
    model: Model,
    n: int = 1,
    size: Size | None = None,
    *,
    seed: int = 0,
    hard_data: Points | PathLike | None = None,
    origin: Sequence[float] = (),
    spacing: float | Sequence[float] = (),
    soft_data: Map | None = None,
    soft_weight: float = 1.0,
    proportions: Sequence[float] | None = None,
    mask: Map | None = None,
) -> np.ndarray:
    """n realizations, as (n, [z,] y, x[, variables]) in the exemplar's codes and units.

    Args:
        model: A trained generator.
        n: How many. Realization i of a seed is the same for every n.
        size: 256, "NXxNY[xNZ]" or an array shape. By default the size given to `train`.
        seed: A whole number from 0.
        hard_data: Wells, which every realization honours: `Points` or a file.
        origin: The grid's lower corner in the wells' coordinates, as (x, y[, z]). By default 0.
        spacing: The cell size: one number or (dx, dy[, dz]). By default 1.
        soft_data: Probability maps on the grid, one for each facies along the last axis. For two
            facies, the second's map is enough. NaN means no information.
        soft_weight: How strongly the maps pull.
        proportions: The share of each facies in every realization, in the order of their codes.
        mask: 0 or NaN for inactive cells, which come out as NaN.
    """
    shape, variables = shape_for(model, size), model.spec.variables
    data = Data(hard_data, origin, spacing, soft_data, soft_weight, proportions, mask)
    conditions = gather_conditions(variables, shape, data)
    return collect(
        stream(model, n, shape, seed, conditions),
        n,
        realization_bytes(variables, shape, conditions),
    )
