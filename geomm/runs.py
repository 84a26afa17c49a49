"""The two ways to synthesise, each in one call, with or without a folder to resume from."""

import contextlib
import dataclasses
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from etils import epath

from geomm import devices, folders, pixel_stages, pixels, planning, saving, training
from geomm.conditions import Conditions, Data, Map, gather_conditions
from geomm.config import Config
from geomm.errors import check_whole
from geomm.exemplar import Exemplar, Source, load_exemplar
from geomm.grid import Size
from geomm.io.files import PathLike, atomic_write
from geomm.io.points import Points
from geomm.loop import Loop, Step
from geomm.model import Model
from geomm.nets.vgg import read_weights
from geomm.sampling import collect, realization_bytes
from geomm.settling import remove_specks, settle
from geomm.store import LoopCheckpoints


def _request(command: str, exemplar: Exemplar, config: Config, seed: int) -> dict[str, Any]:
    """What decides a run's result, and so whether a folder holds the same run."""
    check_whole("seed", seed, 0)
    kinds = [bool(variable.codes) for variable in exemplar.variables]
    request = {
        "command": command,
        "exemplar": folders.digest((exemplar.values, kinds)),
        "seed": int(seed),
    }
    request |= dataclasses.asdict(config)
    if config.encoder == "vgg":
        request["vgg_weights"] = folders.digest(read_weights(config.vgg_weights))
    return request


@contextlib.contextmanager
def _claimed(
    out: PathLike | None, request: dict[str, Any], **content: Any
) -> Iterator[epath.Path | None]:
    if out is None:
        yield None
    else:
        with folders.locked(out) as folder:
            folders.claim(folder, request, **content)
            yield folder


def _encoder_store(folder: epath.Path | None, shared: epath.Path | None) -> LoopCheckpoints | None:
    return LoopCheckpoints(shared or folder / "encoder") if folder else None


def _ignoring_index(step: Callable[[Any, Any], Any], fixed: Any) -> Step:
    """A `train_step` as a loop's step. Its state has its own count."""
    return lambda state, _: step(fixed, state)


def run_training(
    exemplar: Exemplar,
    design: planning.Design,
    seed: int,
    out: PathLike | None,
    progress: bool,
    shared_encoder: epath.Path | None = None,
) -> tuple[Model, np.ndarray]:
    """The model, and each step's `Info`. Runs of one exemplar and seed may share an encoder."""
    request = _request("train", exemplar, design.config, seed) | {"size": design.spec.shape}
    with _claimed(out, request, model=saving.describe_spec(design.spec)) as folder:
        if message := devices.describe_split(design.config.batch):
            warnings.warn(message, stacklevel=3)
        saved_encoder = _encoder_store(folder, shared_encoder)
        problem, state = training.start(
            exemplar, design, seed, progress=progress, saved_encoder=saved_encoder
        )

        def model_items(state: training.State) -> dict[str, Any]:
            return saving.model_items(training.to_model(problem, state))

        saved = LoopCheckpoints(folder / "checkpoints", model_items) if folder else None
        with Loop(design.config.steps, "training", progress, saved) as loop:
            state = loop.run(
                _ignoring_index(training.train_step_in_place, problem), loop.restore(state)
            )
        return training.to_model(problem, state), loop.history


def train(
    exemplar: Source = "synthetic",
    size: Size = 256,
    *,
    preset: str = "fast",
    seed: int = 0,
    out: PathLike | None = None,
    progress: bool = True,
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
        **settings: Any setting of docs/settings.md, such as steps=2000.
    """
    exemplar = load_exemplar(exemplar)
    return run_training(
        exemplar, planning.design(exemplar, size, preset, settings), seed, out, progress
    )[0]


@dataclasses.dataclass
class PixelRun:
    """Pixel optimisation of n realizations, one for each device at a time. Iterate to run it."""

    exemplar: Exemplar
    design: pixel_stages.Design
    n: int
    seed: int
    conditions: Conditions
    despeckle: int
    out: PathLike | None
    progress: bool
    shared_encoder: epath.Path | None = None
    history: np.ndarray = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        check_whole("The number of realizations", self.n, 1)
        check_whole("despeckle", self.despeckle, 0)

    def __iter__(self) -> Iterator[np.ndarray]:
        request = _request("optimize", self.exemplar, self.design.config, self.seed) | {
            "size": self.design.shape,
            "pyramid": self.design.pyramid,
            "samples": int(self.n),
            "despeckle": int(self.despeckle),
            "conditions": folders.digest(self.conditions),
        }
        # A resumed run keeps its batch, whatever devices it has now.
        with _claimed(self.out, request, batch=min(int(self.n), jax.device_count())) as folder:
            devices.meet("folder claimed")
            record = folders.read_record(folder / folders.RUN_FILE) if folder else {}
            yield from self._batches(folder, min(self.n, record.get("batch", jax.device_count())))

    def _batches(self, folder: epath.Path | None, batch: int) -> Iterator[np.ndarray]:
        stages = pixel_stages.build(
            self.exemplar,
            self.design,
            self.seed,
            self.conditions,
            progress=self.progress,
            saved_encoder=_encoder_store(folder, self.shared_encoder),
        )
        stages = devices.place(stages, devices.replicated(devices.batch_sharding(batch)))
        steps, firsts = sum(stage.steps for stage in stages), range(0, self.n, batch)
        saved = LoopCheckpoints(folder / "checkpoints") if folder else None
        with Loop(len(firsts) * steps, "optimising", self.progress, saved) as loop:
            for turn, first in enumerate(firsts):
                file = folder / "finished" / f"{first}.npy" if folder else None
                if file and loop.done > (turn + 1) * steps:
                    grids = np.load(io.BytesIO(file.read_bytes()))
                else:
                    grids = self._optimize(stages, range(first, first + batch), loop, turn * steps)
                    if file and devices.is_writer():
                        with atomic_write(file) as stream:
                            np.save(stream, grids)
                self.history = loop.history[:steps] if not turn else self.history
                yield from grids[: self.n - first]

    def _optimize(
        self, stages: tuple[pixel_stages.Stage, ...], members: range, loop: Loop, end: int
    ) -> np.ndarray:
        state: Any = None
        for stage in stages:
            end += stage.steps
            if loop.done <= end:
                state = loop.restore(pixels.init(stage, state, seed=self.seed, members=members))
                state = loop.run(_ignoring_index(pixels.train_step, stage), state, end)
        variables, images = self.exemplar.variables, pixels.logits_of(stages[-1], state)
        return np.stack(
            [
                settle(variables, self.conditions, remove_specks(variables, image, self.despeckle))
                for image in images
            ]
        )


def optimize(
    exemplar: Source = "synthetic",
    n: int = 1,
    size: Size = 256,
    *,
    preset: str = "fast",
    seed: int = 0,
    despeckle: int = 0,
    hard_data: Points | PathLike | None = None,
    origin: Sequence[float] = (),
    spacing: float | Sequence[float] = (),
    soft_data: Map | None = None,
    soft_weight: float = 1.0,
    proportions: Sequence[float] | None = None,
    mask: Map | None = None,
    out: PathLike | None = None,
    progress: bool = True,
    **settings: Any,
) -> np.ndarray:
    """n realizations by optimising their pixels, with no generator to train.

    The arguments are those of `train` and `sample`. `despeckle` removes the bodies of fewer cells
    than that, and is off at 0.
    """
    exemplar = load_exemplar(exemplar)
    design = pixel_stages.design(exemplar, size, preset, settings)
    data = Data(hard_data, origin, spacing, soft_data, soft_weight, proportions, mask)
    conditions = gather_conditions(exemplar.variables, design.shape, data)
    run = PixelRun(exemplar, design, n, seed, conditions, despeckle, out, progress)
    return collect(run, n, realization_bytes(exemplar.variables, design.shape, conditions))
