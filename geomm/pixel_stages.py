"""The stages of pixel optimisation: their sizes, terms and conditions."""

import dataclasses
import math
from typing import Any

import numpy as np
from flax import struct
from jax import Array

from geomm import patterns, topology
from geomm.conditions import Conditions, facies_variable
from geomm.config import Config, pixel_config
from geomm.exemplar import Exemplar
from geomm.grid import Shape, Size, describe_size, parse_size
from geomm.loop import Checkpointing
from geomm.objective import PatchTerm, Term, static
from geomm.patterns import Patterns
from geomm.resources import check_memory
from geomm.scales import Scales, choose_scales
from geomm.terms import build_terms, check_encoder
from geomm.topology import Topology
from geomm.variables import Variables, channel_count

# How the steps are shared among the scales, from the finest, where a step costs most.
_STEP_SHARES = (0.6, 1.5, 4.0, 4.0, 4.0)
_CONTACT_SHARE = 3.0


@dataclasses.dataclass(frozen=True)
class Design:
    """A checked request. With `pyramid` it goes coarse to fine, and else as in the paper."""

    variables: Variables
    shape: Shape
    config: Config
    scales: Scales
    pyramid: bool

    @property
    def margin(self) -> Shape:
        """The cells cropped from each side of a pyramid's periodic image, lest it wrap round."""
        sides = zip(self.scales.patch, self.scales.pools[-1], strict=True)
        return tuple(max(patch // 4, 1) * pool * self.pyramid for patch, pool in sides)


class Stage(struct.PyTreeNode):
    """One resolution: `steps` steps on images of `shape` cells, each standing for `pool` cells.

    A stage with `patterns` moves contacts instead of minimising MMD terms, at each of the `pools`.
    """

    terms: tuple[Term, ...]
    conditions: Conditions
    topology: Topology | None
    mean: Array | np.ndarray | None
    design: Design = static()
    shape: Shape = static()
    pool: Shape = static()
    steps: int = static()
    drift_weight: float = 3.0
    patterns: Patterns | None = None
    pools: tuple[Shape, ...] = static(default=())


def design(exemplar: Exemplar, size: Size, preset: str, settings: dict[str, Any]) -> Design:
    """Check the request, without any long work."""
    shape, config = parse_size(size, exemplar.grid.ndim), pixel_config(preset, **settings)
    check_encoder(exemplar, config, shape)
    per_cell = 4000 if config.encoder == "vgg" else 200 + 100 * channel_count(exemplar.variables)
    what = f"Optimising {describe_size(shape)} cells"
    check_memory(
        per_cell * math.prod(shape), what, "A trained generator samples any size in tiles."
    )
    pyramid = preset == "fast" and config.encoder == "multiscale"
    return Design(
        exemplar.variables,
        shape,
        config,
        choose_scales(exemplar.variables, exemplar.channels),
        pyramid,
    )


def _coarsen(field: Any, design: Design, shape: Shape, pool: Shape) -> np.ndarray:
    """A (*space, channels) field on a stage's cells: the mean of what is not NaN in each."""
    ends = np.multiply(shape, pool) - design.margin - design.shape
    field = np.pad(
        np.asarray(field, np.float32),
        [*zip(design.margin, ends, strict=True), (0, 0)],
        constant_values=np.nan,
    )
    blocks = field.reshape(*(n for pair in zip(shape, pool, strict=True) for n in pair), -1)
    axes = tuple(range(1, 2 * len(shape), 2))
    with np.errstate(invalid="ignore"):
        return np.nansum(blocks, axes) / (~np.isnan(blocks)).sum(axes, dtype=np.float32)


def _stage_conditions(given: Conditions, design: Design, shape: Shape, pool: Shape) -> Conditions:
    if not given.steers:
        return Conditions()
    active = np.ones(design.shape, bool) if given.active is None else given.active
    return Conditions(
        wells=None if given.wells is None else _coarsen(given.wells, design, shape, pool),
        odds=None
        if given.odds is None
        else np.nan_to_num(_coarsen(given.odds, design, shape, pool)),
        shares=given.shares,
        active=_coarsen(active[..., None], design, shape, pool)[..., 0] > 0,
    )


def _target_mean(exemplar: Exemplar, conditions: Conditions) -> np.ndarray:
    channels = exemplar.channels.reshape(-1, exemplar.channels.shape[-1])
    mean = np.nanmean(channels, axis=0, dtype=float).astype(np.float32)
    if conditions.shares is not None:
        variable, span = facies_variable(exemplar.variables, "Proportions")
        mean[span] = 2 * conditions.shares[-variable.width :] - 1
    return mean


def _contact_patterns(exemplar: Exemplar, design: Design) -> Patterns | None:
    """The patterns for a last stage that moves contacts. It suits facies that have no specks."""
    if len(design.variables) > 1 or any(design.scales.rough) or not design.config.pattern_weight:
        return None
    return next(iter(patterns.measure(design.variables, exemplar.channels)), None)


def _pyramid(
    exemplar: Exemplar, design: Design, conditions: Conditions, scales: list[PatchTerm]
) -> tuple[Stage, ...]:
    """The stages from coarse to fine, for one term at each scale."""
    config, one = design.config, (1,) * len(design.shape)
    coarsest = np.array(scales[-1].pool)
    cells = np.ceil((design.shape + 2 * np.array(design.margin)) / coarsest)
    whole = np.maximum(cells, 2 * np.array(design.scales.patch)) * coarsest
    pools, mean = tuple(term.pool for term in scales), _target_mean(exemplar, conditions)
    shares, last = dict(enumerate(_STEP_SHARES[: len(scales)])), _contact_patterns(exemplar, design)
    if last:  # It takes over from the scales that are finer than the grain.
        grain = min(math.prod(design.scales.grain), math.prod(coarsest))
        shares = {level: 4.0 for level, pool in enumerate(pools) if math.prod(pool) >= grain}
    total = sum(shares.values()) + (_CONTACT_SHARE if last else 0)

    def stage(own: tuple[Term, ...], kept: Topology | None, pool: Shape, share: float) -> Stage:
        shape, steps = tuple(int(n) for n in whole // pool), round(config.steps * share / total)
        held = _stage_conditions(conditions, design, shape, pool)
        return Stage(own, held, kept, mean, design, shape, pool, max(1, steps))

    def measured(block: Shape) -> Topology | None:
        if not config.topology_weight or all(design.scales.rough):
            return None
        return topology.measure(design.variables, exemplar.channels, block)

    result = []
    for level, share in reversed(shares.items()):
        pool = pools[level]
        own = tuple(
            term.replace(pool=tuple(int(p) for p in np.divide(term.pool, pool)))
            for term in scales[level : level + 2]
        )
        kept = measured(pool) if np.less_equal(pool, design.scales.grain).all() else None
        result.append(stage(own, kept and kept.replace(block=one), pool, share))
    if last:
        # The last stage sets the proportions, and a strong pull towards them here makes tangles.
        result = [coarse.replace(drift_weight=0.3) for coarse in result]
        moving = stage((), measured(design.scales.block), one, _CONTACT_SHARE)
        result.append(moving.replace(patterns=last, pools=pools))
    return tuple(result)


def build(
    exemplar: Exemplar,
    design: Design,
    seed: int,
    conditions: Conditions,
    *,
    progress: bool = False,
    saved_encoder: Checkpointing | None = None,
) -> tuple[Stage, ...]:
    """`stages` for a request that `design` has checked."""
    config, one = design.config, (1,) * len(design.shape)
    terms = build_terms(
        exemplar, design.scales, config, seed, progress=progress, saved=saved_encoder
    )
    if not design.pyramid:
        held = _stage_conditions(conditions, design, design.shape, one)
        return (Stage(terms, held, None, None, design, design.shape, one, config.steps),)
    return _pyramid(exemplar, design, conditions, [t for t in terms if isinstance(t, PatchTerm)])
