"""What realizations must honour, on the cells of the target grid."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from flax import struct

from geomm.arrays import static
from geomm.errors import GeommError
from geomm.evidence.protocol import Datum, Uncertain
from geomm.exemplars.variables import Variable, Variables, channel_count, spans, to_channels
from geomm.field.target import Target
from geomm.grid import Shape
from geomm.resources import check_memory


class Lone(NamedTuple):
    """Soft data in (n, ndim) lone cells, their (n, facies) chances, and the odds of the others."""

    cells: Any
    chances: Any
    other_odds: Any


class Conditions(struct.PyTreeNode):
    """A part that was not given is None.

    Attributes:
        wells: (*space, channels) hard data as channels, and NaN elsewhere.
        cells: (n, ndim) indices of the cells that hold hard data.
        values: (n, variables) their data in the exemplar's codes and units.
        odds: (*space, channels) weighted log odds of the maps against the exemplar's proportions.
        lone: The part of the soft data that a diffusion model takes as hard data by chance.
        proportions: The target proportions, with a row for each zone if there are `zones`.
        zones: (*space) each cell's row of the proportions, or −1 for none.
        apart: (*space) each cell's zone, if no body is to cross from one into another.
        evidence: The data that are functions of the grid, and `names` what to call them.
        uncertain: The cells whose hard data each realization draws for itself.
        doubt: (*space) the chance that the facies of the hard data is wrong.
        gather: In a stack of zones, the number of each cell of the grid that the evidence is on.
    """

    target: Target
    wells: Any = None
    cells: Any = None
    values: Any = None
    odds: Any = None
    lone: Lone | None = None
    proportions: Any = None
    zones: Any = None
    apart: Any = None
    evidence: tuple[Datum, ...] = ()
    names: tuple[str, ...] = static(())
    uncertain: tuple[Uncertain, ...] = ()
    doubt: Any = None
    gather: Any = None

    @classmethod
    def none(cls, shape: Shape) -> Self:
        """A plain grid without data."""
        return cls(Target.plain(shape))

    @property
    def has_data(self) -> bool:
        """Whether the geology has to move, which a mask alone does not ask."""
        parts = (self.wells, self.odds, self.proportions)
        return any(part is not None for part in parts) or self.has_evidence

    @property
    def has_evidence(self) -> bool:
        """Whether each realization has to be drawn by itself."""
        return bool(self.evidence or self.uncertain) or self.doubt is not None

    @property
    def arrays(self) -> tuple:
        """All of them, in the order in which a folder's record has their digest."""
        first = (self.wells, self.cells, self.values, self.odds, self.proportions)
        return (*first, self.target.active, self.zones, self.apart, *self.beyond_wells)

    @property
    def beyond_wells(self) -> tuple:
        """The evidence in all its forms."""
        return self.evidence, self.uncertain, self.doubt

    @property
    def fields(self) -> Self:
        """What a compiled program takes, which is the same for any place and number of wells."""
        target = Target.plain(self.target.shape, self.target.active if self.has_data else None)
        bare = self.replace(target=target, cells=None, values=None, apart=None, names=())
        gather = self.gather if self.evidence else None
        return bare.replace(lone=None, uncertain=(), doubt=None, gather=gather)

    def hard_data(self, variables: Variables) -> tuple[np.ndarray, np.ndarray]:
        """Any `cells`, and a new (*space, variables) grid of their `values`, with NaN elsewhere."""
        grid = np.full((*self.target.shape, len(variables)), np.nan)
        if self.cells is None:
            return np.zeros((0, len(self.target.shape)), int), grid
        grid[*self.cells.T] = self.values
        return self.cells, grid

    def with_wells(self, variables: Variables, cells: np.ndarray, values: np.ndarray) -> Self:
        """With hard data that `locate` has checked."""
        shape = (*self.target.shape, channel_count(variables))
        active = self.target.active
        if active is not None and not (on := active[*cells.T]).all():
            cell = tuple(cells[int(np.argmin(on))][::-1].tolist())
            raise GeommError(
                f"Hard data lie in the cell {cell} (x first), which the mask makes inactive. "
                "Pass over them with `skip_outside`."
            )
        check_memory(16 * math.prod(shape), "Conditioning this grid")
        wells = np.full(shape, np.nan, np.float32)
        wells[*cells.T] = to_channels(variables, values)
        return self.replace(wells=wells, cells=cells, values=values)

    def check_not_apart(self, what: str) -> None:
        """Refuse what only a generator can do."""
        if self.apart is not None:
            raise GeommError(f"{what} cannot keep zones apart. Give cross_zones.")

    def check_no_guidance(self) -> None:
        """Refuse what only a diffusion model can do."""
        if self.zones is not None:
            raise GeommError("Proportions by zone need a generator of the multipass preset.")
        if self.has_evidence:
            raise GeommError("evidence and doubt need a generator of the multipass preset.")


def facies_variable(variables: Variables, what: str) -> tuple[Variable, slice]:
    """The one categorical variable, and its channels."""
    candidates = [(variable, span) for variable, span in spans(variables) if variable.codes]
    if len(candidates) != 1:
        raise GeommError(f"{what} need an exemplar with exactly one categorical variable.")
    return candidates[0]
