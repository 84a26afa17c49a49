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

from geomm.errors import GeommError, check_whole
from geomm.grid import Colours, Shape, Size, describe_size, parse_size
from geomm.nets.field import FieldGenerator
from geomm.nets.paper import PaperGenerator
from geomm.objective import static
from geomm.variables import LEVELS, Variables, facies_scores, harden, spans, squash, to_units

Network = FieldGenerator | PaperGenerator


@dataclasses.dataclass(frozen=True)
class Spec:
    """All about a model but its arrays. `shape` is the size that it samples by default."""

    network: Network
    variables: Variables
    shape: Shape
    colours: Colours = ()


class Model(struct.PyTreeNode):
    """A trained generator, from `train` or `load_model`. It is a pytree, so `jit` can take it."""

    weights: Any
    calibration: Any
    spec: Spec = static()

    def __repr__(self) -> str:
        variables = "; ".join(variable.describe() for variable in self.spec.variables)
        return f"<geomm.Model of {describe_size(self.spec.shape)} cells. {variables}>"

    def latents(self, n: int = 1, size: Size | None = None, *, seed: int = 0) -> np.ndarray:
        """The standard normal latents of a seed's first n realizations, as (n, *latent shape)."""
        check_whole("n", n, 1)
        return np.stack([draw(self, shape_for(self, size), seed, i)[0] for i in range(n)])

    def shifts(self, n: int = 1, *, seed: int = 0) -> np.ndarray:
        """The (n, ndim) shifts that `sample` gives the same realizations. See `decode`."""
        check_whole("n", n, 1)
        return np.stack([draw(self, self.spec.shape, seed, i)[1] for i in range(n)])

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
                which makes every cell statistically alike.
            facies_values: What each facies stands for, in the order of their codes, such as log
                permeabilities. By default the codes themselves.
            hard: Give each cell its nearest facies. Otherwise the values blend smoothly at the
                contacts, which is what gives a gradient.
        """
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


@functools.partial(jax.jit, static_argnums=(4, 5))
def _decode(
    model: Model, z: Array, shifts: Array, values: Array | None, shape: Shape, hard: bool
) -> Array:
    variables = model.spec.variables
    channels = squash(variables, logits_of(model, z, shifts, shape))
    channels = harden(variables, channels) if hard else channels
    grids = []
    for variable, span in spans(variables):
        if variable.codes:
            shares = (facies_scores(channels[..., span]) + 1) / 2
            grids.append(
                (shares * (jnp.array(variable.codes) if values is None else values)).sum(axis=-1)
            )
        else:
            grids.append(to_units(variable, channels[..., span]))
    return grids[0] if len(grids) == 1 else jnp.stack(grids, axis=-1)


def shape_for(model: Model, size: Size | None) -> Shape:
    """The shape of a size that the model can make."""
    spec = model.spec
    shape = spec.shape if size is None else parse_size(size, len(spec.shape))
    if isinstance(spec.network, PaperGenerator) and shape != spec.shape:
        raise GeommError(
            f"The paper's network makes only the size it was trained for, "
            f"{describe_size(spec.shape)}."
        )
    return shape


def draw(model: Model, shape: Shape, seed: int, index: int) -> tuple[np.ndarray, np.ndarray]:
    """The latents and shift of one realization, which depend on its seed and index alone."""
    check_whole("seed", seed, 0)
    rng, network = np.random.default_rng([seed, index]), model.spec.network
    shift = rng.integers(network.stride).astype(np.int32)
    return rng.standard_normal(network.latent_shape(shape), np.float32), shift


def logits_of(model: Model, z: Array, shifts: Array, shape: Shape) -> Array:
    """(n, *shape, channels) calibrated logits, for (n, ...) latents and (n, ndim) shifts."""
    field: Any = model.spec.network.apply(model.weights, z)

    def crop(image: Array, shift: Array) -> Array:
        return lax.dynamic_slice(image, (*shift, jnp.int32(0)), (*shape, image.shape[-1]))

    raw = jax.vmap(crop)(field, shifts)
    if not model.calibration:
        return raw
    parts = []
    for index, (variable, span) in enumerate(spans(model.spec.variables)):
        table = model.calibration[f"variable{index}"]
        parts.append(
            raw[..., span] + table if variable.codes else jnp.interp(raw[..., span], *table)
        )
    return jnp.concatenate(parts, axis=-1)


def proportion_bias(logits: np.ndarray, shares: Sequence[float] | np.ndarray) -> np.ndarray:
    """What to add to (cells, channels) logits so that the nearest facies have these shares."""
    if logits.shape[1] == 1:
        return -np.quantile(logits, shares[0], keepdims=True)[0].astype(np.float32)
    scores, bias = np.ascontiguousarray(logits.T), np.zeros(logits.shape[1], np.float32)
    for _ in range(6):
        for facies, share in enumerate(shares):
            rival = np.delete(scores + bias[:, None], facies, axis=0).max(axis=0)
            bias[facies] = np.quantile(rival - scores[facies], share)
    return bias - bias.mean()


def score_logits(scores: Sequence[float] | np.ndarray) -> np.ndarray:
    """The logits of a continuous variable's scores."""
    return np.arctanh(np.clip(scores, -1 + 1e-6, 1 - 1e-6))


_raw_logits = jax.jit(logits_of, static_argnums=3)


def calibrate(spec: Spec, weights: Any) -> Model:
    """The model whose output has the exemplar's histogram, over many realizations.

    Facies get a bias on their logits, and a continuous variable a monotone map. The paper's
    network is left as it is.
    """
    model = Model(weights, {}, spec)
    if isinstance(spec.network, PaperGenerator):
        return model
    ndim = len(spec.shape)
    shape = tuple((32 if ndim == 2 else 10) * stride for stride in spec.network.stride)
    cells: Any = (0, *[slice(None, None, 5)] * ndim)
    sample = []
    for index in range(32):
        z, shift = draw(model, shape, 2**31 - 1, index)
        sample.append(np.asarray(_raw_logits(model, z[None], shift[None], shape))[cells].copy())
    logits = np.reshape(sample, (-1, spec.network.channels))[: 2**21 // spec.network.channels]
    tables = {}
    for index, (variable, span) in enumerate(spans(spec.variables)):
        if variable.codes:
            table = proportion_bias(logits[:, span], variable.shares)
        else:
            raw = np.quantile(logits[:, span], np.linspace(0, 1, LEVELS))
            table = np.stack([raw, score_logits(variable.scores)]).astype(np.float32)
        tables[f"variable{index}"] = table
    return Model(weights, tables, spec)
