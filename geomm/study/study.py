"""A whole study as one value, and what can be done with it."""

import dataclasses
import json
import textwrap
from typing import TYPE_CHECKING, Any, Self

from geomm import devices, sampling
from geomm.errors import GeommError, check_whole
from geomm.io.files import PathLike, as_path, write_json
from geomm.runs import folders, saving, values
from geomm.study import records
from geomm.study.ensemble import Ensemble, Results
from geomm.study.inputs import Inputs
from geomm.study.keys import KEYS, Keys, plain

# What only training, matching and pictures need is imported late, so that sampling starts sooner.
if TYPE_CHECKING:
    from geomm.matching.result import Match
    from geomm.reporting.cross_validation import CrossValidation


class Study(Keys):
    """A grid, its zones, exemplars, data and rock properties, and what to write.

    Its keys are those of a study's TOML file, and the flags of the commands. Each takes what it
    does there. A key for a file also takes an array, a `Grid`, `Points` or an exemplar.

    Args:
    """

    @classmethod
    def read(cls, file: PathLike, **changes: Any) -> Self:
        """The study of a TOML file, whose paths count from its own folder.

        Args:
            file: The file.
            **changes: Keys that override the file's.
        """
        filed = records.read_toml(file)[0]
        study = cls(**filed, study_file=str(as_path(file)), from_file=tuple(filed))
        return study.replace(**changes)

    @classmethod
    def of_run(cls, run: PathLike | None, file: PathLike | None = None, **changes: Any) -> Self:
        """The study that a run was trained for, with that run as its `out`.

        Args:
            run: The run's folder. For None, it is the first of `runs`, or the file's.
            file: A TOML file, whose keys override the run's.
            **changes: Keys that override both. None goes without one, as in hard_data=None.
        """
        filed, named = records.read_toml(file) if file else ({}, None)
        changes = filed | {name: plain(name, value) for name, value in changes.items()}
        if not (run := run or next(iter(_listed(changes.get("runs"))), named)):
            raise GeommError("A run is required: the folder in which a model was trained.")
        kept = records.inherited(run, changes, str(as_path(file)) if file else None)
        if changes.get("command"):  # That program's grid is not in the format of the run's results.
            kept.pop("format", None)
        return cls(**kept).replace(**changes | {"out": run})

    def replace(self, **changes: Any) -> Self:
        """The same study with other values.

        Args:
            **changes: The keys that differ. None goes without one.
        """
        changes = {name: plain(name, value) for name, value in changes.items()}
        from_file = tuple(name for name in self.from_file if name not in changes)
        return dataclasses.replace(self, **changes, from_file=from_file)

    @property
    def _run(self) -> str:
        return self.out or "runs/gen"

    def generate(self, progress: bool = True) -> Results:
        """Train a generator in `out`, and write its realizations and report there. It resumes.

        Args:
            progress: Print how the files were read, and show progress bars.
        """
        from geomm.study import synthesis

        return synthesis.generate(Inputs(self, progress), self._run)

    def optimize(self, progress: bool = True) -> Results:
        """As `generate`, but by optimising each realization's pixels, with no generator.

        Args:
            progress: As in `generate`.
        """
        from geomm.study import synthesis

        return synthesis.optimize(Inputs(self, progress), self.out or "runs/optimize")

    def sample(
        self, out: PathLike, realization: int | None = None, progress: bool = True
    ) -> Results:
        """Write realizations of the model that was trained in the study's own `out`.

        Args:
            out: The folder for these realizations.
            realization: Write only the one of this number, from 0.
            progress: As in `generate`.
        """
        numbers = range(self.samples)
        if realization is not None:
            check_whole("realization", realization, 0)
            numbers = range(realization, realization + 1)
        model = saving.load_model(self._run)
        spec = model.spec
        inputs = Inputs(self, progress)
        target, request = inputs.for_model(spec, self._run)
        model = sampling.steered(model, request, target)
        ensemble = Ensemble(inputs, spec.variables, spec.colours, request, target, numbers, model)
        sampling.check_sampling(model.spec, ensemble.conditions)
        tally = sampling.tally_for(spec, ensemble.conditions)
        grids = sampling.stream(model, numbers, self.seed, ensemble.conditions, tally)
        checks = []
        with folders.locked(out) as folder:
            ensemble.reserve(folder, saving.model_digest(model))
            ensemble.write(folder, grids)
            if ensemble.is_placed and devices.is_writer():
                from geomm.study.synthesis import report_on_run

                checks = report_on_run(ensemble, folder, self._run, corrected=tally.corrected_share)
        return ensemble.results(folder, tally.figures, checks)

    def match(self, out: PathLike, progress: bool = True) -> "Match":
        """Match the trained model to `observations`, in a `deck`, `modflow` or a `command`.

        Args:
            out: The folder for the members, their forecasts and the report. The same call resumes.
            progress: As in `generate`.
        """
        from geomm.study import matching

        return matching.match(self, self._run, out, progress)

    def cross_validate(self, out: PathLike, progress: bool = True) -> "CrossValidation":
        """Forecast wells that are left out, by the trained model or by each of `runs`.

        Args:
            out: The folder for the scores and their picture.
            progress: As in `generate`.
        """
        from geomm.reporting.cross_validation import cross_validate

        if self.hard_data is None:
            raise GeommError("Cross-validation needs hard_data.")
        runs = _listed(self.runs) or [self._run]
        models = {run: saving.load_model(run) for run in runs}
        inputs = Inputs(self, progress)
        target = inputs.target(models[runs[0]].spec.shape, models[runs[0]].spec.place)
        request = inputs.request_on(target)
        given = {name: value for name, value in self.given().items() if name != "out"}
        wells = [getattr(request.wells, name, ()) for name in ("coordinates", "values")]
        record = {"inputs": folders.digest((*models.values(), wells))}
        record["study"] = json.dumps(values.encoded(given, {}))
        with folders.reporting(out, record) as folder:
            result = cross_validate(
                models,
                size=target.shape,
                folds=self.fold_column or self.folds,
                n=self.samples,
                seed=self.seed,
                progress=inputs.progress,
                **request.keywords,
            )
            write_json(folder / "metrics.json", result.scores)
            result.plot(folder / "report.png")
        return result


def _listed(runs: Any) -> list[str]:
    return [runs] if isinstance(runs, str) else runs or []


Study.__doc__ = (Study.__doc__ or "").rstrip() + textwrap.indent(
    "".join(f"\n{name}: {field.metadata['about']}" for name, field in KEYS.items()), " " * 8
)
