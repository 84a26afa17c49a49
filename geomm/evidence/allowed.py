"""Sets of facies, and inequalities."""

import dataclasses
from typing import Any

import numpy as np

from geomm.errors import GeommError
from geomm.evidence import regions
from geomm.evidence.protocol import Evidence, Setting, Uncertain, numbers
from geomm.io.points import Points


@dataclasses.dataclass(frozen=True, eq=False)
class Allowed(Evidence):
    """Each cell of a region is one of some facies, or has a value within limits.

    Attributes:
        where: The region, as docs/evidence.md lists them.
        facies: Codes or names.
        low, high: A number, or one for each point, or the name of the points' column that has
            them. NaN is no limit.
        variable: Its name, if the exemplar has several of the kind.
    """

    where: Any
    facies: Any = None
    _: dataclasses.KW_ONLY
    low: Any = None
    high: Any = None
    variable: str | None = None

    def on(self, setting: Setting) -> Uncertain:
        if (self.facies is None) == (self.low is None and self.high is None):
            raise GeommError("give either facies, or low or high.")
        index = setting.variable(self.variable, self.facies is not None)
        where = regions.resolved(self.where, setting)
        cells, rows = regions.cells_of(where, setting)
        if self.facies is not None:
            among = setting.among(self.facies, index)
            return Uncertain(cells, np.tile(among, (len(cells), 1)), index)
        limits = np.empty((len(cells), 2))
        for column, name, none in zip(limits.T, ("low", "high"), (-np.inf, np.inf), strict=True):
            given = getattr(self, name)
            if isinstance(where, Points) and isinstance(given, str) and given in where.names:
                given = where.values.reshape(len(where.values), -1)[:, where.names.index(given)]
            found = numbers(name, given)
            if found.ndim and (
                not isinstance(where, Points) or found.shape != where.values.shape[:1]
            ):
                raise GeommError(f"{name} is one number, or one for each point.")
            column[:] = np.where(np.isnan(found), none, found)[rows if found.ndim else ()]
        return Uncertain(cells, limits, index)
