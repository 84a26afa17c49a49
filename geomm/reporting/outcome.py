"""Realizations with all that a report sets them beside, zone by zone."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from geomm.conditioning.conditions import Conditions
from geomm.exemplars.exemplar import Exemplar
from geomm.exemplars.variables import Variables, spans
from geomm.field.target import CellSize, FieldPlace, Zones, boxes
from geomm.grid import Colours, Shape
from geomm.model.model import Model
from geomm.properties.rock import Rock
from geomm.reporting.volumes import Volumes

_WHOLE = "whole grid"


def thinning(shape: Shape, cells: int = 2**18) -> Any:
    """Every layer, and so few of its rows and columns that about so many cells are left."""
    step = math.ceil(math.sqrt(math.prod(shape) / cells))
    return (slice(None), slice(None, None, step), slice(None, None, step))[-len(shape) :]


def facies_index(variables: Variables) -> int | None:
    """That of the first variable of facies."""
    return next((index for index, variable in enumerate(variables) if variable.codes), None)


class Asked(NamedTuple):
    """The (zones, facies) shares, and for each zone whether proportions or a curve set them."""

    shares: np.ndarray
    is_set: np.ndarray


def _offsets(model: Model | None, shape: Shape, picks: tuple[slice, ...]) -> np.ndarray | None:
    """What the trend and the choice of exemplar add to each channel's mean, in the picked cells."""
    controls = model and model.spec.network.controls
    if not model or not controls or not controls.offsets:
        return None
    maps = dict(model.controls or {})
    for axis, (n, pick) in enumerate(zip(shape, picks, strict=True)):
        places = (np.arange(n)[pick] + 0.5) / n
        maps = {k: m.take((places * m.shape[axis]).astype(int), axis) for k, m in maps.items()}
    return np.asarray(controls.offset(controls.classes(maps)))


def asked_shares(
    variables: Variables, conditions: Conditions, zones: Zones | None, model: Model | None
) -> Asked | None:
    """The proportions where any are given, and else the exemplar's under the model's controls."""
    if (index := facies_index(variables)) is None:
        return None
    variable, span = list(spans(variables))[index]
    target = conditions.target
    picks = thinning(target.shape)

    def picked(cells: Any, default: Any) -> np.ndarray:
        return np.broadcast_to(default if cells is None else cells, target.shape)[picks]

    rows = picked(conditions.zones, -(conditions.proportions is None))
    shares = np.zeros((*rows.shape, 1)) + variable.proportions
    if (offsets := _offsets(model, target.shape, picks)) is not None:
        shares += offsets[..., span] * ((-0.5, 0.5) if variable.width == 1 else 0.5)
    if conditions.proportions is not None:
        shares[rows >= 0] = np.atleast_2d(conditions.proportions)[rows[rows >= 0]]
    labels = picked(zones and zones.cells, 0)
    counted = picked(target.active, True) & (labels >= 0)
    columns = [*shares[counted].T, rows[counted] >= 0, None]
    *sums, cells = (
        np.bincount(labels[counted], c, len(zones.names) if zones else 1) for c in columns
    )
    means = np.array(sums) / np.where(cells, cells, np.nan)
    return Asked(means[:-1].T.clip(0, 1), means[-1] == 1)


class Zone(NamedTuple):
    """A zone's facies in its box, and those of its exemplar, each with the size of its cells.

    Attributes:
        grids: (n, *box) realizations, of which the cells `inside` are its own and active.
        logged: The facies of its cells of hard data.
    """

    number: int
    name: str
    grids: np.ndarray
    inside: np.ndarray
    cell: CellSize
    logged: np.ndarray
    real: np.ndarray | None
    real_cell: CellSize

    @property
    def title(self) -> str:
        return f"zone {self.name}" if self.name != _WHOLE else "the grid"


@dataclasses.dataclass(frozen=True, eq=False)
class Outcome:
    """What a report is about. A part that the work did not have is None or empty.

    Attributes:
        grids: The first realizations, as (n, *space, variables).
        exemplar_by_zone: The number of each zone's exemplar, if there are several.
        controls: The names of those under which the realizations were made.
        misfits: Those of the members of a history match.
        wells: The hard data as they were read.
        corrected: The share of those that the generator missed.
        properties: Those of the first realizations, after `thinning`.
        counts: How often each cell had each facies, in all realizations.
    """

    variables: Variables
    colours: Colours
    grids: np.ndarray
    conditions: Conditions
    exemplar: Exemplar | None = None
    zones: Zones | None = None
    exemplar_by_zone: Mapping[str, int] | None = None
    asked: Asked | None = None
    controls: Sequence[str] = ()
    misfits: np.ndarray | None = None
    wells: Any = None
    corrected: float | None = None
    rock: Rock | None = None
    properties: Sequence[Mapping[str, np.ndarray]] = ()
    volumes: Volumes | None = None
    counts: np.ndarray | None = None

    @property
    def is_free(self) -> bool:
        """Whether nothing has steered the realizations away from their exemplar."""
        is_plain = self.conditions.apart is None and self.misfits is None
        return is_plain and not self.controls and not self.conditions.has_data

    def cell_size(self, cells: np.ndarray | None = None) -> CellSize:
        """That of the grid, or of some of a field's cells. Where none is stated, it is 1 cell.

        A size without a unit counts as metres, as it does for bodies that are drawn.
        """
        place = self.conditions.target.place
        ndim = self.grids.ndim - 2
        cell: Any = CellSize.of_place(place)
        if isinstance(place, FieldPlace) and cells is not None:
            inside = place.field.active & cells.reshape(place.field.shape)
            cell = CellSize(place.field.cell_size(inside)[:ndim], place.unit)
        elif set(place.spacing) == {1} and not place.unit:
            cell = self.exemplar and CellSize.stated_by(self.exemplar.grid)
        return CellSize(cell.sides, cell.unit or "m") if cell else CellSize((1,) * ndim, "cells")

    def _real(self, zone: str, index: int, cell: CellSize) -> tuple[np.ndarray | None, CellSize]:
        """A zone's exemplar and its cells. Zones with layers of a like thickness share one."""
        if not self.exemplar or ("exemplar_map" in self.controls and not self.exemplar_by_zone):
            return None, cell
        grid = self.exemplar.grid
        if self.exemplar_by_zone and zone in self.exemplar_by_zone:
            grid = self.exemplar.grids[self.exemplar_by_zone[zone]]
        own = CellSize(grid.spacing, cell.unit)
        real = grid.values.reshape(*grid.shape, -1)[..., index]
        return real, own if own.is_like(cell, 1.6) else cell

    def each_zone(self) -> Iterator[Zone]:
        """Those that have active cells, or else the whole grid as one."""
        if (index := facies_index(self.variables)) is None:
            return
        grids = self.grids[..., index]
        active = ~np.isnan(grids[0])
        labels = self.zones.cells if self.zones else np.zeros(active.shape, np.int8)
        cells, values = self.conditions.cells, self.conditions.values
        for number, box in boxes(labels, active).items():
            if number >= 0:
                name = self.zones.names[number] if self.zones else _WHOLE
                own = (labels == number) & active
                cell = self.cell_size(own)
                logged = np.zeros(0) if cells is None else values[own[*cells.T], index]
                in_box = grids[:, *box], own[box], cell, logged[~np.isnan(logged)]
                yield Zone(number, name, *in_box, *self._real(name, index, cell))
