"""Geological models from one training image.

    import geomm

    exemplar = geomm.load_exemplar("synthetic")
    model = geomm.train(exemplar)
    realizations = geomm.sample(model, 32)
    geomm.plot(exemplar, realizations)

The public API is the names in `__all__`, here and in the five modules that it lists.
"""

from geomm import kernels, patches, pixels, stats, training
from geomm.errors import GeommError
from geomm.evaluation import evaluate
from geomm.exemplar import load_exemplar
from geomm.fitting import fit_latents
from geomm.grid import Grid
from geomm.io.grids import read_grid, write_grid
from geomm.io.points import Points, read_points
from geomm.model import Model
from geomm.plots import plot
from geomm.reports import report
from geomm.runs import optimize, train
from geomm.sampling import sample
from geomm.saving import load_model, save_model

__all__ = [
    "GeommError",
    "Grid",
    "Model",
    "Points",
    "evaluate",
    "fit_latents",
    "kernels",
    "load_exemplar",
    "load_model",
    "optimize",
    "patches",
    "pixels",
    "plot",
    "read_grid",
    "read_points",
    "report",
    "sample",
    "save_model",
    "stats",
    "train",
    "training",
    "write_grid",
]
