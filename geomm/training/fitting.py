"""The exemplar for a grid: on its cells, and one for each zone that needs its own."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy

from geomm.conditioning.proportions import proportion_bias
from geomm.conditioning.request import Request
from geomm.drawing import drawings
from geomm.drawing.bodies import Bodies
from geomm.drawing.layout import Layout
from geomm.errors import GeommError, warn
from geomm.exemplars.exemplar import MIN_SIDE, Exemplar, load_exemplar, several
from geomm.exemplars.variables import Variable, Variables, code_of
from geomm.field.target import CellSize, FieldPlace, Target, Zones, require_zones
from geomm.grid import Grid, Shape, describe_size, placement
from geomm.place import Place
from geomm.resources import check_memory

Source = Exemplar | Bodies


def _means(values: np.ndarray, factors: np.ndarray, shape: Shape) -> np.ndarray:
    """The mean over each new cell, or over an old cell's length round it, which interpolates."""
    for axis, (factor, n, old_side) in enumerate(zip(factors, shape, values.shape, strict=True)):
        centres = (np.arange(n)[:, None] + 0.5) * factor
        half = max(factor, 1) / 2
        cells = np.arange(old_side)
        overlaps = np.minimum(centres + half, cells + 1) - np.maximum(centres - half, cells)
        weights = (overlaps.clip(0) / overlaps.clip(0).sum(axis=1, keepdims=True)).astype("f4")
        values = np.moveaxis(np.tensordot(weights, values, (1, axis)), 0, axis)
    return values


def _variable(
    values: np.ndarray,
    variable: Variable,
    factors: np.ndarray,
    shape: Shape,
    surroundings: float = 0.1,
) -> np.ndarray:
    """The commonest facies in each cell would lose the rare ones, so each has a bias.

    A cell's `surroundings` have this weight, and decide between facies that fill equal parts of it.
    """
    known = _means(~np.isnan(values), factors, shape)
    if not variable.codes:
        return _means(np.nan_to_num(values), factors, shape) / np.where(known >= 0.5, known, np.nan)
    codes, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    parts = np.stack([_means(values == code, factors, shape) for code in codes], axis=-1)
    widths = (*np.maximum(0.5 / factors, 1), 0)
    parts = (parts + surroundings * scipy.ndimage.gaussian_filter(parts, widths))[known >= 0.5]
    bias = proportion_bias(parts, counts / counts.sum()) if len(codes) > 1 and len(parts) else 0
    coarse = np.full(shape, np.nan)
    coarse[known >= 0.5] = codes[(parts + bias).argmax(axis=1)]
    return coarse


def _warn_of_small_bodies(values: np.ndarray, variable: Variable, cell: tuple, new: tuple) -> None:
    small = []
    for code, title in zip(variable.codes, variable.titles, strict=True):
        body = values == code
        for name, axis, old, side in zip("xyz", range(body.ndim)[::-1], cell, new, strict=False):
            runs = np.count_nonzero(np.diff(body, axis=axis, prepend=False) & body)
            if runs and (length := old * body.sum() / runs) < side:
                small.append(f"{title} along {name} ({length:.3g}, in cells of {side:.3g})")
    if small:
        warn(
            f"On this grid some bodies fall below a cell: {'; '.join(small)}. They keep their "
            "proportions, and lose their shapes. A finer grid would hold them."
        )


def resampled(
    grid: Grid, variables: Variables, new: tuple[float, ...], alike: float = 0.05
) -> Grid:
    """The grid, whose own spacing is true, on cells of the `new` size.

    Cells that differ by less than the share `alike` are the same.
    """
    factors = np.divide(new, grid.spacing)[::-1]
    factors[np.abs(factors - 1) < alike] = 1
    if (factors == 1).all():
        return grid
    shape = tuple(int(n) for n in grid.shape / factors + alike)
    cells = [" x ".join(f"{side:.4g}" for side in cell) for cell in (grid.spacing, new)]
    if sorted(shape)[-2] < MIN_SIDE or min(shape) < 2:
        raise GeommError(
            f"The exemplar's {describe_size(grid.shape)} cells of {cells[0]} make only "
            f"{describe_size(shape)} of the grid's, which are {cells[1]}. Check its spacing."
        )
    width = sum(max(len(variable.codes), 1) for variable in variables)
    check_memory(32 * width * math.prod(shape), f"The exemplar in {describe_size(shape)} cells")
    by_variable = np.moveaxis(grid.values.reshape(*grid.shape, -1), -1, 0)
    columns = list(zip(by_variable, variables, strict=True))
    for values, variable in columns:
        _warn_of_small_bodies(values, variable, grid.spacing, new)
    values = np.stack([_variable(*column, factors, shape) for column in columns], axis=-1)
    values = values.reshape(*shape, *grid.values.shape[grid.ndim :])
    on_cells = dataclasses.replace(grid, values=values, spacing=new)
    note = f"resampled from {describe_size(grid.shape)} cells of {cells[0]} to {cells[1]}"
    return on_cells.noting(note)


class Fitted(NamedTuple):
    """An exemplar on the grid's cells.

    Attributes:
        controls: The request's, with any map that gives each zone its exemplar.
        by_zone: The number of each zone's exemplar by the zone's name, if there are several.
        drawn: Those of its parts that can be drawn again.
    """

    exemplar: Exemplar
    controls: dict[str, Any]
    by_zone: dict[str, int] | None = None
    drawn: tuple[drawings.Drawn, ...] = ()


class _Case(NamedTuple):
    """A source, the size of its cells if the user gave one, and that of the cells to fill."""

    source: Source
    spacing: Any
    cell: tuple[float, ...]

    def cell_of(self, grid: Grid, sized: bool) -> CellSize | None:
        """The size from which one of its grids is resampled, if the target is `sized`."""
        if np.size(self.spacing):
            return CellSize(placement((), self.spacing, grid.ndim)[1])
        return CellSize.stated_by(grid) if sized else None

    def keeps_size(self, sized: bool) -> bool:
        """Whether its bodies have a size of their own, and not one in cells."""
        if isinstance(self.source, Bodies):
            return True
        return any(self.cell_of(grid, sized) for grid in self.source.grids)


def _layout(bodies: Bodies, case: _Case, place: Place) -> Layout:
    return Layout.of(bodies, CellSize(case.cell, place.unit).sides_in("m"))


def _drawn(layout: Layout, window: tuple[slice, ...], variable: Variable) -> drawings.Drawn:
    """A facies that the exemplar happens to lack counts as the drawing's first."""
    legend = layout.bodies.legend
    codes = [code_of(name, variable) for _, name in legend]
    for (given, name), code in zip(legend, codes, strict=True):
        if layout.bodies.codes is not None and code not in (given, None):
            raise GeommError(
                f"The bodies give {name} the code {given}, but another exemplar has that code or "
                "that name otherwise. Give each facies one name and one code in all zones."
            )
    first = next(code for code in codes if code is not None)
    return drawings.Drawn(layout, window, np.array([first if c is None else c for c in codes]))


def _on_cells(case: _Case, place: Place, sized: bool) -> list[Grid]:
    source = case.source
    if isinstance(source, Bodies):
        return [dataclasses.replace(drawings.draw(_layout(source, case, place)), spacing=case.cell)]
    if source.grid.ndim != len(case.cell):
        raise GeommError(f"The grid is {len(case.cell)}D, and one exemplar is {source.grid.ndim}D.")
    grids = []
    for grid in source.grids:
        if isinstance(place, FieldPlace) and place.field.southward and grid.j_runs == "unknown":
            grid = dataclasses.replace(grid, values=np.flip(grid.values, grid.ndim - 2))
        if stated := case.cell_of(grid, sized):
            grid = dataclasses.replace(grid, spacing=stated.sides_in(place.unit), unit=place.unit)
            grid = resampled(grid, source.variables, case.cell)
        elif isinstance(place, FieldPlace) and sized:
            warn(
                "The size of the exemplar's cells is not known, so each stands for one of the "
                "grid's. To keep its bodies' size, give exemplar_spacing."
            )
        grids.append(grid)
    return grids


def _cases_by_zone(whole: _Case, zones: Zones, place: Place, layered: bool) -> list[_Case]:
    """Each zone's. If they are `layered`, those of a field get cells as thick as their own."""
    cases = []
    sources = zip(zones.each(whole.source), zones.each(whole.spacing, ()), strict=True)
    for index, (source, spacing) in enumerate(sources):
        if source is None:
            raise GeommError(f"The zone {zones.names[index]} has no exemplar.")
        case = _Case(source, spacing, whole.cell)
        if layered and isinstance(place, FieldPlace) and case.keeps_size(True):
            inside = place.field.active & (zones.cells == index)
            if inside.any():
                case = case._replace(cell=place.field.cell_size(inside)[: len(whole.cell)])
        cases.append(case)
    return cases


def _shared(
    cases: list[_Case], thickness: float, thicker: float = 1.5
) -> tuple[list[_Case], list[int]]:
    """The cases that need an exemplar of their own, and the number of each case's among them.

    Zones share one if their layers differ by less than about the factor `thicker`.
    """
    keys = [
        (id(source), str(spacing), round(math.log(cell[-1] / thickness, thicker)))
        for source, spacing, cell in cases
    ]
    numbers = list(map(list(dict.fromkeys(keys)).index, keys))
    distinct = []
    for number in range(max(numbers) + 1):
        alike = [case for case, other in zip(cases, numbers, strict=True) if other == number]
        mean = np.mean([case.cell for case in alike], axis=0)
        distinct.append(alike[0]._replace(cell=tuple(mean.tolist())))
    return distinct, numbers


def fit(sources: Any, spacing: Any, request: Request, target: Target) -> Fitted:
    """The exemplar for a grid. Where both have a cell size, its bodies keep their size.

    `sources` is a `Source`, and `spacing` that of its cells. Either may be a dictionary by zone.
    """
    place = target.place
    sized = request.cell_size(target) is not None
    whole = _Case(sources, spacing, CellSize.of_place(place).sides)
    zones = request.zones_on(target)
    if isinstance(sources, Mapping) or isinstance(spacing, Mapping):
        zones = require_zones(zones, "exemplar")
    elif not isinstance(place, FieldPlace) and not whole.keeps_size(sized):
        return Fitted(sources, request.controls_on(target))
    layered = sized and request.exemplar_map is None
    cases = _cases_by_zone(whole, zones, place, layered) if zones else [whole]
    cases, numbers = _shared(cases, whole.cell[-1])
    of_cases = [_on_cells(case, place, sized) for case in cases]
    grids = of_cases[0] if len(cases) == 1 else [several(each)[0] for each in of_cases]
    by_zone = None
    if zones and len(cases) > 1:
        if request.exemplar_map is not None:
            raise GeommError("Exemplars by zone take no exemplar_map.")
        by_zone = dict(zip(zones.names, numbers, strict=True))
        request = dataclasses.replace(request, exemplar_map=by_zone, like=request.grid)
    kinds = ["categorical"]
    if isinstance(first := cases[0].source, Exemplar):
        kinds = ["categorical" if variable.codes else "continuous" for variable in first.variables]
    exemplar = load_exemplar(grids, kind=kinds, nodata=math.nan)
    drawn = tuple(
        _drawn(_layout(case.source, case, place), window, exemplar.variables[0])
        for case, window in zip(cases, exemplar.windows, strict=False)
        if isinstance(case.source, Bodies)
    )
    exemplar = dataclasses.replace(exemplar, place=None)
    has_delta = any(part.layout.bodies.kind == "deltas" for part in drawn)
    if has_delta and request.trend is None:  # A delta changes from its apex to its front.
        request = dataclasses.replace(request, trend="x", like=request.grid)
    return Fitted(exemplar, request.controls_on(target), by_zone, drawn)
