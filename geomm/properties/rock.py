"""Properties for realizations of facies: a Gaussian field for each zone, facies and property."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from geomm.conditioning.conditions import facies_variable
from geomm.conditioning.request import Request, takes_conditions
from geomm.errors import GeommError, check_whole
from geomm.exemplars.variables import Variables
from geomm.field.target import FieldPlace, Target, Zones, boxes
from geomm.field.wells import locate, logs_of
from geomm.io.points import Points
from geomm.model.model import Model
from geomm.properties import logs
from geomm.properties.estimation import Data, Law, laws_of
from geomm.properties.gaussian import GaussianField
from geomm.properties.settings import check_names, facies_of, settings_of
from geomm.resources import check_memory

# It keeps these random numbers apart from those of the facies.
_STREAM, _BYTES_PER_CELL = 2**32, 30


class _Property(NamedTuple):
    laws: dict[int, list[Law]]
    data: Data


def chosen(rock: Any, wells: Any, variables: Variables, target: Target) -> dict[str, Any]:
    """Each property's table, with its `log` if it has one. For None, those that the wells have."""
    points = wells if isinstance(wells, Points) else None
    if rock is None:
        rock = dict.fromkeys(logs.logged(points, target, [v.name for v in variables]), {})
    tables = check_names(rock)
    for name, table in tables.items():
        if "copy" not in table:
            tables[name] = {**table, "log": logs.log_name(name, table.get("log"), points)}
    return tables


def for_facies(request: Request, tables: Mapping[str, Any]) -> Request:
    """The request without the logs of these properties."""
    if not tables or not isinstance(request.wells, Points):
        return request
    wells = logs.without(request.wells, [table.get("log") for table in tables.values()])
    return dataclasses.replace(request, hard_data=wells, like=request.grid)


class Rock:
    """The laws of the `chosen` properties. It works on (z, y, x) cells, even in 2D.

    `facies` has the cells whose facies the wells give, and their values. Facies that are `absent`
    from the realizations need no law.
    """

    def __init__(
        self,
        tables: Mapping[str, Any],
        variables: Variables,
        target: Target,
        zones: Zones | None,
        wells: Any,
        facies: tuple[Any, Any],
        absent: Collection[float] = (),
    ) -> None:
        self.variable = variable = facies_variable(variables, "Properties")[0]
        self.tables = tables
        self._column = variables.index(variable)
        self._target = target
        self._shape = (1, *target.shape)[-3:]
        self._named = zones
        check_memory(_BYTES_PER_CELL * len(tables) * math.prod(self._shape), "Rock properties")
        self._zones = zones.cells.reshape(self._shape) if zones else np.full(self._shape, -1, "i1")
        active = None if target.active is None else target.active.reshape(self._shape)
        self._boxes = boxes(self._zones, active)
        self._spacings = {zone: self._spacing(zone) for zone in self._boxes}
        self._fields: dict[tuple, tuple[GaussianField, np.ndarray]] = {}
        self._own: dict[str, _Property] = {}
        self.logs: dict[str, logs.Log] = {}
        known, scores = np.full(target.shape, -1, np.int8), np.full(self._shape, np.nan, "f4")
        if facies[0] is not None:
            matches = facies[1][:, self._column, None] == variable.codes
            known[*facies[0].T] = np.where(matches.any(axis=1), matches.argmax(axis=1), -1)
        columns = [table["log"] for table in tables.values() if table.get("log")]
        if columns:
            with warnings.catch_warnings(action="ignore"):
                logged = logs_of(logs.without(wells, columns), variables)[:, self._column]
            of_cells = np.array([*variable.codes, np.nan], np.float32)[known]
        for name, table in ((name, table) for name, table in tables.items() if "copy" not in table):
            cells, values = np.zeros((0, 3), int), np.zeros(0)
            samples = [values] * len(variable.codes)
            if table["log"]:
                log = logs.blocked_log(name, table["log"], wells, target, logged, of_cells)
                self.logs[name] = log
                samples = [log.samples[(log.facies == c) | (c in absent)] for c in variable.codes]
                cells = np.pad(log.cells, [(0, 0), (3 - log.cells.shape[1], 0)])
                on = np.ones(len(cells), bool) if active is None else active[*cells.T]
                cells = cells[on]
                values = log.values[on]
            fields = (self._zones, known.reshape(self._shape), scores)
            zone_of, of_facies, first_scores = (field[*cells.T] for field in fields)
            data = Data(cells, values, zone_of, of_facies, first_scores, samples)
            given = settings_of(name, table, variable, zones)
            first = next((other.laws for other in self._own.values()), None)
            by_zone = {zone: given[zone] for zone in self._boxes}
            flat = len(target.shape) == 2
            laws, data_scores = laws_of(
                name, by_zone, data, self._spacings, variable.titles, first, flat
            )
            self._own[name] = _Property(laws, data)
            if first is None:
                scores[*cells.T] = data_scores

    def _spacing(self, zone: int) -> tuple[float, ...]:
        place = self._target.place
        if isinstance(place, FieldPlace):
            return place.field.cell_size(place.field.active & (self._zones == zone))
        return (*(place.spacing[axis] for axis in place.axes), 1.0)[:3]

    def data(self, name: str) -> Data:
        """The cells in which the wells give a property."""
        return self._own[name].data

    def _describe_law(self, law: Law, is_first: bool) -> str:
        distribution, variogram, rho = law
        ranges = ", ".join(f"{r:.4g}" for r in variogram.ranges[: len(self._target.shape)])
        mean, deviation = distribution.moments
        line = f"mean {mean:.4g}, deviation {deviation:.3g}; {variogram.model}, ranges {ranges}, "
        return line + f"nugget {variogram.nugget:.2f}" + f"; correlation {rho:.2f}" * (not is_first)

    def describe(self, shares: np.ndarray | None = None) -> str:
        """A line for each law, but for a facies without any of these (zones, facies) shares."""
        lines = []
        for number, (name, (laws, data)) in enumerate(self._own.items()):
            log = ""
            if name in self.logs:
                log = f", from the log {self.logs[name].name} in {len(data.cells):,} cells"
            lines.append(f"{name}{log}:")
            for zone, facies in itertools.product(laws, range(len(self.variable.codes))):
                is_logged = ((data.zones == zone) & (data.facies == facies)).any()
                if shares is None or is_logged or round(shares[max(zone, 0), facies], 3) != 0:
                    where = f" in {self._named.names[zone]}" if self._named and zone >= 0 else ""
                    law = self._describe_law(laws[zone][facies], not number)
                    lines.append(f"  {self.variable.titles[facies]}{where}: {law}")
        return "\n".join(lines)

    def _field(self, name: str, zone: int, facies: int) -> tuple[GaussianField, np.ndarray]:
        """With its rows of the data. A cell whose facies is not known is a datum for each."""
        laws, data = self._own[name]
        box = self._boxes[zone]
        if (name, zone, facies) not in self._fields:
            rows = np.flatnonzero((data.zones == zone) & np.isin(data.facies, (facies, -1)))
            cells = data.cells[rows] - [part.start for part in box]
            shape = self._zones[box].shape
            field = GaussianField(laws[zone][facies].variogram, shape, self._spacings[zone], cells)
            self._fields[name, zone, facies] = field, rows
        return self._fields[name, zone, facies]

    def draw(self, realization: np.ndarray, seed: int, index: int) -> dict[str, np.ndarray]:
        """Each property for one realization, with NaN where that has none."""
        codes = realization.reshape(*self._shape, -1)[..., self._column]
        properties = {name: np.full(self._shape, np.nan, np.float32) for name in self._own}
        for zone, box in self._boxes.items():
            for facies, code in enumerate(self.variable.codes):
                inside = (codes[box] == code) & (self._zones[box] == zone)
                first = None
                for number, (name, (laws, data)) in enumerate(
                    self._own.items() if inside.any() else ()
                ):
                    field, rows = self._field(name, zone, facies)
                    distribution, _, rho = laws[zone][facies]
                    rng = np.random.default_rng([seed, index, _STREAM, zone + 1, facies, number])
                    wanted = distribution.scores(data.values[rows])
                    rest = math.sqrt(1 - rho**2)
                    if first is None:
                        scores = first = field.draw(rng, wanted)
                    else:
                        scores = field.draw(rng, (wanted - rho * first[field.cells]) / rest)
                        scores = rho * first + rest * scores
                    properties[name][box][inside] = distribution.values(scores[inside])
        for name, table in self.tables.items():
            if "copy" in table:
                factor = np.float32(table.get("factor", 1))
                properties[name] = properties[table["copy"].upper()] * factor
            else:
                cells, values, *_ = self._own[name].data
                properties[name][*cells.T] = values + 0 * properties[name][*cells.T]
        return {name: properties[name].reshape(self._target.shape) for name in self.tables}


@takes_conditions
def sample_properties(
    model: Model,
    realizations: np.ndarray,
    rock: Mapping[str, Mapping[str, Any]] | None = None,
    *,
    seed: int = 0,
    **conditions: Any,
) -> dict[str, np.ndarray]:
    """Porosity, permeability and their like for each realization, as (n, [z,] y, x) by name.

    Args:
        model: The model that made the realizations, for its facies and its place.
        realizations: As `sample` gives them.
        rock: Each property's settings, as docs/properties.md lists them. What they leave open is
            estimated from the wells. By default, the porosity and permeability that those have.
        seed: A whole number from 0.
        **conditions: Those that `sample` was given. The grid, its zones and the wells count.
    """
    check_whole("seed", seed, 0)
    spec = model.spec
    request = Request(**conditions)
    grids = np.asarray(realizations)
    if grids.ndim != 1 + len(spec.shape) + (len(spec.variables) > 1) or not len(grids):
        raise GeommError(f"These are no realizations of the model: their shape is {grids.shape}.")
    target = request.target(grids.shape[1 : 1 + len(spec.shape)], spec.shape, spec.place)
    variables = request.named(spec.variables)
    if not (tables := chosen(rock, request.wells, variables, target)):
        raise GeommError("Give rock, or hard_data with a log of porosity or permeability.")
    wells = for_facies(request, tables).wells
    facies = (None, None)
    if wells is not None:
        facies = locate(wells, variables, target, request.skip_outside)[:2]  # type: ignore[assignment]
    variable = facies_variable(variables, "Properties")[0]
    absent = np.setdiff1d(variable.codes, [facies_of(variables, grid) for grid in grids]).tolist()
    laws = Rock(tables, variables, target, request.zones_on(target), request.wells, facies, absent)
    each = [laws.draw(grid, seed, index) for index, grid in enumerate(grids)]
    return {name: np.stack([one[name] for one in each]) for name in tables}
