"""Forecasts of the facies between wells, by geomm, DeeSse and indicator kriging."""

import functools
from collections.abc import Callable

import numpy as np
from scipy import fft, linalg

import geomm
from experiments.bench import peers
from experiments.bench.measure import Table, timed
from experiments.bench.quality import SEED, ends
from geomm import sampling
from geomm.conditioning.conditions import Conditions
from geomm.exemplars.exemplar import Exemplar
from geomm.reporting import cross_validation, plots


def draw_wells(truth: np.ndarray, count: int, seed: int) -> np.ndarray:
    """A grid that is NaN but for so many random cells, or in 3D vertical wells."""
    plan = np.zeros(truth.shape[-2:], bool)
    plan.flat[np.random.default_rng(seed).choice(plan.size, count, replace=False)] = True
    return np.where(plan, truth, np.nan)


def indicator_kriging(
    exemplar: np.ndarray,
    codes: tuple[float, ...],
    known: np.ndarray,
    ridge: float = 0.02,
    reach: float = 0.25,
    at_once: int = 4096,
) -> np.ndarray:
    """(facies, *space) probabilities by simple kriging, with the exemplar's own covariances.

    They are tapered over the share `reach` of the exemplar, beyond which they are mostly chance.
    """
    cells, everywhere = np.argwhere(~np.isnan(known)), np.argwhere(np.ones(known.shape))
    period = np.add(exemplar.shape, known.shape)
    lags = np.ix_(*(fft.fftfreq(p, 1 / p) / n for p, n in zip(period, exemplar.shape, strict=True)))
    taper = np.exp(-sum(np.square(lag / reach) for lag in lags))
    maps = []
    for code in codes:
        mean = (exemplar == code).mean()
        power = np.square(np.abs(fft.rfftn((exemplar == code) - mean, period)))
        table = fft.irfftn(power, period) * taper / exemplar.size
        table.flat[0] *= 1 + ridge

        def covariance(places: np.ndarray, table: np.ndarray = table) -> np.ndarray:
            return table[*np.moveaxis(places[:, None] - cells, -1, 0)]

        weights = linalg.solve(covariance(cells), (known[*cells.T] == code) - mean, assume_a="sym")
        parts = np.array_split(everywhere, -(-len(everywhere) // at_once))
        maps.append(mean + np.concatenate([covariance(part) @ weights for part in parts]))
    chances = np.reshape(maps, (len(codes), *known.shape)).clip(1e-9, 1)
    return chances / chances.sum(axis=0)


def _geomm(model: geomm.Model, n: int, known: np.ndarray, seed: int) -> tuple[np.ndarray, dict]:
    cells = np.argwhere(~np.isnan(known))
    conditions = Conditions.none(known.shape)
    conditions = conditions.with_wells(model.spec.variables, cells, known[*cells.T, None])
    tally = sampling.tally_for(model.spec, conditions)
    grids = np.stack(list(sampling.stream(model, n, seed, conditions, tally)))
    return grids, {"corrected": tally.corrected_share}


def _deesse(exemplar: Exemplar, n: int, known: np.ndarray, seed: int) -> tuple[np.ndarray, dict]:
    return peers.deesse(exemplar.values, n, known.shape, seed, known), {}


def compare(
    exemplar: Exemplar, run: str, truths: np.ndarray, cases: dict[str, list[np.ndarray]], n: int
) -> tuple[Table, list[plots.Row]]:
    """Each case has a partly known grid for each truth. A figure is the mean over the truths."""
    (variable,) = exemplar.variables
    table = {}
    rows = []
    methods: dict[str, Callable] = {"geomm": functools.partial(_geomm, geomm.load_model(run), n)}
    if peers.installed("geone"):
        methods["DeeSse"] = functools.partial(_deesse, exemplar, n)
    style = plots.style(variable)
    codes = variable.codes
    for case, knowns in cases.items():
        methods["geomm"](knowns[0], 0)  # It compiles.
        results: dict[str, list[dict[str, float]]] = {}
        for index, (truth, known) in enumerate(zip(truths, knowns, strict=True)):
            scored = np.isnan(known) & ~np.isnan(truth)
            cells = np.argwhere(~np.isnan(known))
            for name, method in methods.items():
                (grids, extras), time = timed(functools.partial(method, known, SEED + index))
                figures = cross_validation.scores(variable, grids[:, scored], truth[scored])
                plain = {"brier": figures.pop("brier_of_histogram")}
                figures |= ends(grids, codes) | extras | {"s each": time / n}
                results.setdefault(name, []).append(figures)
                if not index:
                    mean = plots.Panel("P(second facies)", (grids == codes[1]).mean(axis=0), {})
                    panels = [plots.Panel("truth", truth, style, cells, known[*cells.T])]
                    panels += [*plots.realization_panels(grids[:3], style), mean]
                    rows.append(plots.grid_row(panels, truth.ndim, f"{name}, {case}"))
            kriged = indicator_kriging(exemplar.values, codes, known)[:, scored]
            kriging = {"brier": cross_validation.brier(kriged, truth[scored], codes)}
            results.setdefault("indicator kriging", []).append(kriging)
            results.setdefault("proportions", []).append(plain)
        for name, each in results.items():
            table[f"{name}, {case}"] = {k: float(np.mean([e[k] for e in each])) for k in each[0]}
    return table, rows
