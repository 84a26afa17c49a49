"""The training of one generator, with or without a folder to resume from."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from geomm import devices, sampling
from geomm.conditioning.conditions import Conditions
from geomm.diffusion.generator import diffusion_of
from geomm.diffusion.loss import warn_of_memorisation
from geomm.diffusion.recipe import training_windows
from geomm.drawing.drawings import redrawn
from geomm.errors import GeommError, warn
from geomm.io.files import PathLike
from geomm.loop import Loop, ignoring_index
from geomm.losses import describe_sum
from geomm.model.model import Model, calibrated
from geomm.paper.comparisons import describe_kernel
from geomm.runs import folders, saving
from geomm.runs.store import LoopCheckpoints
from geomm.training import planning, steps
from geomm.training.state import Problem, State, uncalibrated

_PATCHES = "MMD² of the realizations' patches"
_GAP = "error on the held-back part, over the rest's"
# The columns of the history that are true values. The whole loss holds surrogates.
_CURVES = (
    None,
    _PATCHES,
    None,
    "negative log likelihood of a cell",
    _GAP,
)
# The fewest steps on one drawing, and the most drawings in 2D and 3D.
_STAGE_STEPS, _MOST_DRAWINGS = 125, {2: 64, 3: 24}


def resumed(
    preset: str | None, settings: dict[str, Any], out: PathLike | None
) -> tuple[str | None, dict[str, Any]]:
    """A resumed run keeps its network, effort and batch, whatever devices it has now."""
    if not (stored := folders.begun("train", out)):
        return preset, settings
    if missing := {"network", "batch"} - set(stored):
        raise GeommError(f"{out}/{folders.RUN_FILE} is damaged: its request has no {min(missing)}.")
    preset = preset or {"field": "fast", "paper": "paper"}.get(stored["network"])
    return preset, {name: stored[name] for name in ("batch", "effort") if name in stored} | settings


def _steps(problem: Problem, state: State, first: int, count: int) -> Any:
    return steps.many_steps(problem, state, count)


def _stages(
    design: planning.Design, problem: Problem, seed: int, done: int
) -> Iterator[tuple[int, Problem]]:
    """The last step and the problem of each stage that is not `done`. Each has its own drawing."""
    brief = design.brief
    is_redrawn = brief.drawn and "denoising" in problem.terms
    total = design.config.steps
    count = min(total // _STAGE_STEPS, _MOST_DRAWINGS[len(brief.shape)]) if is_redrawn else 1
    ends = np.linspace(0, total, max(count, 1) + 1)[1:].round().astype(int).tolist()
    numbers = [number for number, end in enumerate(ends) if number and end > done]
    grids = redrawn(brief.exemplar.grid, brief.drawn, numbers)
    yield ends[0], problem
    for number, grid in zip(numbers, grids, strict=True):
        fresh = brief._replace(exemplar=dataclasses.replace(brief.exemplar, grid=grid))
        rng = np.random.default_rng([seed, number])
        maps = design.model.controls or {}
        source = training_windows(fresh, diffusion_of(design.model), maps, rng)
        source = devices.place(source, devices.replicated(problem.sharding))
        terms = problem.terms | {"denoising": problem.terms["denoising"].replace(windows=source)}
        yield ends[number], problem.replace(terms=terms)


def _described(design: planning.Design, problem: Problem) -> str:
    """The budget, and the loss."""
    config = design.config
    device = "a CPU" if devices.on_cpu() else jax.devices()[0].device_kind
    budget = f"{config.steps:,} steps, with a batch of {config.batch}"
    kernel = describe_kernel(config)
    late = describe_sum(problem.part(on_realizations=True))
    if "denoising" not in problem.terms:
        return f"Algorithm 1 on {device}: {budget}.\nIt minimises {late}, under {kernel}."
    kernels = "a linear kernel on the cells" + f" plus {kernel}" * design.compares_patches
    lines = [
        f"A denoiser on {device}, at the effort {config.effort}: {budget} and a width of "
        f"{config.width}.",
        "It minimises the negative log likelihood of the exemplar's windows.",
        *[f"After step {problem.warm_up:,} it adds {late}."] * bool(late),
        f"Realizations are then tilted by exp(-MMD^2 / {config.temperature:g}), under {kernels}.",
    ]
    return "\n".join(lines)


def run_training(
    design: planning.Design,
    seed: int,
    out: PathLike | None,
    progress: bool,
    shared_encoder: Path | None = None,
    *,
    calibrate: bool = True,
    conditions: Conditions | None = None,
    started: Callable[[Path], None] = lambda folder: None,
) -> tuple[Model, dict[str, np.ndarray]]:
    """The model, and the curves of its training by name.

    Runs of one exemplar and seed may share an encoder. The calibration, and sampling under any
    `conditions`, are tried before the first step, and the last weights are saved before either.
    `started` is given the folder, once that is known to be this run's.
    """
    (config, exemplar, _, shape, planned, *_), model = design.brief, design.model
    request = folders.describe("train", exemplar, config, design.terms, seed) | {"size": shape}
    request["controls"] = planned and folders.digest((model.controls, planned.trends))
    request |= {"drawn": True} if design.brief.drawn else {}
    with folders.claimed(out, request, model=saving.describe_spec(model.spec)) as folder:
        if folder and devices.is_writer():
            saving.save_exemplar(folder, exemplar)
            started(folder)
        if message := devices.describe_split(config.batch):
            warn(message)
        if calibrate:
            rehearsed = design.rehearse()
            if conditions:
                sampling.rehearse(rehearsed, conditions)
        saved_encoder = folders.encoder_store(folder, shared_encoder)
        options: Any = {"progress": progress, "saved_encoder": saved_encoder}
        problem, state = planning.start(design, seed, measured=False, **options)

        def model_items(state: State) -> dict[str, Any]:
            return saving.model_items(uncalibrated(problem, state))

        saved = LoopCheckpoints(folder / "checkpoints", model_items) if folder else None
        with Loop(config.steps, "training", progress, saved) as loop:
            state = loop.restore(state)
            loop.say(_described(design, problem))
            if "denoising" in problem.terms or not devices.on_cpu():
                for until, current in _stages(design, problem, seed, loop.done):
                    state = loop.run_bursts(functools.partial(_steps, current), state, until)
            else:  # XLA on a CPU is slow to loop over the other networks' convolutions.
                state = loop.run(ignoring_index(steps.train_step_in_place, problem), state)
        model = uncalibrated(problem, state)
        curves = {k: curve for k, curve in zip(_CURVES, loop.history.T, strict=False) if k}
        if "mmd" not in problem.terms:
            del curves[_PATCHES]
        if _GAP in curves:
            warn_of_memorisation(curves[_GAP])
        if calibrate and folder:
            model = saving.calibrated_in(folder, config.steps, model, progress)
        elif calibrate:
            model = calibrated(model, progress=progress)
        return model, curves
