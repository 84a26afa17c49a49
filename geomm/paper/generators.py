"""Generators that run their network once: that of the fast preset, and the paper's."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from geomm import devices
from geomm.canvas import crop
from geomm.conditioning.conditions import Conditions
from geomm.exemplars.variables import activate, to_columns, to_values
from geomm.grid import Shape
from geomm.model.calibration import SEED, Calibration, tables_for
from geomm.model.generator import Generator, Images
from geomm.model.model import Model, draw, logits_of
from geomm.paper.field_network import FieldNetwork
from geomm.paper.latent_fitting import fit_to_data
from geomm.paper.networks import PaperNetwork

# The side of the largest tile, and of an image for the calibration, in strides, in 2D and 3D.
TILE_STRIDES, _CALIBRATION_STRIDES = {2: 32, 3: 12}, {2: 32, 3: 10}
_CELLS_AT_ONCE, _MAX_BATCH = 2**17, 16
_CALIBRATION_IMAGES = 32
# The strides over which the latents have a say.
_REACH = 3
# The forms of each channel that conditioning holds at once, and the copies of the blur's matrix.
_CHANNEL_COPIES, _BLUR_COPIES = 20, 3


@functools.partial(jax.jit, static_argnums=3)
def sample_tiles(model: Model, z: Array, shifts: Array, shape: Shape) -> list[Array]:
    """For each variable, a batch of tiles as facies indices or values."""
    variables = model.spec.variables
    return to_columns(variables, activate(variables, logits_of(model, z, shifts, shape)))


def _batches(items: Iterable, size: int) -> Iterator[list]:
    """Lists of `size` items, but for the last."""
    stream = iter(items)
    while batch := list(itertools.islice(stream, size)):
        yield batch


def _stacked(arrays: Sequence[np.ndarray], size: int) -> np.ndarray:
    """A short last batch is filled up, so that every batch runs the same program."""
    return np.stack([*arrays, *[arrays[0]] * (size - len(arrays))])


def _by_tiles(
    model: Model, numbers: range, seed: int, shape: Shape, tile: Shape
) -> Iterator[np.ndarray]:
    corners = list(itertools.product(*map(range, [0] * len(shape), shape, tile)))
    window, variables = model.spec.generator.latent_shape(tile), model.spec.variables

    def jobs() -> Iterator[tuple[Shape, np.ndarray, np.ndarray]]:
        for index in numbers:
            z, shift = draw(model, shape, seed, index)
            for corner in corners:
                starts = np.floor_divide(corner, model.spec.network.stride)
                part = z[*(slice(i, i + n) for i, n in zip(starts, window[:-1], strict=False))]
                # What lies past the last latents is cropped away below.
                yield corner, np.pad(part, [(0, n) for n in np.subtract(window, part.shape)]), shift

    size = jax.device_count() * min(max(1, _CELLS_AT_ONCE // math.prod(tile)), _MAX_BATCH)
    sharding = devices.batch_sharding(size)
    model = devices.place(model, devices.replicated(sharding))

    def launch(batch: list) -> tuple[tuple[Shape, ...], list[Array]]:
        places, *inputs = zip(*batch, strict=True)
        z, shifts = devices.place([_stacked(arrays, size) for arrays in inputs], sharding)
        return places, sample_tiles(model, z, shifts, tile)

    # Pairing each batch with the next keeps the devices busy while the host fills in the grid.
    launched = itertools.chain(map(launch, _batches(jobs(), size)), [((), [])])
    for (places, result), _ in itertools.pairwise(launched):
        tiles = to_values(variables, devices.fetch(result, sharding))
        for corner, values in zip(places, tiles, strict=False):
            if corner == corners[0]:
                grid = np.empty((*shape, *values.shape[len(shape) :]), values.dtype)
            target = grid[*map(slice, corner, np.add(corner, tile))]
            target[...] = values[*map(slice, target.shape)]
            if corner == corners[-1]:
                yield grid


def _fitted(
    model: Model, numbers: range, seed: int, conditions: Conditions
) -> Iterator[np.ndarray]:
    sharding = devices.batch_sharding(size := jax.device_count())
    draws = (draw(model, conditions.target.shape, seed, index) for index in numbers)
    placed, fields = devices.place((model, conditions.fields), devices.replicated(sharding))
    for batch in _batches(draws, size):
        z, shifts = devices.place([_stacked(a, size) for a in zip(*batch, strict=True)], sharding)
        yield from devices.fetch(fit_to_data(placed, fields, z, shifts), sharding)[: len(batch)]


@dataclasses.dataclass(frozen=True)
class Direct(Generator):
    """It meets data by fitting its latents to them."""

    network: FieldNetwork | PaperNetwork

    @property
    def training_shapes(self) -> tuple[Shape, Shape]:
        return self.network.training_shapes

    @property
    def values_per_cell(self) -> float:
        return self.network.values_per_cell

    @property
    def reach(self) -> Shape:
        return tuple(_REACH * n for n in self.network.stride)

    def latent_shape(self, shape: Shape) -> Shape:
        return self.network.latent_shape(shape)

    def init(self, key: Array) -> Any:
        return self.network.init(key, jnp.zeros((1, *self.training_shapes[0])), train=True)

    def training_logits(self, weights: Any, z: Array, controls: Any) -> Any:
        return self.network.apply(weights, z, train=True, mutable="batch_stats")

    def logits(self, model: Model, z: Any, shifts: Any, conditions: Conditions) -> Array:
        if conditions.has_data:
            return fit_to_data(model, conditions, z, shifts)
        images: Any = self.network.apply(model.weights, z)
        images = crop(images, shifts, conditions.target.shape)
        return model.calibration.apply(model.spec.variables, images)

    def tile(self, shape: Shape) -> Shape:
        """The part of a grid that it makes at once."""
        return shape

    def realizations(
        self, model: Model, numbers: range, seed: int, conditions: Conditions
    ) -> Iterator[np.ndarray]:
        if conditions.has_data:
            return _fitted(model, numbers, seed, conditions)
        shape = conditions.target.shape
        return _by_tiles(model, numbers, seed, shape, self.tile(shape))

    def sampling_values(self, conditions: Conditions) -> float:
        conditions.check_no_guidance()
        shape = conditions.target.shape
        per_cell = self.values_per_cell + _CHANNEL_COPIES * self.network.channels
        fitting = math.prod(shape) * per_cell + _BLUR_COPIES * max(shape) ** 2
        return math.prod(self.latent_shape(shape)) + fitting * conditions.has_data


@dataclasses.dataclass(frozen=True)
class Paper(Direct):
    """It makes one size, and is not calibrated."""

    network: PaperNetwork


@dataclasses.dataclass(frozen=True)
class Field(Direct):
    """It is stationary, and so makes any size by tiles."""

    network: FieldNetwork

    def tile(self, shape: Shape) -> Shape:
        """Equal tiles that cover the shape with little to spare, and start on latent cells."""
        tile = []
        for n, stride in zip(shape, self.network.stride, strict=True):
            count = math.ceil(n / (TILE_STRIDES[len(shape)] * stride))
            tile.append(n if count == 1 else math.ceil(n / count / stride) * stride)
        return tuple(tile)

    def own_images(self, model: Model, n: int, shape: Shape, seed: int) -> Iterator[np.ndarray]:
        for z, shift in (draw(model, shape, seed, index) for index in range(n)):
            yield np.asarray(logits_of(model, z[None], shift[None], shape))[0]

    def calibrate(self, model: Model, images: Images) -> Calibration:
        shape = tuple(_CALIBRATION_STRIDES[len(model.spec.shape)] * n for n in self.network.stride)
        found = images(model, _CALIBRATION_IMAGES, shape, SEED)
        return Calibration(tables_for(model.spec.variables, found))
