"""Each realization's volumes: in all, by zone and region, and above a contact."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from geomm.errors import GeommError
from geomm.field.links import Links
from geomm.field.target import FieldPlace, Target, Zones, require_zones
from geomm.io.fields.geometry import Field
from geomm.properties.logs import is_porosity

# As in reserves, P90 is the low case: nine in ten have more.
CASES = {"P90": 0.1, "P50": 0.5, "P10": 0.9}
ABOVE = "_above_contact"


def _share_above(field: Field, contact: np.ndarray, columns: int = 4) -> np.ndarray:
    """Each cell's share above a depth, from so many columns along each of its sides."""
    corners = {corner: field.depths(*corner) for corner in np.ndindex(2, 2)}
    above, whole = np.zeros((2, *field.shape), np.float32)
    for u, v in itertools.product(((np.arange(columns) + 0.5) / columns).tolist(), repeat=2):
        depths: Any = sum(abs(1 - i - u) * abs(1 - j - v) * d for (i, j), d in corners.items())
        tops = depths[1 :: field.step]
        thickness = (depths[: -1 : field.step] - tops).clip(0)
        above += np.clip(contact - tops, 0, thickness)
        whole += thickness
    return above / np.where(whole, whole, 1)


def above_contact(target: Target, contact: Any, parts: Zones | None) -> np.ndarray:
    """Each cell's share above a depth: one for the grid, or a dictionary of one for each part."""
    place = target.place
    depths: Any = np.float32(0 if isinstance(contact, Mapping) else contact)
    if isinstance(contact, Mapping):
        parts = require_zones(parts, "contact")
        each = parts.each(contact)
        if None in each:
            raise GeommError(f"The contact needs a depth for {parts.names[each.index(None)]} too.")
        depths = np.array([*each, -math.inf], np.float32)[parts.cells]
    if isinstance(place, FieldPlace):
        shares = _share_above(place.field, depths).reshape(target.shape)
        low, high = place.field.bounds[:, 2]
    elif 2 in place.axes:
        low, thickness = place.origin[2], place.spacing[2]
        high = low + thickness * target.shape[0]
        tops = low + thickness * (1 + np.indices(target.shape, sparse=True)[0])
        shares = np.broadcast_to(np.clip((tops + depths) / thickness, 0, 1), target.shape)
    else:
        raise GeommError("A contact needs a grid with depths, and this one is a map.")
    if not 0 < shares.mean(where=True if target.active is None else target.active) < 1:
        raise GeommError(
            f"The contact does not cut the grid, whose depths run from {-high:.6g} to {-low:.6g}. "
            "It is a depth, which is minus z."
        )
    return shares


@dataclasses.dataclass
class Volumes:
    """The volumes of realizations as they pass, in the cube of the grid's unit.

    Attributes:
        net: The codes of the net facies.
        starts: The cells of the wells for a connected volume. With a porosity that is of pores.
        divisions: The zones and the regions, by those words, as far as there are any.
        above: Each cell's share above a contact.
        first: The number of the first realization.
    """

    target: Target
    net: Sequence[float]
    starts: np.ndarray | None = None
    divisions: Mapping[str, Zones] = dataclasses.field(default_factory=dict)
    above: np.ndarray | None = None
    first: int = 0

    def __post_init__(self) -> None:
        place = self.target.place
        shape = self.target.shape
        self._links = None if self.starts is None else Links(self.target)
        self._bulk: Any = np.float32(math.prod(place.spacing))
        if isinstance(place, FieldPlace):
            self._bulk = place.field.volumes.reshape(shape)
        # The parts are every zone in every region. The first of each stands for none.
        self._counts = [1 + len(division.names) for division in self.divisions.values()]
        numbers = [division.cells + 1 for division in self.divisions.values()]
        self._parts = np.ravel_multi_index(numbers, self._counts).ravel() if numbers else None
        self._sums: list[dict[str, np.ndarray]] = []

    def _by_part(self, volumes: np.ndarray, cells: np.ndarray) -> np.ndarray:
        if self._parts is None:
            return np.array(np.broadcast_to(volumes, cells.shape).sum(where=cells, dtype=float))
        sums = np.bincount(
            self._parts, np.where(cells, volumes, 0).ravel(), math.prod(self._counts)
        )
        return sums.reshape(self._counts)

    def add(self, facies: np.ndarray, properties: Mapping[str, np.ndarray]) -> None:
        """One realization, which is NaN where it is not active."""
        net = np.isin(facies, self.net)
        active = ~np.isnan(facies)
        volumes = self._bulk
        kinds = {"gross_volume": (volumes, active), "net_volume": (volumes, net)}
        if porosity := next(filter(is_porosity, properties), None):
            volumes = volumes * properties[porosity] * properties.get("NTG", 1)
            kinds |= {"pore_volume": (volumes, active), "net_pore_volume": (volumes, net)}
        if self._links and self.starts is not None:
            kinds["connected_volume"] = volumes, self._links.reached(net, self.starts)
        sums = {name: self._by_part(*kind) for name, kind in kinds.items()}
        if self.above is not None:
            sums |= {n + ABOVE: self._by_part(self.above * v, c) for n, (v, c) in kinds.items()}
        self._sums.append(sums)

    def of(self, where: Any = ...) -> dict[str, np.ndarray]:
        """Each column over the realizations, for an index into the (zones, regions) or for all."""
        columns = {n: np.array([s[n][where].sum() for s in self._sums]) for n in self._sums[0]}
        gross = columns.pop("gross_volume")
        share = columns["net_volume"] / np.where(gross, gross, np.nan)
        return {"net_to_gross": share} | columns | {"gross_volume": gross}

    def parts(self, division: str) -> Iterator[tuple[str, dict[str, np.ndarray]]]:
        """The name and the columns of each zone, or each region, that has an active cell."""
        axis = list(self.divisions).index(division)
        for number, name in enumerate(self.divisions[division].names, 1):
            columns = self.of((slice(None),) * axis + (number,))
            if columns["gross_volume"].any():
                yield name, columns

    @property
    def ranked_by(self) -> str:
        """The column that decides the cases."""
        preferred = "connected_volume", "pore_volume", "net_volume"
        name = next(name for name in preferred if name in self._sums[0])
        return name if self.above is None else name + ABOVE

    @property
    def cases(self) -> dict[str, int]:
        """The realization for each."""
        order = np.argsort(self.of()[self.ranked_by], kind="stable")
        ranks = {name: round(quantile * (len(order) - 1)) for name, quantile in CASES.items()}
        return {name: self.first + int(order[rank]) for name, rank in ranks.items()}

    def rows(self) -> Iterator[list[Any]]:
        """A header, and a row for each realization."""
        columns = self.of()
        cases = self.cases
        yield ["realization", *columns, "case"]
        for number, row in enumerate(zip(*columns.values(), strict=True), self.first):
            yield [number, *row, " ".join(name for name in cases if cases[name] == number)]

    def rows_by_part(self) -> Iterator[list[Any]]:
        """A header, and a row for each realization of each zone in each region."""
        yield ["realization", *self.divisions, *self.of()]
        names = [("", *division.names) for division in self.divisions.values()]
        for where in np.argwhere(self._sums[0]["gross_volume"]).tolist():
            part = [each[index] for each, index in zip(names, where, strict=True)]
            rows = zip(*self.of(tuple(where)).values(), strict=True)
            yield from ([number, *part, *row] for number, row in enumerate(rows, self.first))
