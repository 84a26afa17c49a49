"""From a member's facies, rock and factors to the properties that a simulator is given."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from geomm.conditioning.conditions import facies_variable
from geomm.errors import GeommError
from geomm.evidence.protocol import number
from geomm.exemplars.variables import Variables, code_of
from geomm.properties.logs import is_porosity
from geomm.properties.settings import by_facies, facies_of

Arrays = Mapping[str, np.ndarray]


class Factor(NamedTuple):
    """A lognormal factor on some properties, in one facies or in all."""

    properties: tuple[str, ...]
    code: float | None
    deviation: float


def factors_of(given: Any, names: Sequence[str], variables: Variables) -> dict[str, Factor]:
    """From {"PERM": {"sand": 2}, "PORO": 1.1}, by the names of their logarithms."""
    factors = {}
    for start, entry in (given or {}).items():
        chosen = tuple(n for n in names if n.startswith(start.upper()) and not n.endswith("NUM"))
        if not chosen:
            raise GeommError(f"factors: no property starts with {start}, of {', '.join(names)}.")
        for word, factor in entry.items() if isinstance(entry, dict) else [(None, entry)]:
            variable = facies_variable(variables, "Factors")[0]
            if (code := word and code_of(word, variable)) is None and word is not None:
                raise GeommError(f"factors: there is no facies {word} ({variable.describe()}).")
            name = f"ln factor of {start.upper()}" + f" in {word}" * (word is not None)
            deviation = math.log(number(f"The factor of {start}", factor, 1))
            factors[name] = Factor(chosen, code, deviation)
    return factors


@dataclasses.dataclass(frozen=True)
class Forward:
    """What `history_match` calls. It can be pickled, and needs none of the user's files."""

    simulate: Callable[[np.ndarray, Arrays], np.ndarray]
    variables: Variables
    constants: Mapping[str, list[float]]
    factors: Mapping[str, Factor]

    def scaled(self, grid: np.ndarray, properties: Arrays, logs: Mapping[str, Any]) -> Arrays:
        """The properties times the factors that have these logarithms."""
        result = dict(properties)
        for name, (names, code, _) in self.factors.items():
            inside = code is None or facies_of(self.variables, grid) == code
            for keyword in (keyword for keyword in names if keyword in result):
                most = 1 if is_porosity(keyword) or keyword in ("NTG", "SY") else None
                result[keyword] = (result[keyword] * np.exp(logs[name] * inside)).clip(None, most)
        return result

    def __call__(self, grid: np.ndarray, /, **keywords: Any) -> np.ndarray:
        rock = {name: values for name, values in keywords.items() if name not in self.factors}
        properties = by_facies(self.constants, self.variables, grid) | rock
        return self.simulate(grid, self.scaled(grid, properties, keywords))
