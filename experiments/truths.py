"""The model and the hidden truth of an experiment in history matching."""

import numpy as np

import geomm
from experiments import cli
from geomm.errors import GeommError
from geomm.grid import Shape


def plain_model(run: str) -> geomm.Model:
    """The run's model, which must be of facies in 2D."""
    model = geomm.load_model(run)
    variables = model.spec.variables
    if len(model.spec.shape) != 2 or len(variables) != 1 or not variables[0].codes:
        raise GeommError("This experiment needs a 2D model of one categorical variable.")
    return model


def hidden_truth(values: cli.Values, model: geomm.Model, shape: Shape) -> np.ndarray:
    """The centre of `--truth`, or else the realization after the last member."""
    if not values.truth:
        return geomm.sample(model, values.members + 1, shape, seed=values.seed)[-1]
    grid = geomm.read_grid(values.truth).values
    if (
        grid.ndim != 2
        or np.less(grid.shape, shape).any()
        or not np.isin(grid, model.spec.variables[0].codes).all()
    ):
        raise GeommError(
            "--truth must be a 2D grid of the model's facies, at least as large as --size."
        )
    return grid[
        tuple(slice((n - s) // 2, (n + s) // 2) for n, s in zip(grid.shape, shape, strict=True))
    ]
