"""A trained generator: the differentiable map from latents to grids."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from jax.typing import ArrayLike

from geomm import devices
from geomm.arrays import static
from geomm.conditioning.conditions import Conditions
from geomm.conditioning.controls import Control, Maps, control_maps
from geomm.errors import GeommError, check_whole
from geomm.exemplars.variables import (
    Variables,
    activate,
    facies_scores,
    nearest_facies,
    output_dtype,
    spans,
    to_units,
)
from geomm.field.target import CellSize, Target
from geomm.grid import Colours, Shape, Size, describe_size, parse_size
from geomm.loop import bar
from geomm.model.calibration import Calibration
from geomm.model.generator import Generator, Images, Network
from geomm.place import Place

MAX_PASSES = 256
# It sets the random numbers of a further attempt apart from all others of a seed.
_AGAIN = 2


class ShiftedLatents(np.ndarray):
    """Latents that remember the `shifts` at which they were fitted, and which `decode` then takes.

    Indexing the members keeps the shifts. Any other operation gives latents without them.
    """

    shifts: np.ndarray | None = None

    def __getitem__(self, index: Any) -> Any:
        item = super().__getitem__(index)
        if isinstance(item, ShiftedLatents) and self.shifts is not None and self.shifts.ndim == 2:
            item.shifts = None if isinstance(index, tuple) else self.shifts[index]
        return item


@dataclasses.dataclass(frozen=True)
class Spec:
    """All about a model but its arrays.

    Attributes:
        shape, place: Where it samples by default.
        cell: The size of the cells that it was trained for, if one was stated.
        host_noise: Its latents are NumPy's, as those of a stored model of formats 1 to 3 are.
    """

    generator: Generator
    variables: Variables
    shape: Shape
    colours: Colours = ()
    place: Place | None = None
    cell: CellSize | None = None
    host_noise: bool = False

    @property
    def network(self) -> Network:
        """The generator's."""
        return self.generator.network


class Model(struct.PyTreeNode):
    """A trained generator, from `train` or `load_model`. It is a pytree, so `jit` can take it."""

    weights: Any
    calibration: Calibration
    spec: Spec = static()
    controls: Maps | None = None

    def __repr__(self) -> str:
        variables = "; ".join(variable.describe() for variable in self.spec.variables)
        return f"<geomm.Model of {describe_size(self.spec.shape)} cells. {variables}>"

    def with_passes(self, passes: int) -> "Model":
        """The same model, making another number of passes: fewer for speed, or more for quality.

        Args:
            passes: The calls of the denoiser for one realization.
        """
        check_whole("passes", passes, 1, MAX_PASSES)
        model = with_generator(self, self.spec.generator.with_passes(int(passes)))
        return model.replace(calibration=self.calibration.at(passes))

    def with_controls(
        self,
        size: Size | None = None,
        *,
        rotation: Control | None = None,
        scale: Control | None = None,
        trend: Control | None = None,
        exemplar_map: Control | None = None,
    ) -> "Model":
        """The same model under other controls. It keeps those not given.

        Args:
            size: That of the maps, by default the model's. They stretch over any other grid.
            rotation, scale, trend, exemplar_map: As in `train`.
        """
        given = {"rotation": rotation, "scale": scale, "trend": trend, "exemplar_map": exemplar_map}
        shape = shape_for(self, size)
        return controlled(self, given, Target(shape, self.spec.place or Place.plain(len(shape))))

    def latents(self, n: int = 1, size: Size | None = None, *, seed: int = 0) -> np.ndarray:
        """The standard normal latents of a seed's first n realizations, as (n, *latent shape).

        Args:
            n, size, seed: As in `sample`.
        """
        check_whole("n", n, 1)
        return np.stack([draw(self, shape_for(self, size), seed, i)[0] for i in range(n)])

    def shifts(self, n: int = 1, *, seed: int = 0) -> np.ndarray:
        """The (n, ndim) shifts that `sample` gives the same realizations. See `decode`.

        Args:
            n, seed: As in `sample`.
        """
        check_whole("n", n, 1)
        return np.stack([start_draw(self, seed, i)[1] for i in range(n)])

    def decode(
        self,
        z: ArrayLike,
        size: Size | None = None,
        *,
        shift: ArrayLike = 0,
        facies_values: Sequence[float] | None = None,
        hard: bool = False,
    ) -> Array:
        """The grid for latents z, or a batch of them. It works under `jit`, `vmap` and `grad`.

        Args:
            z: Latents shaped as `latents` gives them for this size, with or without the first axis.
            size: By default the size that the model was trained for.
            shift: Where the grid starts within the first latent cell. `sample` draws it at random,
                which makes every cell statistically alike. The latents of `fit_latents` bring
                their own.
            facies_values: What each facies stands for, in the order of their codes, such as log
                permeabilities. By default the codes themselves.
            hard: Give each cell its nearest facies. Otherwise the values blend smoothly at the
                contacts, which is what gives a gradient.

        Returns:
            float32, but int32 for `hard` facies whose codes have too many digits for that.
        """
        if isinstance(z, ShiftedLatents) and z.shifts is not None and np.shape(shift) == ():
            shift = z.shifts + shift
        shape = shape_for(self, size)
        z = jnp.asarray(z, jnp.float32)
        expected = self.spec.generator.latent_shape(shape)
        batch = z.shape[: z.ndim - len(expected)]
        if (*batch, *expected) != z.shape:
            raise GeommError(
                f"The size {describe_size(shape)} takes latents of shape {expected}, "
                f"not {z.shape}. Pass the size that they were drawn for."
            )
        for variable in self.spec.variables:
            if (
                variable.codes
                and facies_values is not None
                and len(facies_values) != len(variable.codes)
            ):
                raise GeommError(
                    f"facies_values needs one value for each of {variable.describe()}."
                )
        shifts = jnp.broadcast_to(jnp.asarray(shift, jnp.int32), (*batch, len(shape)))
        values = None if facies_values is None else jnp.asarray(facies_values, jnp.float32)
        latents = z.reshape(-1, *expected)
        grids = _decode(self, latents, shifts.reshape(-1, len(shape)), values, shape, hard)
        return grids.reshape(*batch, *grids.shape[1:])


def with_generator(model: Model, generator: Generator) -> Model:
    """The same weights, sampled in another way."""
    return model.replace(spec=dataclasses.replace(model.spec, generator=generator))


def _code_dtype(variables: Variables) -> type:
    """float32, unless it would turn a whole code into another number."""
    codes = np.array([code for variable in variables for code in variable.codes])
    if (codes.astype(np.float32) == codes)[codes % 1 == 0].all():
        return np.float32
    if output_dtype(variables) != np.int32:
        raise GeommError(
            "These facies codes have more digits than JAX's 32 bits hold. Give decode "
            "facies_values, such as 0, 1, 2, or use geomm.sample, which keeps every digit."
        )
    return np.int32


@functools.partial(jax.jit, static_argnums=(4, 5))
def _decode(
    model: Model, z: Array, shifts: Array, values: Array | None, shape: Shape, hard: bool
) -> Array:
    variables, generator = model.spec.variables, model.spec.generator
    if not hard:
        model = with_generator(model, generator.smooth())
    channels = activate(variables, logits_of(model, z, shifts, shape))
    dtype = _code_dtype(variables) if hard and values is None else np.float32
    grids = []
    for variable, span in spans(variables):
        part = channels[..., span]
        table = jnp.array(np.array(variable.codes, dtype))
        table = table if values is None else values
        if not variable.codes:
            grids.append(to_units(variable, part))
        elif hard:
            grids.append(table[nearest_facies(part)])
        else:
            grids.append(((facies_scores(part) + 1) / 2 * table).sum(axis=-1))
    return grids[0] if len(grids) == 1 else jnp.stack(grids, axis=-1)


def shape_for(model: Model, size: Size | None) -> Shape:
    """The shape of a size that the model can make."""
    spec = model.spec
    shape = spec.shape if size is None else parse_size(size, len(spec.shape))
    spec.generator.latent_shape(shape)
    return shape


def controlled(model: Model, given: dict[str, Any], target: Target) -> Model:
    """`Model.with_controls` on a target grid."""
    maps = control_maps(model.spec.network.controls, given, target, model.spec.network.coarsening)
    return model.replace(controls=(model.controls or {}) | maps) if maps else model


def calibrated(model: Model, images: Images | None = None, progress: bool = False) -> Model:
    """The model with a fresh calibration, from its own images unless others are given."""
    generator = model.spec.generator
    bare = model.replace(calibration=Calibration(parts=model.calibration.parts))
    with bar("calibrating", generator.calibration_images(bare), "grid", progress) as grids:

        def counted(*request: Any) -> Iterator[np.ndarray]:
            for image in (images or generator.own_images)(*request):
                grids.update()
                yield image

        return model.replace(calibration=generator.calibrate(bare, counted))


def start_draw(
    model: Model, seed: int, index: int, attempt: int = 0
) -> tuple[np.random.Generator, np.ndarray]:
    """The source of one realization's latents, and its shift. These numbers alone decide both."""
    check_whole("seed", seed, 0)
    rng = np.random.default_rng([seed, index, attempt, _AGAIN] if attempt else [seed, index])
    return rng, rng.integers(model.spec.network.stride).astype(np.int32)


@functools.partial(jax.jit, static_argnums=1)
def _normal(keys: Array, shape: Shape) -> Array:
    def layer(key: Array) -> Array:
        return jax.random.normal(jax.random.wrap_key_data(key, impl="threefry2x32"), shape)

    return jax.vmap(jax.vmap(layer))(keys)


def noise(
    spec: Spec, rngs: Sequence[np.random.Generator], shape: Shape, sharding: Any = None
) -> Array:
    """The next (len(rngs), *shape) normal values, on the devices of any sharding.

    Each layer along the shape's first axis has its own key, so they may be drawn one at a time.
    """
    if spec.host_noise:
        drawn = np.stack([rng.standard_normal(shape, np.float32) for rng in rngs])
    else:
        drawn = np.stack([rng.integers(2**32, size=(shape[0], 2), dtype=np.uint32) for rng in rngs])
    placed = devices.place(drawn, sharding) if sharding else jnp.asarray(drawn)
    return placed if spec.host_noise else _normal(placed, shape[1:])


def draw(model: Model, shape: Shape, seed: int, index: int) -> tuple[np.ndarray, np.ndarray]:
    """The latents and shift of one realization."""
    rng, shift = start_draw(model, seed, index)
    return np.array(noise(model.spec, [rng], model.spec.generator.latent_shape(shape)))[0], shift


@functools.partial(jax.jit, static_argnums=3)
def logits_of(model: Model, z: Any, shifts: Any, shape: Shape) -> Array:
    """`Generator.logits` without conditions."""
    return model.spec.generator.logits(model, z, shifts, Conditions.none(shape))
