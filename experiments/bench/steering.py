"""Soft data and target proportions: the forecast that they give, and what becomes of the bodies."""

import numpy as np
from scipy import ndimage, optimize

import geomm
from experiments.bench.measure import Table
from experiments.bench.quality import SEED, ends
from geomm.exemplars.exemplar import Exemplar
from geomm.reporting import cross_validation, plots


def noisy_map(
    truth: np.ndarray, codes: tuple[float, ...], seed: int, blur: int = 4, noise_size: float = 0.3
) -> np.ndarray:
    """(*space, facies) probabilities, calibrated against the truth by isotonic regression.

    A map is the truth under a `blur`, plus noise of that smoothness.
    """
    rng = np.random.default_rng(seed)
    maps = []
    for code in codes[1:]:
        noise = ndimage.gaussian_filter(rng.standard_normal(truth.shape), blur)
        blurred = ndimage.gaussian_filter(1.0 * (truth == code), blur)
        seen = blurred + noise_size * noise / noise.std()
        order = np.argsort(seen, axis=None)
        chance = np.empty(truth.shape)
        chance.flat[order] = optimize.isotonic_regression(truth.flat[order] == code).x
        maps.append(chance)
    chances = np.stack([(1 - sum(maps)).clip(0), *maps], axis=-1)  # type: ignore[union-attr]
    return chances / chances.sum(axis=-1, keepdims=True)


def thickness(grids: np.ndarray, code: float) -> float:
    """The mean run of a facies along the grids' first axis."""
    inside = grids == code
    return float(inside[:, 1:].sum() / (inside[:, 1:] & ~inside[:, :-1]).sum())


def compare(
    exemplar: Exemplar,
    run: str,
    truths: np.ndarray,
    knowns: list[np.ndarray],
    n: int,
    shares: tuple[float, ...] = (0.6, 1, 1.5),
) -> tuple[Table, list[plots.Row]]:
    """Wells, a map and both, as means over the truths. Then less and more of the second facies."""
    model = geomm.load_model(run)
    (variable,) = exemplar.variables
    rows = []
    codes = variable.codes
    style = plots.style(variable)
    results: dict[str, list[dict[str, float]]] = {}

    def record(name: str, grids: np.ndarray, figures: dict[str, float]) -> None:
        if name not in results:
            panels = plots.realization_panels(grids, style)
            rows.append(plots.grid_row(panels, grids.ndim - 1, name))
        figures |= ends(grids, codes) | {"thickness": thickness(grids, codes[1])}
        results.setdefault(name, []).append(figures)

    for index, (truth, known) in enumerate(zip(truths, knowns, strict=True)):
        chance = noisy_map(truth, codes, index)
        scored = np.isnan(known) & ~np.isnan(truth)
        alone = cross_validation.brier(chance[scored].T, truth[scored], codes)
        results.setdefault("the map itself", []).append({"brier": alone})
        cases = {"wells": (known, None), "map": (None, chance), "wells and map": (known, chance)}
        for name, (hard, soft) in cases.items():
            seed = SEED + index
            grids = geomm.sample(model, n, truth.shape, seed=seed, hard_data=hard, soft_data=soft)
            scores = cross_validation.scores(variable, grids[:, scored], truth[scored])
            record(name, grids, {key: scores[key] for key in ("brier", "spread")})
    for share in shares:
        wanted = np.array(variable.proportions) * np.where(np.arange(len(codes)) == 1, share, 1)
        wanted[1] = min(wanted[1], 0.9)
        others = np.arange(len(codes)) != 1
        wanted[others] *= (1 - wanted[1]) / wanted[others].sum()
        grids = geomm.sample(model, n, seed=SEED, proportions=wanted)
        record(f"proportion {wanted[1]:.2f}", grids, {})
    table = {
        name: {key: float(np.mean([e[key] for e in each])) for key in each[0]}
        for name, each in results.items()
    }
    return table, rows
