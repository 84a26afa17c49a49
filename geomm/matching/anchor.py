"""A member's own proportions as further data, while slopes from secants are far from the fit.

Such slopes can blame the whole grid for what a few cells do. Long steps along them then change
the amount of a facies by far more than the prior allows. It holds only under the highest noise, so
data that do ask for other proportions get them afterwards.
"""

from typing import NamedTuple, Self

import numpy as np

from geomm import sampling
from geomm.exemplars.variables import to_channels
from geomm.matching.task import Task


def _means(task: Task, grid: np.ndarray) -> np.ndarray:
    channels = to_channels(task.model.spec.variables, grid.reshape(1, *task.shape, -1))
    return channels.reshape(-1, channels.shape[-1]).mean(axis=0)


class Anchor(NamedTuple):
    """Each prior member's mean of each channel, and the deviation of those means."""

    task: Task
    means: np.ndarray
    spread: np.ndarray
    weight: int = 5  # That of one deviation, for each unit of misfit.

    @classmethod
    def of(cls, task: Task, fewest: int = 8, narrowest: float = 0.01) -> Self:
        """A small ensemble gets further realizations for its spread.

        The spread is that of the `fewest` realizations or more, and at least `narrowest`.
        """
        further = range(len(task.prior), fewest)
        drawn = (
            sampling.unmasked(task.model, further, task.seed, task.conditions) if further else ()
        )
        means = np.array([_means(task, grid) for grid in (*task.prior, *(g for g, _ in drawn))])
        return cls(task, means, np.maximum(means.std(axis=0, ddof=1), narrowest))

    def data(
        self, index: int, grid: np.ndarray, misfit: float, size: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The slopes by `size` values of blocks, and the residual.

        They act beyond one deviation, and weigh as far as the misfit exceeds a plausible one. So a
        fit is free of them.
        """
        lacking = (self.means[index] - _means(self.task, grid)) / self.spread
        lacking -= lacking.clip(-1, 1)
        weights = self.weight * np.sqrt(max(0, misfit**2 - self.task.plausible**2)) * (lacking != 0)
        blocks = size // len(weights)
        rows = np.tile(np.diag(weights / self.spread / blocks), blocks)
        return rows.astype(np.float32), (weights * lacking).astype(np.float32)
