"""The rock properties that a study asks for: constant in each facies, or varying within it."""

import dataclasses
from typing import Any

import numpy as np

from geomm.conditioning.conditions import Conditions, facies_variable
from geomm.conditioning.request import Request
from geomm.errors import GeommError
from geomm.exemplars.variables import Variables
from geomm.field.target import FieldPlace, Target, Zones
from geomm.properties import rock
from geomm.properties.settings import by_facies, parse_constants
from geomm.runs import folders
from geomm.study.keys import Keys

LOGS, NONE = "logs", "none"


@dataclasses.dataclass
class Properties:
    """On a field, those that the wells have logs of come without being asked for."""

    study: Keys
    request: Request
    variables: Variables
    target: Target

    def __post_init__(self) -> None:
        words = self.study.properties or []
        self.constants: dict[str, list[float]] = {}
        self.rock: rock.Rock | None = None
        if listed := [word for word in words if word not in (LOGS, NONE)]:
            codes = facies_variable(self.variables, "Properties")[0].codes
            self.constants = parse_constants(listed, codes)
        self.tables = self._logged_tables(words)
        if self.study.rock and NONE not in words:
            given = {name.upper(): table for name, table in self.study.rock.items()}
            self.tables = self._chosen(self.tables | given)
        taken = [*self.constants, *(variable.name.upper() for variable in self.variables)]
        if twice := [name for name in self.tables if name in taken]:
            raise GeommError(f"{twice[0]} is given twice, or is a variable of the exemplar.")

    def _chosen(self, tables: dict[str, Any] | None) -> dict[str, Any]:
        return rock.chosen(tables, self.request.wells, self.variables, self.target)

    def _logged_tables(self, words: list[str]) -> dict[str, Any]:
        """Those of the properties that come from the wells' logs without being named."""
        on_field = isinstance(self.target.place, FieldPlace)
        one_of_facies = sum(bool(variable.codes) for variable in self.variables) == 1
        by_default = on_field and one_of_facies and not words and not self.study.rock
        if LOGS not in words and not by_default:
            return {}
        logged = self._chosen(None)
        if LOGS in words and not logged:
            raise GeommError(
                "The wells have no log of porosity or permeability. Name it in `rock`."
            )
        return {name: table for name, table in logged.items() if name not in self.constants}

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
        return folders.digest([log[2:4] for log in self.rock.logs.values()]) if self.rock else None

    def estimate(self, conditions: Conditions, zones: Zones | None) -> None:
        """Find the laws of those that vary."""
        if self.tables:
            facies = conditions.cells, conditions.values
            wells = self.request.wells
            self.rock = rock.Rock(self.tables, self.variables, self.target, zones, wells, facies)

    def of(self, realization: np.ndarray, index: int) -> tuple[dict[str, Any], dict[str, Any]]:
        """One realization's constant properties, and the others."""
        constant = by_facies(self.constants, self.variables, realization)
        return constant, self.rock.draw(realization, self.study.seed, index) if self.rock else {}
