"""Realizations under each control that a 2D model of facies takes, by geomm and by DeeSse."""

import functools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

import geomm
from experiments.bench import peers
from experiments.bench.measure import Table, timed
from experiments.bench.quality import SEED, ends, keep_for_gallery, scores
from geomm import stats
from geomm.conditioning.controls import Controls
from geomm.errors import GeommError
from geomm.exemplars.exemplar import Exemplar
from geomm.grid import Shape
from geomm.reporting import evaluation, plots

ANGLE = 35


class Case(NamedTuple):
    """A grid with its controls for `geomm.sample` and for `peers.deesse`, and what judges it."""

    name: str
    shape: Shape
    ours: dict[str, Any]
    theirs: dict[str, Any]
    judge: Callable[[np.ndarray], dict[str, float]]


def undone(grids: np.ndarray, codes: Any, shape: Shape, angle: float, scale: float) -> np.ndarray:
    """The centres of realizations, turned back and scaled back."""
    cos = math.cos(math.radians(angle))
    sin = math.sin(math.radians(angle))
    y, x = scale * (np.indices(shape) - (np.array(shape)[:, None, None] - 1) / 2)
    centre = (np.array(grids.shape[1:]) - 1) / 2
    places = centre[0] + y * cos - x * sin, centre[1] + x * cos + y * sin
    shares = [
        [ndimage.map_coordinates(1.0 * (g == c), places, order=1) for c in codes] for g in grids
    ]
    return np.array(codes)[np.argmax(shares, axis=1)]


def band_error(
    exemplar: np.ndarray,
    exemplar_trend: np.ndarray,
    codes: Any,
    trend: np.ndarray,
    grids: np.ndarray,
    bands: int = 5,
) -> dict[str, float]:
    """The worst error in a facies' proportion, over equal bands of trends from 0 to 1."""
    ours, theirs = (np.minimum(bands * t, bands - 1).astype(int) for t in (trend, exemplar_trend))
    made = [stats.histogram(grids[:, ours == band], codes) for band in range(bands)]
    real = [stats.histogram(exemplar[theirs == band], codes) for band in range(bands)]
    errors = np.subtract(made, real)
    return {"band error": np.abs(errors).max()}


def _first(exemplar: Exemplar) -> np.ndarray:
    return exemplar.values[*map(slice, exemplar.parts[0])] if exemplar.parts else exemplar.values


def _cases(exemplar: Exemplar, controls: Controls, shape: Shape) -> Iterator[Case]:
    codes = exemplar.variables[0].codes
    y, x = (np.indices(shape) + 0.5) / np.reshape(shape, (2, 1, 1))
    blind_ends = functools.partial(ends, codes=codes)

    def uniform(name: str, angle: float, scale: float) -> Case:
        def judge(grids: np.ndarray) -> dict[str, float]:
            back = undone(grids, codes, shape, angle, scale)
            return scores(*evaluation.compare(geomm.load_exemplar(_first(exemplar)), back))

        reach = math.hypot(*shape) if angle else max(shape)
        large = (math.ceil(scale * reach) + 1,) * 2
        value = angle or scale
        return Case(f"{name} {value:g}", large, {name: value}, {name: np.full(large, value)}, judge)

    if controls.scale:
        yield from (uniform("scale", 0, scale) for scale in (0.5, 2))
        growing = {"scale": 2 ** (2 * x - 1)}
        yield Case("growing", shape, growing, growing, blind_ends)
    if controls.rotation:
        yield uniform("rotation", ANGLE, 1)
        fan = {"rotation": -np.degrees(np.arctan2(y - 0.5, x + 0.3))}
        yield Case("fan", shape, fan, fan, blind_ends)
    if controls.trend:
        sides = exemplar.grid.shape
        exemplar_trend = (np.indices(sides)[controls.trend_axis] + 0.5) / sides[controls.trend_axis]
        along = (y, x)[controls.trend_axis]
        across = (x, y)[controls.trend_axis]
        # By rank, so that each value has the same share of the cells as in the exemplar.
        radial = np.hypot(x - 0.5, y - 0.5).ravel().argsort().argsort().reshape(shape) / x.size
        for name, trend in (("turned", across), ("radial", radial), ("trend", along)):
            judge = functools.partial(band_error, exemplar.values, exemplar_trend, codes, trend)
            yield Case(name, shape, {"trend": trend}, {"trends": (exemplar_trend, trend)}, judge)
    if len(controls.shares) == 2:
        rows, columns = exemplar.parts[1]
        second = exemplar.values[:rows, -columns:]
        for name, weight in (("blended", x), ("picked", 1.0 * (x > 0.5))):
            yield Case(
                name, shape, {"exemplar_map": weight}, {"second": (second, weight)}, blind_ends
            )


def compare(
    exemplar: Exemplar, shape: Shape, n: int, run: str, folder: Path, peer_one_in: int = 8
) -> tuple[Table, list[plots.Row]]:
    """A trend is taken to be along an axis of the exemplar."""
    model = geomm.load_model(run)
    table = {}
    rows = []
    controls = model.spec.network.controls
    style = plots.style(exemplar.variables[0])
    if not controls or len(shape) != 2 or not exemplar.variables[0].codes:
        raise GeommError("The part controls needs a 2D run of facies, trained with a control.")
    usual = {"rotation": 0, "scale": 1, "exemplar_map": 0}
    plain: Any = {name: value for name, value in usual.items() if name in controls.names}
    for case in _cases(exemplar, controls, shape):
        given = plain | case.ours
        ours: Any = functools.partial(geomm.sample, model, size=case.shape, seed=SEED, **given)
        ours(1)
        results = {"geomm": timed(functools.partial(ours, n))}
        if peers.installed("geone"):
            request = (_first(exemplar), max(2, n // peer_one_in), case.shape, SEED)
            results["DeeSse"] = timed(functools.partial(peers.deesse, *request, **case.theirs))
        for name, (grids, time) in results.items():
            title = f"{name}, {case.name}"
            table[title] = case.judge(grids) | {"n": len(grids), "s each": time / len(grids)}
        made = {name: grids for name, (grids, _) in results.items()}
        panels = [plots.Panel(name, g, style) for name, grids in made.items() for g in grids[:2]]
        rows.append(plots.grid_row(panels, 2, case.name))
        keep_for_gallery(folder / case.name, exemplar.variables, made)
    return table, rows
