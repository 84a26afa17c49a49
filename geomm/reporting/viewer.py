"""The grids that a reader of the report can step through, as data for viewer.js."""

import base64
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import to_hex

from geomm.exemplars.variables import Variable, infer_variable
from geomm.field.target import CellSize, FieldPlace
from geomm.reporting import plots
from geomm.reporting.fields import Well
from geomm.reporting.outcome import Outcome, facies_index, thinning

_LEVELS = 64


def _coloured(values: np.ndarray, variable: Variable, style: dict[str, Any]) -> dict[str, Any]:
    """Each value's colour by its number, with 0 for no data, and a key to the colours."""
    if variable.codes:
        numbers = np.searchsorted(variable.codes, values)
        colours = style["cmap"].colors
        key = list(enumerate(variable.titles, 1))
    else:
        scaled = np.ma.filled(style["norm"](np.nan_to_num(values).ravel()), 0).clip(0, 1)
        numbers = (scaled * _LEVELS).round().reshape(values.shape)
        colours = matplotlib.colormaps[style["cmap"]](np.linspace(0, 1, _LEVELS + 1))
        ticks = range(0, _LEVELS + 1, _LEVELS // 4)
        key = [(1 + tick, f"{style['norm'].inverse(tick / _LEVELS):.3g}") for tick in ticks]
    cells = np.where(np.isnan(values), 0, 1 + numbers).astype(np.uint8)
    return {
        "cells": base64.b64encode(zlib.compress(cells.tobytes())).decode(),
        "shape": [len(cells), *(1, *cells.shape[1:])[-3:]],
        "colours": ["", *map(to_hex, colours)],
        "key": key,
    }


def _frame(shape: Sequence[int], cell: CellSize, southward: bool = False) -> dict[str, Any]:
    """The K, J and I of the cells that are shown, from 1, and the map's height over its width."""
    nz, ny, nx = (1, *shape)[-3:]
    _, rows, columns = (slice(None), *thinning(tuple(shape)))[-3:]
    j = np.arange(ny, 0, -1) if southward else np.arange(1, ny + 1)
    numbers = np.arange(nz, 0, -1), j[rows], np.arange(1, nx + 1)[columns]
    aspect = np.clip(ny * cell.sides[1] / (nx * cell.sides[0]), 0.25, 4)
    return {"numbers": [each.tolist() for each in numbers], "aspect": float(aspect)}


def _of_ensemble(outcome: Outcome, most: int = 12) -> Iterator[tuple[str, dict[str, Any]]]:
    picks = thinning(outcome.grids.shape[1:-1])
    for index, variable in enumerate(outcome.variables[: plots.MAX_VARIABLES]):
        grids = outcome.grids[:most, *picks, index]
        yield variable.name, _coloured(grids, variable, plots.style(variable, outcome.colours))
    for name in outcome.properties[0] if outcome.properties else ():
        grids = np.array([each[name] for each in outcome.properties])
        if np.nanmax(grids) > np.nanmin(grids):
            variable = infer_variable(name, grids, "continuous")
            yield name, _coloured(grids, variable, plots.style(variable))
    if (facies := facies_index(outcome.variables)) is not None and outcome.counts is not None:
        counts = outcome.counts[:, *picks]
        totals = counts.sum(axis=0)
        style = {"cmap": "magma", "norm": matplotlib.colors.Normalize(0, 1)}
        for title, count in zip(outcome.variables[facies].titles, counts, strict=True):
            chance = count / np.where(totals, totals, np.nan)
            yield f"probability of facies {title}", _coloured(chance[None], Variable(""), style)


def views(outcome: Outcome, wells: Sequence[Well], most_exemplars: int = 8) -> list[dict[str, Any]]:
    """Each variable and property of the first realizations, the probabilities and the exemplars."""
    place = outcome.conditions.target.place
    shape = outcome.grids.shape[1:-1]
    southward = isinstance(place, FieldPlace) and place.field.southward
    frame = _frame(shape, outcome.cell_size(), southward)
    step = thinning(shape)[-1].step
    frame["wells"] = [
        {"name": well.name, "cells": np.unique(well.cells // (1, step, step), axis=0).tolist()}
        for well in wells
    ]
    frame["first"] = outcome.volumes.first if outcome.volumes else 0
    listed = [{"title": title} | frame | view for title, view in _of_ensemble(outcome)]
    exemplars = outcome.exemplar.grids[:most_exemplars] if outcome.exemplar else []
    variable = outcome.variables[0]
    for number, grid in enumerate(exemplars):
        zones = [zone for zone, own in (outcome.exemplar_by_zone or {}).items() if own == number]
        title = f"exemplar of {', '.join(zones)}" if zones else f"exemplar {number}"
        values = grid.values.reshape(1, *grid.shape, -1)[:, *thinning(grid.shape), 0]
        view = _coloured(values, variable, plots.style(variable, outcome.colours))
        view |= _frame(grid.shape, outcome.cell_size()) | {"wells": [], "first": 0}
        listed.append({"title": title if len(exemplars) > 1 else "exemplar"} | view)
    return listed
