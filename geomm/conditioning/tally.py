"""Counting the hard data that the geology did not meet by itself, and saying where."""

import functools
import itertools
import warnings

import numpy as np

from geomm.conditioning.conditions import Conditions
from geomm.data.variables import Variables

# A datum contradicts the exemplar if it is corrected, or a speck, in this share of realizations.
_MOSTLY = 0.5
_FEWEST_REALIZATIONS = 4
# A speck has at most this many cells of its facies within two cells of it, itself included.
_SPECK_CELLS, _SPECK_REACH = 4, 2
# Specks are looked for in the first realizations, and not among so many data as a known grid has.
_INSPECTED, _MAX_INSPECTED_DATA = 16, 20_000
_LISTED = 5


class Tally:
    """For each cell of hard data, how often a facies was corrected, or stood as a speck."""

    def __init__(
        self, variables: Variables, nugget: tuple[bool, ...], conditions: Conditions
    ) -> None:
        self._cells = np.empty((0, 0), int) if conditions.cells is None else conditions.cells
        firsts = np.cumsum([0, *(variable.width for variable in variables)])
        self._facies = [i for i, variable in enumerate(variables) if variable.codes]
        self._smooth = [i for i in self._facies if not nugget[firsts[i]]]
        self._values = conditions.values
        self._corrected, self._odd = np.zeros((2, len(self._cells)), int)
        self.realizations = 0

    def _specks(self, grid: np.ndarray) -> np.ndarray:
        ndim, found = self._cells.shape[1], np.zeros(len(self._cells), bool)
        steps = list(itertools.product(range(-_SPECK_REACH, _SPECK_REACH + 1), repeat=ndim))
        near = (self._cells[:, None] + steps).clip(0, np.array(grid.shape[:ndim]) - 1)
        around = grid[*np.moveaxis(near, -1, 0)].reshape(*near.shape[:2], -1)
        for i in self._smooth if self._values is not None else ():
            same = (around[..., i] == self._values[:, None, i]).sum(axis=1)
            found |= (same > 0) & (same <= _SPECK_CELLS)
        return found

    @functools.cached_property
    def _in_known_areas(self) -> np.ndarray:
        """Data with others next to them along both x and y. A correction there mends a contact."""
        cells, steps = (
            set(map(tuple, self._cells.tolist())),
            np.eye(self._cells.shape[1], dtype=int),
        )

        def beside(step: np.ndarray) -> np.ndarray:
            return np.array([tuple(cell) in cells for cell in (self._cells + step).tolist()])

        return np.all([beside(step) | beside(-step) for step in steps[-2:]], axis=0)

    def add(self, grid: np.ndarray, corrected: np.ndarray) -> None:
        """Count one realization, in which these data, and any of its own, were corrected."""
        self.realizations += 1
        corrected = corrected[: len(self._cells)] if corrected.ndim else corrected
        self._corrected += corrected
        if self.realizations <= _INSPECTED and 0 < len(self._cells) <= _MAX_INSPECTED_DATA:
            self._odd += corrected & ~self._in_known_areas | self._specks(grid)

    @property
    def corrected_share(self) -> float | None:
        """The share of the facies data that needed a correction, or None if there are none."""
        if self._values is None or not self.realizations:
            return None
        count = (~np.isnan(self._values[:, self._facies])).any(axis=1).sum()
        return float(self._corrected.sum() / count / self.realizations) if count else None

    def warn(self) -> None:
        """Name the data that the exemplar's geology cannot explain."""
        inspected = min(self.realizations, _INSPECTED)
        cells = self._cells[self._odd > _MOSTLY * inspected]
        if inspected >= _FEWEST_REALIZATIONS and len(cells):
            places = ", ".join(str(tuple(cell[::-1])) for cell in cells[:_LISTED].tolist())
            warnings.warn(
                f"{len(cells)} cell(s) of hard data contradict the exemplar: {places}"
                f"{' and more' * (len(cells) > _LISTED)} (x first, from 0). They are met, but "
                "mostly by a speck or a correction. Check them, the cell size and the exemplar.",
                stacklevel=2,
            )
