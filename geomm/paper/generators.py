"""The generators that run their network once, `fast` and the paper's, and their recipes."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import linen as nn
from jax import Array, lax
from jaxtyping import Float

from geomm import devices
from geomm.arrays import AnyArray
from geomm.canvas import crop
from geomm.conditioning.conditions import Conditions
from geomm.config import SIDE_LOSSES, Config
from geomm.errors import GeommError
from geomm.exemplars.variables import activate, to_columns, to_values
from geomm.grid import Shape, describe_size
from geomm.model.calibration import SEED, Calibration, tables_for
from geomm.model.generator import (
    LAST_RATE,
    RISE_STEPS,
    Architecture,
    Brief,
    Generator,
    Images,
    is_hidden,
)
from geomm.model.layers import convolution, convolve, trim, upsample, wrap
from geomm.model.model import Model, draw, logits_of
from geomm.paper.latent_fitting import fit_to_data
from geomm.paper.networks import PaperNetwork, amsgrad
from geomm.paper.own_network import OwnNetwork, title_of
from geomm.patches import depth_to_space

_SMOOTH_GAIN = 1.5
# The gain of each cell's own detail, for channels with a nugget and without, and its first size.
_NUGGET_GAIN, _FAINT_GAIN, _FIRST_DETAIL = 0.5, 0.15, 0.01
# The latent cells along each axis of a training image, in 2D and 3D.
_TRAINING_LATENTS = {2: 8, 3: 5}
_VALUES_PER_FEATURE = 15


def _activate(x: Array, leak: float = 0.2, epsilon: float = 1e-6) -> Array:
    """Each cell is normalised on its own, so that no output depends on the size or the tile."""
    # The gradient of nn.RMSNorm rounds otherwise, which would change the model of every seed.
    return nn.leaky_relu(x * lax.rsqrt((x * x).mean(axis=-1, keepdims=True) + epsilon), leak)


def _interpolation_kernel(coarsening: Shape, channels: int) -> Array:
    """The 3×3[×3] convolution that interpolates a coarse cell linearly into its block."""
    places = [(np.arange(g) + 0.5) / g - 0.5 for g in coarsening]
    hats = [np.maximum(1 - np.abs(np.arange(-1, 2)[:, None] - p), 0) for p in places]
    matrix = functools.reduce(np.kron, [*hats, np.eye(channels)])
    return jnp.asarray(matrix.reshape(*(3,) * len(coarsening), channels, -1), jnp.float32)


class FieldNetwork(nn.Module):
    """Residual convolutions at three resolutions, then logits for each block of `coarsening` cells.

    Nothing is padded, so any window of the latents gives exactly the same window of the field:
    there is no border effect and tiles have no seams. With `train` every convolution wraps
    round instead, which spends nothing on a halo.

    The logits are interpolated between blocks, with learned detail for each cell on top. It is
    faint except in the `nugget` channels, since facies would use it to dither into specks.
    """

    nugget: tuple[bool, ...]
    widths: tuple[int, ...]
    blocks: tuple[int, ...]
    factors: tuple[Shape, ...]
    coarsening: Shape
    latent: int

    controls = None

    @property
    def training_shapes(self) -> tuple[Shape, Shape]:
        ndim = len(self.stride)
        cells = _TRAINING_LATENTS[ndim]
        return (*[cells] * ndim, self.latent), tuple(cells * s for s in self.stride)

    @property
    def values_per_cell(self) -> float:
        return _VALUES_PER_FEATURE * self.widths[-1] / math.prod(self.coarsening)

    @property
    def channels(self) -> int:
        return len(self.nugget)

    @property
    def stride(self) -> Shape:
        return tuple(map(math.prod, zip(self.coarsening, *self.factors, strict=True)))

    def latent_shape(self, shape: Shape) -> Shape:
        cells = np.ceil((np.add(shape, self.stride) - 1) / self.coarsening) + 2
        for blocks, factor in zip(self.blocks[:0:-1], np.array(self.factors[::-1]), strict=True):
            cells = np.ceil((cells + 2 * blocks) / factor) + (factor > 1)
        return (*(int(n) + 2 * self.blocks[0] + 2 for n in cells), self.latent)

    @nn.compact
    def __call__(
        self,
        z: Float[AnyArray, "batch *coarse latent"],
        *,
        train: bool = False,
    ) -> Float[Array, "batch *space channels"]:
        ndim = len(self.coarsening)
        cell = (1,) * ndim
        window = (3,) * ndim

        def padded(x: Any) -> Array:
            return jnp.pad(x, [(0, 0), *[(1, 1)] * ndim, (0, 0)], mode="wrap") if train else x

        def centres(x: Array) -> Array:
            return x if train else trim(x, 1)

        x = convolution(self.widths[0], window, name="latent")(padded(z))
        for level, (width, blocks) in enumerate(zip(self.widths, self.blocks, strict=True)):
            if level:
                factors = self.factors[level - 1]
                x = convolution(width, cell, name=f"narrow{level}")(x)
                x = upsample(wrap(x, tuple(f - 1 for f in factors)) if train else x, factors)
            for block in range(blocks):
                layer = convolution(width, window, name=f"block{level}_{block}")
                x = centres(x) + layer(padded(_activate(x)))
        x = _activate(x)
        smooth = _SMOOTH_GAIN * convolution(self.channels, cell, name="smooth")(x)
        logits = convolve(padded(smooth), _interpolation_kernel(self.coarsening, self.channels))
        detail = convolution(logits.shape[-1], cell, gain=_FIRST_DETAIL, name="detail")(centres(x))
        gains = np.where(self.nugget, _NUGGET_GAIN, _FAINT_GAIN).astype(np.float32)
        logits += detail * np.tile(gains, math.prod(self.coarsening))
        return depth_to_space(logits, self.coarsening)


# The side of the largest tile, and of an image for the calibration, in strides, in 2D and 3D.
TILE_STRIDES, _CALIBRATION_STRIDES = {2: 32, 3: 12}, {2: 32, 3: 10}
_CPU_CELLS = 2**17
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
    window = model.spec.generator.latent_shape(tile)
    variables = model.spec.variables

    def jobs() -> Iterator[tuple[Shape, np.ndarray, np.ndarray]]:
        for index in numbers:
            z, shift = draw(model, shape, seed, index)
            for corner in corners:
                starts = np.floor_divide(corner, model.spec.network.stride)
                part = z[*(slice(i, i + n) for i, n in zip(starts, window[:-1], strict=False))]
                # What lies past the last latents is cropped away below.
                yield corner, np.pad(part, [(0, n) for n in np.subtract(window, part.shape)]), shift

    size = devices.batch_size(math.prod(tile), _CPU_CELLS)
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

    network: FieldNetwork | PaperNetwork | OwnNetwork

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
class Own(Direct):
    """Likewise, with a user's module."""

    network: OwnNetwork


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

    def calibration_images(self, model: Model) -> int:
        return _CALIBRATION_IMAGES

    def calibrate(self, model: Model, images: Images) -> Calibration:
        shape = tuple(_CALIBRATION_STRIDES[len(model.spec.shape)] * n for n in self.network.stride)
        made = images(model, _CALIBRATION_IMAGES, shape, SEED)
        return Calibration(tables_for(model.spec.variables, made))


# For 2D and 3D: each level's width in eighths of the setting, and its residual blocks.
_FIELD_LEVELS = {2: ((8, 6, 3), (2, 2, 1)), 3: ((8, 5, 3), (1, 1, 1))}


def _field(brief: Brief) -> Field:
    config = brief.config
    scales = brief.scales
    eighths, blocks = _FIELD_LEVELS[len(brief.shape)]
    widths = tuple(max(2, config.width * part // 8) for part in eighths)
    latent = cast(int, config.latent)
    factors, coarsening = scales.factors, scales.coarsening
    return Field(FieldNetwork(scales.nugget, widths, blocks, factors, coarsening, latent))


def _paper(brief: Brief, smallest_side: int = 8) -> Paper | Own:
    config = brief.config
    shape = brief.shape
    side = brief.shape[0]
    channels = len(brief.scales.nugget)
    if weighted := [name for name in SIDE_LOSSES if getattr(config, name)]:
        raise GeommError(f"{weighted[0]} needs the network field, whose images are periodic.")
    if (module := config.generator) is not None:
        latents = tuple(np.ravel(config.latent).tolist())
        network = OwnNetwork(channels, shape, latents, title_of(module), module)
        network.check()
        return Own(network)
    if shape != (side, side) or side < smallest_side or side & (side - 1):
        raise GeommError(
            "The paper's network makes 2D squares whose side is a power of two, such as 256 or "
            f"512, not {describe_size(shape)}. The fast preset makes any size."
        )
    return Paper(PaperNetwork(channels, side, config.width, cast(int, config.latent)))


def _schedule(peak: float, steps: int) -> optax.Schedule:
    """A short warm-up, a plateau, and a linear fall over the second half."""

    def rate(step: Any) -> jax.Array:
        rise = (step + 1) / RISE_STEPS
        fall = 2 + LAST_RATE - 2 * step / steps
        return peak * jnp.minimum(rise, fall).clip(LAST_RATE, 1)

    return rate


def _hidden_kernels(params: Any) -> Any:
    def axes(path: Any, array: jax.Array) -> optax.contrib.MuonDimensionNumbers | None:
        if is_hidden(path, array):
            return optax.contrib.MuonDimensionNumbers(tuple(range(array.ndim - 1)), array.ndim - 1)
        return None

    return jax.tree.map_with_path(axes, params)


def _muon(config: Config, muon_rate: int = 6) -> optax.GradientTransformation:
    """Muon's steps have unit spectral norm, so they bear a higher rate than Adam's."""
    return optax.contrib.muon(
        _schedule(muon_rate * config.learning_rate, config.steps),
        beta=0.8,
        ns_steps=3,
        adam_b1=0.8,
        adam_b2=0.99,
        adam_learning_rate=_schedule(config.learning_rate, config.steps),
        muon_weight_dimension_numbers=_hidden_kernels,
    )


FIELD = Architecture(_field, _muon)
PAPER = Architecture(
    _paper, lambda config: amsgrad(config.learning_rate), compares_each_image=True, averaged=False
)
