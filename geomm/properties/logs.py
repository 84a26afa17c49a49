"""The wells' logs of properties, on the grid's cells."""

import dataclasses
import re
import warnings
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import scipy

from geomm.errors import GeommError
from geomm.field import wells
from geomm.field.target import FieldPlace, Target
from geomm.io import units
from geomm.io.nodata import mark_no_data
from geomm.io.points import Points

_POROSITY = "PORO?|POROSITY|PHI[ET]?"
# The names of the logs of each property. The first two are a reservoir's, and the rest MODFLOW's.
_LOGS = {
    "PORO": _POROSITY,
    "PERMX": "PERM[XH]?|PERMEABILITY|KLOGH?|KX",
    "POROSITY": _POROSITY,
    "K": "K[XH]?|HK|(HYDRAULIC)?CONDUCTIVITY",
}
# In a reservoir these are permeabilities only if their unit says so.
_VAGUE = "KH?"
_PERCENT = 1.5


class Log(NamedTuple):
    """A column of the points, its mean by length in (n, ndim) cells, and the points' facies."""

    name: str
    samples: np.ndarray
    cells: np.ndarray
    values: np.ndarray
    facies: np.ndarray


def is_porosity(name: str) -> bool:
    """By a property's name."""
    return bool(re.fullmatch(_POROSITY, name))


def _plain(name: str) -> str:
    return re.sub(r"[(\[].*|[\W_]", "", units.split_unit(name)[0]).upper()


def _unit_of(column: str, points: Points) -> str:
    return (points.units or {}).get(column) or units.split_unit(column)[1]


def _samples(column: str, points: Points) -> np.ndarray:
    samples = points.values.reshape(len(points.values), -1)[:, points.names.index(column)]
    return np.where(np.isfinite(samples), mark_no_data(samples), np.nan)


def _quantity_like(name: str) -> str:
    """A unit of what a property measures, or nothing if geomm does not know it."""
    if is_porosity(name) or name in ("NTG", "SY"):
        return "v/v"
    return (
        "mD" if re.fullmatch("PERM[XYZ]?", name) else "m/s" if name in ("K", "K22", "K33") else ""
    )


def _fits(name: str, unit: str) -> bool:
    return (
        not unit or not _quantity_like(name) or units.factor(unit, _quantity_like(name)) is not None
    )


def log_name(name: str, given: str | None, points: Points | None) -> str | None:
    """The column that the user names for a property, or else the only one that can be meant."""
    names = points.names if points else ()
    exact = [each for each in names if each == given]
    exact = exact or [each for each in names if _plain(each) == _plain(str(given or name))]
    if given and not exact:
        raise GeommError(f"The wells have no log {given} for {name}, only {', '.join(names)}.")
    if given or not points:
        return next(iter(exact), None)

    def named(pattern: str) -> list[str]:
        alike = [each for each in names if re.fullmatch(pattern, _plain(each))]
        return [each for each in alike if _fits(name, _unit_of(each, points))]

    def wells_with(column: str) -> set[int]:
        return set(wells.well_numbers(points)[~np.isnan(_samples(column, points))])

    usual = named(_LOGS.get(name, re.escape(_plain(name))))
    vague = named(_VAGUE) if name == "PERMX" and not usual else []
    best = [each for each in usual if each in exact] or usual or vague
    rivals = [each for each in usual if not wells_with(each) <= wells_with(best[0])]
    if len(best) > 1 or rivals or (vague and not _unit_of(vague[0], points)):
        listed = " or ".join(dict.fromkeys([*best, *rivals]))
        raise GeommError(
            f"It is not plain whether the log {listed} is {name}. Name the log in `rock`, as in "
            f'{name}={{log="{best[0]}"}}, or rename or drop columns with `columns`.'
        )
    return next(iter(best), None)


def logged(points: Points | None, target: Target, others: Collection[str]) -> list[str]:
    """The properties that the grid's simulator takes, and the wells have beside these others."""
    aquifer = isinstance(target.place, FieldPlace) and target.place.field.kind == "modflow"
    names = list(_LOGS)[2:] if aquifer else list(_LOGS)[:2]
    taken = {"", *map(str.lower, others)}
    return [name for name in names if (log_name(name, None, points) or "").lower() not in taken]


def _in_models_unit(name: str, column: str, points: Points, target: Target) -> np.ndarray:
    """A log as fractions, in mD, or in a MODFLOW model's units of length and time."""
    samples = _samples(column, points)
    unit, wanted = _unit_of(column, points), _quantity_like(name)
    if wanted == "v/v" and not unit:
        owners = wells.well_numbers(points)
        logs = [samples[(owners == well) & (samples > 0)] for well in np.unique(owners)]
        per_cent = np.quantile(samples[~np.isnan(samples)], 0.9) > _PERCENT
        is_fraction = [log.max() <= 1 for log in logs if len(log) > 2]
        if any(is_fraction) and any(np.median(log) > _PERCENT for log in logs if len(log)):
            raise GeommError(
                f"The log {column} is in per cent in only some wells. State its units."
            )
        unit = "%" if per_cent else "v/v"
    if wanted == "m/s":
        field = target.place.field if isinstance(target.place, FieldPlace) else None
        if not field or field.kind != "modflow" or not unit:
            return samples
        if not field.unit or not field.time_unit:
            raise GeommError(
                f"The log {column} is in {unit}, and the model states no units. Give it "
                "LENGTH_UNITS and TIME_UNITS."
            )
        wanted = f"{field.unit}/{field.time_unit}"
    if (factor := units.factor(unit, wanted) if unit and wanted else 1) is None:
        raise GeommError(f"The log {column} is in {unit}, and {name} has to be in {wanted}.")
    return samples * factor


def _facies_along(points: Points, facies: np.ndarray) -> np.ndarray:
    """Each row's own facies, or else the nearest that is logged in its well."""
    owners = wells.well_numbers(points)
    middles = (points.coordinates + points.bases) / 2
    filled = facies.copy()
    for well in np.unique(owners[np.isnan(facies)]):
        if len(known := np.flatnonzero((owners == well) & ~np.isnan(facies))):
            # The nearest end of an interval, taken a little within it, is that of the one round it.
            ends = [
                0.999 * end[known] + 0.001 * middles[known]
                for end in (points.coordinates, points.bases)
            ]
            others = (owners == well) & np.isnan(facies)
            nearest = scipy.spatial.KDTree(np.concatenate(ends)).query(middles[others])[1]
            filled[others] = np.tile(facies[known], 2)[nearest]
    return filled


def blocked_log(
    name: str, column: str, points: Points, target: Target, facies: np.ndarray, of_cells: np.ndarray
) -> Log:
    """In each cell, only the samples count that are of the cell's own facies.

    `facies` has that of each of the points, and `of_cells` that of each cell, or NaN.
    Samples beyond the grid are passed over: those of facies have been checked already.
    """
    if not len(rows := np.flatnonzero(~np.isnan(_samples(column, points)))):
        raise GeommError(f"The log {column} holds no value.")
    samples = _in_models_unit(name, column, points, target)
    with warnings.catch_warnings(action="ignore"):
        cells, rows, weights, _ = wells.pieces_of(points, rows, target, True, f"The log {column}")
    logged = _facies_along(points, facies)
    kept = ~(np.abs(logged[rows] - of_cells[*cells.T]) > 0)
    if not kept.any():
        raise GeommError(f"The log {column} has no value in the facies of its cells.")
    firsts, which = wells.distinct(cells[kept])
    values = wells.blocked(which, samples[rows[kept]], weights[kept], facies=False)
    return Log(column, samples, cells[kept][firsts], values, logged)


def without(points: Points, columns: Collection[str]) -> Points:
    """The points less these logs."""
    kept = [index for index, name in enumerate(points.names) if name not in columns]
    if len(kept) == len(points.names) or not kept:
        return points
    names = tuple(points.names[index] for index in kept)
    return dataclasses.replace(points, values=points.values[:, kept], names=names)
