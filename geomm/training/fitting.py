"""The exemplar for a grid: on its cells, and one for each zone that needs its own."""

import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from geomm.conditioning.request import Request
from geomm.data import bodies
from geomm.data.exemplar import Exemplar, load_exemplar
from geomm.errors import GeommError
from geomm.geometry.field_place import FieldPlace
from geomm.geometry.target import Target
from geomm.geometry.zones import require_zones
from geomm.grid import Grid, placement
from geomm.io.units import METRES
from geomm.training.resampling import resampled

Source = Exemplar | bodies.Bodies
# Zones whose layers differ in thickness by less than about this factor share an exemplar.
_THICKER = 1.5


def _is_sized(source: Source, spacing: Any, target: Target) -> bool:
    """Whether the size of its cells or bodies is known. On a box, only the user's word counts."""
    if isinstance(source, bodies.Bodies) or np.size(spacing):
        return True
    return isinstance(target.place, FieldPlace) and set(source.grid.spacing) != {1}


def _on_cells(source: Source, spacing: Any, cell: tuple[float, ...], target: Target) -> list[Grid]:
    place, metres = target.place, METRES.get(target.place.unit, 1)
    if isinstance(source, bodies.Bodies):
        drawn = bodies.draw(source, [side * metres for side in cell])
        return [dataclasses.replace(drawn, spacing=cell)]
    if source.grid.ndim != len(cell):
        raise GeommError(f"The grid is {len(cell)}D, and one exemplar is {source.grid.ndim}D.")
    found = []
    for grid in source.grids:
        if isinstance(place, FieldPlace) and place.field.southward and grid.j_runs == "unknown":
            grid = dataclasses.replace(grid, values=np.flip(grid.values, grid.ndim - 2))
        if _is_sized(source, spacing, target):
            own = tuple(side * METRES.get(grid.unit, metres) / metres for side in grid.spacing)
            own = placement((), spacing if np.size(spacing) else own, grid.ndim)[1]
            grid = resampled(dataclasses.replace(grid, spacing=own), source.variables, cell)
        elif isinstance(place, FieldPlace):
            warnings.warn(
                "The size of the exemplar's cells is not known, so each stands for one of the "
                "grid's. To keep its bodies' size, give exemplar_spacing (--exemplar_spacing).",
                stacklevel=2,
            )
        found.append(grid)
    return found


def fit(sources: Any, spacing: Any, request: Request, target: Target) -> tuple[Exemplar, dict]:
    """The exemplar, and the request's controls with any map that gives each zone its own.

    `sources` is a `Source`, and `spacing` that of its cells. Either may be a dictionary by zone.
    """
    place, zones = target.place, request.zones_on(target)
    field = place.field if isinstance(place, FieldPlace) else None
    named = isinstance(sources, Mapping) or isinstance(spacing, Mapping)
    cell = tuple(place.spacing[axis] for axis in place.axes)
    if not (field or named or _is_sized(sources, spacing, target)):
        return sources, request.controls_on(target)
    cases: list[tuple[Source, Any, tuple[float, ...]]] = [(sources, spacing, cell)]
    zones = require_zones(zones, "exemplar") if named else zones
    if zones:
        cases = [
            (s, c, cell) for s, c in zip(zones.each(sources), zones.each(spacing, ()), strict=True)
        ]
        for index, (source, own, _) in enumerate(cases):
            if source is None:
                raise GeommError(f"The zone {zones.names[index]} has no exemplar.")
            free = request.exemplar_map is None and _is_sized(source, own, target)
            if field and free and (mine := field.active & (zones.cells == index)).any():
                cases[index] = source, own, field.cell_size(mine)[: len(cell)]
    keys = [(id(s), str(own), round(math.log(c[-1] / cell[-1], _THICKER))) for s, own, c in cases]
    distinct, grids = list(dict.fromkeys(keys)), []
    for key in distinct:
        alike = [case for case, other in zip(cases, keys, strict=True) if other == key]
        mean = np.mean([case[2] for case in alike], axis=0).tolist()
        grids += _on_cells(*alike[0][:2], tuple(mean), target)
    if zones and len(distinct) > 1:
        if request.exemplar_map is not None or len(grids) > len(distinct):
            raise GeommError("Exemplars by zone are one for each, and take no exemplar_map.")
        numbers = dict(zip(zones.names, map(distinct.index, keys), strict=True))
        request = dataclasses.replace(request, exemplar_map=numbers, like=request.grid)
    first = cases[0][0]
    kinds = ["categorical"]
    if isinstance(first, Exemplar):
        kinds = ["categorical" if variable.codes else "continuous" for variable in first.variables]
    exemplar = load_exemplar(grids, kind=kinds, nodata=math.nan)
    return dataclasses.replace(exemplar, place=None), request.controls_on(target)
