"""Each value of the setting `network`: how its layout follows from a request, and its optimiser."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from geomm.config import Config
from geomm.data.scales import Scales
from geomm.errors import GeommError
from geomm.grid import Shape, describe_size
from geomm.nets.field import FieldGenerator
from geomm.nets.generator import Generator
from geomm.nets.paper import PaperGenerator

_WARM_UP_STEPS = 30
_LAST_RATE = 0.02
# Muon's steps have unit spectral norm, so they bear a higher rate than Adam's.
_MUON_RATE = 6
# For 2D and 3D: each level's width in eighths of the setting, and its residual blocks.
_FIELD_LEVELS = {2: ((8, 6, 3), (2, 2, 1)), 3: ((8, 5, 3), (1, 1, 1))}
_SMALLEST_PAPER_SIDE = 8


class Architecture(NamedTuple):
    """A kind of generator. If `averaged`, the model is a running mean of the trained weights."""

    module: type
    build: Callable[[Config, Scales, Shape], Generator]
    optimizer: Callable[[Config], optax.GradientTransformation]
    averaged: bool


def _field(config: Config, scales: Scales, shape: Shape) -> Generator:
    eighths, blocks = _FIELD_LEVELS[len(shape)]
    widths = tuple(max(2, config.width * part // 8) for part in eighths)
    return FieldGenerator(
        scales.nugget, widths, blocks, scales.factors, scales.coarsening, config.latent
    )


def _paper(config: Config, scales: Scales, shape: Shape) -> Generator:
    side = shape[0]
    if shape != (side, side) or side < _SMALLEST_PAPER_SIDE or side & (side - 1):
        raise GeommError(
            "The paper's network makes 2D squares whose side is a power of two, such as 256 or "
            f"512, not {describe_size(shape)}. The fast preset makes any size."
        )
    if config.pattern_weight or config.two_point_weight or config.topology_weight:
        raise GeommError(
            "The paper's network needs pattern_weight, two_point_weight and topology_weight at 0."
        )
    return PaperGenerator(len(scales.nugget), side, config.width, config.latent)


def _schedule(peak: float, steps: int) -> optax.Schedule:
    """A short warm-up, a plateau, and a linear fall over the second half."""

    def rate(step: Any) -> jax.Array:
        rise, fall = (step + 1) / _WARM_UP_STEPS, 2 + _LAST_RATE - 2 * step / steps
        return peak * jnp.minimum(rise, fall).clip(_LAST_RATE, 1)

    return rate


def _hidden_kernels(params: Any) -> Any:
    """Muon takes each hidden convolution as a matrix, and leaves the rest to Adam."""

    def axes(path: Any, array: jax.Array) -> optax.contrib.MuonDimensionNumbers | None:
        if array.ndim > 1 and path[0].key.startswith(("block", "narrow")):
            return optax.contrib.MuonDimensionNumbers(tuple(range(array.ndim - 1)), array.ndim - 1)
        return None

    return jax.tree.map_with_path(axes, params)


def _muon(config: Config) -> optax.GradientTransformation:
    return optax.contrib.muon(
        _schedule(_MUON_RATE * config.learning_rate, config.steps),
        beta=0.8,
        ns_steps=3,
        adam_b1=0.8,
        adam_b2=0.99,
        adam_learning_rate=_schedule(config.learning_rate, config.steps),
        muon_weight_dimension_numbers=_hidden_kernels,
    )


def _amsgrad(config: Config) -> optax.GradientTransformation:
    return optax.amsgrad(config.learning_rate)


ARCHITECTURES = {
    "field": Architecture(FieldGenerator, _field, _muon, averaged=True),
    "paper": Architecture(PaperGenerator, _paper, _amsgrad, averaged=False),
}
