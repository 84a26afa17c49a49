"""How the diffusion model is laid out and optimised."""

import functools
import math
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from geomm import devices
from geomm.arrays import interpolate
from geomm.conditioning.controls import Maps, adapt_levels
from geomm.config import Config
from geomm.diffusion.controlled_windows import ControlledWindows, controlled_windows, shown
from geomm.diffusion.generator import MARGIN_LENGTHS, Diffusion
from geomm.diffusion.loss import Denoising
from geomm.diffusion.muon import muon
from geomm.diffusion.network import DenoisingNetwork
from geomm.diffusion.solver import Schedule, Solver
from geomm.diffusion.survey import Survey
from geomm.diffusion.warping import LABELS, Warps
from geomm.diffusion.windows import Windows, warped_windows, windows
from geomm.exemplars.scales import has_teeth, noise_levels
from geomm.guidance import Gains
from geomm.losses import Terms
from geomm.model.generator import LAST_RATE, RISE_STEPS, Architecture, Brief, is_hidden


class Recipe(NamedTuple):
    """The layout in 2D or 3D. A run folder keeps what it makes, so a change spares old models.

    Attributes:
        eighths: Each level's width in eighths of the setting. `down` and `up` count its blocks.
        side: The blocks along each axis of a training window.
        lowest: The lowest noise level, over the one that the exemplar's spectrum gives.
        guided: The noise levels between which autoguidance acts.
        contacts: The width of the network that draws single cells.
    """

    eighths: tuple[int, ...]
    down: tuple[int, ...]
    up: tuple[int, ...]
    side: int
    lowest: float
    solver: Solver
    guided: tuple[float, float]
    contacts: int = 32


class Budget(NamedTuple):
    """An effort. The first three are settings.

    Attributes:
        autoguidance: For two facies, and for any other exemplar. More passes need less.
        scarce: An exemplar with more cells in a layer than this needs fewer warped windows.
    """

    steps: int
    width: int
    batch: int
    passes: int
    autoguidance: tuple[float, float]
    scarce: int


_RECIPES = {
    2: Recipe((4, 4, 8, 8), (2, 2, 2), (1, 2), 48, 0.5, Solver(1, 6), (0.45, 1.15)),
    3: Recipe((6, 6, 8, 8), (1, 2, 2), (1, 1), 24, 1, Solver(0.6, 3), (0.45, 1.8)),
}
BUDGETS = {
    ("quick", 2): Budget(2000, 48, 2, 12, (2.5, 1.5), 2**16),
    ("quick", 3): Budget(3000, 48, 2, 12, (1.5, 1.5), 2**16),
    ("normal", 2): Budget(8000, 64, 2, 32, (2.5, 1.5), 2**16),
    ("normal", 3): Budget(12_000, 64, 2, 24, (1.5, 1.5), 2**16),
    ("high", 2): Budget(8000, 96, 8, 64, (1.5, 1), 2**17),
    ("high", 3): Budget(12_000, 96, 8, 48, (1, 1), 2**17),
}
_NARROW: Any = {"eighths": (4, 5, 8), "down": (2, 3), "up": (2,), "side": 32}
# For maps that vary from cell to cell. More momentum roughens a continuous one, and fresher noise
# clears away the small bodies of speckled facies.
_CONTINUOUS, _SPECKLED = Solver(momentum=0.5, retention=6), Solver(momentum=0.5, retention=2)
_GAINS: Any = {"saturation": 1.5, "few_known": 0.125, "soft": 2}
_GAINS |= {"first": 0.8, "feedback": 12, "most_response": 10}
# A draw of a cell against longer odds than this starts a spur. Rock with teeth has some of those.
_TAIL, _TOOTHED_TAIL = 0.12, 0.06
# The layers of a window along an axis that is resolved more finely than the others.
_THIN_SIDE = 16
# The eighths of the two finest levels for more than two channels, and for more than six.
_MANY_CHANNELS = ((4, 6), (6, 8))
# A window spans at most this share of the exemplar, and a stride this share.
_WINDOW_SHARE, _STRIDE_SHARE = 0.7, 1 / 4
_TORUS_WINDOWS = {2: 2, 3: 1}
_UNET_WARM_UP, _PLAIN_FROM = 0.95, 0.88
# The witness's fit has a pass over so many windows for every two of training, in 2D and 3D. Up to
# so many steps, it has several times as much.
_SURVEYED, _SHORT_STEPS, _SHORT_SURVEY = {2: 2, 3: 1}, 2000, 10


def _halved(block: np.ndarray, least: Any) -> np.ndarray:
    return np.maximum(block // 2, np.minimum(block, least))


def _layout(
    brief: Brief, few_blocks: int = 2**13, large_side: int = 160, usual_coarsening: int = 4
) -> tuple[Recipe, np.ndarray, np.ndarray]:
    """The recipe, the blocks of cells that it starts from, and the exemplar's sides.

    On an exemplar of a `large_side`, thin bodies gain less from small blocks than all gain from a
    wide view. But such a view learns a map of `few_blocks` by heart.
    """
    _, exemplar, scales, shape, planned, *_ = brief
    ndim = len(shape)
    sides = np.min(exemplar.parts or [exemplar.grid.shape], axis=0)
    recipe = _RECIPES[ndim]
    coarsening = np.array(scales.coarsening)
    if ndim == 3:
        return recipe, coarsening, sides
    if sides.min() >= large_side and min(scales.lengths) >= usual_coarsening / 2:
        coarsening = np.maximum(coarsening, usual_coarsening)
    if planned and planned.controls.scale:
        coarsening = _halved(coarsening, 2)  # For bodies of half the size.
    if all(scales.nugget):
        facies = all(variable.codes for variable in exemplar.variables)
        recipe = recipe._replace(solver=_SPECKLED if facies else _CONTINUOUS)
    mapped = sum(piece[..., 0].size for piece in exemplar.pieces) / coarsening.prod()
    is_small = mapped < few_blocks and not brief.drawn
    return recipe._replace(**_NARROW) if is_small else recipe, coarsening, sides


def _unet(brief: Brief) -> Diffusion:
    config, exemplar, scales, shape, planned, *_ = brief
    ndim = len(shape)
    channels = len(scales.nugget)
    recipe, coarsening, sides = _layout(brief)
    budget = BUDGETS[config.effort, ndim]
    eighths = recipe.eighths
    layered = ndim == 3
    # Layers are cheap enough for blocks of half the size, down to two cells on the map. Thin bodies
    # are pooled only once more.
    thin = layered & (coarsening < coarsening.max()) & (np.arange(ndim) == 0)
    if layered:
        coarsening = _halved(coarsening, (1, 2, 2))
    stride = coarsening
    factors = []
    for level in range(len(recipe.down)):
        pooled = (2 * stride <= _STRIDE_SHARE * sides) & ~(thin & (level != 1))
        factors.append(np.where(pooled, 2, 1))
        stride = stride * factors[-1]
    full = np.where(thin, _THIN_SIDE, recipe.side) * coarsening
    window = np.minimum(full, np.ceil(_WINDOW_SHARE * sides / stride) * stride).astype(int)
    torus = np.minimum(full, _TORUS_WINDOWS[ndim] * window)
    if channels > 2:  # The finest levels carry every channel of every cell.
        eighths = (*map(max, eighths, _MANY_CHANNELS[channels > 6]), *eighths[2:])
    margin = np.minimum(np.ceil(MARGIN_LENGTHS * np.array(scales.lengths)), torus // 2).astype(int)
    mean = np.nanmean(exemplar.channels, axis=tuple(range(ndim)), dtype=float)
    levels = adapt_levels(exemplar, planned) if planned else noise_levels(exemplar.channels)
    network = DenoisingNetwork(
        nugget=scales.nugget,
        groups=tuple(variable.width for variable in exemplar.variables),
        mean=tuple(mean.round(4).tolist()),
        middle=levels[1],
        coarsening=tuple(coarsening.tolist()),
        widths=tuple(max(2, config.width * part // 8) for part in eighths),
        down=recipe.down,
        up=recipe.up,
        factors=tuple(tuple(factor.tolist()) for factor in factors),
        latent=int(coarsening.prod()),
        controls=planned.controls if planned else None,
        contacts=recipe.contacts,
        facies=tuple(bool(v.codes) for v in exemplar.variables),
        layered=layered,
        labels=LABELS * (not planned),
    )
    lowest = levels[0] * recipe.lowest
    schedule = Schedule(
        lowest, levels[1], levels[2], spread=0.7, passes=budget.passes, top=0.4, bottom=0.6
    )
    two_facies = channels == 1 and exemplar.variables[0].codes
    gains = Gains(budget.autoguidance[not two_facies], *recipe.guided, **_GAINS)
    sizes = tuple(window.tolist()), tuple(torus.tolist()), tuple(margin.tolist())
    tail = _TOOTHED_TAIL if has_teeth(exemplar.channels) else _TAIL
    steps = max(config.steps, min(_SHORT_SURVEY * config.steps, _SHORT_STEPS))
    surveyed = _SURVEYED[ndim] * steps * budget.batch // 2
    survey = Survey(config.temperature, surveyed * math.prod(sizes[0]))
    return Diffusion(network, schedule, recipe.solver, gains, *sizes, tail, survey)


def _warm_up(terms: Collection[str]) -> float:
    """Only a term on whole realizations that the user has added gets a stage through the passes."""
    return _UNET_WARM_UP if set(terms) - {"mmd", "entropy"} else 1


def training_windows(
    brief: Brief, generator: Diffusion, maps: Maps, rng: np.random.Generator, seam: float = 1 / 12
) -> Windows:
    """Those of the brief's exemplar, for a model with these maps of its controls.

    The `seam` takes this share of a window's side.
    """
    exemplar = brief.exemplar
    seams = tuple(math.ceil(seam * n) * (n > 3) for n in generator.window)
    if brief.planned:
        return controlled_windows(exemplar, brief.planned, maps, generator, rng, seams)
    source = windows(exemplar.pieces, generator.window, seams, rng, holding=not brief.drawn)
    source = source.replace(labels=LABELS)
    if brief.drawn:
        return source.replace(mirrored=0 * source.mirrored)
    if not brief.warped:
        return source
    scarce = BUDGETS[brief.config.effort, len(seams)].scarce
    return warped_windows(source, exemplar, Warps(generator.network.coarsening[-1]), scarce)


def _terms(brief: Brief, generator: Diffusion, maps: Maps, seed: int) -> tuple[np.ndarray, Terms]:
    exemplar = brief.exemplar
    batch = brief.config.batch
    ndim = len(brief.shape)
    source = training_windows(brief, generator, maps, np.random.default_rng(seed))
    channels = shown(source, seed) if isinstance(source, ControlledWindows) else exemplar.channels
    term = Denoising(
        source,
        exemplar.variables,
        generator.network,
        generator.schedule,
        count=batch,
        gaps=bool(np.isnan(source.cells).any()),
        sharding=devices.batch_sharding(batch),
        plain_from=round(_PLAIN_FROM * brief.config.steps),
        holding=bool((source.cells[..., -1] < 0).any()),
        erases=ndim == 2 and brief.warped,  # A volume would lose its thin bodies by that.
    )
    return channels, Terms(denoising=term)


def _decaying_muon(
    config: Config,
    muon_rate: int = 8,
    weight_decay: float = 0.02,
    plateau: float = 0.3,
    late_rate: float = 0.07,
) -> optax.GradientTransformation:
    """The rate is level for the `plateau` of the warm-up, and then falls to a share of itself.

    Gradients through whole chains are noisy. Above the `late_rate` they set junctions adrift.
    """
    last = round(_UNET_WARM_UP * config.steps)
    steps = [0, RISE_STEPS, plateau * last, last, config.steps]
    rates = [1 / RISE_STEPS, 1, 1, late_rate, LAST_RATE]
    knots = np.maximum.accumulate(steps), np.array(rates)

    def rate(step: Any) -> jax.Array:
        return config.learning_rate * interpolate(step, *knots)

    hidden = muon(lambda step: muon_rate * rate(step), 0.9, weight_decay)
    others = optax.nadam(rate, b1=0.9, b2=0.99)
    labels = functools.partial(
        jax.tree.map_with_path, lambda *a: "muon" if is_hidden(*a) else "adam"
    )
    return optax.partition({"muon": hidden, "adam": others}, labels)


UNET = Architecture(
    _unet,
    _decaying_muon,
    terms=_terms,
    warm_up=_warm_up,
    probed_one_in=8,
)
