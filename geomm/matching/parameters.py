"""A few numbers that are matched beside the geology, by randomised maximum likelihood.

Each member draws its own from their normal priors. Now and then a further run shifts one of them,
which gives its slope. Every round then takes a Gauss-Newton step.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from geomm.errors import GeommError
from geomm.evidence.protocol import numbers

# One round in so many has the further runs.
PROBED_ONE_IN = 6


class Priors(NamedTuple):
    """`draws` has each member's own, as (n, parameters) standard scores."""

    names: tuple[str, ...]
    means: np.ndarray
    deviations: np.ndarray
    draws: np.ndarray

    @classmethod
    def of(cls, given: Any, n: int, seed: int) -> "Priors":
        """From the user's dictionary."""
        if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
            raise GeommError("parameters is a dictionary of a mean and a deviation by name.")
        pairs = [numbers(f"The parameter {name}", pair) for name, pair in given.items()]
        for name, pair in zip(given, pairs, strict=True):
            if pair.shape != (2,) or not np.isfinite(pair).all() or pair[1] <= 0:
                raise GeommError(f"The parameter {name} is a mean, and a deviation above 0.")
        draws = np.random.default_rng([seed, 0, 0, 3]).standard_normal((n, len(pairs)))
        means, deviations = np.transpose(pairs)
        return cls(tuple(given), means, deviations, draws)

    def values(self, scores: np.ndarray) -> dict[str, Any]:
        """In their own units, by name, for one member's scores or for all."""
        return dict(zip(self.names, (self.means + self.deviations * scores).T, strict=True))


class Estimates(NamedTuple):
    """Each member's `scores` now, those `kept` with its result, and the data's `slopes` by them.

    Its methods change it in place. `probes` counts the further runs, and those of them that failed.
    """

    scores: np.ndarray
    kept: np.ndarray
    slopes: np.ndarray
    probes: np.ndarray

    @classmethod
    def first(cls, priors: Priors, data: int) -> "Estimates":
        """Before any run."""
        slopes = np.zeros((*priors.draws.shape, data))
        return cls(priors.draws.copy(), priors.draws.copy(), slopes, np.zeros(2, int))

    def shifts(
        self, members: list[int], turn: int, deviations: float = 0.3
    ) -> dict[int, np.ndarray]:
        """The members take the parameters in turn, and shift them towards their means."""
        first, axes = turn // PROBED_ONE_IN * len(self.scores), np.eye(self.scores.shape[1])
        towards = np.where(self.scores > 0, -deviations, deviations)
        return {i: towards[i] * axes[k % len(axes)] for k, i in enumerate(members, first + turn)}

    def learn(self, shifts: dict[int, np.ndarray], effects: dict[int, np.ndarray]) -> None:
        """A member takes the others' mean slope for each parameter that it did not shift itself."""
        self.probes[:] += len(shifts), len(shifts) - len(effects)
        for axis in range(self.scores.shape[1]):
            if own := {i: e / shifts[i][axis] for i, e in effects.items() if shifts[i][axis]}:
                self.slopes[:, axis] = np.mean(list(own.values()), axis=0)
                self.slopes[list(own), axis] = list(own.values())

    def step(
        self, member: int, draw: np.ndarray, residual: np.ndarray, furthest: float = 0.5
    ) -> np.ndarray:
        """Move one member's, and give what that adds to its data.

        A shorter step would leave the geology to make up for them, and that does not come back.
        It moves none by more than `furthest` deviations.
        """
        slopes = self.slopes[member]
        pull = slopes @ residual + draw - self.scores[member]
        move = np.linalg.solve(slopes @ slopes.T + np.eye(len(draw)), pull)
        move /= max(1, np.abs(move).max() / furthest)
        self.scores[member] += move
        return move @ slopes
