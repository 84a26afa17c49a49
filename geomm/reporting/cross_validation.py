"""Forecasting wells that were left out, which is how to choose between exemplars."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from tqdm.auto import tqdm

from geomm.conditioning.conditions import Data, frame, with_hard_data
from geomm.conditioning.hard_data import HardData, Located, locate
from geomm.errors import GeommError, check_whole
from geomm.grid import Grid, Shape, Size
from geomm.io.files import PathLike
from geomm.model.model import Model, shape_for
from geomm.reporting import forecasts, plots
from geomm.reporting.forecasts import Reliability
from geomm.sampling import stream


@dataclasses.dataclass(frozen=True)
class CrossValidation:
    """The result of `cross_validate`.

    Attributes:
        scores: For each model by name, the best first: `brier` or `crps`, `spread`, and the score
            of its exemplar's histogram. With several variables, these are under each one's name.
        reliability: For each model and variable, stated probabilities against what came true.
    """

    scores: dict[str, dict[str, Any]]
    reliability: dict[str, dict[str, Reliability]]

    def plot(self, path: PathLike | None = None) -> Figure:
        """The scores and the reliability diagram. With `path`, also as a PNG file."""
        variables = list(next(iter(self.reliability.values())))
        figure = plots.Picture(11, 4.2 * len(variables))
        for variable, (bars, curves) in zip(
            variables, figure.subplots(len(variables), 2, squeeze=False), strict=True
        ):
            tables = [s[variable] if len(variables) > 1 else s for s in self.scores.values()]
            error, _, plain = tables[0]
            places, names = np.arange(len(tables)), list(self.scores)
            bars.barh(places - 0.2, [t[error] for t in tables], 0.4, label="with the other wells")
            bars.barh(places + 0.2, [t[plain] for t in tables], 0.4, label="histogram alone")
            labels = [f"{n}\nspread {t['spread']:.2f}" for n, t in zip(names, tables, strict=True)]
            bars.set_yticks(places, labels, **plots.LITERAL)
            bars.invert_yaxis()
            bars.set_title(f"{variable}: {error}, lower is better", **plots.LITERAL)
            bars.legend(loc="upper center", bbox_to_anchor=(0.5, -0.08), ncols=2)
            curves.plot([0, 1], [0, 1], "k--", lw=1)
            for index, name in enumerate(names):
                found = self.reliability[name][variable]
                curves.plot(found.stated, found.observed, f"C{index}", label=name)
                area = 10 + 150 * found.cases / found.cases.max()
                curves.scatter(found.stated, found.observed, area, f"C{index}")
            curves.set(title="Reliability", xlabel="stated probability", ylabel="came true")
            for text in curves.legend().get_texts():
                text.set(**plots.LITERAL)
        if path is not None:
            plots.save_figure(path, figure)
        return figure


def _left_out(
    model: Model, data: Located, fold_of: np.ndarray, shape: Shape, n: int, seed: int, bar: Any
) -> np.ndarray:
    """(n, cells, variables) forecasts of each cell from the folds that it is not in."""
    members, folds = np.empty((n, *data.values.shape)), fold_of.max() + 1
    for fold in range(folds):
        out = fold_of == fold
        given = with_hard_data(model.spec.variables, shape, data.cells[~out], data.values[~out])
        fold_seed = int(np.random.SeedSequence([seed, fold]).generate_state(1)[0] // 2)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*contradict the exemplar")
            for member, grid in zip(
                members, stream(model, n, shape, fold_seed, given), strict=True
            ):
                member[out] = grid[tuple(data.cells[out].T)].reshape(out.sum(), -1)
                bar.update()
    return members


def cross_validate(
    models: Model | Sequence[Model] | Mapping[str, Model],
    hard_data: HardData,
    size: Size | None = None,
    *,
    folds: int = 5,
    n: int = 32,
    seed: int = 0,
    origin: Sequence[float] = (),
    spacing: float | Sequence[float] = (),
    like: Grid | PathLike | None = None,
    angle: float | None = None,
    skip_outside: bool = False,
    progress: bool = True,
) -> CrossValidation:
    """Leave out folds of whole wells, forecast them from the rest, and rank the models.

    Args:
        models: One model, a list, or a dictionary by name. They must have the same variables.
        hard_data: As in `sample`. A well is the points of one name, or else of one x and y.
        size: The grid. By default the first model's.
        folds: Into how many parts the wells are dealt. It is at most the number of wells.
        n: The realizations for each fold.
        seed, origin, spacing, like, angle, skip_outside: As in `sample`.
        progress: Show a progress bar.
    """
    listed = [models] if isinstance(models, Model) else models
    named = (
        dict(listed)
        if isinstance(listed, Mapping)
        else {f"model {i}": m for i, m in enumerate(listed, 1)}
    )
    if not named or not all(isinstance(model, Model) for model in named.values()):
        raise GeommError("models is a Model, or a list or dictionary of them. See load_model.")
    if len({tuple(bool(v.codes) for v in m.spec.variables) for m in named.values()}) > 1:
        raise GeommError("The models must have the same kinds of variables, in the same order.")
    for name, value, least in (("folds", folds, 2), ("n", n, 2), ("seed", seed, 0)):
        check_whole(name, value, least)
    first = next(iter(named.values()))
    request = Data(hard_data, origin, spacing, like=like, angle=angle)
    shape, place = frame(size, first.spec.shape, first.spec.place, request)
    located = {
        name: locate(hard_data, model.spec.variables, shape_for(model, shape), place, skip_outside)
        for name, model in named.items()
    }
    names = [v.name for v in first.spec.variables]
    scores, skill = {}, {}
    curves: dict[str, dict[str, Reliability]] = {}
    with tqdm(total=0, desc="cross-validating", unit="grid", disable=not progress) as bar:
        for name, data in located.items():
            wells, which = np.unique(data.wells, return_inverse=True)
            if len(wells) < 2:
                raise GeommError("Cross-validation needs two wells or more.")
            bar.total = len(named) * n * min(folds, len(wells))
            fold_of = (np.random.default_rng(seed).permutation(len(wells)) % folds)[which]
            members = _left_out(named[name], data, fold_of, shape, n, seed, bar)
            tables, curves[name] = {}, {}
            for i, variable in enumerate(named[name].spec.variables):
                if (known := ~np.isnan(data.values[:, i])).any():
                    pair = (variable, members[:, known, i], data.values[known, i])
                    tables[names[i]] = forecasts.scores(*pair)
                    curves[name][names[i]] = forecasts.reliability(*pair)
            scores[name] = tables if len(tables) > 1 else next(iter(tables.values()))
            skill[name] = np.array([next(iter(table.values())) for table in tables.values()])
    # Variables have their own units, so each error counts against its mean over the models.
    usual = np.mean(list(skill.values()), axis=0) + np.finfo(float).tiny
    order = sorted(named, key=lambda name: (skill[name] / usual).mean())
    return CrossValidation({name: scores[name] for name in order}, curves)
