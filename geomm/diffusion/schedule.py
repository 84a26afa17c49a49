"""The noise levels of training and of sampling."""

import dataclasses
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Schedule:
    """A log-logistic distribution of σ with the scale `spread`, cut at both ends.

    Training draws from it. Sampling takes P = `passes` evenly spaced quantiles of it, from
    1 − top / P down to bottom / P².
    """

    lowest: float
    middle: float
    highest: float
    spread: float
    passes: int
    top: float
    bottom: float

    def sigma(self, quantile: Any) -> Any:
        """The noise level at a quantile, from the lowest at 0 to the highest at 1."""
        low, high = (
            1 / (1 + (self.middle / end) ** (1 / self.spread))
            for end in (self.lowest, self.highest)
        )
        share = low + (high - low) * quantile
        return self.middle * (share / (1 - share)) ** self.spread

    @property
    def quantiles(self) -> np.ndarray:
        """The quantile of each pass."""
        return np.linspace(1 - self.top / self.passes, self.bottom / self.passes**2, self.passes)

    @property
    def sigmas(self) -> np.ndarray:
        """The noise level of each pass."""
        return self.sigma(self.quantiles).astype(np.float32)
