"""Each realization's volumes, and which realizations are the low, middle and high cases."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from geomm.field.links import Links
from geomm.field.target import FieldPlace, Target
from geomm.properties.logs import is_porosity

# As in reserves, P90 is the low case: nine in ten have more.
CASES = {"P90": 0.1, "P50": 0.5, "P10": 0.9}


class Volumes:
    """The table, row by row. With porosity the connected volume is of pores, and else of rock."""

    def __init__(
        self, target: Target, net: Sequence[float], starts: np.ndarray | None, first: int = 0
    ) -> None:
        self._first = first
        place, self.net, self._starts = target.place, net, starts
        self._links = None if starts is None else Links(target)
        on_field = isinstance(place, FieldPlace)
        each = place.field.volumes.reshape(target.shape) if on_field else math.prod(place.spacing)  # type: ignore[attr-defined]
        self._cells = np.broadcast_to(each, target.shape)
        self.rows: list[dict[str, float]] = []

    def add(self, facies: np.ndarray, properties: Mapping[str, np.ndarray]) -> None:
        """One realization, which is NaN where it is not active."""
        net, active, volumes = np.isin(facies, self.net), facies == facies, self._cells

        def total(cells: np.ndarray) -> float:
            return float(volumes.sum(where=cells, dtype=float))

        row = {"net_to_gross": total(net) / total(active), "net_volume": total(net)}
        if porosity := next(filter(is_porosity, properties), None):
            volumes = volumes * properties[porosity] * properties.get("NTG", 1)
            row |= {"pore_volume": total(active), "net_pore_volume": total(net)}
        if self._links and self._starts is not None:
            row["connected_volume"] = total(self._links.reached(net, self._starts))
        self.rows.append(row)

    @property
    def ranked_by(self) -> str:
        """The column that decides the cases."""
        return next(
            n for n in ("connected_volume", "pore_volume", "net_volume") if n in self.rows[0]
        )

    @property
    def cases(self) -> dict[str, int]:
        """The realization for each."""
        order = np.argsort([row[self.ranked_by] for row in self.rows], kind="stable")
        return {
            name: self._first + int(order[round(q * (len(order) - 1))]) for name, q in CASES.items()
        }

    def table(self) -> str:
        """As CSV."""
        lines, cases = [",".join(["realization", *self.rows[0], "case"])], self.cases
        for index, row in enumerate(self.rows, self._first):
            case = " ".join(name for name, own in cases.items() if own == index)
            lines.append(",".join([str(index), *(f"{value:.8g}" for value in row.values()), case]))
        return "\n".join(lines) + "\n"
