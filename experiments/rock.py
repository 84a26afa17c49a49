"""What the flags say of rock properties: a constant for each facies, or their laws."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from experiments.cli import Values, say
from experiments.formats import SIMULATORS
from geomm.conditioning.conditions import Conditions, facies_variable
from geomm.conditioning.request import Request
from geomm.errors import GeommError
from geomm.exemplars.variables import Variables
from geomm.field.target import FieldPlace, Target
from geomm.io import eclipse
from geomm.io.fields import modflow
from geomm.properties import rock
from geomm.runs import folders

_KEYWORDS = (*eclipse.GRID_KEYWORDS, *eclipse.REGION_KEYWORDS, *modflow.ARRAYS)
LOGS, NONE = "logs", "none"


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
            "--properties lists a value for each facies, as in PERMX=1,100,PORO=0.1,0.25, or is "
            f"{LOGS} or {NONE}, not {','.join(words)}."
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


@dataclasses.dataclass
class Properties:
    """On a field, those that the wells have logs of come without being asked for."""

    values: Values
    request: Request
    variables: Variables
    target: Target

    def __post_init__(self) -> None:
        words, given = list(self.values.properties or ()), self.values.rock
        self.constants: dict[str, list[float]] = {}
        self.tables: dict[str, Any] = {}
        self.rock: rock.Rock | None = None
        if listed := [word for word in words if word not in (LOGS, NONE)]:
            if not set(SIMULATORS) & {name.lower() for name in self.values.format or ()}:
                raise GeommError("--properties goes with --format=grdecl, roff or modflow.")
            codes = facies_variable(self.variables, "Properties")[0].codes
            self.constants = parse_constants(listed, codes)
        usual = isinstance(self.target.place, FieldPlace) and not given and not words
        if LOGS in words or (usual and sum(bool(v.codes) for v in self.variables) == 1):
            logged = rock.chosen(None, self.request.wells, self.variables, self.target)
            self.tables = {name: own for name, own in logged.items() if name not in self.constants}
            if LOGS in words and not logged:
                raise GeommError(
                    "The wells have no log of porosity or permeability. Name it in --rock."
                )
        if given and NONE not in words:
            tables = self.tables | {name.upper(): own for name, own in given.items()}
            self.tables = rock.chosen(tables, self.request.wells, self.variables, self.target)
        names = [
            *self.constants,
            *self.tables,
            *(v.name.upper() for v in self.variables if self.tables),
        ]
        if twice := [name for name in self.tables if names.count(name) > 1]:
            raise GeommError(f"{twice[0]} is given twice, or is a variable of the exemplar.")

    @property
    def names(self) -> list[str]:
        """Those of both sorts."""
        return [*self.constants, *self.tables]

    @property
    def for_facies(self) -> Request:
        """The request without the logs that these take."""
        return rock.for_facies(self.request, self.tables)

    @property
    def digest(self) -> str | None:
        """That of the logs on the grid."""
        return folders.digest([log[2:] for log in self.rock.logs.values()]) if self.rock else None

    def estimate(self, conditions: Conditions) -> None:
        """Find the laws, and say what they are."""
        if self.tables:
            zones, facies = (
                self.request.zones_on(self.target),
                (conditions.cells, conditions.values),
            )
            self.rock = rock.Rock(
                self.tables, self.variables, self.target, zones, self.request.wells, facies
            )
            say(self.rock.describe())

    def of(self, realization: np.ndarray, index: int) -> tuple[dict[str, Any], dict[str, Any]]:
        """One realization's constant properties, and the others."""
        constant = by_facies(self.constants, self.variables, realization)
        return constant, self.rock.draw(realization, self.values.seed, index) if self.rock else {}
