"""A property's distribution, as its value at each normal score."""

import math
from typing import NamedTuple

import numpy as np
import scipy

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
        low, high = (
            np.interp(values, self.table, SCORES),
            np.interp(-values, -self.table[::-1], SCORES[::-1]),
        )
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
    below, within = law.cdf(low), law.cdf(high) - law.cdf(low)
    return Distribution(law.ppf(below + within * scipy.special.ndtr(SCORES)))


def empirical(values: np.ndarray, low: float, high: float) -> Distribution:
    """That of the data, with short tails beyond them. A positive one stays positive."""
    least, lower, upper, most = np.quantile(values, [0, 0.25, 0.75, 1])
    first = max(least - (lower - least) / 2, least / 2 if least >= 0 else -math.inf)
    table = np.r_[first, np.sort(values), most + (most - upper) / 2]
    chances = np.r_[0, (np.arange(len(values)) + 0.5) / len(values), 1]
    return Distribution(np.interp(scipy.special.ndtr(SCORES), chances, table).clip(low, high))
