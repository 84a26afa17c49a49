"""Quality and time of every method on the same work, without wells and with them."""

import functools
from collections.abc import Callable

import numpy as np
from scipy import ndimage

import geomm
from experiments.bench import peers
from experiments.bench.measure import Table, isolated, seconds, timed
from geomm import stats
from geomm.data.exemplar import Exemplar
from geomm.grid import Shape
from geomm.reporting import plots

# Tuning never used this seed.
SEED = 2026


def _train(exemplar: Exemplar, shape: Shape, run: str, seed: int) -> float:
    return timed(lambda: geomm.train(exemplar, shape, seed=seed, out=run))[1]


def _sample(run: str, n: int, shape: Shape, seed: int) -> tuple[np.ndarray, float]:
    model = geomm.load_model(run)
    time = seconds(lambda: geomm.sample(model, 4 * n, shape))
    return geomm.sample(model, n, shape, seed=seed), time / (4 * n)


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


def train(exemplar: Exemplar, shape: Shape, run: str, seed: int) -> dict[str, float]:
    """Train the default generator into `run`."""
    time, peak = isolated(_train, exemplar, shape, run, seed)
    return {"training s": time, "training GB": peak}


def _medians(rows: list[dict[str, float]]) -> dict[str, float]:
    return {name: float(np.median([row[name] for row in rows])) for name in rows[0]}


def methods(
    exemplar: Exemplar, shape: Shape, n: int, runs: list[str], trainings: list[dict[str, float]]
) -> tuple[Table, list[plots.Row]]:
    """One row and one picture for each method. geomm's figures are medians over the runs."""
    seeds = range(SEED, SEED + len(runs))
    results = {
        "geomm generator": [
            isolated(_sample, r, n, shape, s) for r, s in zip(runs, seeds, strict=True)
        ],
        "geomm pixels": [isolated(_optimize, exemplar, n, shape, seed) for seed in seeds],
    }
    if peers.installed("geone") and exemplar.variables[0].codes:
        results["DeeSse"] = [isolated(_peer, "deesse", exemplar, n, shape)]
    if peers.installed("mpslib") and exemplar.variables[0].codes:
        results["MPSlib SNESIM"] = [isolated(_peer, "snesim", exemplar, max(2, n // 16), shape)]
    table, rows = {}, []
    for name, repeats in results.items():
        table[name] = _medians(
            [
                geomm.evaluate(exemplar, grids) | {"n": len(grids), "s each": time, "GB": peak}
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
            row["training pays from"] = np.ceil(
                ours["training s"] / (row["s each"] - ours["s each"])
            )
    return table, rows


def draw_wells(
    exemplar: Exemplar, shape: Shape, count: int, western_half: bool = False
) -> geomm.Points:
    """Wells at random cells of the exemplar, flipped so that it is not the answer."""
    truth = np.flip(exemplar.values, -2)[tuple(map(slice, shape))]
    truth = truth[..., : shape[-1] // 2] if western_half else truth
    places = np.random.default_rng([SEED, count]).choice(truth.size, count, replace=False)
    cells = np.stack(np.unravel_index(places, truth.shape), axis=1)
    return geomm.Points(cells[:, ::-1] + 0.5, truth.flat[places])


def well_scores(exemplar: Exemplar, grids: np.ndarray, points: geomm.Points) -> dict[str, float]:
    """Whether wells are honoured, and by geology that is still like the exemplar."""
    cells, codes = tuple(points.coordinates[:, ::-1].astype(int).T), exemplar.variables[0].codes
    small = 0
    for grid in grids:
        for code in codes:
            labels = ndimage.label(grid == code)[0]
            small += ((labels[cells] > 0) & (np.bincount(labels.ravel())[labels[cells]] < 10)).sum()
    clear = np.ones(grids.shape[1:], bool)
    clear[cells] = False
    far = ndimage.distance_transform_edt(clear) > 32
    scores = geomm.evaluate(exemplar, grids)
    return {
        "honoured": float((grids[:, *cells] == points.values).mean()),
        "in small bodies": small / points.values.size / len(grids),
        **{
            name: scores[name]
            for name in ("connectivity", "pattern_fine", "pattern_coarse", "bodies")
        },
        **({"far diversity": stats.diversity(grids[:, far], codes)} if far.mean() > 0.2 else {}),
    }


def wells(exemplar: Exemplar, shape: Shape, n: int, run: str) -> tuple[Table, list[plots.Row]]:
    """Both methods with 50 and 200 wells, and with 50 in the western half."""
    model, table, rows = geomm.load_model(run), {}, []
    makers: dict[str, Callable[..., np.ndarray]] = {
        "generator": functools.partial(geomm.sample, model),
        "pixels": functools.partial(geomm.optimize, exemplar, progress=False),
    }
    for method, make in makers.items():
        for count, half in ((50, False), (200, False), (50, True)):
            points, name = (
                draw_wells(exemplar, shape, count, half),
                f"{method}, {count} wells{' in one half' * half}",
            )
            work = functools.partial(make, size=shape, seed=SEED, hard_data=points)
            grids, time = _marginal(work, n // (1 + half))
            table[name] = well_scores(exemplar, grids, points) | {"n": len(grids), "s each": time}
            cells = points.coordinates[:, ::-1].astype(int)
            rows.append(
                plots.variable_row(
                    exemplar, grids[..., None], 0, cells=cells, values=points.values
                )._replace(title=name)
            )
    return table, rows
