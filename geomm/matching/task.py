"""A checked request for a match, and what the simulator sees of a member."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from geomm.conditioning.conditions import Conditions
from geomm.conditioning.correction import apply_mask
from geomm.errors import GeommError
from geomm.evidence.protocol import numbers
from geomm.grid import Shape
from geomm.matching.parameters import Priors
from geomm.matching.simulator import Case
from geomm.model.model import Model
from geomm.properties.rock import Rock

# A misfit is plausible up to this quantile of χ².
_PLAUSIBLE = 0.95


def _root(covariance: np.ndarray, singular: float = 1e-10) -> np.ndarray:
    """The symmetric one, which keeps each residual nearest to its own datum and place."""
    deviation = np.sqrt(np.abs(covariance.diagonal())) + np.finfo(float).tiny
    correlation = covariance / deviation / deviation[:, None]
    if not (np.isfinite(correlation).all() and np.allclose(correlation, correlation.T)):
        raise GeommError("A covariance of the noise must be finite and symmetric.")
    values, vectors = np.linalg.eigh(correlation)
    if values[0] <= singular:
        raise GeommError("A covariance of the noise must be positive definite. Add a nugget.")
    return deviation[:, None] * (vectors * np.sqrt(values)) @ vectors.T


class Observations:
    """Flat `values` and `deviation`s. Those that are not `known` are only forecast."""

    def __init__(self, observed: ArrayLike, noise: ArrayLike) -> None:
        data, given = numbers("observed", observed), numbers("noise", noise)
        self.shape, self.values, self.known = data.shape, data.ravel(), ~np.isnan(data).ravel()
        if not self.known.any() or np.isinf(data).any():
            raise GeommError("observed must be finite numbers, and NaN for any to forecast.")
        self.count, self.root = int(self.known.sum()), None
        if data.size > 1 and given.shape == (data.size, data.size):
            self.root = _root(given[np.ix_(self.known, self.known)])
            self._inverse = np.linalg.inv(self.root)
            given = np.sqrt(np.abs(given.diagonal())).reshape(data.shape)
        try:
            self.deviation = np.broadcast_to(given, data.shape).ravel()
        except ValueError:
            raise GeommError(
                f"noise has the shape {given.shape}, which does not fit observed's {data.shape}."
            ) from None
        if not (np.isfinite(self.deviation) & (self.deviation > 0))[self.known].all():
            raise GeommError("noise is a standard deviation, which must be above 0 and finite.")

    def whitened(self, rows: np.ndarray) -> np.ndarray:
        """The known ones of (data, ...) rows, in units of independent noise."""
        if self.root is not None:
            return self._inverse @ rows[self.known]
        return (rows[self.known].T / self.deviation[self.known]).T

    def residual(self, data: np.ndarray) -> np.ndarray:
        """What a run's data lack."""
        return self.whitened(self.values - data)

    def data(self, residuals: np.ndarray, forecasts: Any) -> np.ndarray:
        """(n, data) from their residuals, and the forecasts of the rest."""
        found = np.tile(self.values, (len(residuals), 1))
        found[:, self.known] -= (
            residuals * self.deviation[self.known] if self.root is None else residuals @ self.root.T
        )
        found[:, ~self.known] = forecasts
        return found


class Task(NamedTuple):
    """All that stays fixed.

    Attributes:
        prior: The members to start from, with geology in the inactive cells too.
        each_conditions: The conditions of each, with the hard data that it drew.
        tables: For each variable, what `forward` sees for its codes or quantiles, if not those.
        tapers: (data, blocks) weights, if the data have places.
    """

    model: Model
    conditions: Conditions
    observations: Observations
    prior: np.ndarray
    each_conditions: tuple[Conditions, ...]
    tables: list[np.ndarray] | None
    tapers: np.ndarray | None
    rock: Rock | None
    parameters: Priors | None
    seed: int

    @property
    def shape(self) -> Shape:
        return self.conditions.target.shape

    @property
    def plausible(self) -> float:
        """The highest misfit that the noise explains."""
        count = self.observations.count
        return math.sqrt(stats.chi2.ppf(_PLAUSIBLE, count) / count)

    def masked(self, grid: np.ndarray) -> np.ndarray:
        """The grid as `sample` gives it."""
        return apply_mask(self.model.spec.variables, self.conditions.target, grid)

    def seen(self, grid: np.ndarray) -> np.ndarray:
        """The grid as `forward` is to have it."""
        if self.tables is None:
            return self.masked(grid)
        columns = np.moveaxis(grid.reshape(*self.shape, -1), -1, 0)
        values = [
            table[np.searchsorted(v.codes, column)] if v.codes else column
            for v, table, column in zip(
                self.model.spec.variables, self.tables, columns, strict=True
            )
        ]
        grid = np.stack(values, axis=-1).reshape(grid.shape)
        if (active := self.conditions.target.active) is not None:
            grid[~active] = np.nan
        return grid

    def case(self, index: int, grid: np.ndarray, scores: Any) -> Case:
        """The arguments of `forward` for a member with this grid and these parameters."""
        keywords = self.rock.draw(self.masked(grid), self.seed, index) if self.rock else {}
        if self.parameters:
            keywords |= self.parameters.values(scores)
        return Case(self.seen(grid), keywords)
