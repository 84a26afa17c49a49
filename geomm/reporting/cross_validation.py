"""Forecasting wells that were left out, and the scores of any forecast."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from geomm import sampling
from geomm.conditioning.conditions import Conditions
from geomm.conditioning.proportions import WELLS
from geomm.conditioning.request import Request, takes_conditions
from geomm.errors import GeommError, check_whole
from geomm.exemplars.variables import Variable
from geomm.field.target import Target
from geomm.field.wells import Located, locate
from geomm.grid import Size
from geomm.io.files import PathLike
from geomm.io.maps import HardData
from geomm.io.points import Points
from geomm.model.model import Model
from geomm.reporting import plots


class Reliability(NamedTuple):
    """Bins of a stated probability: its mean, how often the event came true, and how many cases."""

    stated: np.ndarray
    observed: np.ndarray
    cases: np.ndarray


def facies_probabilities(members: np.ndarray, codes: tuple[float, ...]) -> np.ndarray:
    """(facies, ...) shares of the members along the first axis, and NaN in inactive cells."""
    return np.stack([(members == code).mean(axis=0) for code in codes]) + 0 * members[0]


def brier(probabilities: np.ndarray, truth: np.ndarray, codes: tuple[float, ...]) -> float:
    """The squared error of (facies, n) probabilities, summed over the facies.

    It is minus the quadratic score of Juda, Renard and Straubhaar (2020).
    """
    return float(np.square(probabilities - np.equal.outer(codes, truth)).sum(axis=0).mean())


def _mean_difference(members: np.ndarray) -> np.ndarray:
    """E |X − X′| over all pairs of members, each with itself too."""
    n = len(members)
    return 2 * np.tensordot(2 * np.arange(n) + 1 - n, np.sort(members, axis=0), 1) / n**2


def crps(members: np.ndarray, truth: np.ndarray) -> float:
    """The continuous ranked probability score of (members, n): E |X − y| − E |X − X′| / 2."""
    return float(np.abs(members - truth).mean() - _mean_difference(members).mean() / 2)


def scores(variable: Variable, members: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """The error, its `spread`, and the error of the exemplar's histogram as a forecast.

    The spread is the error that the ensemble expects of itself over the one that it makes. It is 1
    for an honest ensemble of any size, and less for an overconfident one.
    """
    n = len(members)
    members = members.astype(float)
    if variable.codes:
        chances = facies_probabilities(members, variable.codes)
        name = "brier"
        error = brier(chances, truth, variable.codes)
        expected = 1 - np.square(chances).sum(axis=0).mean()
        plain = brier(np.array(variable.proportions)[:, None], truth, variable.codes)
    else:
        name = "crps"
        error = crps(members, truth)
        expected = _mean_difference(members).mean() / 2
        plain = crps(np.array(variable.quantiles)[:, None], truth)
    spread = float(expected * (n + 1) / (n - 1) / error) if error else 1.0
    return {name: error, "spread": spread, f"{name}_of_histogram": plain}


def reliability(
    variable: Variable, members: np.ndarray, truth: np.ndarray, bin_count: int = 10
) -> Reliability:
    """For the event of each facies, or of lying below each of the exemplar's deciles."""
    if variable.codes:
        stated = facies_probabilities(members, variable.codes)
        happened = np.equal.outer(variable.codes, truth)
    else:
        cuts = np.quantile(variable.quantiles, np.arange(1, bin_count) / bin_count)
        stated = np.stack([(members <= cut).mean(axis=0) for cut in cuts])
        happened = np.greater_equal.outer(cuts, truth)
    bins = np.minimum((stated.ravel() * bin_count).astype(int), bin_count - 1)
    count = np.bincount(bins)
    sums = (np.bincount(bins, values.ravel())[count > 0] for values in (stated, happened))
    means = [total / count[count > 0] for total in sums]
    return Reliability(means[0], means[1], count[count > 0])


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
            places = np.arange(len(tables))
            names = list(self.scores)
            bars.barh(places - 0.2, [t[error] for t in tables], 0.4, label="with the other wells")
            bars.barh(places + 0.2, [t[plain] for t in tables], 0.4, label="histogram alone")
            labels = [f"{n}\nspread {t['spread']:.2f}" for n, t in zip(names, tables, strict=True)]
            bars.set_yticks(places, labels, **plots.LITERAL)
            bars.invert_yaxis()
            bars.set_title(f"{variable}: {error}, lower is better", **plots.LITERAL)
            bars.legend(loc="upper center", bbox_to_anchor=(0.5, -0.08), ncols=2)
            curves.plot([0, 1], [0, 1], "k--", lw=1)
            for index, name in enumerate(names):
                curve = self.reliability[name][variable]
                curves.plot(curve.stated, curve.observed, f"C{index}", label=name)
                area = 10 + 150 * curve.cases / curve.cases.max()
                curves.scatter(curve.stated, curve.observed, area, f"C{index}")
            curves.set(title="Reliability", xlabel="stated probability", ylabel="came true")
            for text in curves.legend().get_texts():
                text.set(**plots.LITERAL)
        if path is not None:
            plots.save_figure(path, figure)
        return figure


def _labels(wells: Any, folds: Any, target: Target) -> tuple[Any, np.ndarray | None]:
    """The data without any column of folds, and the user's own fold of each point or cell."""
    if isinstance(folds, str):
        if not isinstance(wells, Points) or folds not in wells.names or len(wells.names) < 2:
            raise GeommError(
                f"The hard data have no column {folds!r} of folds beside their values."
            )
        column = wells.names.index(folds)
        names = wells.names[:column] + wells.names[column + 1 :]
        values = np.delete(wells.values, column, 1)
        folds = wells.values[:, column]
        wells = dataclasses.replace(wells, values=values, names=names)
    if not np.ndim(folds):
        check_whole("folds", folds, 2)
        return wells, None
    shape = (len(wells.values),) if isinstance(wells, Points) else target.shape
    if np.shape(folds) != shape:
        raise GeommError(f"folds needs a label for each datum, {shape}, not {np.shape(folds)}.")
    return wells, np.ravel(folds)


def _folds(data: Located, folds: Any, labels: np.ndarray | None, seed: int) -> np.ndarray:
    """The fold of each cell of the data, from 0."""
    groups = data.wells if labels is None else labels[data.rows]
    kinds, which = np.unique(groups, return_inverse=True)
    if len(kinds) < 2 or (kinds != kinds).any():
        raise GeommError("Cross-validation needs two wells or more, and a fold for each of them.")
    dealt = np.random.default_rng(seed).permutation(len(kinds))
    return (dealt % folds)[which] if labels is None else which


def _left_out(
    model: Model, rest: Conditions, data: Located, fold_of: np.ndarray, n: int, seed: int, bar: Any
) -> np.ndarray:
    """(n, cells, variables) forecasts of each cell from the folds that it is not in."""
    members = np.empty((n, *data.values.shape))
    folds = fold_of.max() + 1
    for fold in range(folds):
        out = fold_of == fold
        given = rest.with_wells(model.spec.variables, data.cells[~out], data.values[~out])
        fold_seed = int(np.random.SeedSequence([seed, fold]).generate_state(1)[0] // 2)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*contradict the exemplar")
            for member, grid in zip(
                members, sampling.stream(model, n, fold_seed, given), strict=True
            ):
                member[out] = grid[tuple(data.cells[out].T)].reshape(out.sum(), -1)
                bar.update()
    return members


@takes_conditions
def cross_validate(
    models: Model | Sequence[Model] | Mapping[str, Model],
    hard_data: HardData,
    size: Size | None = None,
    *,
    folds: int | str | ArrayLike = 5,
    n: int = 32,
    seed: int = 0,
    progress: bool = True,
    **conditions: Any,
) -> CrossValidation:
    """Leave out folds of whole wells, forecast them from the rest, and rank the models.

    Args:
        models: One model, a list, or a dictionary by name. They must have the same variables.
        hard_data: As in `sample`. A well is the points of one name, or else of one x and y.
        size: The grid. By default the first model's.
        folds: Into how many parts the wells are dealt. It is at most the number of wells. For
            folds of your own, a label for each point or cell of the data, or their column's name.
        n: The realizations for each fold.
        seed, **conditions: As in `sample`. They hold in every fold.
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
    check_whole("n", n, 2)
    check_whole("seed", seed, 0)
    first = next(iter(named.values()))
    request = Request(hard_data=hard_data, **conditions)
    target = request.target(size, first.spec.shape, first.spec.place)
    given = request.curve.values() if isinstance(request.curve, Mapping) else [request.curve]
    if any(isinstance(curve, str) and curve == WELLS for curve in given):
        raise GeommError(
            "A curve from the wells would give away those that are left out. Go without."
        )
    wells, labels = _labels(request.wells, folds, target)
    # Evidence and doubt may name the wells, whose cells each fold then replaces.
    named_wells = wells if request.evidence is not None or request.doubt is not None else None
    cases = {}
    others = Request(hard_data=named_wells, **conditions)
    for name, model in named.items():
        data = locate(wells, model.spec.variables, target, request.skip_outside)
        model, rest = sampling.prepare(model, others, target)
        sampling.check_sampling(model.spec, rest.with_wells(model.spec.variables, *data[:2]))
        cases[name] = model, rest, data, _folds(data, folds, labels, seed)
    names = [v.name for v in first.spec.variables]
    results, skill = {}, {}
    curves: dict[str, dict[str, Reliability]] = {}
    total = n * sum(case[-1].max() + 1 for case in cases.values())
    with tqdm(total=int(total), desc="cross-validating", unit="grid", disable=not progress) as bar:
        for name, case in cases.items():
            members = _left_out(*case, n, seed, bar)
            data = case[2]
            tables, curves[name] = {}, {}
            for i, variable in enumerate(named[name].spec.variables):
                if (known := ~np.isnan(data.values[:, i])).any():
                    pair = (variable, members[:, known, i], data.values[known, i])
                    tables[names[i]] = scores(*pair)
                    curves[name][names[i]] = reliability(*pair)
            results[name] = tables if len(tables) > 1 else next(iter(tables.values()))
            skill[name] = np.array([next(iter(table.values())) for table in tables.values()])
    # Variables have their own units, so each error counts against its mean over the models.
    usual = np.mean(list(skill.values()), axis=0) + np.finfo(float).tiny
    order = sorted(named, key=lambda name: (skill[name] / usual).mean())
    return CrossValidation({name: results[name] for name in order}, curves)
