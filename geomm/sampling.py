"""Realizations from a trained generator, with or without data."""

import math
from collections.abc import Iterable, Iterator, Sequence

import jax
import numpy as np

from geomm import devices
from geomm.conditioning.conditions import Conditions, Data, Map, gather_conditions
from geomm.conditioning.correction import apply_mask, finalize
from geomm.conditioning.latent_optimization import fit_to_data
from geomm.data.variables import Variables, output_dtype
from geomm.errors import check_whole
from geomm.grid import Shape, Size, describe_size
from geomm.io.files import PathLike
from geomm.io.points import Points
from geomm.model.model import Model, Spec, draw, shape_for
from geomm.model.tiles import batches, stacked, unconditional
from geomm.resources import check_memory

# The forms of each channel that conditioning holds at once, and the copies of the blur's matrix.
_CHANNEL_COPIES, _BLUR_COPIES = 20, 3


def realization_bytes(variables: Variables, shape: Shape, conditions: Conditions) -> int:
    """The size of one realization."""
    dtype = output_dtype(variables, gaps=conditions.active is not None)
    return math.prod(shape) * len(variables) * dtype.itemsize


def check_sampling(spec: Spec, shape: Shape, conditions: Conditions) -> None:
    """Refuse a size whose single realization does not fit the memory."""
    network, what = spec.network, f"One realization of {describe_size(shape)} cells"
    needed = 2 * realization_bytes(spec.variables, shape, conditions) + 4 * math.prod(
        network.latent_shape(shape)
    )
    if conditions.has_data:
        per_cell = network.values_per_cell + _CHANNEL_COPIES * network.channels
        needed += 4 * int(math.prod(shape) * per_cell + _BLUR_COPIES * max(shape) ** 2)
        what += ", which conditioning holds whole,"
    check_memory(needed, what, "Ask for a smaller size.")


def _conditional(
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
        for logits in devices.fetch(fit_to_data(model, held, z, shifts, shape), sharding)[
            : len(batch)
        ]:
            yield finalize(model.spec.variables, conditions, logits)


def stream(
    model: Model, n: int, shape: Shape, seed: int, conditions: Conditions
) -> Iterator[np.ndarray]:
    """Realizations one at a time, so that an ensemble need not fit the memory."""
    check_whole("The number of realizations", n, 1)
    check_whole("seed", seed, 0)
    check_sampling(model.spec, shape, conditions)
    if conditions.has_data:
        return _conditional(model, n, shape, seed, conditions)
    return (
        apply_mask(model.spec.variables, conditions, grid)
        for grid in unconditional(model, n, shape, seed)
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
    hard_data: Points | PathLike | None = None,
    origin: Sequence[float] = (),
    spacing: float | Sequence[float] = (),
    soft_data: Map | None = None,
    soft_weight: float = 1.0,
    proportions: Sequence[float] | None = None,
    mask: Map | None = None,
) -> np.ndarray:
    """n realizations, as (n, [z,] y, x[, variables]) in the exemplar's codes and units.

    Args:
        model: A trained generator.
        n: How many. Realization i of a seed is the same for every n.
        size: 256, "NXxNY[xNZ]" or an array shape. By default the size given to `train`.
        seed: A whole number from 0.
        hard_data: Wells, which every realization honours: `Points` or a file.
        origin: The grid's lower corner in the wells' coordinates, as (x, y[, z]). By default 0.
        spacing: The cell size: one number or (dx, dy[, dz]). By default 1.
        soft_data: Probability maps on the grid, one for each facies along the last axis. For two
            facies, the second's map is enough. NaN means no information.
        soft_weight: How strongly the maps pull.
        proportions: The share of each facies in every realization, in the order of their codes.
        mask: 0 or NaN for inactive cells, which come out as NaN.
    """
    shape, variables = shape_for(model, size), model.spec.variables
    data = Data(hard_data, origin, spacing, soft_data, soft_weight, proportions, mask)
    conditions = gather_conditions(variables, shape, data)
    return collect(
        stream(model, n, shape, seed, conditions),
        n,
        realization_bytes(variables, shape, conditions),
    )
