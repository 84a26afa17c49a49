"""Realizations from a trained generator, with or without data."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from geomm import devices
from geomm.conditioning.conditions import (
    Conditions,
    Data,
    Map,
    check_no_zones,
    frame,
    gather_conditions,
)
from geomm.conditioning.correction import apply_mask, finalize
from geomm.conditioning.hard_data import HardData
from geomm.conditioning.latent_optimization import fit_to_data
from geomm.conditioning.tally import Tally
from geomm.conditioning.tilting import tilt_for
from geomm.data.variables import Variables, output_dtype
from geomm.errors import check_whole
from geomm.grid import Grid, Shape, Size, describe_size
from geomm.io.files import PathLike
from geomm.io.points import Points
from geomm.model import passes as multipass
from geomm.model.control_maps import Control
from geomm.model.model import Model, Spec, controlled, draw, shape_for
from geomm.model.tiles import batches, stacked, unconditional
from geomm.resources import check_memory

# The forms of each channel that conditioning holds at once, and the copies of the blur's matrix.
_CHANNEL_COPIES, _BLUR_COPIES = 20, 3
# The same for a multipass generator: of its coarse draft, and with data of the whole grid.
_DRAFT_COPIES, _KNOWN_COPIES = 6, 10


def realization_bytes(variables: Variables, shape: Shape, conditions: Conditions) -> int:
    """The size of one realization."""
    dtype = output_dtype(variables, gaps=conditions.active is not None)
    return math.prod(shape) * len(variables) * dtype.itemsize


def check_sampling(spec: Spec, shape: Shape, conditions: Conditions) -> None:
    """Refuse a size whose single realization does not fit the memory."""
    network, what = spec.network, f"One realization of {describe_size(shape)} cells"
    cells, latents = math.prod(shape), network.latent_shape(shape)
    needed = 2 * realization_bytes(spec.variables, shape, conditions)
    if network.passes:
        needed += 4 * math.prod(latents[1:]) * (_DRAFT_COPIES + 2 * (latents[0] - network.passes))
        needed += 4 * cells * network.channels * _KNOWN_COPIES * conditions.has_data
    else:
        check_no_zones(conditions)
        needed += 4 * math.prod(latents)
        if conditions.has_data:
            per_cell = network.values_per_cell + _CHANNEL_COPIES * network.channels
            needed += 4 * int(cells * per_cell + _BLUR_COPIES * max(shape) ** 2)
            what += ", which conditioning holds whole,"
    check_memory(needed, what, "Ask for a smaller size.")


def _fitted(
    model: Model, n: int, shape: Shape, seed: int, conditions: Conditions
) -> Iterator[np.ndarray]:
    size = jax.device_count()
    sharding = devices.batch_sharding(size)
    model, held = devices.place(
        (model, conditions.replace(cells=None, values=None)), devices.replicated(sharding)
    )
    for batch in batches((draw(model, shape, seed, index) for index in range(n)), size):
        z, shifts = devices.place(
            [stacked(arrays, size) for arrays in zip(*batch, strict=True)], sharding
        )
        logits = fit_to_data(model, held, z, shifts, shape)
        yield from devices.fetch(logits, sharding)[: len(batch)]


def _told(
    model: Model, n: int, shape: Shape, seed: int, conditions: Conditions
) -> Iterator[np.ndarray]:
    """Conditional logits of a generator that takes the known cells as an input."""
    tilt = tilt_for(model, conditions, shape)
    tilt = devices.place(tilt, devices.replicated(devices.batch_sharding(1)))
    options: dict[str, Any] = {"known": conditions.wells, "steering": tilt, "as_logits": True}
    return multipass.realizations(model, n, shape, seed, **options)


def _finalized(
    model: Model, conditions: Conditions, images: Iterable[np.ndarray], tally: Tally | None
) -> Iterator[np.ndarray]:
    tally = tally or tally_for(model.spec, conditions)
    for logits in images:
        yield finalize(model.spec.variables, conditions, logits, tally)
    tally.warn()


def tally_for(spec: Spec, conditions: Conditions) -> Tally:
    """A fresh count of the corrections that sampling makes."""
    return Tally(spec.variables, spec.network.nugget, conditions)


def stream(
    model: Model,
    n: int,
    shape: Shape,
    seed: int,
    conditions: Conditions,
    tally: Tally | None = None,
) -> Iterator[np.ndarray]:
    """Realizations one at a time, so that an ensemble need not fit the memory."""
    check_whole("The number of realizations", n, 1)
    check_whole("seed", seed, 0)
    check_sampling(model.spec, shape, conditions)
    plain, conditional = (
        (multipass.realizations, _told) if model.spec.network.passes else (unconditional, _fitted)
    )
    if conditions.has_data:
        return _finalized(model, conditions, conditional(model, n, shape, seed, conditions), tally)
    return (
        apply_mask(model.spec.variables, conditions, grid) for grid in plain(model, n, shape, seed)
    )


def collect(grids: Iterable[np.ndarray], n: int, each: int) -> np.ndarray:
    """n realizations of `each` bytes in one array."""
    check_memory(
        n * each,
        f"Holding {n:,} realization(s)",
        "python -m experiments.sample streams them to disk.",
    )
    for index, grid in enumerate(grids):
        if not index:
            ensemble = np.empty((n, *grid.shape), grid.dtype)
        ensemble[index] = grid
    return ensemble


def sample(
    model: Model,
    n: int = 1,
    size: Size | None = None,
    *,
    seed: int = 0,
    hard_data: HardData | None = None,
    origin: Sequence[float] = (),
    spacing: float | Sequence[float] = (),
    soft_data: Map | Points | None = None,
    soft_weight: float = 1.0,
    proportions: Sequence[float] | np.ndarray | None = None,
    mask: Map | None = None,
    zones: Map | None = None,
    like: Grid | PathLike | None = None,
    angle: float | None = None,
    skip_outside: bool = False,
    passes: int | None = None,
    rotation: Control | None = None,
    scale: Control | None = None,
    trend: Control | None = None,
    exemplar_map: Control | None = None,
) -> np.ndarray:
    """n realizations, as (n, [z,] y, x[, variables]) in the exemplar's codes and units.

    Args:
        model: A trained generator.
        n: How many. Realization i of a seed is the same for every n.
        size: 256, "NXxNY[xNZ]" or an array shape. By default the size given to `train`.
        seed: A whole number from 0.
        hard_data: Wells, which every realization honours: `Points`, a grid with NaN for the
            cells that are not known, or a file of either.
        origin: The grid's lower corner in the wells' coordinates, as (x, y[, z]). By default
            0, or that of the model's run or exemplar, if it has a place in the world.
        spacing: The cell size: one number or (dx, dy[, dz]). By default 1.
        soft_data: Probability maps on the grid, one for each facies along the last axis. For two
            facies, the second's map is enough. NaN means no information. Or `Points` with those.
        soft_weight: The weight of the maps as evidence.
        proportions: The share of each facies in every realization, in the order of their codes.
        mask: 0, less or NaN for inactive cells, which come out as NaN.
        zones: A map of zone numbers, or "z" for layers ("x" and "y" likewise). `proportions` then
            has a row for each zone, in the order of their numbers.
        like: A grid or a file whose size and place to take, where those are not given.
        angle: The degrees by which the grid is turned anticlockwise about its origin.
        skip_outside: Pass over points outside the grid, with a warning, instead of refusing them.
        passes: As in `Model.with_passes`.
        rotation, scale, trend, exemplar_map: As in `train`, for a model that was trained with them.
            By default the model's own, stretched over the grid.
    """
    model = model if passes is None else model.with_passes(passes)
    data = Data(hard_data, origin, spacing, soft_data, soft_weight, proportions, mask, zones)
    data = data._replace(like=like, angle=angle, skip_outside=skip_outside)
    shape, place = frame(size, model.spec.shape, model.spec.place, data)
    shape, variables = shape_for(model, shape), model.spec.variables
    given = {"rotation": rotation, "scale": scale, "trend": trend, "exemplar_map": exemplar_map}
    model = controlled(model, given, shape, place)
    conditions = gather_conditions(variables, shape, data, place)
    return collect(
        stream(model, n, shape, seed, conditions),
        n,
        realization_bytes(variables, shape, conditions),
    )
