"""The default generator without each of its parts."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import geomm
from experiments.bench.measure import Table, timed
from experiments.bench.quality import SEED, scores
from geomm import training
from geomm.diffusion.generator import diffusion_of
from geomm.exemplars.exemplar import Exemplar
from geomm.grid import Shape
from geomm.loop import Loop
from geomm.model.calibration import Calibration
from geomm.model.model import Model, calibrated, with_generator
from geomm.reporting import evaluation, plots
from geomm.training import steps

# The side of the patches of the model's own features.
_PATCH = 32


def _changed(model: Model, part: str, **values: Any) -> Model:
    """With other values in a part of its sampler, and calibrated again."""
    generator = diffusion_of(model)
    changes: Any = {part: dataclasses.replace(getattr(generator, part), **values)}
    return calibrated(with_generator(model, dataclasses.replace(generator, **changes)))


def _trained(
    model: Model, exemplar: Exemplar, change: Callable = lambda term: term, **settings: Any
) -> Model:
    """A new model with this one's passes. `change` takes the denoiser's term to another."""
    problem, state = training.init(exemplar, model.spec.shape, preset="multipass", **settings)
    terms = problem.terms | {"denoising": change(problem.terms["denoising"])}
    generator = problem.spec.generator.with_passes(diffusion_of(model).schedule.passes)
    spec = dataclasses.replace(problem.spec, generator=generator)
    problem = problem.replace(terms=terms, spec=spec)
    with Loop(problem.config.steps, "training", True, None) as loop:
        state = loop.run_bursts(lambda s, _, n: steps.many_steps(problem, s, n), state)
    return training.to_model(problem, state)


def _without_warps(term: Any) -> Any:
    return term.replace(windows=term.windows.replace(chance=np.float32(0)))


def _linear(model: Model) -> Model:
    """With the witness's linear part alone."""
    return calibrated(model.replace(calibration=Calibration()))


def _without_witness(model: Model) -> Model:
    return model.replace(calibration=Calibration(model.calibration.tables))


def _by_features(model: Model, exemplar: Exemplar) -> Model:
    side = max(_PATCH, *model.spec.network.stride)
    return _trained(model, exemplar, encoder=model, patch_size=side)


VARIANTS: dict[str, Callable[[Model, Exemplar], Model]] = {
    "default": lambda model, _: model,
    "other_seed": functools.partial(_trained, seed=1),
    "no_guidance": lambda model, _: _changed(model, "gains", autoguidance=0),
    "no_momentum": lambda model, _: _changed(model, "solver", momentum=0),
    "ancestral": lambda model, _: _changed(model, "solver", retention=2),
    "linear": lambda model, _: _linear(model),
    "no_witness": lambda model, _: _without_witness(model),
    "undrawn": lambda model, _: with_generator(model, model.spec.generator.smooth()),
    "no_warps": functools.partial(_trained, change=_without_warps),
    "no_erasing": functools.partial(_trained, change=lambda term: term.replace(erases=False)),
    "features": _by_features,
}


def compare(
    exemplar: Exemplar,
    shape: Shape,
    n: int,
    run: str,
    names: Sequence[str],
    unseen: np.ndarray | None,
) -> tuple[Table, list[plots.Row]]:
    """Each variant of a run at the normal effort. The time is that of making its model."""
    model = geomm.load_model(run)
    table = {}
    rows = []
    for name in names:
        variant, time = timed(functools.partial(VARIANTS[name], model, exemplar))
        grids = geomm.sample(variant, n, shape, seed=SEED)
        table[name] = scores(evaluation.compare(exemplar, grids, unseen)[0]) | {"s": time}
        panels = plots.realization_panels(grids[:4], plots.style(exemplar.variables[0]))
        rows.append(plots.grid_row(panels, len(shape), name))
    return table, rows
