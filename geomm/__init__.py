"""Geological models from one training image::

    import geomm

    exemplar = geomm.load_exemplar("synthetic")
    model = geomm.train(exemplar)
    realizations = geomm.sample(model, 32)
    geomm.plot(exemplar, realizations)

The public API is the names in `__all__`, here and in the modules that it lists.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from geomm import evidence, kernels, losses, patches, pixels, reek, stats, training
    from geomm.drawing.bodies import Bodies
    from geomm.drawing.drawings import draw_exemplar
    from geomm.errors import GeommError
    from geomm.exemplars.exemplar import load_exemplar
    from geomm.grid import Grid
    from geomm.io.fields.reading import read_field
    from geomm.io.grids import read_grid, write_grid
    from geomm.io.points import Points, read_points
    from geomm.matching.latents import fit_latents
    from geomm.matching.match import history_match
    from geomm.model.model import Model
    from geomm.pixels.pixel_run import optimize
    from geomm.properties.rock import sample_properties
    from geomm.reporting.cross_validation import cross_validate
    from geomm.reporting.evaluation import evaluate
    from geomm.reporting.plots import plot
    from geomm.reporting.reports import report
    from geomm.runs.saving import load_model, save_model
    from geomm.sampling import sample
    from geomm.study.study import Study
    from geomm.training.train import train

__all__ = [
    "Bodies",
    "GeommError",
    "Grid",
    "Model",
    "Points",
    "Study",
    "cross_validate",
    "draw_exemplar",
    "evaluate",
    "evidence",
    "fit_latents",
    "history_match",
    "kernels",
    "load_exemplar",
    "load_model",
    "losses",
    "optimize",
    "patches",
    "pixels",
    "plot",
    "read_field",
    "read_grid",
    "read_points",
    "reek",
    "report",
    "sample",
    "sample_properties",
    "save_model",
    "stats",
    "train",
    "training",
    "write_grid",
]
# Each name is imported on first use, so that reading a file does not wait for the training stack.
_HOMES = {
    "Bodies": "drawing.bodies",
    "draw_exemplar": "drawing.drawings",
    "read_field": "io.fields.reading",
    "sample_properties": "properties.rock",
    "fit_latents": "matching.latents",
    "load_exemplar": "exemplars.exemplar",
    "GeommError": "errors",
    "Grid": "grid",
    "Study": "study.study",
    "read_grid": "io.grids",
    "write_grid": "io.grids",
    "Points": "io.points",
    "read_points": "io.points",
    "history_match": "matching.match",
    "Model": "model.model",
    "cross_validate": "reporting.cross_validation",
    "evaluate": "reporting.evaluation",
    "plot": "reporting.plots",
    "report": "reporting.reports",
    "train": "training.train",
    "optimize": "pixels.pixel_run",
    "load_model": "runs.saving",
    "save_model": "runs.saving",
    "sample": "sampling",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'geomm' has no attribute {name!r}")
    module = importlib.import_module(f"geomm.{_HOMES.get(name, name)}")
    return getattr(module, name) if name in _HOMES else module


def __dir__() -> list[str]:
    return __all__
