"""The training of one generator, with or without a folder to resume from."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from geomm import devices, sampling
from geomm.conditioning.conditions import Conditions
from geomm.errors import GeommError
from geomm.io.files import PathLike, as_path, exists
from geomm.loop import Loop
from geomm.model.model import Model, calibrated
from geomm.runs import folders, requests, saving
from geomm.runs.store import LoopCheckpoints
from geomm.training import algorithm1, planning
from geomm.training.presets import default_preset

# The columns of the history that are true values. The whole loss holds surrogates.
_CURVES = (
    None,
    "MMD² of the realizations' patches",
    None,
    "MMD² at the same place",
    "negative log likelihood of a cell",
)


def resumed(
    preset: str | None, settings: dict[str, Any], out: PathLike | None
) -> tuple[str | None, dict[str, Any]]:
    """A run that is being resumed keeps its network, batch and effort, unless others are given."""
    if out is None or not exists(file := as_path(out) / folders.RUN_FILE):
        return preset, settings
    stored = folders.read_record(file)["request"]
    if not exists(file.parent / "checkpoints") or stored.get("command") != "train":
        return preset, settings
    if missing := {"network", "batch"} - set(stored):
        raise GeommError(f"{file} is damaged: its request has no {min(missing)}.")
    preset = preset or default_preset(settings | {"network": stored["network"]})
    return preset, {"batch": stored["batch"], "effort": stored.get("effort", "quick")} | settings


def run_training(
    design: planning.Design,
    seed: int,
    out: PathLike | None,
    progress: bool,
    shared_encoder: Path | None = None,
    *,
    calibrate: bool = True,
    conditions: Conditions | None = None,
) -> tuple[Model, dict[str, np.ndarray]]:
    """The model, and the curves of its training by name.

    Runs of one exemplar and seed may share an encoder. The calibration, and sampling under any
    `conditions`, are tried before the first step, and the last weights are saved before either.
    """
    (config, exemplar, _, shape, planned), model = design.brief, design.model
    request = requests.describe("train", exemplar, config, design.terms, seed) | {"size": shape}
    request["controls"] = planned and folders.digest((model.controls, planned.trends))
    with requests.claimed(out, request, model=saving.describe_spec(model.spec)) as folder:
        if message := devices.describe_split(config.batch):
            warnings.warn(message, stacklevel=3)
        if calibrate:
            rehearsed = design.rehearse()
            if conditions:
                sampling.rehearse(rehearsed, conditions)
        saved_encoder = requests.encoder_store(folder, shared_encoder)
        problem, state = planning.start(
            design, seed, progress=progress, saved_encoder=saved_encoder
        )

        def model_items(state: algorithm1.State) -> dict[str, Any]:
            return saving.model_items(algorithm1.uncalibrated(problem, state))

        def step(state: algorithm1.State, index: int) -> tuple[algorithm1.State, Any]:
            return algorithm1.train_step_in_place(problem, state, index >= problem.before_tuning)

        saved = LoopCheckpoints(folder / "checkpoints", model_items) if folder else None
        with Loop(config.steps, "training", progress, saved) as loop:
            model = algorithm1.uncalibrated(problem, loop.run(step, loop.restore(state)))
        if calibrate:
            model = (
                saving.calibrated_in(folder, config.steps, model) if folder else calibrated(model)
            )
        return model, {k: curve for k, curve in zip(_CURVES, loop.history.T, strict=False) if k}
