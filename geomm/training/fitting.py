"""The exemplar for a grid: on its cells, and one for each zone that needs its own."""

import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from geomm.conditioning.proportions import proportion_bias
from geomm.conditioning.request import Request
from geomm.errors import GeommError
from geomm.exemplars import bodies
from geomm.exemplars.exemplar import MIN_SIDE, Exemplar, load_exemplar
from geomm.exemplars.variables import Variable, Variables
from geomm.field.target import FieldPlace, Target
from geomm.field.zones import require_zones
from geomm.grid import Grid, Shape, describe_size, placement
from geomm.io.units import METRES
from geomm.resources import check_memory

# Cells that differ by less than this share are the same.
_ALIKE = 0.05
# The weight of a cell's surroundings, which decide between facies that fill equal parts of it.
_SURROUNDINGS = 0.1
Source = Exemplar | bodies.Bodies
# Zones whose layers differ in thickness by less than about this factor share an exemplar.
_THICKER = 1.5


def _means(values: np.ndarray, factors: np.ndarray, shape: Shape) -> np.ndarray:
    """The mean over each new cell, or over an old cell's length round it, which interpolates."""
    for axis, (factor, n, own) in enumerate(zip(factors, shape, values.shape, strict=True)):
        centres, half = (np.arange(n)[:, None] + 0.5) * factor, max(factor, 1) / 2
        cells = np.arange(own)
        overlaps = np.minimum(centres + half, cells + 1) - np.maximum(centres - half, cells)
        weights = (overlaps.clip(0) / overlaps.clip(0).sum(axis=1, keepdims=True)).astype("f4")
        values = np.moveaxis(np.tensordot(weights, values, (1, axis)), 0, axis)
    return values


def _variable(values: np.ndarray, own: Variable, factors: np.ndarray, shape: Shape) -> np.ndarray:
    """The commonest facies in each cell would lose the rare ones, so each has a bias."""
    known = _means(~np.isnan(values), factors, shape)
    if not own.codes:
        return _means(np.nan_to_num(values), factors, shape) / np.where(known >= 0.5, known, np.nan)
    codes, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    parts = np.stack([_means(values == code, factors, shape) for code in codes], axis=-1)
    widths = (*np.maximum(0.5 / factors, 1), 0)
    parts = (parts + _SURROUNDINGS * scipy.ndimage.gaussian_filter(parts, widths))[known >= 0.5]
    bias = proportion_bias(parts, counts / counts.sum()) if len(codes) > 1 and len(parts) else 0
    found = np.full(shape, np.nan)
    found[known >= 0.5] = codes[(parts + bias).argmax(axis=1)]
    return found


def _warn_of_small_bodies(values: np.ndarray, own: Variable, cell: tuple, new: tuple) -> None:
    small = []
    for code, title in zip(own.codes, own.titles, strict=True):
        body = values == code
        for name, axis, old, side in zip("xyz", range(body.ndim)[::-1], cell, new, strict=False):
            runs = np.count_nonzero(np.diff(body, axis=axis, prepend=False) & body)
            if runs and (length := old * body.sum() / runs) < side:
                small.append(f"{title} along {name} ({length:.3g}, in cells of {side:.3g})")
    if small:
        warnings.warn(
            f"On this grid some bodies fall below a cell: {'; '.join(small)}. They keep their "
            "proportions, and lose their shapes. A finer grid would hold them.",
            stacklevel=2,
        )


def resampled(grid: Grid, variables: Variables, new: tuple[float, ...]) -> Grid:
    """The grid, whose own spacing is true, on cells of the `new` size."""
    factors = np.divide(new, grid.spacing)[::-1]
    factors[np.abs(factors - 1) < _ALIKE] = 1
    if (factors == 1).all():
        return grid
    shape = tuple(int(n) for n in grid.shape / factors + _ALIKE)
    cells = [" x ".join(f"{side:.4g}" for side in cell) for cell in (grid.spacing, new)]
    if sorted(shape)[-2] < MIN_SIDE or min(shape) < 2:
        raise GeommError(
            f"The exemplar's {describe_size(grid.shape)} cells of {cells[0]} make only "
            f"{describe_size(shape)} of the grid's, which are {cells[1]}. Check its spacing."
        )
    width = sum(max(len(variable.codes), 1) for variable in variables)
    check_memory(32 * width * math.prod(shape), f"The exemplar in {describe_size(shape)} cells")
    columns = list(
        zip(np.moveaxis(grid.values.reshape(*grid.shape, -1), -1, 0), variables, strict=True)
    )
    for values, variable in columns:
        _warn_of_small_bodies(values, variable, grid.spacing, new)
    values = np.stack([_variable(*column, factors, shape) for column in columns], axis=-1)
    found = dataclasses.replace(
        grid, values=values.reshape(*shape, *grid.values.shape[grid.ndim :]), spacing=new
    )
    return found.noting(
        f"resampled from {describe_size(grid.shape)} cells of {cells[0]} to {cells[1]}"
    )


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
