"""Training a generator, step by step::

    problem, state = init(exemplar, size=256)
    for _ in range(problem.config.steps):
        state, info = train_step(problem, state)
    model = to_model(problem, state)

`train_step` is pure, and compiled once.
"""

from geomm.training.planning import init
from geomm.training.state import to_model
from geomm.training.steps import train_step

__all__ = ["init", "to_model", "train_step"]
