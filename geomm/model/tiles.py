"""Realizations of any size, tile by tile and over all devices."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import jax
import numpy as np
from jax import Array

from geomm import devices
from geomm.data.variables import activate, to_columns, to_values
from geomm.grid import Shape
from geomm.model.model import Model, draw, logits_of

# The side of the largest tile, in strides, in 2D and 3D.
TILE_STRIDES = {2: 32, 3: 12}
_CELLS_AT_ONCE = 2**17
_MAX_BATCH = 16


@functools.partial(jax.jit, static_argnums=3)
def sample_tiles(model: Model, z: Array, shifts: Array, shape: Shape) -> list[Array]:
    """For each variable, a batch of tiles as facies indices or values."""
    variables = model.spec.variables
    return to_columns(variables, activate(variables, logits_of(model, z, shifts, shape)))


def _tile_shape(model: Model, shape: Shape) -> Shape:
    """Equal tiles that cover the shape with little to spare, and start on latent cells."""
    if model.spec.network.fixed_shape:
        return shape
    tile = []
    for n, stride in zip(shape, model.spec.network.stride, strict=True):
        count = math.ceil(n / (TILE_STRIDES[len(shape)] * stride))
        tile.append(n if count == 1 else math.ceil(n / count / stride) * stride)
    return tuple(tile)


def batches(items: Iterable, size: int) -> Iterator[list]:
    """Lists of `size` items, but for the last."""
    stream = iter(items)
    while batch := list(itertools.islice(stream, size)):
        yield batch


def stacked(arrays: Sequence[np.ndarray], size: int) -> np.ndarray:
    """A short last batch is filled up, so that every batch runs the same program."""
    return np.stack([*arrays, *[arrays[0]] * (size - len(arrays))])


def unconditional(model: Model, n: int, shape: Shape, seed: int) -> Iterator[np.ndarray]:
    """The first n realizations of a seed."""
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

    size = jax.device_count() * min(max(1, _CELLS_AT_ONCE // math.prod(tile)), _MAX_BATCH)
    sharding = devices.batch_sharding(size)
    model = devices.place(model, devices.replicated(sharding))

    def launch(batch: list) -> tuple[tuple[Shape, ...], list[Array]]:
        places, *inputs = zip(*batch, strict=True)
        z, shifts = devices.place([stacked(arrays, size) for arrays in inputs], sharding)
        return places, sample_tiles(model, z, shifts, tile)

    # Pairing each batch with the next keeps the devices busy while the host fills in the grid.
    for (places, result), _ in itertools.pairwise(
        itertools.chain(map(launch, batches(jobs(), size)), [((), [])])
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
