"""Geological models from one training image.

    import geomm

    exemplar = geomm.load_exemplar("synthetic")
    model = geomm.train(exemplar)
    realizations = geomm.sample(model, 32)
    geomm.plot(exemplar, realizations)

The public API is the names in `__all__`, here and in the modules that it lists.
"""

from geomm import kernels, losses, patches, pixels, stats, training
from geomm.conditioning.observations import fit_latents
from geomm.data.exemplar import load_exemplar
from geomm.errors import GeommError
from geomm.grid import Grid
from geomm.io.grids import read_grid, write_grid
from geomm.io.points import Points, read_points
from geomm.model.model import Model
from geomm.reporting.cross_validation import cross_validate
from geomm.reporting.evaluation import evaluate
from geomm.reporting.plots import plot
from geomm.reporting.reports import report
from geomm.runs.generator_run import train
from geomm.runs.pixel_run import optimize
from geomm.runs.saving import load_model, save_model
from geomm.sampling import sample

__all__ = [
    "GeommError",
    "Grid",
    "Model",
    "Points",
    "cross_validate",
    "evaluate",
    "fit_latents",
    "kernels",
    "load_exemplar",
    "load_model",
    "losses",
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
