"""How the rounds of a match are spent: the prior, and then attempts that cool from a high noise."""

import math
from typing import NamedTuple

# The shares of the rounds that the attempts take, without derivatives and with. Without, a long
# attempt learns more of the slopes. With, a short one is enough unless it takes a wrong turn.
_ATTEMPTS = {False: (0.6, 0.4), True: (0.3, 0.25, 0.25, 0.2)}
_SHORTEST = 35
# This share of an attempt stays at the last noise level, where results are taken.
_HELD = 0.15


class Stage(NamedTuple):
    """A round's place in its attempt: the rounds until the noise is lowest, and until the end."""

    cooling: int
    left: int


def stages(rounds: int, derivatives: bool) -> list[Stage]:
    """The stage of each round after the prior's."""
    shares = _ATTEMPTS[derivatives]
    while len(shares) > 1 and (rounds - 1) * shares[-1] < _SHORTEST * sum(shares):
        shares = shares[:-1]
    lengths = [math.floor((rounds - 1) * share / sum(shares)) for share in shares[1:]]
    return [
        Stage(max(0, left - math.ceil(_HELD * length)), left)
        for length in (rounds - 1 - sum(lengths), *lengths)
        for left in reversed(range(length))
    ]
