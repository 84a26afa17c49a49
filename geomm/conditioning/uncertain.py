"""Evidence and doubtful wells on the grid, and all that is uncertain about each cell."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from geomm.conditioning.conditions import Conditions
from geomm.data.variables import Variable, Variables
from geomm.errors import GeommError
from geomm.evidence.protocol import Evidence, Setting, Uncertain, number
from geomm.geometry.wells import well_cells


def _chance(given: Any) -> float:
    if not 0 <= (found := number("doubt", given)) < 1:
        raise GeommError(f"doubt is a chance, of 0 or more and below 1, not {given!r}.")
    return found


def _doubt(given: Any, setting: Setting) -> np.ndarray | None:
    if setting.wells is None or not any(variable.codes for variable in setting.variables):
        raise GeommError("doubt needs hard data of facies.")
    found = np.zeros(setting.target.shape, np.float32)
    if not isinstance(given, Mapping):
        found[...] = _chance(given)
    for name, chance in given.items() if isinstance(given, Mapping) else ():
        found[*well_cells([str(name)], setting.wells, setting.target).T] = _chance(chance)
    return found if found.any() else None


def with_evidence(conditions: Conditions, setting: Setting, given: Any, doubt: Any) -> Conditions:
    """The conditions with the request's `evidence` and `doubt`."""
    found = []
    listed = given if isinstance(given, list | tuple) else [] if given is None else [given]
    for count, each in enumerate(listed, 1):
        if not isinstance(each, Evidence):
            raise GeommError(f"evidence holds those of geomm.evidence, not {each!r:.60}.")
        try:
            found.append((f"{count} ({type(each).__name__})", each.on(setting)))
        except GeommError as error:
            raise GeommError(f"Evidence {count} ({type(each).__name__}): {error}") from None
    data = {name: own for name, own in found if not isinstance(own, Uncertain)}
    conditions = conditions.replace(
        evidence=tuple(data.values()),
        names=tuple(data),
        uncertain=tuple(own for _, own in found if isinstance(own, Uncertain)),
        doubt=None if doubt is None else _doubt(doubt, setting),
    )
    uncertain_cells(setting.variables, conditions)
    return conditions


def _of_wells(variable: Variable, index: int, conditions: Conditions) -> Uncertain:
    rows = ~np.isnan(conditions.values[:, index])
    values = conditions.values[rows, index, None]
    allowed = values == variable.codes if variable.codes else values.repeat(2, axis=1)
    return Uncertain(conditions.cells[rows], allowed, index)


def uncertain_cells(variables: Variables, conditions: Conditions) -> list[Uncertain]:
    """For each variable that has any, the distinct cells that the data leave a choice in."""
    found = []
    for index, variable in enumerate(variables):
        parts = [own for own in conditions.uncertain if own.variable == index]
        if not parts:
            continue
        stated = sum(len(own.cells) for own in parts)
        parts += [] if conditions.cells is None else [_of_wells(variable, index, conditions)]
        cells, each = (
            np.concatenate(a) for a in zip(*((p.cells, p.allowed) for p in parts), strict=True)
        )
        cells, which = np.unique(cells, axis=0, return_inverse=True)
        which = which.ravel()  # NumPy 2.0 gives a column.
        logged = np.isin(np.arange(len(cells)), which[stated:])
        if variable.codes:
            np.multiply.at(allowed := np.ones((len(cells), each.shape[1])), which, each)
            choices = np.count_nonzero(allowed, axis=1)
        else:
            allowed = np.tile([-np.inf, np.inf], (len(cells), 1))
            np.maximum.at(allowed[:, 0], which, each[:, 0])
            np.minimum.at(allowed[:, 1], which, each[:, 1])
            (low, high), (least, *_, most) = allowed.T, variable.quantiles
            choices = (low <= high) & (logged | (low <= most) & (high >= least))
        if not choices.all():
            raise GeommError(
                f"The evidence, the hard data and the exemplar ({variable.describe()}) leave no "
                f"value for the cell {tuple(cells[choices.argmin()][::-1].tolist())} (x first)."
            )
        if not logged.all():
            found.append(Uncertain(cells[~logged], allowed[~logged], index))
    return found
