"""From logits to a finished realization that honours its conditions exactly."""

import functools

import jax
import numpy as np
import scipy

from geomm.conditioning.conditions import Conditions
from geomm.conditioning.proportions import level, meet_proportions
from geomm.conditioning.tally import Tally
from geomm.data.variables import (
    Variable,
    Variables,
    activate,
    nearest_facies,
    output_dtype,
    score_logits,
    spans,
    to_columns,
    to_values,
)
from geomm.geometry.target import Target

_WIDTH = 2.5
_CAP = 1.5
_MARGIN = 0.8
_ROUNDS = 40
_NARROWEST = 0.1
_TOLERANCE = 1e-3
_BOX = 8
# How often the bias for the proportions and the wells' correction take turns.
_TURNS = 3


def _spread(
    shape: tuple[int, ...], cells: tuple[np.ndarray, ...], amounts: np.ndarray, width: float
) -> np.ndarray:
    """The sum of Gaussian bumps of these heights."""
    field = np.zeros((*shape, amounts.shape[1]), np.float32)
    field[cells] = amounts
    bump = np.exp(-0.5 * np.square(np.arange(-3 * np.ceil(width), 3 * np.ceil(width) + 1) / width))
    for axis in range(len(shape)):
        field = scipy.ndimage.correlate1d(field, bump, axis, mode="constant")
    return field


def _shortfall(variable: Variable, logits: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """What the wells' logits lack: a continuous datum's value, or a clear lead for a facies."""
    if not variable.codes:
        return score_logits(wanted) - logits
    if variable.width == 1:
        return wanted * np.maximum(_MARGIN - wanted * logits, 0)
    lead = logits[wanted > 0] - np.where(wanted > 0, -np.inf, logits).max(axis=1)
    return (wanted > 0) * np.maximum(_MARGIN - lead, 0)[:, None]


def _bend_to_wells(variable: Variable, logits: np.ndarray, wells: np.ndarray) -> np.ndarray:
    """Add the smooth field that closes what is left of each misfit.

    It moves the nearest contact across a well, or failing that grows a small body round it. The
    bumps narrow only as far as wells that are close together demand.
    """
    shape, cells = logits.shape[:-1], np.nonzero(~np.isnan(wells[..., 0]))
    wanted = wells[cells]
    if variable.codes:  # Capping changes no facies, and lets a bump reach beyond its own cell.
        top = logits.max(axis=-1, keepdims=True) - _CAP if variable.width > 1 else 0
        logits = np.clip(logits - top, -_CAP, _CAP)
    for turn in range(_ROUNDS):
        lacking = _shortfall(variable, logits[cells], wanted)
        off = np.abs(lacking).max(axis=1) > (_MARGIN / 2 if variable.codes else _TOLERANCE)
        if not off.any():
            return logits
        width = _WIDTH * min(1, 2 + _NARROWEST - 2 * turn / _ROUNDS)
        crowd = _spread(shape, cells, off[:, None], width)[cells]
        logits = logits + _spread(shape, cells, lacking / np.maximum(crowd, 1), width)
    logits[cells] += _shortfall(variable, logits[cells], wanted)
    return logits


def _unmet(variable: Variable, logits: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Which of the (n, channels) logits do not give their data. NaN is no datum."""
    if not variable.codes:
        return np.abs(score_logits(wanted) - logits)[:, 0] > _TOLERANCE
    if variable.width == 1:
        return ((logits > 0) != (wanted > 0))[:, 0] & ~np.isnan(wanted[:, 0])
    return (logits.argmax(axis=1) != wanted.argmax(axis=1)) & ~np.isnan(wanted[:, 0])


def _boxes(cells: np.ndarray, shape: tuple[int, ...]) -> list[tuple[slice, ...]]:
    """Boxes that hold the cells with room for their bumps, so that the rest costs nothing."""
    blocks = np.zeros([-(-n // _BOX) for n in shape], bool)
    blocks[tuple((cells // _BOX).T)] = True
    labels = scipy.ndimage.label(scipy.ndimage.maximum_filter(blocks, 3))[0]
    return [
        tuple(slice(s.start * _BOX, s.stop * _BOX) for s in box)
        for box in scipy.ndimage.find_objects(labels)
    ]


def _meet_wells(variables: Variables, conditions: Conditions, logits: np.ndarray) -> np.ndarray:
    """Bend the logits to the wells that they miss, and say which facies data those were."""
    cells, corrected = tuple(conditions.cells.T), np.zeros(len(conditions.cells), bool)
    for variable, span in spans(variables):
        part, wells = logits[..., span], conditions.wells[..., span]
        unmet = _unmet(variable, part[cells], wells[cells])
        corrected |= unmet & bool(variable.codes)
        for box in _boxes(conditions.cells[unmet], part.shape[:-1]) if unmet.any() else ():
            part[box] = _bend_to_wells(variable, part[box], wells[box])
    return corrected


def remove_specks(variables: Variables, logits: np.ndarray, cells: int) -> np.ndarray:
    """Give each body of fewer than `cells` cells the facies of the nearest larger one."""
    logits = np.array(logits)
    for variable, span in spans(variables):
        if variable.codes and cells > 1:
            facies = np.asarray(nearest_facies(logits[..., span]))
            small = np.zeros(facies.shape, bool)
            for index in range(len(variable.codes)):
                labels = scipy.ndimage.label(facies == index)[0]
                small |= (labels > 0) & (np.bincount(labels.ravel())[labels] < cells)
            if not small.all():
                nearest = scipy.ndimage.distance_transform_edt(
                    small, return_distances=False, return_indices=True
                )
                logits[..., span] = logits[..., span][tuple(nearest)]
    return logits


@functools.partial(jax.jit, static_argnums=0)
def _columns(variables: Variables, logits: jax.Array) -> list[jax.Array]:
    return to_columns(variables, activate(variables, logits))


def apply_mask(variables: Variables, target: Target, values: np.ndarray) -> np.ndarray:
    """One realization with NaN in the inactive cells."""
    if target.active is not None:
        values = values.astype(output_dtype(variables, gaps=True))
        values[~target.active] = np.nan
    return values


def finalize(
    variables: Variables,
    conditions: Conditions,
    logits: np.ndarray,
    tally: Tally | None = None,
    *,
    drawn: bool = False,
) -> np.ndarray:
    """One realization in the exemplar's codes and units, from its (*space, channels) logits.

    Correcting a well changes the proportions, and a bias can lose a well. So they take turns, and
    a last bias spares the wells' own cells. `drawn` is the generator's `draws_facies`.
    """
    logits, corrected = np.array(logits), np.zeros((), bool)
    wells, shares = conditions.cells is not None, conditions.proportions is not None
    if shares and drawn:
        level(variables, conditions, logits)
    for _ in range(_TURNS):
        if shares:
            meet_proportions(variables, conditions, logits)
        missed = _meet_wells(variables, conditions, logits) if wells else corrected
        corrected = corrected | missed
        if not (shares and missed.any()):
            break
    else:
        meet_proportions(variables, conditions, logits, spare_wells=True)
    columns = [np.array(column) for column in _columns(variables, logits)]
    data = conditions.values.T if wells else ()
    for variable, column, values in zip(variables, columns, data, strict=False):
        if not variable.codes:  # The field already passes through; this removes the rounding.
            column[*conditions.cells[~np.isnan(values)].T] = values[~np.isnan(values)]
    grid = to_values(variables, columns)
    if tally:
        tally.add(grid, corrected)
    return grid
