"""A checked request for a match, and what the simulator sees of a member."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from geomm.conditioning.conditions import Conditions
from geomm.conditioning.correction import apply_mask
from geomm.grid import Shape
from geomm.matching.observations import Observations
from geomm.matching.parameters import Priors
from geomm.matching.simulator import Case
from geomm.model.model import Model
from geomm.properties.rock import Rock

# A misfit is plausible up to this quantile of χ².
_PLAUSIBLE = 0.95


class Task(NamedTuple):
    """All that stays fixed.

    Attributes:
        prior: The members to start from, with geology in the inactive cells too.
        own: The conditions of each, with the hard data that it drew.
        tables: For each variable, what `forward` sees for its codes or quantiles, if not those.
        tapers: (data, blocks) weights, if the data have places.
    """

    model: Model
    conditions: Conditions
    observations: Observations
    prior: np.ndarray
    own: tuple[Conditions, ...]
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
