"""The training of one generator, with or without a folder to resume from."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from geomm import devices
from geomm.data.exemplar import Exemplar
from geomm.io.files import PathLike, as_path, exists
from geomm.loop import Loop, ignoring_index
from geomm.model.model import Model
from geomm.runs import folders, migrations, requests, saving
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
    """A run that is being resumed keeps its network and batch, unless others are given."""
    if out is None or not exists(file := as_path(out) / folders.RUN_FILE):
        return preset, settings
    stored = folders.read_record(file)["request"]
    if not exists(file.parent / "checkpoints") or stored["command"] != "train":
        return preset, settings
    preset = preset or default_preset(settings | {"network": stored["network"]})
    return preset, {"batch": stored["batch"]} | settings


def run_training(
    exemplar: Exemplar,
    design: planning.Design,
    seed: int,
    out: PathLike | None,
    progress: bool,
    shared_encoder: Path | None = None,
    *,
    calibrated: bool = True,
) -> tuple[Model, dict[str, np.ndarray]]:
    """The model, and the curves of its training by name.

    Runs of one exemplar and seed may share an encoder.
    """
    request = requests.describe("train", exemplar, design.config, design.terms, seed)
    request["size"] = design.spec.shape
    request["controls"] = design.lessons and folders.digest((design.maps, design.lessons.trends))
    with requests.claimed(out, request, model=saving.describe_spec(design.spec)) as folder:
        if message := devices.describe_split(design.config.batch):
            warnings.warn(message, stacklevel=3)
        saved_encoder = requests.encoder_store(folder, shared_encoder)
        problem, state = planning.start(
            exemplar, design, seed, progress=progress, saved_encoder=saved_encoder
        )
        finished = None

        def model_items(state: algorithm1.State) -> dict[str, Any]:
            nonlocal finished
            if calibrated and state.step == design.config.steps:  # `load_model` does the others.
                finished = algorithm1.to_model(problem, state)
            return saving.model_items(finished or algorithm1.uncalibrated(problem, state))

        saved = None
        if folder:
            saved = LoopCheckpoints(folder / "checkpoints", model_items, migrations.training_state)
        with Loop(design.config.steps, "training", progress, saved) as loop:
            step = ignoring_index(algorithm1.train_step_in_place, problem)
            state = loop.run(step, loop.restore(state))
        curves = {name: curve for name, curve in zip(_CURVES, loop.history.T, strict=False) if name}
        finish = algorithm1.to_model if calibrated else algorithm1.uncalibrated
        return finished or finish(problem, state), curves
