"""An ensemble's summary cell by cell, its volumes, and its low, middle and high cases."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from geomm.exemplars.variables import Variable, Variables
from geomm.field.links import Links
from geomm.field.target import FieldPlace, Target
from geomm.properties.logs import is_porosity


class Statistic(NamedTuple):
    """The name of its file, a short one for a simulator, its values, and any facies they are of."""

    title: str
    keyword: str
    values: np.ndarray
    facies: Variable | None = None


class Summary:
    """It counts the facies, and keeps Welford's moments of all else."""

    def __init__(self, variables: Variables, most: int) -> None:
        self.variables = variables
        self.count = 0
        self._dtype = np.min_scalar_type(most)
        self.counts: dict[int, np.ndarray] = {}
        self._moments: dict[str, np.ndarray] = {}

    def add(self, realization: np.ndarray, properties: Mapping[str, np.ndarray]) -> None:
        """One realization, with its properties."""
        self.count = self.count + 1
        others = dict(properties)
        for index, variable in enumerate(self.variables):
            values = realization[..., index] if len(self.variables) > 1 else realization
            if not variable.codes:
                others[f"variable{index + 1}" if len(self.variables) > 1 else "value"] = values
                continue
            if self.count == 1:
                self.counts[index] = np.zeros((len(variable.codes), *values.shape), self._dtype)
            for counts, code in zip(self.counts[index], variable.codes, strict=True):
                counts += values == code
        for name, values in others.items():
            if self.count == 1:
                self._moments[name] = np.zeros((2, *values.shape), np.float32)
            mean, squares = self._moments[name]
            step = values - mean
            mean += step / self.count
            squares += step * (values - mean)

    def statistics(self) -> Iterator[Statistic]:
        """Each facies' probability, the most likely one and the entropy; means and deviations."""
        for index, counts in self.counts.items():
            variable = self.variables[index]
            prefix = f"variable{index + 1}_" if len(self.counts) > 1 else ""
            active = np.where(counts.any(axis=0), np.float32(1), np.float32("nan"))
            entropy = 0 * active
            for number, (tally, code) in enumerate(zip(counts, variable.codes, strict=True)):
                chance = active * tally.astype(np.float32) / self.count
                entropy -= chance * np.log2(np.where(tally, chance, 1))
                keyword = f"PROB{code:g}" if code in range(10_000) else f"PROBN{number}"
                yield Statistic(f"{prefix}probability_{code:.12g}", keyword, chance)
            likeliest = active * np.array(variable.codes)[counts.argmax(axis=0)]
            yield Statistic(f"{prefix}most_likely", "FACIES", likeliest, variable)
            yield Statistic(f"{prefix}entropy", "ENTROPY", entropy)
        for name, (mean, squares) in self._moments.items():
            yield Statistic(f"{name}_mean", "MEAN", mean)
            yield Statistic(f"{name}_deviation", "STDEV", np.sqrt(squares.clip(0) / self.count))


# As in reserves, P90 is the low case: nine in ten have more.
CASES = {"P90": 0.1, "P50": 0.5, "P10": 0.9}


class Volumes:
    """The table, row by row. With porosity the connected volume is of pores, and else of rock."""

    def __init__(
        self, target: Target, net: Sequence[float], starts: np.ndarray | None, first: int = 0
    ) -> None:
        self._first = first
        place = target.place
        self.net = net
        self._starts = starts
        self._links = None if starts is None else Links(target)
        on_field = isinstance(place, FieldPlace)
        each = place.field.volumes.reshape(target.shape) if on_field else math.prod(place.spacing)  # type: ignore[attr-defined]
        self._cells = np.broadcast_to(each, target.shape)
        self.rows: list[dict[str, float]] = []

    def add(self, facies: np.ndarray, properties: Mapping[str, np.ndarray]) -> None:
        """One realization, which is NaN where it is not active."""
        net = np.isin(facies, self.net)
        active = facies == facies
        volumes = self._cells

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
        preferred = "connected_volume", "pore_volume", "net_volume"
        return next(name for name in preferred if name in self.rows[0])

    @property
    def cases(self) -> dict[str, int]:
        """The realization for each."""
        order = np.argsort([row[self.ranked_by] for row in self.rows], kind="stable")
        ranks = {name: round(quantile * (len(order) - 1)) for name, quantile in CASES.items()}
        return {name: self._first + int(order[rank]) for name, rank in ranks.items()}

    def table(self) -> str:
        """As CSV."""
        lines = [",".join(["realization", *self.rows[0], "case"])]
        cases = self.cases
        for index, row in enumerate(self.rows, self._first):
            case = " ".join(name for name, number in cases.items() if number == index)
            lines.append(",".join([str(index), *(f"{value:.8g}" for value in row.values()), case]))
        return "\n".join(lines) + "\n"
