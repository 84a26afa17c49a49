"""Training a generator in one call, with or without a folder to resume from."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from etils import epath

from geomm import devices
from geomm.data.exemplar import Exemplar, Source, load_exemplar
from geomm.grid import Size
from geomm.io.files import PathLike
from geomm.loop import Loop, ignoring_index
from geomm.losses.term import Term
from geomm.model.model import Model
from geomm.runs import migrations, requests, saving
from geomm.runs.store import LoopCheckpoints
from geomm.training import algorithm1, planning


def run_training(
    exemplar: Exemplar,
    design: planning.Design,
    seed: int,
    out: PathLike | None,
    progress: bool,
    shared_encoder: epath.Path | None = None,
) -> tuple[Model, np.ndarray]:
    """The model, and each step's `Info`. Runs of one exemplar and seed may share an encoder."""
    request = requests.describe("train", exemplar, design.config, design.terms, seed)
    request["size"] = design.spec.shape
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
            if state.step == design.config.steps:  # `load_model` calibrates an earlier one.
                finished = algorithm1.to_model(problem, state)
            return saving.model_items(finished or algorithm1.uncalibrated(problem, state))

        saved = None
        if folder:
            saved = LoopCheckpoints(folder / "checkpoints", model_items, migrations.training_state)
        with Loop(design.config.steps, "training", progress, saved) as loop:
            step = ignoring_index(algorithm1.train_step_in_place, problem)
            state = loop.run(step, loop.restore(state))
        return finished or algorithm1.to_model(problem, state), loop.history


def train(
    exemplar: Source = "synthetic",
    size: Size = 256,
    *,
    preset: str = "fast",
    seed: int = 0,
    out: PathLike | None = None,
    progress: bool = True,
    terms: Sequence[Term] = (),
    **settings: Any,
) -> Model:
    """Train a generator on one exemplar.

    Args:
        exemplar: Whatever `load_exemplar` takes or gives.
        size: The size that the model samples by default: 256, "NXxNY[xNZ]" or an array shape.
        preset: "fast", or "paper" for the published networks and budget.
        seed: The same seed gives the same model.
        out: A run folder to keep checkpoints in. The same call then resumes.
        progress: Show a progress bar.
        terms: Loss terms of your own, added to the preset's.
        **settings: Any setting of docs/settings.md, such as steps=2000.
    """
    exemplar = load_exemplar(exemplar)
    return run_training(
        exemplar, planning.design(exemplar, size, preset, settings, terms), seed, out, progress
    )[0]
