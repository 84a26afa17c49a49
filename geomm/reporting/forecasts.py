"""Scores of a forecast against values that it was not given."""

from typing import NamedTuple

import numpy as np

from geomm.exemplars.variables import Variable


class Reliability(NamedTuple):
    """Bins of a stated probability: its mean, how often the event came true, and how many cases."""

    stated: np.ndarray
    observed: np.ndarray
    cases: np.ndarray


def facies_probabilities(members: np.ndarray, codes: tuple[float, ...]) -> np.ndarray:
    """(facies, ...) shares of the members, which lie along the first axis."""
    return np.stack([(members == code).mean(axis=0) for code in codes])


def brier(probabilities: np.ndarray, truth: np.ndarray, codes: tuple[float, ...]) -> float:
    """The squared error of (facies, n) probabilities, summed over the facies.

    It is minus the quadratic score of Juda, Renard and Straubhaar (2020).
    """
    return float(np.square(probabilities - np.equal.outer(codes, truth)).sum(axis=0).mean())


def _mean_difference(members: np.ndarray) -> np.ndarray:
    """E |X − X′| over all pairs of members, each with itself too."""
    n = len(members)
    return 2 * np.tensordot(2 * np.arange(n) + 1 - n, np.sort(members, axis=0), 1) / n**2


def crps(members: np.ndarray, truth: np.ndarray) -> float:
    """The continuous ranked probability score of (members, n): E |X − y| − E |X − X′| / 2."""
    return float(np.abs(members - truth).mean() - _mean_difference(members).mean() / 2)


def scores(variable: Variable, members: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """The error, its `spread`, and the error of the exemplar's histogram as a forecast.

    The spread is the error that the ensemble expects of itself over the one that it makes. It is 1
    for an honest ensemble of any size, and less for an overconfident one.
    """
    n, members = len(members), members.astype(float)
    if variable.codes:
        found = facies_probabilities(members, variable.codes)
        name, error = "brier", brier(found, truth, variable.codes)
        expected = 1 - np.square(found).sum(axis=0).mean()
        plain = brier(np.array(variable.proportions)[:, None], truth, variable.codes)
    else:
        name, error, expected = "crps", crps(members, truth), _mean_difference(members).mean() / 2
        plain = crps(np.array(variable.quantiles)[:, None], truth)
    spread = float(expected * (n + 1) / (n - 1) / error) if error else 1.0
    return {name: error, "spread": spread, f"{name}_of_histogram": plain}


def reliability(
    variable: Variable, members: np.ndarray, truth: np.ndarray, bin_count: int = 10
) -> Reliability:
    """For the event of each facies, or of lying below each of the exemplar's deciles."""
    if variable.codes:
        stated = facies_probabilities(members, variable.codes)
        happened = np.equal.outer(variable.codes, truth)
    else:
        cuts = np.quantile(variable.quantiles, np.arange(1, bin_count) / bin_count)
        stated = np.stack([(members <= cut).mean(axis=0) for cut in cuts])
        happened = np.greater_equal.outer(cuts, truth)
    bins = np.minimum((stated.ravel() * bin_count).astype(int), bin_count - 1)
    count = np.bincount(bins)
    sums = (np.bincount(bins, values.ravel())[count > 0] for values in (stated, happened))
    means = [total / count[count > 0] for total in sums]
    return Reliability(means[0], means[1], count[count > 0])
