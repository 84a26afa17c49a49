"""Rock properties that have one value in each facies."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from geomm.conditioning.conditions import facies_variable
from geomm.errors import GeommError
from geomm.exemplars.variables import Variables
from geomm.io import eclipse
from geomm.io.fields import modflow

_KEYWORDS = (*eclipse.GRID_KEYWORDS, *eclipse.REGION_KEYWORDS, *modflow.ARRAYS)


def parse_constants(words: list[str], codes: tuple[float, ...]) -> dict[str, list[float]]:
    """["PERMX=1", "100", "PORO=0.1", "0.25"] as each keyword's values."""
    found: dict[str, list[float]] = {}
    try:
        for word in words:
            keyword, equals, value = word.rpartition("=")
            own = found.setdefault(keyword.strip().upper(), []) if equals else [*found.values()][-1]
            own.append(float(value))
    except (ValueError, IndexError):
        raise GeommError(
            "properties lists a value for each facies, as in PERMX=1,100,PORO=0.1,0.25, or is "
            f"logs or none, not {','.join(words)}."
        ) from None
    for keyword, values in found.items():
        if keyword not in _KEYWORDS:
            raise GeommError(f"A property is one of {', '.join(_KEYWORDS)}, not {keyword!r}.")
        if len(values) != len(codes) or not np.isfinite(values).all():
            raise GeommError(
                f"{keyword} needs a number for each of {len(codes)} facies, not {values}."
            )
        if keyword.endswith("NUM") and any(value < 1 or value % 1 for value in values):
            raise GeommError(f"{keyword} numbers regions with whole numbers from 1, not {values}.")
    return found


def facies_of(variables: Variables, grid: np.ndarray) -> np.ndarray:
    """A realization's codes of its one categorical variable."""
    variable = facies_variable(variables, "Properties")[0]
    return grid if len(variables) == 1 else grid[..., variables.index(variable)]


def by_facies(tables: Mapping[str, Any], variables: Variables, grid: np.ndarray) -> dict[str, Any]:
    """Each cell's value from each table, or NaN where the realization has none."""
    if not tables:
        return {}
    codes, known = facies_of(variables, grid), facies_variable(variables, "Properties")[0].codes
    facies = np.searchsorted(known, codes).clip(max=len(known) - 1)
    return {name: np.take(table, facies) + 0 * codes for name, table in tables.items()}
