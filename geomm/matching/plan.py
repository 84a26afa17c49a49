"""How the rounds of a match are spent: the prior, and then attempts that cool from a high noise."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from geomm.diffusion.solver import Solver


class Stage(NamedTuple):
    """A round's place in its attempt: the rounds until the noise is lowest, and until the end."""

    cooling: int
    left: int


class Step(NamedTuple):
    """One of the solver, from a quantile of the noise to the next.

    Beyond a plausible misfit, its variance rises to the share `eager` of the noise's.
    """

    solver: Solver
    quantile: float
    after: float
    eager: float


class Phase(NamedTuple):
    """The steps in a range of the noise, and the most of them between two runs."""

    solver: Solver
    eager: float
    most_steps: int = 1


class Plan(NamedTuple):
    """The attempts and their steps.

    Attributes:
        attempts: The share of the rounds that each takes.
        hot: With much fresh noise, which lets the network mend what the data break.
        cold: With little, which keeps the fit.
        anchored: Whether a member's proportions are data too, under the highest noise.
    """

    attempts: tuple[float, ...]
    hot: Phase
    cold: Phase
    anchored: bool = False
    shortest: int = 35  # The fewest rounds of a later attempt.
    held: float = 0.15  # The share of an attempt at the last noise level, where results are taken.
    # Above this quantile the bodies take shape, and below it only contacts move.
    cold_below: float = 0.2
    # A round has a step for each such fall in the quantile, up to its phase's limit.
    fall: float = 0.0027

    def steps(self, quantile: float, after: float) -> list[Step]:
        """Those between two runs. Only the first is eager, since its slopes are new."""
        solver, eager, most = self.cold if quantile <= self.cold_below else self.hot
        count = min(max(int((quantile - after) / self.fall), 1), most)
        pairs = itertools.pairwise(np.linspace(quantile, after, count + 1).tolist())
        return [Step(solver, *pair, eager * (not part)) for part, pair in enumerate(pairs)]

    def stages(self, rounds: int) -> list[Stage]:
        """The stage of each round after the prior's."""
        shares = self.attempts
        while len(shares) > 1 and (rounds - 1) * shares[-1] < self.shortest * sum(shares):
            shares = shares[:-1]
        lengths = [math.floor((rounds - 1) * share / sum(shares)) for share in shares[1:]]
        return [
            Stage(max(0, left - math.ceil(self.held * length)), left)
            for length in (rounds - 1 - sum(lengths), *lengths)
            for left in reversed(range(length))
        ]


# A long attempt learns more of the slopes.
BLACK_BOX = Plan(
    (0.6, 0.4), Phase(Solver(0, 8, 0.005), 0.02, 6), Phase(Solver(0, 1.5, 0.002), 0.32), True
)
# A short attempt is enough, unless it takes a wrong turn.
DERIVATIVES = Plan(
    (0.3, 0.25, 0.25, 0.2), Phase(Solver(0, 16, 0.005), 1.0, 6), Phase(Solver(0, 1, 0.001), 5.0)
)


def of(derivatives: bool, few_data: bool) -> Plan:
    """With derivatives, an eager cold step would fit `few_data` exactly, and narrow the spread."""
    if derivatives and few_data:
        return DERIVATIVES._replace(cold=Phase(Solver(0, 3, 0.005), 1.0))
    return DERIVATIVES if derivatives else BLACK_BOX
