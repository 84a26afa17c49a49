"""Synthesis by minimising the MMD over the pixels themselves, in one stage or coarse to fine::

    state = None
    for stage in stages(exemplar, size=256):
        state = init(stage, state, seed=0)
        for _ in range(stage.steps):
            state, loss = train_step(stage, state)
    grids = realizations(stage, state)

`train_step` is pure, and compiled once for each stage.
"""

from geomm.pixels.planning import stages
from geomm.pixels.stage import init, realizations, train_step

__all__ = ["init", "realizations", "stages", "train_step"]
