"""Realizations from a trained generator, with or without data."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from geomm import devices
from geomm.conditioning.conditions import Conditions
from geomm.conditioning.correction import apply_mask, finalize
from geomm.conditioning.request import Request, takes_conditions
from geomm.conditioning.wells import Tally
from geomm.diffusion import attempts
from geomm.diffusion.generator import Diffusion
from geomm.errors import GeommError, check_whole
from geomm.exemplars.variables import Variables, output_dtype
from geomm.field.target import CellSize, Target
from geomm.grid import Size, describe_size
from geomm.loop import bar
from geomm.model.model import Model, Spec, controlled
from geomm.model.stack import Stack
from geomm.resources import check_memory


def realization_bytes(variables: Variables, target: Target) -> int:
    """The size of one realization."""
    dtype = output_dtype(variables, gaps=target.active is not None)
    return math.prod(target.shape) * len(variables) * dtype.itemsize


def check_sampling(spec: Spec, conditions: Conditions) -> None:
    """Refuse what the generator cannot take, and a single realization that does not fit."""
    needed = 4 * spec.generator.sampling_values(Stack(spec, conditions).conditions(conditions))
    finished = 2 * realization_bytes(spec.variables, conditions.target)
    what = f"One realization of {describe_size(conditions.target.shape)} cells"
    devices.check_memory(int(needed) + finished, what, "Ask for a smaller size.")
    check_memory(finished, what, "Ask for a smaller size.")


def check_cell_size(spec: Spec, cell: CellSize | None) -> None:
    """Refuse cells on which the model's bodies would have another size in metres."""
    if spec.cell and cell and not spec.cell.is_like(cell):
        raise GeommError(
            f"The model was trained for cells of {spec.cell}, and this grid's are {cell}, so its "
            "bodies would have another size. Train a model for this grid. Or give `in_cells`, to "
            "let the bodies grow and shrink with the cells."
        )


def rehearse(model: Model, conditions: Conditions) -> jax.ShapeDtypeStruct:
    """Sample by shapes alone, which needs no real weights."""
    generator = model.spec.generator
    shape = conditions.target.shape
    z = jax.ShapeDtypeStruct((1, *generator.latent_shape(shape)), np.float32)
    shifts = np.zeros((1, len(shape)), np.int32)
    return jax.eval_shape(generator.logits, model, z, shifts, conditions.fields)


def at_passes(model: Model, passes: int | None) -> Model:
    """The model at any other number of passes that is given."""
    return model if passes is None else model.with_passes(passes)


def steered(model: Model, request: Request, target: Target) -> Model:
    """The model at the request's passes and controls, if it suits the grid's cells."""
    check_cell_size(model.spec, request.cell_size(target))
    return controlled(at_passes(model, request.passes), request.controls_on(target), target)


def prepare(model: Model, request: Request, target: Target) -> tuple[Model, Conditions]:
    """That model, and the request's conditions."""
    model = steered(model, request, target)
    conditions = request.conditions(model.spec.variables, target)
    check_sampling(model.spec, conditions)
    return model, conditions


def given_wells(model: Model, conditions: Conditions) -> Model:
    """The model with any trend where the hard data put it."""
    return model.replace(controls=model.spec.generator.maps_given_wells(model, conditions))


def tally_for(spec: Spec, conditions: Conditions) -> Tally:
    """A fresh count of the corrections that sampling makes."""
    return Tally(spec.variables, spec.network.nugget, conditions)


def unmasked(
    model: Model, numbers: range, seed: int, conditions: Conditions, tally: Tally | None = None
) -> Iterator[tuple[np.ndarray, Conditions]]:
    """`stream`, with geology in the inactive cells too, and each one's own conditions."""
    tally = tally or tally_for(model.spec, conditions)
    model = given_wells(model, conditions)
    stack = Stack(model.spec, conditions)
    if conditions.has_evidence or (conditions.lone and isinstance(model.spec.generator, Diffusion)):
        made = attempts.realizations(model, numbers, seed, conditions, stack)
    else:
        given = (stack.model(model), numbers, seed, stack.conditions(conditions))
        logits = map(stack.fold, model.spec.generator.realizations(*given))
        made = map(lambda of_draw: (of_draw, conditions), logits)  # noqa: C417 (It must hold none.)

    def finished(image: np.ndarray, of_draw: Conditions) -> tuple[np.ndarray, Conditions]:
        if of_draw.has_data:
            drawn = model.spec.generator.draws_facies
            image = finalize(model.spec.variables, of_draw, image, tally, drawn=drawn)
        return image, of_draw

    yield from itertools.starmap(finished, made)  # A loop would hold on to the last logits.
    tally.warn()


def stream(
    model: Model, n: int | range, seed: int, conditions: Conditions, tally: Tally | None = None
) -> Iterator[np.ndarray]:
    """The first n realizations, or those of a range, one at a time to spare the memory."""
    if not isinstance(n, range):
        check_whole("The number of realizations", n, 1)
    check_whole("seed", seed, 0)
    made = unmasked(model, n if isinstance(n, range) else range(n), seed, conditions, tally)
    return (apply_mask(model.spec.variables, conditions.target, grid) for grid, _ in made)


def with_bar(
    grids: Iterable[np.ndarray], n: int, target: Target, progress: bool, large: int = 2**20
) -> Iterable[np.ndarray]:
    """Realizations under a bar. It is there from the start if the first is `large`, and so slow."""
    return bar("sampling", n, "grid", progress, grids, at_once=math.prod(target.shape) >= large)


def collect(grids: Iterable[np.ndarray], n: int, each: int) -> np.ndarray:
    """n realizations of `each` bytes in one array."""
    check_memory(n * each, f"Holding {n:,} realization(s)", "A Study streams them to disk.")
    for index, grid in enumerate(grids):
        if not index:
            ensemble = np.empty((n, *grid.shape), grid.dtype)
        ensemble[index] = grid
    return ensemble


@takes_conditions
def sample(
    model: Model,
    n: int = 1,
    size: Size | None = None,
    *,
    seed: int = 0,
    progress: bool = True,
    **conditions: Any,
) -> np.ndarray:
    """n realizations, as (n, [z,] y, x[, variables]) in the exemplar's codes and units.

    Args:
        model: A trained generator.
        n: How many. Realization i of a seed is the same for every n.
        size: 256, "NXxNY[xNZ]" or an array shape. By default the size given to `train`.
        seed: A whole number from 0.
        progress: Show a progress bar, if it takes more than a moment.
        hard_data: Wells, which every realization honours: `Points`, a grid with NaN for the
            cells that are not known, or a file of either.
        legend: The code of each facies by name. The names then hold in all files and settings.
        origin: The grid's lower corner in the wells' coordinates, as (x, y[, z]). By default
            0, or that of the model's run or exemplar, if it has a place in the world.
        spacing: The cell size: one number or (dx, dy[, dz]). By default 1.
        soft_data: Probability maps on the grid, one for each facies along the last axis. For two
            facies, the second's map is enough. NaN means no information. Or `Points` with those.
        soft_weight: The weight of the maps as evidence.
        evidence: Any number of those in `geomm.evidence`: sets, inequalities, block data,
            connections, seismic, and differentiable functions of the grid.
        doubt: The chance that a facies of the hard data is wrong, or a dictionary of it by well.
        proportions: The share of each facies in every realization, in the order of their codes.
        curve: A vertical proportion curve: a file or array with a row of proportions for each layer
            from the top, stretched over each zone, or "wells" for that of the hard data.
        mask: 0, less or NaN for inactive cells, which come out as NaN.
        zones: A map of zone numbers, or "z" for layers ("x" and "y" likewise). By default a
            field's own. `proportions` may then have a row for each, in the order of their numbers,
            or be a dictionary by zone. So may `curve`, `rotation`, `scale` and `exemplar_map`.
        cross_zones: Whether bodies cross the zones' boundaries. By default they do not, except
            where the zones are an axis, or only give rows of proportions on a box.
        like: A field's grid, or a grid whose size and place to take where those are not given.
        angle: The degrees by which the grid is turned anticlockwise about its origin.
        centred: The origin is the first cell's centre, as in classic GSLIB.
        crs: The grid's coordinate reference system, such as "EPSG:32632".
        in_cells: Let each of the model's cells stand for one of the grid's, whatever their sizes.
            Without it, a model that was trained for cells of another size is refused.
        skip_outside: Pass over points outside the grid, with a warning, instead of refusing them.
        passes: As in `Model.with_passes`.
        rotation, scale, trend, exemplar_map: As in `train`, for a model that was trained with them.
            By default the model's own, stretched over the grid.
    """
    request = Request(**conditions)
    spec = model.spec
    model, given = prepare(model, request, request.target(size, spec.shape, spec.place))
    each = realization_bytes(spec.variables, given.target)
    grids = with_bar(stream(model, n, seed, given), n, given.target, progress)
    return collect(grids, n, each)
