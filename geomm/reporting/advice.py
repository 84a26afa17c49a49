"""Saying when an ensemble's figures are poor, and what to try."""

from typing import NamedTuple

from geomm.reporting.evaluation import Comparison

_LONGER = "Train with more effort or more steps, or sample with more passes."
_ALIKE = "Use a larger exemplar. With the preset fast or paper, raise the temperature."
_STATIONARY = (
    "If the exemplar has a trend, give a `trend`. If it has only a few of its largest bodies, use "
    "a larger one. Otherwise train for more steps."
)


class Limit(NamedTuple):
    """The range outside which a figure is poor, what that means, and what to try."""

    least: float
    most: float
    meaning: str
    remedy: str


# About twice what a good run gives on public training images.
LIMITS = {
    "proportion": Limit(0, 0.04, "the proportions are off", _STATIONARY),
    "two_point": Limit(0, 0.1, "bodies have other sizes or spacings", _STATIONARY),
    "connectivity": Limit(0, 0.35, "bodies connect differently", _LONGER),
    "pattern_fine": Limit(0, 0.05, "contacts have another texture", _LONGER),
    "bodies": Limit(0.4, 3, "there are too many bodies, or too few", _LONGER),
    "diversity": Limit(0.85, 2, "realizations are too alike", _ALIKE),
    "copied": Limit(0, 0.6, "much is copied", "Train for fewer steps, or on a larger exemplar."),
    "histogram_ks": Limit(0, 0.06, "the histogram is off", _STATIONARY),
    "variogram": Limit(0, 0.2, "the variogram is off", _STATIONARY),
}


def advice(
    comparison: Comparison, fewest_realizations: int = 8, fewest_cells: int = 200_000
) -> list[str]:
    """A line for each poor figure of an unconditional ensemble, then what to try.

    Below so many realizations, or cells in all, chance alone makes the figures poor.
    """
    ensemble = comparison.ensemble
    if len(ensemble) < fewest_realizations or ensemble.size < fewest_cells:
        return []
    poor = {
        name: limit
        for name, limit in LIMITS.items()
        if name in comparison.scores and not limit.least <= comparison.scores[name] <= limit.most
    }
    lines = [
        f"Poor {name} ({comparison.scores[name]:.3g}): {limit.meaning}."
        for name, limit in poor.items()
    ]
    return lines + list(dict.fromkeys(limit.remedy for limit in poor.values()))
