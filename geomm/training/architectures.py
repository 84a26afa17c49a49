"""Each value of the setting `network`: how its layout follows from a request, and its optimiser."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from geomm.config import Config
from geomm.data.exemplar import Exemplar
from geomm.data.scales import Scales, noise_levels
from geomm.errors import GeommError
from geomm.grid import Shape, describe_size
from geomm.lookup import interpolate
from geomm.nets.amsgrad import amsgrad
from geomm.nets.field import FieldGenerator
from geomm.nets.generator import Generator
from geomm.nets.multipass import MultipassGenerator
from geomm.nets.muon import muon
from geomm.nets.paper import PaperGenerator

_WARM_UP_STEPS = 30
_LAST_RATE = 0.02
# Muon's steps have unit spectral norm, so they bear a higher rate than Adam's.
_MUON_RATE = 6
# For 2D and 3D: each level's width in eighths of the setting, and its residual blocks.
_FIELD_LEVELS = {2: ((8, 6, 3), (2, 2, 1)), 3: ((8, 5, 3), (1, 1, 1))}
_SMALLEST_PAPER_SIDE = 8
# The same for the U-Net, with its blocks on the way down and on the way up.
_UNET_LEVELS = {
    2: ((4, 4, 8, 8), (2, 2, 2), (1, 2)),
    3: ((4, 6, 8), (1, 2), (1,)),
}
# The eighths of the two finest levels for more than two channels, and for more than six.
_MANY_CHANNELS = ((4, 6), (6, 8))
# The coarse cells along each axis of a training image, in 2D and 3D.
_UNET_SIDE = {2: 32, 3: 16}
# A window spans at most this share of the exemplar, and a stride this share.
_WINDOW_SHARE, _STRIDE_SHARE = 0.7, 1 / 4
_TORUS_WINDOWS = {2: 2, 3: 1}
_MARGIN_LENGTHS = 3
# On an exemplar this large, thin bodies gain less from small blocks than all gain from a wide view.
_LARGE_SIDE, _USUAL_COARSENING = 160, 4
_PASSES = 10
_UNET_WARM_UP = 0.95
_UNET_MUON_RATE, _WEIGHT_DECAY = 8, 0.02
# The rate is level for this share of the warm-up, and then falls to this share of itself.
_PLATEAU, _RATE_AFTER_WARM_UP = 0.3, 0.2
# Gradients through whole chains are noisy. At a higher rate they set the count of junctions adrift.
_CHAIN_RATE = 0.07


class Architecture(NamedTuple):
    """A kind of generator. If `averaged`, the model is a running mean of the trained weights.

    `warm_up` is the share of the steps that come before the terms on whole realizations join.
    """

    module: type
    build: Callable[[Config, Exemplar, Scales, Shape], Generator]
    optimizer: Callable[[Config], optax.GradientTransformation]
    averaged: bool
    warm_up: float = 0


def _field(config: Config, exemplar: Exemplar, scales: Scales, shape: Shape) -> Generator:
    eighths, blocks = _FIELD_LEVELS[len(shape)]
    widths = tuple(max(2, config.width * part // 8) for part in eighths)
    return FieldGenerator(
        scales.nugget, widths, blocks, scales.factors, scales.coarsening, config.latent
    )


def _unet(config: Config, exemplar: Exemplar, scales: Scales, shape: Shape) -> Generator:
    ndim, channels = len(shape), len(scales.nugget)
    sides = np.min(exemplar.parts or [exemplar.grid.shape], axis=0)
    eighths, down, up = _UNET_LEVELS[ndim]
    coarsening = scales.coarsening
    if ndim == 2 and sides.min() >= _LARGE_SIDE and min(scales.lengths) >= _USUAL_COARSENING / 2:
        coarsening = tuple(max(side, _USUAL_COARSENING) for side in coarsening)
    stride, factors = np.array(coarsening), []
    for _ in down:
        factors.append(np.where(2 * stride <= _STRIDE_SHARE * sides, 2, 1))
        stride = stride * factors[-1]
    full = _UNET_SIDE[ndim] * np.array(coarsening)
    window = np.minimum(full, np.ceil(_WINDOW_SHARE * sides / stride) * stride).astype(int)
    torus = np.minimum(full, _TORUS_WINDOWS[ndim] * window)
    if channels > 2:  # The finest levels carry every channel of every cell.
        eighths = (*_MANY_CHANNELS[channels > 6], *eighths[2:])
    margin = np.minimum(np.ceil(_MARGIN_LENGTHS * np.array(scales.lengths)), torus // 2).astype(int)
    mean = np.nanmean(exemplar.channels, axis=tuple(range(ndim)), dtype=float)
    return MultipassGenerator(
        nugget=scales.nugget,
        groups=tuple(variable.width for variable in exemplar.variables),
        mean=tuple(mean.round(4).tolist()),
        levels=noise_levels(exemplar.channels),
        coarsening=coarsening,
        widths=tuple(max(2, config.width * part // 8) for part in eighths),
        down=down,
        up=up,
        factors=tuple(tuple(factor.tolist()) for factor in factors),
        window=tuple(window.tolist()),
        torus=tuple(torus.tolist()),
        margin=tuple(margin.tolist()),
        latent=math.ceil(math.prod(coarsening) / 4) if any(scales.nugget) else 0,
        passes=_PASSES,
    )


def _paper(config: Config, exemplar: Exemplar, scales: Scales, shape: Shape) -> Generator:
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


def _hidden(path: Any, array: jax.Array) -> bool:
    """Muon takes each hidden convolution as a matrix, and leaves the rest to Adam."""
    return array.ndim > 1 and path[-2].key.startswith(("block", "narrow"))


def _hidden_kernels(params: Any) -> Any:
    def axes(path: Any, array: jax.Array) -> optax.contrib.MuonDimensionNumbers | None:
        if _hidden(path, array):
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


def _decaying_muon(config: Config) -> optax.GradientTransformation:
    last = round(_UNET_WARM_UP * config.steps)
    steps = [0, _WARM_UP_STEPS, _PLATEAU * last, last, last + 1, config.steps]
    rates = [1 / _WARM_UP_STEPS, 1, 1, _RATE_AFTER_WARM_UP, _CHAIN_RATE, _LAST_RATE * _CHAIN_RATE]
    knots = np.maximum.accumulate(steps), np.array(rates)

    def rate(step: Any) -> jax.Array:
        return config.learning_rate * interpolate(step, *knots)

    return optax.partition(
        {
            "muon": muon(lambda step: _UNET_MUON_RATE * rate(step), 0.9, _WEIGHT_DECAY),
            "adam": optax.nadam(rate, b1=0.9, b2=0.99),
        },
        functools.partial(
            jax.tree.map_with_path, lambda *leaf: "muon" if _hidden(*leaf) else "adam"
        ),
    )


def _amsgrad(config: Config) -> optax.GradientTransformation:
    return amsgrad(config.learning_rate)


ARCHITECTURES = {
    "unet": Architecture(MultipassGenerator, _unet, _decaying_muon, True, _UNET_WARM_UP),
    "field": Architecture(FieldGenerator, _field, _muon, averaged=True),
    "paper": Architecture(PaperGenerator, _paper, _amsgrad, averaged=False),
}
