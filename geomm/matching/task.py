"""A checked request for a match, the numbers matched beside the geology, and a member's case.

Each member draws its own from their normal priors. Now and then a further run shifts one of them,
which gives its slope. Every round then takes a Gauss-Newton step.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from geomm.conditioning.conditions import Conditions
from geomm.conditioning.correction import apply_mask
from geomm.errors import GeommError
from geomm.evidence.protocol import numbers
from geomm.grid import Shape
from geomm.matching.simulator import Case
from geomm.model.model import Model
from geomm.properties.rock import Rock

# One round in so many has the further runs.
PROBED_ONE_IN = 6


class Priors(NamedTuple):
    """`draws` has each member's own, as (n, parameters) standard scores."""

    names: tuple[str, ...]
    means: np.ndarray
    deviations: np.ndarray
    draws: np.ndarray

    @classmethod
    def of(cls, given: Any, n: int, seed: int) -> "Priors":
        """From the user's dictionary."""
        if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
            raise GeommError("parameters is a dictionary of a mean and a deviation by name.")
        pairs = [numbers(f"The parameter {name}", pair) for name, pair in given.items()]
        for name, pair in zip(given, pairs, strict=True):
            if pair.shape != (2,) or not np.isfinite(pair).all() or pair[1] <= 0:
                raise GeommError(f"The parameter {name} is a mean, and a deviation above 0.")
        draws = np.random.default_rng([seed, 0, 0, 3]).standard_normal((n, len(pairs)))
        means, deviations = np.transpose(pairs)
        return cls(tuple(given), means, deviations, draws)

    def values(self, scores: np.ndarray) -> dict[str, Any]:
        """In their own units, by name, for one member's scores or for all."""
        return dict(zip(self.names, (self.means + self.deviations * scores).T, strict=True))


class Estimates(NamedTuple):
    """Each member's `scores` now, those `kept` with its result, and the data's `slopes` by them.

    Its methods change it in place. `probes` counts the further runs, and those of them that failed.
    """

    scores: np.ndarray
    kept: np.ndarray
    slopes: np.ndarray
    probes: np.ndarray

    @classmethod
    def first(cls, priors: Priors, data: int) -> "Estimates":
        """Before any run."""
        slopes = np.zeros((*priors.draws.shape, data))
        return cls(priors.draws.copy(), priors.draws.copy(), slopes, np.zeros(2, int))

    def shifts(
        self, members: list[int], turn: int, deviations: float = 0.3
    ) -> dict[int, np.ndarray]:
        """The members take the parameters in turn, and shift them towards their means."""
        first = turn // PROBED_ONE_IN * len(self.scores)
        axes = np.eye(self.scores.shape[1])
        towards = np.where(self.scores > 0, -deviations, deviations)
        return {i: towards[i] * axes[k % len(axes)] for k, i in enumerate(members, first + turn)}

    def learn(self, shifts: dict[int, np.ndarray], effects: dict[int, np.ndarray]) -> None:
        """A member takes the others' mean slope for each parameter that it did not shift itself."""
        self.probes[:] += len(shifts), len(shifts) - len(effects)
        for axis in range(self.scores.shape[1]):
            if per_shift := {i: e / shifts[i][axis] for i, e in effects.items() if shifts[i][axis]}:
                self.slopes[:, axis] = np.mean(list(per_shift.values()), axis=0)
                self.slopes[list(per_shift), axis] = list(per_shift.values())

    def step(
        self, member: int, draw: np.ndarray, residual: np.ndarray, furthest: float = 0.5
    ) -> np.ndarray:
        """Move one member's, and give what that adds to its data.

        A shorter step would leave the geology to make up for them, and that does not come back.
        It moves none by more than `furthest` deviations.
        """
        slopes = self.slopes[member]
        pull = slopes @ residual + draw - self.scores[member]
        move = np.linalg.solve(slopes @ slopes.T + np.eye(len(draw)), pull)
        move /= max(1, np.abs(move).max() / furthest)
        self.scores[member] += move
        return move @ slopes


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
        self.shape = data.shape
        self.values = data.ravel()
        self.known = ~np.isnan(data).ravel()
        if not self.known.any() or np.isinf(data).any():
            raise GeommError("observed must be finite numbers, and NaN for any to forecast.")
        self.count = int(self.known.sum())
        self.root = None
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
        data = np.tile(self.values, (len(residuals), 1))
        data[:, self.known] -= (
            residuals * self.deviation[self.known] if self.root is None else residuals @ self.root.T
        )
        data[:, ~self.known] = forecasts
        return data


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
        each = zip(self.model.spec.variables, self.tables, columns, strict=True)
        values = [table[np.searchsorted(v.codes, a)] if v.codes else a for v, table, a in each]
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
