"""What the user says of each property: its laws, or one value in each facies."""

import math
import numbers
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from geomm.conditioning.conditions import facies_variable
from geomm.errors import GeommError, check_choice
from geomm.exemplars.variables import Variable, Variables, code_of
from geomm.field.target import Zones, require_zones
from geomm.io import grdecl
from geomm.io.fields import modflow
from geomm.properties.gaussian import MODELS
from geomm.properties.logs import is_porosity

_CHOICES = {"distribution": ("normal", "lognormal", "logs"), "model": tuple(MODELS)}
_LIMITS = {
    **dict.fromkeys(("mean", "minimum", "maximum", "angle"), (-math.inf, math.inf)),
    **{"deviation": (0, math.inf), "nugget": (0, 1), "correlation": (-1, 1)},
}
_WHOLE = ("log", "copy", "factor", "zone")
Settings = dict[str, Any]


def _number(what: str, value: Any, low: float, high: float) -> float:
    if not isinstance(value, numbers.Real) or not (
        low <= float(value) <= high and math.isfinite(value)
    ):
        limits = f" from {low:g}" * (low > -math.inf) + f" to {high:g}" * (high < math.inf)
        raise GeommError(f"{what} is a number{limits}, not {value!r}.")
    return float(value)


def _checked(what: str, key: str, value: Any) -> Any:
    if key in _CHOICES:
        check_choice(what, value, _CHOICES[key])
        return value
    if key in _LIMITS:
        return _number(what, value, *_LIMITS[key])
    ranges = [_number(what, each, 0, math.inf) for each in np.ravel(np.array(value, object))]
    if not 1 <= len(ranges) <= 3 or not all(ranges):
        raise GeommError(f"{what} is 1 to 3 lengths above 0, not {value!r}.")
    return ranges


def _by_facies(what: str, key: str, value: Any, variable: Variable) -> dict[float, Any]:
    """A list has a value for each facies, unless it is one range."""
    if isinstance(value, Mapping):
        if strangers := [str(name) for name in value if code_of(name, variable) is None]:
            raise GeommError(f"{what}: there is no facies {strangers[0]} ({variable.describe()}).")
        return {code_of(name, variable): entry for name, entry in value.items()}  # type: ignore[misc]
    listed = isinstance(value, list | tuple | np.ndarray)
    if not listed or (key == "range" and all(isinstance(v, numbers.Real) for v in value)):
        return dict.fromkeys(variable.codes, value)
    if len(value) != len(variable.codes):
        raise GeommError(f"{what} is one value, or one for each facies ({variable.describe()}).")
    return dict(zip(variable.codes, value, strict=True))


def _table(name: str, given: Any, allowed: tuple[str, ...]) -> Mapping[str, Any]:
    if not isinstance(given, Mapping):
        raise GeommError(f"The property {name} is a table of settings, not {given!r}.")
    for key in given:
        check_choice(f"A setting of {name}", key, allowed)
    return given


def check_names(rock: Any) -> dict[str, Mapping[str, Any]]:
    """Each property's table. A copy comes after its source."""
    if not isinstance(rock, Mapping):
        raise GeommError(f"rock has a table of settings for each property, and is not {rock!r}.")
    tables: dict[str, Mapping[str, Any]] = {}
    for name, given in rock.items():
        if not re.fullmatch(r"[A-Za-z]\w{0,31}", str(name), re.ASCII) or name.upper() in tables:
            raise GeommError(f"A property's name is a word such as PORO, used once, not {name!r}.")
        table = _table(name, given, (*_CHOICES, *_LIMITS, "range", *_WHOLE))
        if {"copy", "factor"} & set(table):
            if str(table.get("copy")).upper() not in tables or set(table) - {"copy", "factor"}:
                raise GeommError(f"{name} as a copy names an earlier property, and any factor.")
            least = 0 if name.upper() in _KEYWORDS else -math.inf
            _number(f"The factor of {name}", table.get("factor", 1), least, math.inf)
        tables[name.upper()] = table
    return tables


def settings_of(
    name: str, given: Mapping[str, Any], variable: Variable, zones: Zones | None
) -> list[list[Settings]]:
    """For each zone, and last for the cells of none, each facies' settings."""
    overrides: list[Any] = [{}] * (len(zones.names) if zones else 0)
    if "zone" in given:
        overrides = require_zones(zones, name).each(given["zone"], {})
    by_zone = []
    for override in overrides + [{}]:
        each: dict[float, Settings] = {code: {} for code in variable.codes}
        of_zone = _table(name, override, (*_CHOICES, *_LIMITS, "range"))
        for key, value in [*given.items(), *of_zone.items()]:
            what = f"The {key} of {name}"
            for code, one in (
                {}.items() if key in _WHOLE else _by_facies(what, key, value, variable).items()
            ):
                each[code][key] = _checked(what, key, one)
        by_zone.append(list(each.values()))
    return by_zone


_KEYWORDS = (*grdecl.GRID_KEYWORDS, *grdecl.REGION_KEYWORDS, *modflow.ARRAYS)


def parse_constants(words: list[str], codes: tuple[float, ...]) -> dict[str, list[float]]:
    """["PERMX=1", "100", "PORO=0.1", "0.25"] as each keyword's values."""
    constants: dict[str, list[float]] = {}
    try:
        for word in words:
            keyword, equals, value = word.rpartition("=")
            if equals:
                of_keyword = constants.setdefault(keyword.strip().upper(), [])
            else:
                of_keyword = [*constants.values()][-1]
            of_keyword.append(float(value))
    except (ValueError, IndexError):
        raise GeommError(
            "properties lists a value for each facies, as in PERMX=1,100,PORO=0.1,0.25, or is "
            f"logs or none, not {','.join(words)}."
        ) from None
    for keyword, values in constants.items():
        if keyword not in _KEYWORDS:
            raise GeommError(f"A property is one of {', '.join(_KEYWORDS)}, not {keyword!r}.")
        if len(values) != len(codes) or not np.isfinite(values).all():
            raise GeommError(
                f"{keyword} needs a number for each of {len(codes)} facies, not {values}."
            )
        most = 1 if is_porosity(keyword) or keyword in ("NTG", "SY") else math.inf
        for constant in values:
            _number(keyword, constant, 0, most)
        if keyword.endswith("NUM") and any(value < 1 or value % 1 for value in values):
            raise GeommError(f"{keyword} numbers regions with whole numbers from 1, not {values}.")
    return constants


def facies_of(variables: Variables, grid: np.ndarray) -> np.ndarray:
    """A realization's codes of its one categorical variable."""
    variable = facies_variable(variables, "Properties")[0]
    return grid if len(variables) == 1 else grid[..., variables.index(variable)]


def by_facies(tables: Mapping[str, Any], variables: Variables, grid: np.ndarray) -> dict[str, Any]:
    """Each cell's value from each table, or NaN where the realization has none."""
    if not tables:
        return {}
    codes = facies_of(variables, grid)
    known = facies_variable(variables, "Properties")[0].codes
    facies = np.searchsorted(known, codes).clip(max=len(known) - 1)
    return {name: np.take(table, facies) + 0 * codes for name, table in tables.items()}
