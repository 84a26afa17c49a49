"""`history_match`: checking the request, running its rounds, and its result."""

import math
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from geomm import devices, sampling
from geomm.conditioning.conditions import Conditions
from geomm.conditioning.request import Request, takes_conditions
from geomm.diffusion.generator import diffusion_of
from geomm.errors import GeommError, check_whole
from geomm.evidence.protocol import numbers
from geomm.exemplars.variables import Variables
from geomm.field.target import Target
from geomm.grid import Size
from geomm.io.files import PathLike, atomic_write, write_json
from geomm.loop import Loop
from geomm.matching import slopes
from geomm.matching.annealing import FAILED, RESTING, Annealing, State
from geomm.matching.members import blocks_of
from geomm.matching.parameters import PROBED_ONE_IN, Priors
from geomm.matching.result import Match
from geomm.matching.simulator import Function, Simulator, automatic_jacobian
from geomm.matching.task import Observations, Task
from geomm.model.model import Model
from geomm.properties import rock as rocks
from geomm.resources import check_memory
from geomm.runs import folders, requests, saving
from geomm.runs.store import LoopCheckpoints

# The runs for each member by default, which with derivatives are also the most that help.
_ROUNDS, _FEWEST_ROUNDS = 200, 10
# The radius of a datum's influence, as a share of the grid's longest side.
_RADIUS = 0.5
_POOR = 2


def _tables(variables: Variables, facies_values: Any) -> list[np.ndarray] | None:
    if facies_values is None:
        return None
    table = numbers("facies_values", facies_values)
    for variable in variables:
        if variable.codes and (table.shape != (len(variable.codes),) or np.isnan(table).any()):
            raise GeommError(f"facies_values needs one value for each of {variable.describe()}.")
    return [table if v.codes else np.array(v.quantiles) for v in variables]


def _tapers(
    model: Model, target: Target, count: int, places: Any, radius: float | None
) -> np.ndarray | None:
    if places is None:
        if radius is not None:
            raise GeommError("radius needs places: where each datum was measured.")
        return None
    shape, place = target.shape, target.place
    points, network = numbers("places", places), model.spec.network
    if points.shape[-1:] not in ((2,), (3,)) or points.size != count * points.shape[-1]:
        raise GeommError(
            f"places needs x, y and perhaps z for each of {count} data, not {points.shape}."
        )
    points = points.reshape(count, -1)
    flat = len(shape) == 3 and points.shape[1] == 2  # A vertical well is at every depth.
    cells = place.to_cells(np.pad(points, [(0, 0), (0, flat)]))
    cells[:, 0] = np.nan if flat else cells[:, 0]
    if (np.abs(cells / shape - 0.5) > 1).any(axis=1).all():
        raise GeommError("All places lie far outside the grid. Check origin and spacing.")
    sizes = np.take(place.spacing, place.axes[::-1])
    radius = _RADIUS * (sizes * shape).max() if radius is None else radius
    if not 0 < radius < math.inf:
        raise GeommError(f"radius must be a length above 0, not {radius}.")
    block, coarse = np.array(network.coarsening), blocks_of(shape, network.coarsening)
    return slopes.tapers(cells / block, radius / sizes / block, coarse, network.channels)


class _Checkpoints(LoopCheckpoints):
    """Once a state is kept, the runs before the last but one that was kept are not needed."""

    def __init__(self, folder: Path, simulator: Simulator) -> None:
        super().__init__(folder)
        self._simulator, self._last = simulator, 0

    def save(self, step: int, state: Any, history: np.ndarray) -> None:
        super().save(step, state, history)
        self._simulator.forget_before(self._last)
        self._last = step


def _finish(task: Task, state: State, history: np.ndarray, traced: bool) -> Match:
    observations, priors, estimates = task.observations, task.parameters, state.estimates
    shape, forecasts = observations.shape, (0, 0) if state.forecasts is None else state.forecasts

    def data(residuals: np.ndarray, forecasts: Any, missing: np.ndarray) -> np.ndarray:
        found = observations.data(residuals, forecasts)
        return np.where(missing[:, None], np.nan, found).reshape(-1, *shape)

    misfit = np.where(state.misfits == FAILED, np.nan, state.misfits)
    further = estimates.probes if estimates else (0, 0)
    runs = int((history != RESTING).sum() + further[0] + traced)
    failures = int((history == FAILED).sum() + further[1])
    history = history[(history != RESTING).any(axis=1)]
    history = np.where(history == FAILED, np.nan, np.where(history == RESTING, misfit, history))
    notes = [f"{failures} of {runs} runs failed."] * bool(failures)
    if lost := int(np.isnan(misfit).sum()):
        cause = " that meets the evidence" * bool(task.conditions.evidence)
        notes.append(f"{lost} member(s) have no result{cause}, and a misfit of NaN.")
    if notes:
        warnings.warn(" ".join(notes), stacklevel=3)
    if (median := np.median(np.nan_to_num(misfit, nan=np.inf))) > _POOR * task.plausible:
        warnings.warn(
            f"The members' median misfit is {median:.3g} times the noise. Raise the budget, or the "
            "noise if forward has errors of its own, or check the exemplar.",
            stacklevel=3,
        )
    return Match(
        realizations=np.stack(list(map(task.masked, state.grids))),
        misfit=misfit,
        predicted=data(state.residuals, forecasts[1], np.isnan(misfit)),
        prior=np.stack(list(map(task.masked, task.prior))),
        prior_predicted=data(state.prior_residuals, forecasts[0], np.isnan(history[0])),
        history=history,
        runs=runs,
        observed=observations.values.reshape(shape),
        noise=observations.deviation.reshape(shape),
        _spec=task.model.spec,
        parameters=priors.values(estimates.kept) if priors and estimates else {},
        prior_parameters=priors.values(priors.draws) if priors else {},
    )


def _rounds(budget: int, n: int, probing: bool) -> tuple[int, int]:
    """The rounds that the budget holds, and the runs that they leave of it."""
    each = budget // n
    rounds = each - probing * math.ceil(each / (PROBED_ONE_IN + 1))
    return rounds, budget - n * (rounds + probing * math.ceil((rounds - 1) / PROBED_ONE_IN))


def _conditions(
    model: Model, asked: Request, target: Target, rock: Any
) -> tuple[Model, Conditions, rocks.Rock | None]:
    """As `sampling.prepare`, with the laws of any rock properties."""
    variables = model.spec.variables
    tables = {} if rock is None else rocks.chosen(rock, asked.wells, variables, target)
    model, given = sampling.prepare(model, rocks.for_facies(asked, tables), target)
    known = (asked.zones_on(target), asked.wells, (given.cells, given.values))
    return model, given, rocks.Rock(tables, variables, target, *known) if tables else None


def _anneal(
    task: Task, simulator: Simulator, rounds: int, short: bool, folder: Path | None, progress: bool
) -> tuple[State, np.ndarray]:
    """The last state, and the misfits of all rounds."""
    annealing = Annealing(task, simulator, rounds, short)
    saved = _Checkpoints(folder / "checkpoints", simulator) if folder else None
    with Loop(rounds, "matching", progress, saved) as loop:

        def one_round(state: State, turn: int) -> tuple[State, np.ndarray]:
            misfits = annealing.round(state, turn)
            if (misfits >= 0).any():
                loop.show(f"median misfit {np.median(misfits[misfits >= 0]):.3g}")
            return state, misfits

        state = loop.restore(annealing.first_state())
        return loop.run(one_round, state), loop.history


def _write(folder: Path, result: Match) -> None:
    with atomic_write(folder / "realizations.npy") as file:
        np.save(file, result.realizations)
    misfits = [None if math.isnan(misfit) else misfit for misfit in result.misfit.tolist()]
    found = {name: values.tolist() for name, values in result.parameters.items()}
    figures = {"misfit": misfits, "runs": result.runs} | ({"parameters": found} if found else {})
    write_json(folder / "metrics.json", figures)
    result.plot(folder / "report.png")


@takes_conditions
def history_match(
    model: Model,
    forward: Function,
    observed: ArrayLike,
    noise: ArrayLike,
    n: int = 16,
    size: Size | None = None,
    *,
    budget: int | None = None,
    jacobian: Function | bool | None = None,
    facies_values: Sequence[float] | None = None,
    rock: Mapping[str, Mapping[str, Any]] | None = None,
    parameters: Mapping[str, Sequence[float]] | None = None,
    places: ArrayLike | None = None,
    radius: float | None = None,
    executor: Executor | None = None,
    timeout: float | None = None,
    out: PathLike | None = None,
    seed: int = 0,
    progress: bool = True,
    **conditions: Any,
) -> Match:
    """An ensemble that is still geology, and for which `forward` gives the observed data.

    Args:
        model: A generator of the default preset.
        forward: Any function from one grid, as `sample` gives it, to an array like `observed`.
        observed: The data. Any that is NaN is only forecast.
        noise: Their standard deviation: one number, or an array that broadcasts to theirs. Or
            else the covariance matrix of the flattened data.
        n: The members of the ensemble.
        size, seed, **conditions: As in `sample`. Inactive cells reach `forward` as NaN.
        budget: The most runs of `forward`, for all members together. By default 200 for each.
        jacobian: A function from a grid to the (*data, *grid) derivatives of `forward`. It is
            called at most once for each run. By default JAX finds it if `forward` returns a JAX
            array. Trying that calls `forward` once with a tracer, which counts as a run. False
            says not to.
        facies_values: What `forward` sees for each facies, in the order of their codes, such as
            log permeabilities. By default the codes themselves.
        rock: Properties as in `sample_properties`, which `forward` gets as keywords. They follow
            each member's facies. It goes without derivatives.
        parameters: Numbers to match beside the geology, each with the mean and the deviation of
            its normal prior. `forward` and `jacobian` get them as keywords.
        places: The (x, y[, z]) of each datum, or NaN for one that has none. Without derivatives,
            a datum then moves only the cells round it.
        radius: The distance at which that pull has fallen to 1/e. By default half the grid.
        executor: Where to run `forward`, such as a `ProcessPoolExecutor` or Dask's
            `client.get_executor()`. Each round submits one run for each member.
        timeout: The seconds after which a run counts as failed. It is not stopped.
        out: A folder for the finished runs, the result and a report. The same call then resumes.
        progress: Show a progress bar.
    """
    refusal = "history_match needs a model of the default preset, multipass."
    generator = diffusion_of(model, f"{refusal} For others, see fit_latents.")
    if not callable(forward) or not (callable(jacobian) or jacobian is None or jacobian is False):
        raise GeommError("forward is a function of one grid, and so is jacobian, unless False.")
    if executor is not None and not hasattr(executor, "submit"):
        raise GeommError(f"executor must be a concurrent.futures.Executor, not {executor!r:.60}.")
    if hasattr(executor, "get_executor"):  # Dask's client has futures of its own kind.
        executor = executor.get_executor(pure=False)  # type: ignore[union-attr]
    if timeout is not None and not (isinstance(timeout, int | float) and 0 < timeout < 1e9):
        raise GeommError(f"timeout is a number of seconds above 0, not {timeout!r}.")
    check_whole("n", n, 1)
    check_whole("seed", seed, 0)
    budget = _ROUNDS * n if budget is None else budget
    check_whole(f"The budget for {n} members", budget, _FEWEST_ROUNDS * n)
    observations, variables = Observations(observed, noise), model.spec.variables
    data, priors = observations.values, Priors.of(parameters, n, seed) if parameters else None
    asked, tables = Request(**conditions), _tables(variables, facies_values)
    target = asked.target(size, model.spec.shape, model.spec.place)
    (model, given, laws), shape = _conditions(model, asked, target, rock), target.shape
    if laws and (callable(jacobian) or set(laws.tables) & set(parameters or ())):
        raise GeommError("rock goes without a jacobian, and without a parameter of the same name.")
    network, cells = generator.network, math.prod(shape)
    blocks = cells * network.channels / math.prod(network.coarsening)
    needed = blocks * (3 * n * slopes.MEMORY + 8 * data.size) + cells * generator.values_per_cell
    needed += callable(jacobian) * (n + 3) * data.size * cells * len(variables)
    check_memory(int(4 * needed), "This match", "Use fewer members, data or cells.")
    tapers = _tapers(model, target, data.size, places, radius)
    tapers = None if tapers is None else tapers[observations.known]
    request = {"command": "history_match", "n": int(n), "size": shape, "budget": int(budget)}
    request |= {"seed": int(seed), "jacobian": callable(jacobian) or jacobian}
    parts: dict[str, Any] = {"observed": data.reshape(observations.shape), "places": tapers}
    parts["noise"] = observations.deviation if observations.root is None else observations.root
    parts |= {"hard_data": given.wells, "facies_values": tables}
    others = (given.odds, given.proportions, given.zones, target.active, given.apart)
    others += given.beyond_wells  # type: ignore[assignment]
    request["conditions"] = folders.digest(others) if jax.tree.leaves(others) else None
    request |= {"rock": laws and repr(laws.tables), "parameters": priors and repr(priors[:3])}
    request |= {"model": saving.model_digest(model)}
    request |= {name: folders.digest(part) for name, part in parts.items()}

    with requests.claimed(out, request) as folder:
        grids, own = zip(*sampling.unmasked(model, range(n), seed, given), strict=True)
        prior, traced = np.stack(grids), jacobian is None and not laws
        task = Task(model, given, observations, prior, own, tables, tapers, laws, priors, seed)
        if traced:
            jacobian = automatic_jacobian(
                forward, task.case(0, prior[0], priors and priors.draws[0])
            )
        simulator = Simulator(
            forward, jacobian or None, observations.shape, executor, folder, timeout
        )
        rounds, spare = _rounds(budget, n, bool(priors))
        if jacobian and rounds > _ROUNDS:
            rounds, spare = _ROUNDS, n
        found = _anneal(task, simulator, rounds, traced and not spare, folder, progress)
        result = _finish(task, *found, traced)
        if folder and devices.is_writer():
            simulator.forget_before(rounds)
            _write(folder, result)
        return result
