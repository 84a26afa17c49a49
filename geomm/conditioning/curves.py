"""Proportions by zone, and vertical proportion curves: a row of proportions for each layer."""

import itertools
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from geomm.conditioning.conditions import Conditions, facies_variable
from geomm.conditioning.proportions import table_of
from geomm.errors import GeommError
from geomm.exemplars.legends import code_of
from geomm.exemplars.variables import Variable, Variables
from geomm.field.zones import Zones, boxes, require_zones
from geomm.io.delimited import split_rows
from geomm.io.files import PathLike, local
from geomm.io.text import read_text, reading, to_number

WELLS = "wells"
_TOLERANCE = 0.011


def _is_text(cells: list[str], numbers: list[float | None], variable: Variable) -> bool:
    """Whether a row is a title or a header, which has no number but the codes of facies."""
    found = [n for cell, n in zip(cells, numbers, strict=True) if cell and n is not None]
    return None in numbers and set(found) <= set(variable.codes) and len(found) != 1


def _read(path: PathLike, variable: Variable) -> np.ndarray:
    """A column for each facies, in order or under its name, perhaps after one of the layers.

    Of two facies, one is enough.
    """
    count = len(variable.codes)
    with local(path) as file, reading(file):
        rows = [
            (line, cells, list(map(to_number, cells)))
            for line, cells in split_rows(read_text(file))
        ]
        heads = list(itertools.takewhile(lambda row: _is_text(*row[1:], variable), rows))
        codes = [code_of(word, variable) for word in heads[-1][1]] if heads else []
        named = [code for code in variable.codes if code in codes]
        if 0 < len(named) < count > 2:
            raise GeommError(f"it needs a column for each facies ({variable.describe()}).")
        if not (rows := rows[len(heads) :]):
            raise GeommError("a curve has a row for each layer, with a number for each facies.")
        columns = [codes.index(code) for code in named] or list(range(len(rows[0][1])))
        for line, cells, numbers in rows:
            if len(cells) != len(rows[0][1]) or any(
                [*numbers, *[None] * len(codes)][i] is None for i in columns
            ):
                raise GeommError(f"line {line} needs a number for each facies.")
    table = np.array([[numbers[i] for i in columns] for *_, numbers in rows], float)
    if named:
        whole = 100 if np.nanmax(table, initial=0) > 1 + _TOLERANCE else 1
        return whole - table if named == [variable.codes[0]] else table
    layered = table.shape[1] > 1 and np.isin(np.diff(table[:, 0]), (1, -1)).all() and len(table) > 2
    return table[:, 1:] if table.shape[1] == count + 1 or layered else table


def _given(source: Any, variable: Variable, layers: int) -> np.ndarray:
    """The curve, which runs from the top down, stretched over so many layers from the base up."""
    named = isinstance(source, str | os.PathLike)
    try:
        table = _read(source, variable) if named else np.array(source, float)
    except (TypeError, ValueError) as error:
        raise (
            error if isinstance(error, GeommError) else GeommError("A curve is a table.")
        ) from None
    table = table.reshape(-1, 1) if table.ndim < 2 else table
    table = table / 100 if np.nanmax(table, initial=0) > 1 + _TOLERANCE else table
    if table.shape[1:] == (1,) and len(variable.codes) == 2:
        table = np.column_stack([1 - table, table])
    whole = table.size and (table >= 0).all() and (np.abs(table.sum(-1) - 1) <= _TOLERANCE).all()
    if table.shape[1:] != (len(variable.codes),) or not whole:
        raise GeommError(
            f"The curve{f' {source}' * named} needs rows that sum to 1, with a proportion for each "
            f"facies ({variable.describe()})."
        )
    below = np.cumsum(np.r_[0 * table[:1], table[::-1]], axis=0)
    edges = np.linspace(0, len(table), layers + 1)
    return np.diff([np.interp(edges, np.arange(len(below)), column) for column in below.T]).T


def _from_wells(
    layers: np.ndarray,
    facies: np.ndarray,
    variable: Variable,
    n: int,
    smoothing: float = 1.0,
    prior_cells: float = 2.0,
) -> np.ndarray:
    """A layer leans on those within `smoothing`, and on `prior_cells` of the zone's."""
    counts = np.stack([np.bincount(layers, facies == code, n) for code in variable.codes], axis=1)
    usual = counts.sum(axis=0) + prior_cells * np.array(variable.proportions)
    near = scipy.ndimage.gaussian_filter1d(counts, smoothing, axis=0) * np.sqrt(2 * np.pi)
    return near + prior_cells * usual / usual.sum()


def _scaled(
    curve: np.ndarray,
    cells: np.ndarray,
    wanted: np.ndarray | None,
    sweeps: int = 200,
    tiny: float = 1e-9,
) -> np.ndarray:
    """With rows that sum to 1 and any `wanted` mean, by iterative proportional fitting."""
    curve = curve + tiny
    if wanted is not None:
        for _ in range(sweeps):
            curve /= curve.sum(axis=1, keepdims=True)
            curve *= (wanted + tiny) * cells.sum() / (cells @ curve)
    return curve / curve.sum(axis=1, keepdims=True)


def with_targets(
    found: Conditions, variables: Variables, zones: Zones | None, proportions: Any, curve: Any
) -> Conditions:
    """With a row of proportions for each zone, or for each layer of those that have a curve."""
    variable, target = facies_variable(variables, "Proportions")[0], found.target
    for what, given in (("proportion", proportions), ("curve", curve)):
        zones = require_zones(zones, what) if isinstance(given, Mapping) else zones
    if curve is not None and len(target.shape) < 3 and not target.place.section:
        raise GeommError("A vertical proportion curve needs a 3D grid or a section.")
    zones = zones or Zones(np.zeros(target.shape, np.int32), (1,), ("1",))
    wanted: list[Any]
    if isinstance(proportions, Mapping) or np.size(proportions) in (1, len(variable.codes)):
        wanted = [p if p is None else table_of(p, variables, None) for p in zones.each(proportions)]
    else:
        wanted = list(table_of(proportions, variables, zones.cells))
    table: list[np.ndarray] = []
    rows, curves = np.full(target.shape, -1, np.int32), zones.each(curve)
    for index, box in boxes(zones.cells, target.active).items():
        inside, own, layers = zones.cells[box] == index, curves[index], box[0].stop - box[0].start
        if index < 0 or (own is None and wanted[index] is None):
            continue
        if own is None:
            rows[box][inside] = len(table)
            table.append(wanted[index])
            continue
        if not isinstance(own, str) or own != WELLS:
            own = _given(own, variable, layers)
        elif found.cells is None:
            raise GeommError("A curve from the wells needs hard data.")
        else:
            mine = zones.cells[*found.cells.T] == index
            facies = found.values[mine, variables.index(variable)]
            own = _from_wells(found.cells[mine, 0] - box[0].start, facies, variable, layers)
        rows[box][inside] = len(table) + np.nonzero(inside)[0]
        counted = inside if target.active is None else inside & target.active[box]
        table.extend(_scaled(own, counted.reshape(layers, -1).sum(axis=1), wanted[index]))
    return found.replace(proportions=np.array(table, np.float32), zones=rows) if table else found
