"""How the diffusion model is laid out and optimised."""

import functools
import math
from typing import Any

import jax
import numpy as np
import optax

from geomm import devices
from geomm.config import Config
from geomm.data.scales import noise_levels
from geomm.data.windows import Windows, windows
from geomm.diffusion.schedule import Schedule
from geomm.diffusion.solver import Solver
from geomm.generators.diffusion import Diffusion
from geomm.guidance.guided import Gains
from geomm.lookup import interpolate
from geomm.losses import patterns
from geomm.losses.denoising import Denoising
from geomm.losses.term import Terms
from geomm.nets.controls import Maps
from geomm.nets.denoiser import DenoisingNetwork
from geomm.nets.muon import muon
from geomm.training.architecture import LAST_RATE, RISE_STEPS, Architecture, Brief, is_hidden
from geomm.training.control_plan import adapt_levels
from geomm.training.controlled_windows import controlled_windows, shown

# How a new model samples. Its run folder keeps these, so a change here leaves old ones as they are.
_SCHEDULE: dict[str, Any] = {"spread": 0.7, "passes": 10, "top": 0.4, "bottom": 0.6}
_SOLVER = Solver(momentum=0.6, retention=3)
_GAINS = Gains(
    autoguidance=1,
    guided_above=0.35,
    saturation=1.5,
    few_known=0.125,
    soft=2,
    first=0.8,
    feedback=3.5,
)
# For 2D and 3D: each level's width in eighths of the setting, and its blocks down and up.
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
_WINDOWS_PER_IMAGE = 2
_UNET_WARM_UP = 0.95
_UNET_MUON_RATE, _WEIGHT_DECAY = 8, 0.02
# The rate is level for this share of the warm-up, and then falls to this share of itself.
_PLATEAU, _RATE_AFTER_WARM_UP = 0.3, 0.2
# Gradients through whole chains are noisy. At a higher rate they set the count of junctions adrift.
_CHAIN_RATE = 0.07


def _unet(brief: Brief) -> Diffusion:
    config, exemplar, scales, shape, planned = brief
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
    levels = adapt_levels(exemplar, planned) if planned else noise_levels(exemplar.channels)
    network = DenoisingNetwork(
        nugget=scales.nugget,
        groups=tuple(variable.width for variable in exemplar.variables),
        mean=tuple(mean.round(4).tolist()),
        middle=levels[1],
        coarsening=coarsening,
        widths=tuple(max(2, config.width * part // 8) for part in eighths),
        down=down,
        up=up,
        factors=tuple(tuple(factor.tolist()) for factor in factors),
        latent=math.ceil(math.prod(coarsening) / 4) if any(scales.nugget) else 0,
        controls=planned.controls if planned else None,
    )
    sizes = (tuple(cells.tolist()) for cells in (window, torus, margin))
    return Diffusion(network, Schedule(*levels, **_SCHEDULE), _SOLVER, _GAINS, *sizes)


def _terms(brief: Brief, generator: Diffusion, maps: Maps, seed: int) -> tuple[np.ndarray, Terms]:
    exemplar, batch, rng = brief.exemplar, brief.config.batch, np.random.default_rng(seed)
    source: Windows
    if brief.planned:
        source = controlled_windows(exemplar, brief.planned, maps, generator, rng)
        channels = shown(source, seed)
    else:
        source, channels = windows(exemplar.pieces, generator.window, rng), exemplar.channels
    term = Denoising(
        source,
        exemplar.variables,
        generator.network,
        generator.schedule,
        count=batch * _WINDOWS_PER_IMAGE,
        gaps=bool(np.isnan(source.cells).any()),
        sharding=devices.batch_sharding(batch),
    )
    return channels, Terms(denoising=term)


def _decaying_muon(config: Config) -> optax.GradientTransformation:
    last = round(_UNET_WARM_UP * config.steps)
    steps = [0, RISE_STEPS, _PLATEAU * last, last, last + 1, config.steps]
    rates = [1 / RISE_STEPS, 1, 1, _RATE_AFTER_WARM_UP, _CHAIN_RATE, LAST_RATE * _CHAIN_RATE]
    knots = np.maximum.accumulate(steps), np.array(rates)

    def rate(step: Any) -> jax.Array:
        return config.learning_rate * interpolate(step, *knots)

    return optax.partition(
        {
            "muon": muon(lambda step: _UNET_MUON_RATE * rate(step), 0.9, _WEIGHT_DECAY),
            "adam": optax.nadam(rate, b1=0.9, b2=0.99),
        },
        functools.partial(
            jax.tree.map_with_path, lambda *leaf: "muon" if is_hidden(*leaf) else "adam"
        ),
    )


UNET = Architecture(
    Diffusion,
    _unet,
    _decaying_muon,
    terms=_terms,
    warm_up=_UNET_WARM_UP,
    counting=(patterns.DENSELY,),
)
