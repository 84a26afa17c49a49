"""The default generator: a diffusion model on the block means of a periodic image."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from geomm import devices
from geomm.arrays import static
from geomm.blocks import activate_blocks, block_means, from_blocks
from geomm.canvas import Canvas, crop
from geomm.conditioning.conditions import Conditions, facies_variable
from geomm.conditioning.controls import Controlled, Maps
from geomm.conditioning.evidence import Fitted
from geomm.conditioning.proportions import Proportions, by_zone
from geomm.conditioning.soft_data import soft_data
from geomm.conditioning.wells import Wells
from geomm.diffusion import tiling, witness
from geomm.diffusion.network import DenoisingNetwork
from geomm.diffusion.solver import Schedule, Solver, loop, solve
from geomm.diffusion.survey import Survey, Surveyor
from geomm.diffusion.trend_error import moved_trend
from geomm.errors import GeommError
from geomm.exemplars.variables import Variables, activate, to_columns, to_values
from geomm.grid import Shape
from geomm.guidance import Denoised, Denoiser, Gains, Guidance, Guided, Inner, Tilt
from geomm.model.calibration import Calibration
from geomm.model.generator import Generator, Images
from geomm.model.model import Model, noise, start_draw


class Learned(Denoiser):
    """The U-Net under autoguidance (Karras et al., 2024). The `last` pass also places each cell.

    The logits step away from those of an early head, which makes more of the same errors.
    `tail` is that of the network's `last_pass`.
    """

    weights: Any
    network: DenoisingNetwork = static()
    gains: Gains = static()
    last: bool = static()
    tail: float | None = static()

    def __call__(self, x: Any, sigma: Any, **inputs: Any) -> Denoised:
        network = self.network.bind(self.weights)
        known = inputs.get("known")
        heads = network(x, sigma, known, inputs.get("controls"))
        away = jnp.reshape(self.gains.away(sigma, network.middle), (-1, *[1] * x.ndim))
        logits = heads.logits + away * (heads.logits - heads.early)
        if self.last:
            heads = heads._replace(logits=logits)
            logits = network.last_pass(heads, known, sigma, inputs.get("noise"), self.tail)
        cells = activate_blocks(network.groups, logits)
        mean = block_means(cells) - np.array(network.mean, np.float32)
        return Denoised(mean, cells, from_blocks(logits, network.coarsening))


class Calibrated(Guidance):
    """It gives calibrated `logits`, and as `cells` each variable's facies indices or values."""

    calibration: Calibration
    variables: Variables = static()

    def denoise(self, inner: Inner, x: Any, sigma: Any, **inputs: Any) -> Denoised:
        estimate = inner(x, sigma, **inputs)
        logits = self.calibration.apply(self.variables, estimate.logits)
        columns = to_columns(self.variables, activate(self.variables, logits))
        return estimate._replace(cells=columns, logits=logits)


# A CPU is fastest on what is worth a call, and still fits its cache.
_CPU_CELLS = 2**18
# The cells of the tiles that the cores work on together, which bounds the memory. The last pass
# holds several times as much for a cell as an early one.
_EARLY_CELLS, _LAST_CELLS = 2**26, 2**23
# So do the cells times their channels, of one tile and for each core, and the bytes of each.
_TILE_VALUES, _CORE_VALUES, _VALUE_BYTES = 2**23, 3 * 2**21, 250
# A tile that would else be nearly all halo takes up to one in so many bytes of its device. So do
# the grids that the cores make side by side.
_MEMORY_SHARE = 2
# The copies that sampling holds of x, and with data of the whole grid.
_COPIES, _KNOWN_COPIES = 6, 10
_VALUES_PER_FEATURE = 15
# The gradient through the early passes is far noisier than that of the last, so it counts less.
_CHAIN_GRADIENT = 0.25
# The margin, in the exemplar's correlation lengths.
MARGIN_LENGTHS = 3
Guides = tuple[Guidance, ...]


@dataclasses.dataclass(frozen=True)
class Diffusion(Generator):
    """Its latents are (layers, *blocks, channels) noise: a layer for each pass, then for detail.

    Attributes:
        window: The cells of a training window.
        torus: The cells of a periodic training image.
        margin: The fewest cells that part a realization from its own other side.
        tail: As in `Learned`, if the last pass draws the contacts.
    """

    network: DenoisingNetwork
    schedule: Schedule
    solver: Solver
    gains: Gains
    window: Shape
    torus: Shape
    margin: Shape
    tail: float | None
    survey: Survey

    def _latents(self, cells: Shape) -> Shape:
        blocks = np.floor_divide(cells, self.network.coarsening).tolist()
        return (self.schedule.passes + self.network.latent, *blocks, self.network.channels)

    def _cells(self, shape: Shape) -> Shape:
        stride = np.array(self.network.stride)
        cells = -(-(shape + np.maximum(self.margin, stride)) // stride) * stride
        return tuple(np.maximum(cells, self.torus).tolist())

    @property
    def _block_values(self) -> int:
        return math.prod(self.network.coarsening) * self.network.channels

    @property
    def training_shapes(self) -> tuple[Shape, Shape]:
        return self._latents(self.torus), self.torus

    @property
    def values_per_cell(self) -> float:
        features = self.schedule.passes * self.network.widths[0]
        return _VALUES_PER_FEATURE * features / math.prod(self.network.coarsening)

    @property
    def reach(self) -> Shape:
        return self.margin

    @property
    def draws_facies(self) -> bool:
        return self.tail is not None

    def latent_shape(self, shape: Shape) -> Shape:
        return self._latents(self._cells(shape))

    def with_passes(self, passes: int) -> Self:
        return dataclasses.replace(self, schedule=dataclasses.replace(self.schedule, passes=passes))

    def smooth(self) -> Self:
        return dataclasses.replace(self, tail=None) if any(self.network.facies) else self

    def init(self, key: Array) -> Any:
        return self.network.init(key, method="every_layer")

    def sampling_values(self, conditions: Conditions) -> float:
        shape = conditions.target.shape
        network = self.network
        known: float = math.prod(shape) * network.channels * _KNOWN_COPIES * conditions.has_data
        tiles = self._tiles(shape, _EARLY_CELLS)
        if conditions.has_evidence and len(tiles.corners) > 1:
            raise GeommError("This grid is made by tiles, which take no evidence or doubt.")
        if conditions.evidence:  # The gradient of one pass.
            known += math.prod(self._cells(shape)) * self.values_per_cell / self.schedule.passes
        if conditions.lone:  # Each realization then holds all of its latents.
            known += math.prod(self.latent_shape(shape))
        known += math.prod(tiles.side) * self._block_values * _VALUE_BYTES / 4  # One tile's pass.
        return known + math.prod(self.latent_shape(shape)[1:]) * (_COPIES + 2 * network.latent)

    def at_once(self, conditions: Conditions) -> int:
        """How many realizations have room to be made side by side."""
        return devices.memory() // _MEMORY_SHARE // int(4 * self.sampling_values(conditions))

    def denoiser(self, weights: Any, guidance: Guides, *, last: bool = False) -> Guided:
        """The network under some guidance."""
        return Guided(Learned(weights, self.network, self.gains, last, self.tail), guidance)

    def controlled(self, features: Any) -> Guides:
        """The guidance by the features of its controls, if it has any."""
        if not (controls := self.network.controls):
            return ()
        offset = self.network.on_blocks(controls.offset(features)) if controls.offsets else None
        return (Controlled(features, offset, self.schedule.sigmas[0], self.solver.retention),)

    def maps_given_wells(self, model: Model, conditions: Conditions) -> Maps | None:
        maps = model.controls
        if not maps or "trend" not in maps or conditions.cells is None:
            return maps
        body = tuple(max(1, cells // MARGIN_LENGTHS) for cells in self.margin)
        moved = moved_trend(self.network, maps, conditions, model.spec.variables, body)
        return maps | {"trend": moved}

    def own_tilt(self, model: Model, maps: Maps, canvas: Canvas) -> tuple[Tilt, ...]:
        """The guidance by its witness, once that is fitted, under maps of any controls."""
        network = self.network
        parts = model.calibration.parts
        if "linear" not in parts:
            return ()
        linear = parts["linear"][0]
        if network.controls and network.controls.trend:
            trend = (model.controls or {})["trend"]
            directions = witness.directions(trend, canvas.shape, network.controls.trend_axis)
            maps = maps | {"directions": canvas.stretched(directions, network.unet_block)}
        if network.controls:
            linear = network.on_blocks(witness.contexts(network.controls, maps) @ parts["linear"])
        levels = network.middle, self.gains.saturation
        if "weights" not in parts:
            return (Tilt(linear, *levels),)
        shape = (len(canvas.shifts), *self._latents(canvas.cells)[1:])
        landmarks = witness.Landmarks(parts["landmarks"], parts["lengths"])
        first = jnp.broadcast_to(linear, shape)
        weights = parts["weights"]
        return (witness.Witness(first, *levels, linear, landmarks, weights, network.period),)

    def _proportions(self, model: Model, conditions: Conditions, canvas: Canvas) -> Proportions:
        variable, span = facies_variable(model.spec.variables, "Proportions")
        gain = jnp.zeros(self.network.channels).at[span].set(1)
        active = conditions.target.active
        if (response := model.calibration.parts.get("response")) is not None:
            gain /= jnp.minimum(response, self.gains.most_response or math.inf)
        shares = jnp.atleast_2d(conditions.proportions)[:, -variable.width :]
        table = jnp.zeros((len(shares), len(gain)))
        table = table.at[:, span].set(2 * shares - 1 - np.array(self.network.mean[span], "f4"))
        zones = jnp.zeros(canvas.shape, jnp.int8) if conditions.zones is None else conditions.zones
        zones = zones if active is None else jnp.where(active, zones, -1)
        targets, groups, count = by_zone(table, zones, canvas)
        tilt = (self.gains.first * gain * targets, self.network.middle, self.gains.saturation)
        gain *= self.gains.feedback / self.schedule.passes
        return Proportions(*tilt, targets, groups, gain, count, math.inf)

    def guidance(self, model: Model, conditions: Conditions, shifts: Any) -> tuple[Guides, Guides]:
        """What holds in every pass, and what only lays the bodies out."""
        network = self.network
        shape = conditions.target.shape
        gains = self.gains
        canvas = Canvas(shifts, shape, self._cells(shape), network.coarsening)
        controls = (model.controls or {}).items()
        maps = {name: canvas.stretched(field, network.unet_block) for name, field in controls}
        lasting = self.controlled(network.controls and network.controls.features(maps))
        lasting += self.own_tilt(model, maps, canvas)
        if conditions.wells is not None:
            placed = canvas.placed(conditions.wells, np.nan)
            known = network.bind(model.weights).encode_images(placed)
            lasting += (Wells.of(known, gains.few_known),)
        early: Guides = ()
        if conditions.odds is not None:
            width = facies_variable(model.spec.variables, "Soft data")[0].width
            early += (soft_data(conditions.odds, width, canvas, network.middle, gains),)
        if conditions.proportions is not None:
            early += (self._proportions(model, conditions, canvas),)
        if conditions.evidence:
            early += (Fitted(conditions.evidence, canvas, conditions.gather, network.mean),)
        return lasting, early

    def _passes(
        self, weights: Any, lasting: Guides, early: Guides, closing: Guides = ()
    ) -> tuple[Guided, Guided]:
        """The denoisers of the early passes and of the last. A single pass is both."""
        first = self.denoiser(weights, lasting + early)
        last = lasting + early * (self.schedule.passes == 1) + closing
        return first, self.denoiser(weights, last, last=True)

    def _chain(self, first: Guided, last: Guided, z: Any, gradient: float = 1) -> Denoised:
        """All passes, as one program."""
        layers = jnp.moveaxis(z, 1, 0)
        sigmas = self.schedule.sigmas
        fresh = self.network.unit_noise * layers[: len(sigmas)]
        detail = layers[len(sigmas) :]
        x, _ = solve(self.solver, first, sigmas[0] * fresh[0], sigmas, fresh[1:], lax.scan)
        x = x if gradient == 1 else optax.scale_gradient(x, gradient)
        return last(x, sigmas[-1], noise=jnp.concatenate(list(detail), -1) if len(detail) else None)

    def training_logits(self, weights: Any, z: Array, controls: Any) -> tuple[Array, dict]:
        denoisers = self._passes(weights, self.controlled(controls), ())
        return self._chain(*denoisers, z, _CHAIN_GRADIENT).logits, {}

    def conditioned(
        self, model: Model, conditions: Conditions, shifts: Any
    ) -> tuple[Guided, Guided]:
        """The denoisers of a model's early passes and of its last, for a grid at each shift."""
        closing = Calibrated(Calibration(model.calibration.tables), model.spec.variables)
        lasting, early = guidance_for(model, conditions, shifts)
        return self._passes(model.weights, lasting, early, (closing,))

    def logits(self, model: Model, z: Any, shifts: Any, conditions: Conditions) -> Array:
        return all_passes(model, z, shifts, conditions, "logits")

    def _tiles(self, shape: Shape, cells: int) -> tiling.Tiles:
        network = self.network
        blocks = self.latent_shape(shape)[1:-1]
        values = self._block_values
        limit = cells // values // min(network.channels, 2)  # A softmax keeps more than a tanh.
        most = min(limit, _TILE_VALUES // values)
        room = min(limit, devices.cores() * _CORE_VALUES // values)
        largest = devices.memory() // _MEMORY_SHARE // _VALUE_BYTES // values
        layout = tiling.tiles(blocks, network.halo, network.period, most, largest)
        return layout._replace(at_once=room // math.prod(layout.side))

    def _is_large(self, shape: Shape) -> bool:
        """Whether a grid needs tiles, or has too many latents to hold them all."""
        is_tiled = len(self._tiles(shape, _EARLY_CELLS).corners) > 1
        return is_tiled or math.prod(self.latent_shape(shape)) > 4 * _TILE_VALUES

    def _by_tiles(
        self, model: Model, layer: Callable, shifts: Any, conditions: Conditions, part: str
    ) -> Any:
        """Pass by pass and tile by tile. Only x is held whole, and not the `layer`s of noise."""
        shape = conditions.target.shape
        sigmas = self.schedule.sigmas
        unit = self.network.unit_noise
        early, last = self.conditioned(model, conditions, shifts)
        denoiser = tiling.Tiled(early, self._tiles(shape, _EARLY_CELLS), "mean")
        x = sigmas[0] * (unit * layer())
        fresh = (unit * layer() for _ in sigmas[1:])
        x, _ = solve(self.solver, denoiser, x, sigmas, fresh, loop)
        detail = [layer() for _ in range(self.network.latent)]
        denoiser = tiling.Tiled(last, self._tiles(shape, _LAST_CELLS), part)
        estimate = denoiser(x, sigmas[-1], noise=jnp.concatenate(detail, -1) if detail else None)
        return getattr(estimate, part)

    def one_grid(self, model: Model, z: Any, shift: Any, conditions: Conditions) -> np.ndarray:
        """`logits` for one realization's latents and shift, by tiles if the grid needs them."""
        shape = conditions.target.shape
        if not self._is_large(shape):
            return np.asarray(self.logits(model, z[None], shift[None], conditions))[0]
        layers = iter(z[:, None])
        image = self._by_tiles(model, lambda: next(layers), shift[None], conditions, "logits")
        return jax.device_get(image)[0, *map(slice, shift, shift + shape)]

    def _images(
        self,
        model: Model,
        numbers: range,
        seed: int,
        conditions: Conditions,
        part: str,
        stepwise: bool,
    ) -> Iterator[Any]:
        """`stepwise` is slower on a small grid, but spares compiling for each count of passes."""
        shape = conditions.target.shape
        latents = self.latent_shape(conditions.target.shape)
        cells = math.prod(np.add(shape, self.network.stride).tolist())
        size = devices.batch_size(cells, _CPU_CELLS)
        sharding = devices.batch_sharding(size)
        model, fields = devices.place((model, conditions.fields), devices.replicated(sharding))
        is_large = self._is_large(shape)

        def batch(first: int) -> list[Any]:
            # A short last batch is filled up, so that every batch runs the same program.
            rngs, at = zip(*(start_draw(model, seed, first + i) for i in range(size)), strict=True)
            shifts = devices.place(np.stack(at), sharding)
            starts = np.stack(at)

            def layer() -> Array:
                return noise(model.spec, rngs, (1, *latents[1:]), sharding)[:, 0]

            if is_large or stepwise:
                made = self._by_tiles(model, layer, shifts, fields, part)
            else:
                z = noise(model.spec, rngs, latents, sharding)
                made = all_passes(model, z, shifts, fields, part)
                starts = 0 * starts
            made = devices.fetch(made, sharding)
            wanted = [(i, start) for i, start in enumerate(starts) if first + i in numbers]
            windows = [(i, *map(slice, start, start + shape)) for i, start in wanted]
            return [jax.tree.map(lambda a, window=window: a[window], made) for window in windows]

        firsts = range(numbers.start // size * size, numbers.stop, size)
        # The cores share the tiles of a large grid, or else take a batch each.
        most = 1 if is_large else self.at_once(conditions) // size
        for grids in devices.on_each_core(batch, firsts, most):
            while grids:  # None is held while the next is made.
                yield grids.pop(0)

    def realizations(
        self, model: Model, numbers: range, seed: int, conditions: Conditions
    ) -> Iterator[np.ndarray]:
        if conditions.has_data:
            return self._images(model, numbers, seed, conditions, "logits", False)
        columns = self._images(model, numbers, seed, conditions, "cells", False)
        return map(functools.partial(to_values, model.spec.variables), columns)

    def own_images(self, model: Model, n: int, shape: Shape, seed: int) -> Iterator[np.ndarray]:
        generator = diffusion_of(model)  # It may have other passes than this one.
        return generator._images(model, range(n), seed, Conditions.none(shape), "logits", True)

    def calibration_images(self, model: Model) -> int:
        return Surveyor(model, self.survey, self.schedule.passes).realizations

    def calibrate(self, model: Model, images: Images) -> Calibration:
        return Surveyor(model, self.survey, self.schedule.passes).calibration(images)


def diffusion_of(model: Model, refusal: str = "") -> Diffusion:
    """The model's generator, which has to be a diffusion model."""
    if not isinstance(model, Model) or not isinstance(model.spec.generator, Diffusion):
        raise GeommError(refusal)
    return model.spec.generator


@jax.jit
def guidance_for(model: Model, conditions: Conditions, shifts: Any) -> tuple[Guides, Guides]:
    """`Diffusion.guidance`, compiled."""
    return diffusion_of(model).guidance(model, conditions, shifts)


@functools.partial(jax.jit, static_argnames="part")
def all_passes(model: Model, z: Array, shifts: Array, conditions: Conditions, part: str) -> Any:
    """The `logits` or `cells` of a batch of grids that need no tiles."""
    generator = diffusion_of(model)
    shape = conditions.target.shape
    chained = getattr(generator._chain(*generator.conditioned(model, conditions, shifts), z), part)
    return jax.tree.map(lambda images: crop(images, shifts, shape), chained)
