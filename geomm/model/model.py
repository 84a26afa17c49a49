"""A trained generator: the differentiable map from latents to grids."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array, lax
from jax.typing import ArrayLike

from geomm.arrays import static
from geomm.data.variables import (
    Variables,
    activate,
    facies_scores,
    nearest_facies,
    output_dtype,
    spans,
    to_units,
)
from geomm.errors import GeommError, check_whole
from geomm.grid import Colours, Shape, Size, describe_size, parse_size
from geomm.lookup import interpolate
from geomm.model.control_maps import Control, control_maps
from geomm.nets.controls import Maps
from geomm.nets.generator import Generator
from geomm.place import Place

MAX_PASSES = 256


class ShiftedLatents(np.ndarray):
    """Latents that remember the `shifts` at which they were fitted, and which `decode` then takes.

    Indexing the members keeps the shifts. Any other operation gives latents without them.
    """

    shifts: np.ndarray | None = None

    def __getitem__(self, index: Any) -> Any:
        found = super().__getitem__(index)
        if isinstance(found, ShiftedLatents) and self.shifts is not None and self.shifts.ndim == 2:
            found.shifts = None if isinstance(index, tuple) else self.shifts[index]
        return found


@dataclasses.dataclass(frozen=True)
class Spec:
    """All about a model but its arrays. `shape` and `place` are where it samples by default."""

    network: Generator
    variables: Variables
    shape: Shape
    colours: Colours = ()
    place: Place | None = None


class Model(struct.PyTreeNode):
    """A trained generator, from `train` or `load_model`. It is a pytree, so `jit` can take it."""

    weights: Any
    calibration: Any
    spec: Spec = static()
    controls: Maps | None = None

    def __repr__(self) -> str:
        variables = "; ".join(variable.describe() for variable in self.spec.variables)
        return f"<geomm.Model of {describe_size(self.spec.shape)} cells. {variables}>"

    def with_passes(self, passes: int) -> "Model":
        """The same model, making another number of passes: fewer for speed, or more for quality."""
        check_whole("passes", passes, 1, MAX_PASSES)
        network: Any = self.spec.network
        if not network.passes:
            raise GeommError("Only a model of the multipass preset makes passes.")
        calibration = self.calibration
        if ladder := calibration.get("passes"):
            # Between two calibrated counts, interpolate in the logarithm.
            counts = sorted(ladder, key=int)
            place = np.interp(np.log(passes), np.log([int(c) for c in counts]), range(len(counts)))
            below, above = (ladder[counts[int(f(place))]] for f in (np.floor, np.ceil))
            rest = np.float32(place % 1)
            calibration = calibration | jax.tree.map(lambda a, b: a + rest * (b - a), below, above)
        spec = dataclasses.replace(self.spec, network=network.with_passes(int(passes)))
        return self.replace(calibration=calibration, spec=spec)

    def with_controls(
        self,
        size: Size | None = None,
        *,
        rotation: Control | None = None,
        scale: Control | None = None,
        trend: Control | None = None,
        exemplar_map: Control | None = None,
    ) -> "Model":
        """The same model under other controls, which are as in `train`. It keeps those not given.

        Maps are of `size`, by default the model's own. They are stretched over any other grid.
        """
        given = {"rotation": rotation, "scale": scale, "trend": trend, "exemplar_map": exemplar_map}
        return controlled(self, given, shape_for(self, size), self.spec.place)

    def latents(self, n: int = 1, size: Size | None = None, *, seed: int = 0) -> np.ndarray:
        """The standard normal latents of a seed's first n realizations, as (n, *latent shape)."""
        check_whole("n", n, 1)
        return np.stack([draw(self, shape_for(self, size), seed, i)[0] for i in range(n)])

    def shifts(self, n: int = 1, *, seed: int = 0) -> np.ndarray:
        """The (n, ndim) shifts that `sample` gives the same realizations. See `decode`."""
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
        shape, z = shape_for(self, size), jnp.asarray(z, jnp.float32)
        expected = self.spec.network.latent_shape(shape)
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
        grids = _decode(
            self, z.reshape(-1, *expected), shifts.reshape(-1, len(shape)), values, shape, hard
        )
        return grids.reshape(*batch, *grids.shape[1:])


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
    variables = model.spec.variables
    channels = activate(variables, logits_of(model, z, shifts, shape))
    dtype = _code_dtype(variables) if hard and values is None else np.float32
    grids = []
    for variable, span in spans(variables):
        part, table = channels[..., span], jnp.array(np.array(variable.codes, dtype))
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
    if spec.network.fixed_shape not in (None, shape):
        raise GeommError(
            f"The paper's network makes only the size it was trained for, "
            f"{describe_size(spec.shape)}."
        )
    return shape


def controlled(model: Model, given: dict[str, Any], shape: Shape, place: Place | None) -> Model:
    """`Model.with_controls` on a grid that lies at a place."""
    network, place = model.spec.network, place or Place.plain(len(shape))
    maps = control_maps(network.controls, given, shape, place, network.coarsening)
    return model.replace(controls=(model.controls or {}) | maps) if maps else model


def start_draw(model: Model, seed: int, index: int) -> tuple[np.random.Generator, np.ndarray]:
    """The source of one realization's latents, and its shift. Seed and index alone decide both."""
    check_whole("seed", seed, 0)
    rng = np.random.default_rng([seed, index])
    return rng, rng.integers(model.spec.network.stride).astype(np.int32)


def draw(model: Model, shape: Shape, seed: int, index: int) -> tuple[np.ndarray, np.ndarray]:
    """The latents and shift of one realization."""
    rng, shift = start_draw(model, seed, index)
    return rng.standard_normal(model.spec.network.latent_shape(shape), np.float32), shift


def calibrated(model: Model, raw: Array) -> Array:
    """The network's logits with the model's calibration, if it has one."""
    if "variable0" not in model.calibration:
        return raw
    parts = []
    for index, (variable, span) in enumerate(spans(model.spec.variables)):
        table = model.calibration[f"variable{index}"]
        parts.append(
            raw[..., span] + table if variable.codes else interpolate(raw[..., span], *table)
        )
    return jnp.concatenate(parts, axis=-1)


def on_canvas(model: Model, known: Array, shifts: Array, coarse: Shape) -> Array:
    """(*shape, channels) known cells at each shift in a periodic image, with NaN round them."""
    network = model.spec.network
    canvas = jnp.full((*np.multiply(coarse, network.coarsening), network.channels), jnp.nan)
    return jax.vmap(lambda shift: lax.dynamic_update_slice(canvas, known, (*shift, 0)))(shifts)


def control_features(model: Model, shifts: Array, shape: Shape) -> Array | None:
    """What the network is told of its controls, for a grid at each shift."""
    network: Any = model.spec.network
    if not network.controls:
        return None
    cells = tuple(np.multiply(network.latent_shape(shape)[1:-1], network.coarsening).tolist())
    maps = dict(model.controls or {})
    if "slope" in model.calibration:
        slope = model.calibration["slope"]
        maps["departures"] = network.controls.departures(maps["trend"], shape, slope)
    return network.controls.on_canvas(maps, shifts, shape, cells, network.unet_block)


def own_tilt(model: Model, features: Any) -> Any:
    """The calibration's tilt, under the features of the controls."""
    network: Any = model.spec.network
    tables = model.calibration
    tilt = tables.get("tilt", 0)
    if "along" in tables:
        tilt = tilt + network.by_class(features, tables["along"])
    for column, name in enumerate(("across", "steep")):
        if name in tables:
            tilt = tilt + network.by_class(features[..., column, None] * features, tables[name])
    if "scaled" in tables:
        weights = network.controls.among_scales(features, len(model.spec.shape))
        tilt = tilt + network.by_class(weights, tables["scaled"])
    return tilt


def logits_of(
    model: Model, z: Array, shifts: Array, shape: Shape, known: Array | None = None
) -> Array:
    """(n, *shape, channels) calibrated logits, for (n, ...) latents and (n, ndim) shifts."""
    inputs: Any = {}
    if known is not None:
        inputs["known"] = on_canvas(model, known, shifts, z.shape[2:-1])
    if model.spec.network.controls:
        inputs["controls"] = control_features(model, shifts, shape)
    if "tilt" in model.calibration:
        inputs["tilt"] = own_tilt(model, inputs.get("controls"))
    field: Any = model.spec.network.apply(model.weights, z, inputs)

    def crop(image: Array, shift: Array) -> Array:
        return lax.dynamic_slice(image, (*shift, jnp.int32(0)), (*shape, image.shape[-1]))

    return calibrated(model, jax.vmap(crop)(field, shifts))
