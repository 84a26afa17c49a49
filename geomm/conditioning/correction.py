"""From logits to a finished realization that honours its conditions exactly."""

import functools

import jax
import numpy as np
import scipy

from geomm.conditioning.conditions import Conditions
from geomm.conditioning.proportions import level, meet_proportions
from geomm.conditioning.wells import Tally, meet_wells
from geomm.exemplars.variables import (
    Variables,
    activate,
    nearest_facies,
    output_dtype,
    spans,
    to_columns,
    to_values,
)
from geomm.field.target import Target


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
    turns: int = 3,
) -> np.ndarray:
    """One realization in the exemplar's codes and units, from its (*space, channels) logits.

    Correcting a well changes the proportions, and a bias can lose a well. So they take turns, and
    a last bias spares the wells' own cells. `drawn` is the generator's `draws_facies`.
    The bias for the proportions and the wells' correction take so many `turns`.
    """
    logits = np.array(logits)
    corrected = np.zeros((), bool)
    wells = conditions.cells is not None
    shares = conditions.proportions is not None
    if shares and drawn:
        level(variables, conditions, logits)
    for _ in range(turns):
        if shares:
            meet_proportions(variables, conditions, logits)
        missed = meet_wells(variables, conditions, logits) if wells else corrected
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
