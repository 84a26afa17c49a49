"""A property's law in each zone and facies: what the user gives, and the rest from the logs."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from geomm.errors import GeommError
from geomm.properties import gaussian
from geomm.properties.gaussian import Variogram
from geomm.properties.logs import is_porosity
from geomm.properties.settings import Settings

SCORES = np.linspace(-4, 4, 321)


class Distribution(NamedTuple):
    """The values at `SCORES`."""

    table: np.ndarray

    def values(self, scores: np.ndarray) -> np.ndarray:
        return np.interp(scores, SCORES, self.table)

    def scores(self, values: np.ndarray, farthest: float = 3.0) -> np.ndarray:
        """A value that many cells share gets the score of their middle.

        A log that it cannot explain counts as the `farthest` score.
        """
        low = np.interp(values, self.table, SCORES)
        high = np.interp(-values, -self.table[::-1], SCORES[::-1])
        middle = (scipy.special.ndtr(low) + scipy.special.ndtr(high)) / 2
        return scipy.special.ndtri(middle).clip(-farthest, farthest)

    @property
    def moments(self) -> tuple[float, float]:
        """The mean and the standard deviation."""
        weights = np.exp(-np.square(SCORES) / 2)
        mean = np.average(self.table, weights=weights)
        return float(mean), math.sqrt(np.average(np.square(self.table - mean), weights=weights))


def parametric(kind: str, mean: float, deviation: float, low: float, high: float) -> Distribution:
    """Normal or lognormal with these arithmetic moments, and then truncated."""
    if not deviation:
        return Distribution(np.full(len(SCORES), mean))
    if kind == "lognormal":
        spread = math.sqrt(math.log1p((deviation / mean) ** 2))
        law = scipy.stats.lognorm(spread, scale=mean * math.exp(-(spread**2) / 2))
    else:
        law = scipy.stats.norm(mean, deviation)
    below = law.cdf(low)
    within = law.cdf(high) - law.cdf(low)
    return Distribution(law.ppf(below + within * scipy.special.ndtr(SCORES)))


def empirical(values: np.ndarray, low: float, high: float) -> Distribution:
    """That of the data, with short tails beyond them. A positive one stays positive."""
    least, lower, upper, most = np.quantile(values, [0, 0.25, 0.75, 1])
    first = max(least - (lower - least) / 2, least / 2 if least >= 0 else -math.inf)
    table = np.r_[first, np.sort(values), most + (most - upper) / 2]
    chances = np.r_[0, (np.arange(len(values)) + 0.5) / len(values), 1]
    return Distribution(np.interp(scipy.special.ndtr(SCORES), chances, table).clip(low, high))


# Before any data: the ranges in cells, the nugget, and the doubt in their logarithms.
_USUAL_CELLS, _USUAL_NUGGET, _DOUBT = (10, 10, 4), 0.1, 1.0
# A facies leans on all facies together with this doubt.
_FACIES_DOUBT = 0.5
_MAX_CORRELATION, _MODEL = 0.99, "spherical"


class Law(NamedTuple):
    """`correlation` is that of its normal scores with the first property's."""

    distribution: Distribution
    variogram: Variogram
    correlation: float


class Data(NamedTuple):
    """A log's (n, 3) cells and values, and there the zone, the facies and the first's score.

    A facies of −1 is not known, and neither is a score of NaN. `samples` has each facies' raw log.
    """

    cells: np.ndarray
    values: np.ndarray
    zones: np.ndarray
    facies: np.ndarray
    first: np.ndarray
    samples: list[np.ndarray]


def _distribution(
    what: str,
    name: str,
    stated: Settings,
    pools: list[np.ndarray],
    zone_cells: int = 10,
    fewest_cells: int = 3,
) -> Distribution:
    """`pools` has the values of this facies in this zone, in all zones, and in the raw log.

    A zone needs `zone_cells` for a distribution of its own, and a facies `fewest_cells`.
    """
    signed = (
        stated.get("mean", 0) < 0
        or any((pool < 0).any() for pool in pools)
        or name.startswith(("LOG", "LN"))
    )
    low = stated.get("minimum", -math.inf if signed and not is_porosity(name) else 0)
    high = stated.get("maximum", 1 if is_porosity(name) else math.inf)
    kind = stated.get("distribution")
    given = {"mean", "deviation"} & set(stated)
    usual = "lognormal" if name.startswith(("PERM", "K")) else "normal"
    kind = kind or (usual if given else "logs")
    values = pools[len(pools[0]) < zone_cells]
    if kind == "logs" and given:
        raise GeommError(f"{what} takes its distribution from the logs, and so no {min(given)}.")
    if len(given) < 2 and len(values) < fewest_cells:
        values = pools[2][~np.isnan(pools[2])]  # Its beds may be thinner than the cells.
        if len(values) < (1 if kind == "logs" or "deviation" in stated else 2):
            raise GeommError(
                f"{what} needs a mean and a deviation, or a log in the wells. Give those in "
                "`rock`, or go without with properties=none."
            )
    if kind == "logs":
        return empirical(values, low, high)
    mean = stated["mean"] if "mean" in stated else values.mean()
    deviation = stated["deviation"] if "deviation" in stated else values.std(ddof=1)
    if not low <= mean <= high or low == high or (kind == "lognormal" and mean <= 0 < deviation):
        raise GeommError(f"{what} is {kind} from {low:g} to {high:g}, and has no mean of {mean:g}.")
    return parametric(kind, mean, deviation, low, high)


def _correlations(scores: np.ndarray, data: Data, count: int, pooled_cells: int = 10) -> np.ndarray:
    """Each facies' own, drawn towards that of all."""
    both = ~np.isnan(scores + data.first)
    products = scores * data.first, scores * scores, data.first * data.first
    sums = [np.bincount(data.facies[both], product[both], count) for product in products]
    cross, first, other = (s + pooled_cells * s.sum() / max(both.sum(), 1) for s in sums)
    return cross / np.sqrt(first * other + 1e-12)


def _variogram(what: str, stated: Settings, from_data: Variogram | None, flat: bool) -> Variogram:
    if "range" not in stated:
        if from_data is None:
            raise GeommError(f"{what} needs a range, or a log in the wells.")
        changes = {key: stated[key] for key in ("model", "nugget") if key in stated}
        return from_data._replace(**changes)
    ranges = stated["range"]
    ranges = [ranges[0], *ranges] if len(ranges) == 2 and not flat else ranges
    ranges = (*ranges, ranges[-1], ranges[-1])[:3]
    model = stated.get("model", _MODEL)
    return Variogram(model, ranges, stated.get("nugget", 0), stated.get("angle", 0))


def laws_of(
    name: str,
    settings: dict[int, list[Settings]],
    data: Data,
    spacings: dict[int, tuple[float, ...]],
    titles: list[str],
    first: dict[int, list[Law]] | None,
    flat: bool,
) -> tuple[dict[int, list[Law]], np.ndarray]:
    """For each zone each facies' law, and the data's normal scores. `first` is the first's laws."""
    cases = [(zone, facies) for zone in settings for facies in range(len(titles))]
    rows = {(z, f): (data.zones == z) & (data.facies == f) for z, f in cases}
    distributions = {}
    scores = np.full(len(data.values), np.nan)
    for z, f in cases:
        pools = [data.values[rows[z, f]], data.values[data.facies == f], data.samples[f]]
        what = f"{name} of facies {titles[f]}"
        distributions[z, f] = _distribution(what, name, settings[z][f], pools)
        scores[rows[z, f]] = distributions[z, f].scores(pools[0])
    usual = _correlations(scores, data, len(titles))
    correlations = {}
    rest = scores.copy()
    for z, f in cases:
        if first is None and "correlation" in settings[z][f]:
            raise GeommError(f"A correlation is with the first property, and {name} is the first.")
        rho = settings[z][f].get("correlation", usual[f])
        rho = np.clip(rho, -_MAX_CORRELATION, _MAX_CORRELATION)
        correlations[z, f] = float(rho)
        if rho:
            rest[rows[z, f]] = (scores - rho * data.first)[rows[z, f]] / math.sqrt(1 - rho**2)
    known = {case: entry & ~np.isnan(rest) for case, entry in rows.items()}
    sets = {
        (z, f): (data.cells[entry], rest[entry], spacings[z]) for (z, f), entry in known.items()
    }
    estimates: list[Variogram | None] = [None] * len(titles)
    open_ones = [settings[z][f] for z, f in cases if "range" not in settings[z][f]]
    if open_ones and any(entry.sum() > 1 for entry in known.values()):
        ranges = np.mean(list(spacings.values()), axis=0) * _USUAL_CELLS
        ranges[:2] = ranges[:2].mean()
        prior = Variogram(open_ones[0].get("model", _MODEL), tuple(ranges), _USUAL_NUGGET)
        pooled = gaussian.fitted(list(sets.values()), prior, _DOUBT)
        by_facies = ([sets[z, f] for z in settings] for f in range(len(titles)))
        estimates = [gaussian.fitted(each, pooled, _FACIES_DOUBT) for each in by_facies]
    laws: dict[int, list[Law]] = {zone: [] for zone in settings}
    for z, f in cases:
        entry = estimates[f] or (first and first[z][f].variogram) or None
        if not entry and not np.ptp(distributions[z, f].table):
            entry = Variogram(_MODEL, spacings[z])
        variogram = _variogram(f"{name} of facies {titles[f]}", settings[z][f], entry, flat)
        laws[z].append(Law(distributions[z, f], variogram, correlations[z, f]))
    return laws, scores
