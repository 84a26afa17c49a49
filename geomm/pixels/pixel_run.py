"""Pixel optimisation in one call, with or without a folder to resume from."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from geomm import devices
from geomm.conditioning.conditions import Conditions
from geomm.conditioning.correction import apply_mask, finalize, remove_specks
from geomm.conditioning.request import Request, take_fields, takes_conditions
from geomm.errors import GeommError, check_whole
from geomm.exemplars.exemplar import Exemplar, Source, load_exemplar
from geomm.grid import Size
from geomm.io.fields.geometry import Field
from geomm.io.files import PathLike, atomic_write, open_npy
from geomm.loop import Loop, ignoring_index
from geomm.losses import Term, describe_sum
from geomm.paper.comparisons import describe_kernel
from geomm.pixels import planning
from geomm.pixels.stage import Stage, init, logits_of, train_step
from geomm.runs import folders
from geomm.runs.store import LoopCheckpoints
from geomm.sampling import collect, realization_bytes
from geomm.training import fitting


@dataclasses.dataclass
class PixelRun:
    """Pixel optimisation of n realizations, one for each device at a time. Iterate to run it."""

    exemplar: Exemplar
    design: planning.Design
    n: int
    seed: int
    conditions: Conditions
    despeckle: int
    out: PathLike | None
    progress: bool
    shared_encoder: Path | None = None
    history: np.ndarray = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        check_whole("The number of realizations", self.n, 1)
        check_whole("despeckle", self.despeckle, 0)
        self.conditions.check_no_guidance()
        self.conditions.check_not_apart("Pixel optimisation")

    def __iter__(self) -> Iterator[np.ndarray]:
        design = self.design
        request = folders.describe(
            "optimize", self.exemplar, design.config, design.terms, self.seed
        )
        request |= {"size": design.shape, "pyramid": design.pyramid, "samples": int(self.n)}
        request["despeckle"] = int(self.despeckle)
        request["conditions"] = folders.digest(self.conditions.arrays)
        # A resumed run keeps its batch, whatever devices it has now.
        with folders.claimed(
            self.out, request, batch=min(int(self.n), jax.device_count())
        ) as folder:
            devices.meet("folder claimed")
            record = folders.read_record(folder / folders.RUN_FILE) if folder else {}
            yield from self._batches(folder, min(self.n, record.get("batch", jax.device_count())))

    def _batches(self, folder: Path | None, batch: int) -> Iterator[np.ndarray]:
        encoder = folders.encoder_store(folder, self.shared_encoder)
        given = self.exemplar, self.design, self.seed, self.conditions
        stages = planning.build(*given, progress=self.progress, saved_encoder=encoder)
        stages = devices.place(stages, devices.replicated(devices.batch_sharding(batch)))
        steps = sum(stage.steps for stage in stages)
        firsts = range(0, self.n, batch)
        saved = LoopCheckpoints(folder / "checkpoints") if folder else None
        with Loop(len(firsts) * steps, "optimising", self.progress, saved) as loop:
            sums = dict.fromkeys(describe_sum(stage.terms) for stage in stages)
            kernel = describe_kernel(self.design.config)
            loop.say(f"The pixels minimise {', then '.join(sums)}, under {kernel}.")
            for turn, first in enumerate(firsts):
                file = folder / "finished" / f"{first}.npy" if folder else None
                if file and loop.done > (turn + 1) * steps:
                    grids = np.array(open_npy(file))
                else:
                    grids = self._optimize(stages, range(first, first + batch), loop, turn * steps)
                    if file and devices.is_writer():
                        with atomic_write(file) as stream:
                            np.save(stream, grids)
                self.history = loop.history[:steps] if not turn else self.history
                yield from grids[: self.n - first]

    def _optimize(
        self, stages: tuple[Stage, ...], members: range, loop: Loop, end: int
    ) -> np.ndarray:
        state: Any = None
        for stage in stages:
            end += stage.steps
            if loop.done <= end:
                state = loop.restore(init(stage, state, seed=self.seed, members=members))
                state = loop.run(ignoring_index(train_step, stage), state, end)
        variables = self.exemplar.variables
        conditions = self.conditions
        grids = []
        for image in logits_of(stages[-1], state):
            grid = finalize(variables, conditions, remove_specks(variables, image, self.despeckle))
            grids.append(apply_mask(variables, conditions.target, grid))
        return np.stack(grids)


@takes_conditions
def optimize(
    exemplar: Source = "synthetic",
    n: int = 1,
    size: Size = 256,
    *,
    preset: str = "fast",
    seed: int = 0,
    despeckle: int = 0,
    out: PathLike | None = None,
    progress: bool = True,
    terms: Sequence[Term] = (),
    **settings: Any,
) -> np.ndarray:
    """n realizations by optimising their pixels, with no generator to train.

    Args:
        exemplar, size, seed, out, progress, terms: As in `train`.
        n: The number of realizations.
        preset: "fast" goes coarse to fine, and "paper" is the published scheme.
        despeckle: Remove the bodies of fewer cells than this. It is off at 0.
        **settings: Those of docs/settings.md, and the conditions of `sample`.
    """
    request = take_fields(Request, settings)
    exemplar = load_exemplar(exemplar)
    if needless := [*request.controls, *["passes"] * (request.passes is not None)]:
        raise GeommError(f"{needless[0]} needs a generator of the multipass preset.")
    whole = isinstance(request.grid, Field) and size == 256
    target = request.target(None if whole else size, exemplar.grid.shape, exemplar.place)
    exemplar = fitting.fit(exemplar, (), request, target).exemplar
    design = planning.design(exemplar, target.shape, preset, settings, terms)
    conditions = request.conditions(exemplar.variables, target)
    run = PixelRun(exemplar, design, n, seed, conditions, despeckle, out, progress)
    return collect(run, n, realization_bytes(exemplar.variables, target))
