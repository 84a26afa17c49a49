"""Quality and time of every method on the same work, without wells."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import geomm
from experiments.bench import peers
from experiments.bench.measure import Table, isolated, seconds, timed
from geomm.exemplars import built_in
from geomm.exemplars.exemplar import Exemplar, as_ensemble
from geomm.exemplars.variables import Variables
from geomm.grid import Shape
from geomm.io.files import atomic_write
from geomm.reporting import plots
from geomm.reporting.evaluation import Comparison, channel_scores, compare

# Tuning never used this seed.
SEED = 2026
_BUILT_IN, _UNSEEN = {"synthetic": built_in.channel_network, "meanders": built_in.meanders}, 64


def ends(grids: np.ndarray, codes: tuple[float, ...]) -> dict[str, float]:
    """The blind ends of the highest code, where they can be counted."""
    scores = channel_scores(grids[:1], grids, codes[-1])
    return {"ends": scores["ends"]} if scores else {}


def other_drawings(name: str, shape: Shape) -> np.ndarray | None:
    """Unseen rock for a built-in exemplar."""
    if name not in _BUILT_IN:
        return None
    drawn = [_BUILT_IN[name](max(shape), SEED + i) for i in range(_UNSEEN)]
    return np.stack(drawn)[:, : shape[0], : shape[1]]


def scores(comparison: Comparison) -> dict[str, float]:
    """Without `flow`, which needs far more rock than a benchmark has."""
    return {name: value for name, value in comparison.scores.items() if name != "flow"}


def _train(exemplar: Exemplar, shape: Shape, run: str, seed: int, effort: str) -> float:
    return timed(lambda: geomm.train(exemplar, shape, seed=seed, out=run, effort=effort))[1]


def _sample(run: str, n: int, shape: Shape, seed: int) -> tuple[np.ndarray, float]:
    model = geomm.load_model(run)
    time = seconds(lambda: geomm.sample(model, n, shape), 2)
    return geomm.sample(model, n, shape, seed=seed), time / n


def _marginal(make: Callable[[int], np.ndarray], n: int) -> tuple[np.ndarray, float]:
    """n realizations and the time of each, set-up included but not compilation."""
    make(1)
    grids, time = timed(lambda: make(n))
    return grids, time / n


def _optimize(exemplar: Exemplar, n: int, shape: Shape, seed: int) -> tuple[np.ndarray, float]:
    return _marginal(lambda n: geomm.optimize(exemplar, n, shape, seed=seed, progress=False), n)


def _peer(name: str, exemplar: Exemplar, n: int, shape: Shape) -> tuple[np.ndarray, float]:
    grids, time = timed(lambda: getattr(peers, name)(exemplar.values, n, shape, SEED))
    return grids, time / n


def train(exemplar: Exemplar, shape: Shape, run: str, seed: int, effort: str) -> dict[str, float]:
    """Train the default generator into `run`."""
    time, peak = isolated(_train, exemplar, shape, run, seed, effort, trains=True)
    return {"training s": time, "training GB": peak}


def _medians(rows: list[dict[str, float]]) -> dict[str, float]:
    return {name: float(np.median([row[name] for row in rows])) for name in rows[0]}


def methods(
    exemplar: Exemplar, shape: Shape, n: int, runs: list[str], trainings: list[dict[str, float]]
) -> tuple[Table, list[plots.Row]]:
    """One row and one picture for each method. geomm's figures are medians over the runs."""
    seeds = range(SEED, SEED + len(runs))
    sampled = [isolated(_sample, r, n, shape, seed) for r, seed in zip(runs, seeds, strict=True)]
    optimized = [isolated(_optimize, exemplar, n, shape, seed) for seed in seeds]
    results = {"geomm generator": sampled, "geomm pixels": optimized}
    if peers.installed("geone") and exemplar.variables[0].codes:
        results["DeeSse"] = [isolated(_peer, "deesse", exemplar, n, shape)]
    if peers.installed("mpslib") and exemplar.variables[0].codes:
        results["MPSlib SNESIM"] = [isolated(_peer, "snesim", exemplar, max(2, n // 16), shape)]
    table, rows = {}, []
    for name, repeats in results.items():
        table[name] = _medians(
            [
                scores(compare(exemplar, grids)[0]) | {"n": len(grids), "s each": time, "GB": peak}
                for (grids, time), peak in repeats
            ]
        )
        (grids, _), _ = repeats[0]
        panels = plots.realization_panels(grids[:4], plots.style(exemplar.variables[0]))
        rows.append(plots.grid_row(panels, len(shape), name))
    table.get("MPSlib SNESIM", {}).pop("GB", None)  # It runs as a program of its own.
    ours = table["geomm generator"]
    ours |= _medians(trainings)
    for row in table.values():
        row["× generator's time"] = row["s each"] / ours["s each"]
        if "training s" in ours and row["s each"] > ours["s each"]:
            saved_each = row["s each"] - ours["s each"]
            row["training pays from"] = np.ceil(ours["training s"] / saved_each)
    return table, rows


def keep_for_gallery(folder: Path, variables: Variables, grids: dict[str, Any]) -> None:
    """Write each method's first realizations to geology.npz."""
    firsts: Any = {name: each[:4] for name, each in grids.items()}
    with atomic_write(folder / "geology.npz") as file:
        np.savez(file, codes=variables[0].codes, colour=len(variables) == 3, **firsts)


def geology(
    exemplar: Exemplar,
    shape: Shape,
    n: int,
    run: str,
    passes: list[int],
    unseen: np.ndarray | None,
    folder: Path,
    theirs: int | None,
) -> tuple[Table, list[plots.Row]]:
    """The generator at each number of passes, beside `theirs` realizations of DeeSse."""
    model = geomm.load_model(run)
    variable, *others = exemplar.variables
    models = {f"geomm, {count} passes": model.with_passes(count) for count in passes}
    results = {
        name: _marginal(functools.partial(geomm.sample, each, size=shape, seed=SEED), n)
        for name, each in (models or {"geomm": model}).items()
    }
    if peers.installed("geone") and variable.codes and not others:
        results["DeeSse"] = _peer("deesse", exemplar, theirs or max(4, n // 2), shape)
    elif peers.installed("geone") and not any(each.codes for each in exemplar.variables):
        results["DeeSse"] = _peer("deesse_continuous", exemplar, theirs or max(4, n // 8), shape)
    shown = {name: grids for name, (grids, _) in results.items()}
    shown |= {} if unseen is None else {"unseen": unseen}
    keep_for_gallery(folder, exemplar.variables, shown)
    table, rows = {}, []
    for name, (grids, time) in results.items():
        for comparison in compare(
            exemplar, grids, unseen, channel=max(variable.codes, default=None)
        ):
            row = f"{name}, {comparison.variable.name}" if others else name
            table[row] = scores(comparison) | {"n": len(grids), "s each": time}
        ensemble = as_ensemble(exemplar, grids)
        pictures = plots.colour_rows(exemplar, ensemble)
        pictures = pictures or [plots.variable_row(exemplar, ensemble, 0)]
        rows.append(pictures[0]._replace(title=name))
    return table, rows
