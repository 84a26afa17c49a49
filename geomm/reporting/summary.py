"""An ensemble's summary cell by cell."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from geomm.exemplars.variables import Variable, Variables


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
