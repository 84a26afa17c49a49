"""The presets of pixel optimisation, and its stages with their sizes, terms and conditions."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from geomm import devices
from geomm.conditioning.conditions import Conditions, facies_variable
from geomm.config import SIDE_LOSSES, Config, Idle, idle_in_mmd, override, refuse_idle
from geomm.errors import GeommError, check_choice, check_whole
from geomm.exemplars.exemplar import Exemplar, Source, load_exemplar
from geomm.exemplars.scales import Scales, choose_scales
from geomm.exemplars.variables import Variables, channel_count
from geomm.field.target import Target
from geomm.grid import Shape, Size, describe_size, parse_size
from geomm.loop import Checkpointing
from geomm.losses import Term, Terms, own_terms
from geomm.paper import patterns, topology
from geomm.paper.comparisons import check_encoder, mmd_term, multiscale
from geomm.paper.mmd import MMD, PatchComparison
from geomm.paper.patterns import Patterns
from geomm.paper.pretrained import PRETRAINED
from geomm.paper.topology import Topology
from geomm.pixels.pyramid import ContactStage, OwnPatterns, OwnTopology, Proportions, ScaleStage
from geomm.pixels.stage import Stage

_GENERATOR_ONLY = (
    *("effort", "network", "generator", "width", "latent"),
    *("batch", "temperature", "neighbours", "two_point_weight"),
)
# Each scale's part of the steps, from the finest, where a step costs most.
_STEP_PARTS = (0.6, 1.5, 4.0, 4.0, 4.0)
_CONTACT_PART = 3.0
# The learning rate at full resolution, over the setting.
_FINEST_RATE, _CONTACT_RATE = 0.6, 0.06
# A stage of contacts sets the proportions, and a strong term on them before it makes tangles.
_PROPORTION_WEIGHT, _PROPORTION_WEIGHT_BEFORE_CONTACTS = 3.0, 0.3


class Scheme(NamedTuple):
    """Settings, and whether to go coarse to fine."""

    config: Config
    pyramid: bool = False


PRESETS = {
    "fast": Scheme(Config(steps=500, learning_rate=0.5, patches=384, topology_weight=1), True),
    "paper": Scheme(Config(steps=1200, learning_rate=0.05, encoder="autoencoder", patches=128)),
}
# An encoder's own settings. Under a random projection, binary noise is as far from the
# exemplar's patches as they are from each other, and the descent leaves it slowly.
_BY_ENCODER: dict[Any, dict[str, Any]] = {"randproj": {"steps": 20_000, "learning_rate": 0.1}}


def pixel_scheme(preset: str, /, **settings: Any) -> Scheme:
    """The preset's scheme, with the user's settings."""
    check_choice("preset", preset, PRESETS)
    for name in _GENERATOR_ONLY:
        if name in settings:
            raise GeommError(f"{name} is a setting of the generator, not of pixel optimisation.")
    usual, pyramid = PRESETS[preset]
    config = override(usual, settings)
    idle: Idle = {("pattern_weight", "topology_weight"): "is a term of the preset fast"}
    if pyramid:
        idle = {("encoder",): "needs the preset paper. The preset fast compares multiscale patches"}
    given = [name for name in settings if settings[name] or name not in SIDE_LOSSES]
    refuse_idle(given, config, usual, idle, idle_in_mmd(config))
    return Scheme(override(config, _BY_ENCODER.get(config.encoder, {}) | settings), pyramid)


@dataclasses.dataclass(frozen=True)
class Design:
    """A checked request. With `pyramid` it goes coarse to fine, and else as in the paper."""

    variables: Variables
    shape: Shape
    config: Config
    scales: Scales
    pyramid: bool
    terms: Terms

    @property
    def margin(self) -> Shape:
        """The cells cropped from each side of a pyramid's periodic image, lest it wrap round."""
        sides = zip(self.scales.patch, self.scales.pools[-1], strict=True)
        return tuple(max(patch // 4, 1) * pool * self.pyramid for patch, pool in sides)


def design(
    exemplar: Exemplar,
    size: Size,
    preset: str,
    settings: dict[str, Any],
    terms: Sequence[Term] = (),
) -> Design:
    """Check the request, without any long work."""
    shape = parse_size(size, exemplar.grid.ndim)
    channels = channel_count(exemplar.variables)
    config, pyramid = pixel_scheme(preset, **settings)
    check_encoder(exemplar, config, shape)
    cell_bytes = 4000 if config.encoder in PRETRAINED else 200 + 100 * channels
    what = f"Optimising {describe_size(shape)} cells"
    advice = "A trained generator samples any size in tiles."
    devices.check_memory(cell_bytes * math.prod(shape), what, advice)
    scales = choose_scales(exemplar.variables, exemplar.channels)
    user_terms = own_terms(terms, (1, *shape, channels))
    return Design(exemplar.variables, shape, config, scales, pyramid, user_terms)


def _coarsen(field: Any, design: Design, shape: Shape, pool: Shape) -> np.ndarray:
    """A (*space, channels) field on a stage's cells: the mean of what is not NaN in each."""
    ends = np.multiply(shape, pool) - design.margin - design.shape
    rims = [*zip(design.margin, ends, strict=True), (0, 0)]
    field = np.pad(np.asarray(field, np.float32), rims, constant_values=np.nan)
    blocks = field.reshape(*(n for pair in zip(shape, pool, strict=True) for n in pair), -1)
    axes = tuple(range(1, 2 * len(shape), 2))
    with np.errstate(invalid="ignore"):
        return np.nansum(blocks, axes) / (~np.isnan(blocks)).sum(axes, dtype=np.float32)


def _stage_conditions(given: Conditions, design: Design, shape: Shape, pool: Shape) -> Conditions:
    if not given.has_data:
        return Conditions.none(shape)
    active = np.ones(design.shape, bool) if given.target.active is None else given.target.active
    coarse = functools.partial(_coarsen, design=design, shape=shape, pool=pool)
    target = Target.plain(shape, coarse(active[..., None])[..., 0] > 0)
    wells = None if given.wells is None else coarse(given.wells)
    odds = None if given.odds is None else np.nan_to_num(coarse(given.odds))
    return Conditions(target, wells=wells, odds=odds, proportions=given.proportions)


def _proportions(
    exemplar: Exemplar, design: Design, conditions: Conditions, pool: Shape
) -> Proportions | None:
    if conditions.odds is not None and conditions.proportions is None:
        return None  # Probability maps may ask for other proportions than the exemplar's.
    channels = exemplar.channels.reshape(-1, exemplar.channels.shape[-1])
    mean = np.nanmean(channels, axis=0, dtype=float).astype(np.float32)
    if conditions.proportions is not None:
        variable, span = facies_variable(exemplar.variables, "Proportions")
        mean[span] = 2 * conditions.proportions[-variable.width :] - 1
    sides = zip(design.margin, design.shape, pool, strict=True)
    window = tuple((m // p, -(-(m + n) // p)) for m, n, p in sides)
    return Proportions(mean, window, sharp=set(pool) == {1})


def _contact_patterns(exemplar: Exemplar, design: Design) -> Patterns | None:
    """The patterns for a last stage that moves contacts. It suits facies that have no specks."""
    if len(design.variables) > 1 or any(design.scales.nugget) or not design.config.pattern_weight:
        return None
    return next(iter(patterns.measure(design.variables, exemplar.channels)), None)


def _topology(exemplar: Exemplar, design: Design, block: Shape) -> Topology | None:
    if not design.config.topology_weight or all(design.scales.nugget):
        return None
    term = topology.measure(design.variables, exemplar.channels, block)
    return term.replace(weight=design.config.topology_weight)


def _pyramid(exemplar: Exemplar, design: Design, seed: int, conditions: Conditions) -> list[Stage]:
    """The stages from coarse to fine. Each compares its own scale and the next coarser one."""
    config = design.config
    coarsening = design.scales.coarsening
    one = (1,) * len(design.shape)
    scales = multiscale(exemplar.channels, design.scales, config, np.random.default_rng(seed))
    pools = tuple(scale.pool for scale in scales)
    last = _contact_patterns(exemplar, design)
    cells = np.ceil((design.shape + 2 * np.array(design.margin)) / pools[-1])
    whole = np.maximum(cells, 2 * np.array(design.scales.patch)) * pools[-1]
    parts = dict(enumerate(_STEP_PARTS[: len(scales)]))
    if last:  # It takes over from the scales that are finer than the coarsening.
        finest = min(math.prod(coarsening), math.prod(pools[-1]))
        parts = {i: _STEP_PARTS[-1] for i, pool in enumerate(pools) if math.prod(pool) >= finest}
    total = sum(parts.values()) + (_CONTACT_PART if last else 0)

    def layout(pool: Shape, part: float, rate: float) -> dict[str, Any]:
        shape = tuple(int(n) for n in whole // pool)
        return {
            "conditions": _stage_conditions(conditions, design, shape, pool),
            "variables": design.variables,
            "coarsening": coarsening,
            "shape": shape,
            "pool": pool,
            "steps": max(1, round(config.steps * part / total)),
            "learning_rate": config.learning_rate * (rate if pool == one else 1),
            "window": tuple((m, m + n) for m, n in zip(design.margin, design.shape, strict=True)),
        }

    result: list[Stage] = []
    for level, part in reversed(parts.items()):
        pool = pools[level]
        compared = tuple(
            scale.replace(pool=tuple(int(p) for p in np.divide(scale.pool, pool)))
            for scale in scales[level : level + 2]
        )
        terms = Terms(mmd=MMD(compared, PatchComparison.covering))
        if target := _proportions(exemplar, design, conditions, pool):
            weight = _PROPORTION_WEIGHT_BEFORE_CONTACTS if last else _PROPORTION_WEIGHT
            terms["proportions"] = target.replace(weight=weight)
        euler = _topology(exemplar, design, pool) if np.less_equal(pool, coarsening).all() else None
        euler = euler and euler.replace(block=one)
        result.append(ScaleStage(terms, topology=euler, **layout(pool, part, _FINEST_RATE)))
    if last:
        terms = Terms(patterns=OwnPatterns(last, weight=config.pattern_weight))
        if euler := _topology(exemplar, design, design.scales.block):
            terms["topology"] = OwnTopology(euler, weight=euler.weight)
        target = _proportions(exemplar, design, conditions, one)
        fields = layout(one, _CONTACT_PART, _CONTACT_RATE)
        result.append(ContactStage(terms, topology=None, proportions=target, pools=pools, **fields))
    return result


def published_stage(design: Design, mmd: Term, conditions: Conditions) -> Stage:
    """The paper's single stage."""
    config = design.config
    shape = design.shape
    one = (1,) * len(design.shape)
    held = _stage_conditions(conditions, design, shape, one)
    layout = (design.scales.coarsening, shape, one, config.steps, config.learning_rate)
    return Stage(Terms(mmd=mmd), held, design.variables, *layout)


def build(
    exemplar: Exemplar,
    design: Design,
    seed: int,
    conditions: Conditions,
    *,
    progress: bool = False,
    saved_encoder: Checkpointing | None = None,
) -> tuple[Stage, ...]:
    """`stages` for a request that `design` has checked. The user's terms join the last stage."""
    if design.pyramid:
        *coarse, last = _pyramid(exemplar, design, seed, conditions)
    else:
        request = (exemplar.channels, design.scales, design.config, seed, PatchComparison.each)
        mmd = mmd_term(*request, progress=progress, saved=saved_encoder)
        coarse = []
        last = published_stage(design, mmd, conditions)
    return (*coarse, last.replace(terms=last.terms | design.terms))


def stages(
    exemplar: Source,
    size: Size = 256,
    *,
    preset: str = "fast",
    seed: int = 0,
    terms: Sequence[Term] = (),
    **settings: Any,
) -> tuple[Stage, ...]:
    """The stages to go through in order.

    Args:
        exemplar, size, preset, seed, terms, **settings: As in `optimize`.
    """
    check_whole("seed", seed, 0)
    exemplar = load_exemplar(exemplar)
    designed = design(exemplar, size, preset, settings, terms)
    return jax.device_put(build(exemplar, designed, seed, Conditions.none(designed.shape)))
