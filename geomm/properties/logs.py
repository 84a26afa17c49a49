"""The wells' logs of properties, on the grid's cells."""

import dataclasses
import re
import warnings
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from geomm.errors import GeommError, warn
from geomm.field import wells
from geomm.field.target import FieldPlace, Target
from geomm.io.nodata import mark_no_data
from geomm.io.points import Points

_POROSITY = "PORO?|POROSITY|PHI[ET]?"
# The names of the logs of each property. The first two are a reservoir's, and the rest MODFLOW's.
_LOGS = {
    "PORO": _POROSITY,
    "PERMX": "PERM[XH]?|PERMEABILITY|KLOGH?|K[XH]?",
    "POROSITY": _POROSITY,
    "K": "K[XH]?|HK|(HYDRAULIC)?CONDUCTIVITY",
}
_PERCENT = 1.5


class Log(NamedTuple):
    """A column of the points, and its mean by length in each of (n, ndim) cells."""

    name: str
    samples: np.ndarray
    cells: np.ndarray
    values: np.ndarray


def is_porosity(name: str) -> bool:
    """By a property's name."""
    return bool(re.fullmatch(_POROSITY, name))


def _plain(name: str) -> str:
    return re.sub(r"[(\[].*|[\W_]", "", name).upper()


def log_name(name: str, given: str | None, points: Points | None) -> str | None:
    """The column that the user names for a property, or else the one that is named like it."""
    names = points.names if points else ()
    for pattern in [re.escape(_plain(str(given or name))), *[_LOGS.get(name, "$.")] * (not given)]:
        if matching := [
            candidate for candidate in names if re.fullmatch(pattern, _plain(candidate))
        ]:
            return matching[0]
    if given:
        raise GeommError(f"The wells have no log {given} for {name}, only {', '.join(names)}.")
    return None


def logged(points: Points | None, target: Target, others: Collection[str]) -> list[str]:
    """The properties that the grid's simulator takes, and the wells have beside these others."""
    aquifer = isinstance(target.place, FieldPlace) and target.place.field.kind == "modflow"
    names = list(_LOGS)[2:] if aquifer else list(_LOGS)[:2]
    taken = {"", *map(str.lower, others)}
    return [name for name in names if (log_name(name, None, points) or "").lower() not in taken]


def blocked_log(name: str, column: str, points: Points, target: Target) -> Log:
    """Samples beyond the grid are passed over: those of facies have been checked already."""
    samples = points.values.reshape(len(points.values), -1)[:, points.names.index(column)]
    samples = np.where(np.isfinite(samples), mark_no_data(samples), np.nan)
    if not len(rows := np.flatnonzero(~np.isnan(samples))):
        raise GeommError(f"The log {column} holds no value.")
    if is_porosity(name) and np.quantile(samples[rows], 0.9) > _PERCENT:
        samples = samples / 100
        warn(f"The log {column} is taken as per cent.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pieces = wells.pieces_of(points, rows, target, True, f"The log {column}")
    firsts, which = wells.distinct(pieces.cells)
    values = wells.blocked(which, samples[pieces.rows], pieces.weights, facies=False)
    return Log(column, samples, pieces.cells[firsts], values)


def without(points: Points, columns: Collection[str]) -> Points:
    """The points less these logs."""
    kept = [index for index, name in enumerate(points.names) if name not in columns]
    if len(kept) == len(points.names) or not kept:
        return points
    names = tuple(points.names[index] for index in kept)
    return dataclasses.replace(points, values=points.values[:, kept], names=names)
