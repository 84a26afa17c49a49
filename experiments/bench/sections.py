"""3D realizations from 2D sections, by geomm and by DeeSseX."""

import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import geomm
from experiments.bench import peers
from experiments.bench.measure import Table, timed
from experiments.bench.quality import SEED, keep_for_gallery, scores
from geomm import stats
from geomm.errors import GeommError
from geomm.exemplars.sections import Plane, load_sections
from geomm.grid import Shape
from geomm.reporting import evaluation, plots


def _on_slices(plane: Plane, grids: np.ndarray, count: int = 8) -> dict[str, float]:
    """The pattern figures of evenly spaced slices against a section."""
    codes = plane.exemplar.variables[0].codes
    volumes = np.moveaxis(grids, 1 + plane.normal, 1)
    slices = np.concatenate(volumes[:, :: max(1, volumes.shape[1] // count)])
    distance = functools.partial(stats.pattern_distance, plane.exemplar.values, slices, codes)
    return {f"{plane.axis_names} fine": distance(1), f"{plane.axis_names} coarse": distance(4)}


def compare(
    files: Sequence[str] | None,
    truth: str | None,
    shape: Shape,
    n: int,
    run: str,
    folder: Path,
    peer_one_in: int = 8,
) -> tuple[Table, list[plots.Row]]:
    """Scored against the whole volume if there is one, and else against the sections."""
    if len(files or ()) != 3:
        raise GeommError("--sections lists the xy, xz and yz files, such as ,xz.npy,yz.npy.")
    sections = load_sections([file or None for file in files or ()])
    model = geomm.load_model(run)
    (planes,) = sections.sets
    variable = sections.variables[0]
    geomm.sample(model, 1, shape)
    results = {"geomm": timed(lambda: geomm.sample(model, n, shape, seed=SEED))}
    if peers.installed("geone"):
        images = {p.normal: p.exemplar.values for p in planes}
        count = max(1, n // peer_one_in)
        results["DeeSse"] = timed(lambda: peers.deesse_x(images, count, shape, SEED))
    keep_for_gallery(folder, sections.variables, {name: g for name, (g, _) in results.items()})
    table = {}
    rows = []
    style = plots.style(variable)
    diagonal = np.arange(min(shape[1:]))
    for name, (grids, time) in results.items():
        figures = {"share": (grids == variable.codes[1]).mean()}
        if truth:
            figures = scores(*evaluation.compare(geomm.load_exemplar(truth), grids))
        for plane in () if truth else planes:
            figures |= _on_slices(plane, grids)
        table[name] = figures | {"n": len(grids), "s each": time / len(grids)}
        rows.append(plots.grid_row(plots.realization_panels(grids, style), 3, name))
        cuts = plots.realization_panels(grids[:, :, diagonal, diagonal], style)
        rows.append(plots.grid_row(cuts, 2, f"{name}, along the diagonal"))
    return table, rows
