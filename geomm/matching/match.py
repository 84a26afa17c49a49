"""`history_match`: checking the request, running its rounds, and its result."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from geomm import devices, sampling
from geomm.conditioning.conditions import Conditions
from geomm.conditioning.request import Request, take_fields
from geomm.diffusion.generator import diffusion_of
from geomm.errors import GeommError, check_whole, warn
from geomm.evidence.protocol import numbers
from geomm.exemplars.variables import Variables
from geomm.field.target import Target
from geomm.grid import Size
from geomm.io.files import PathLike, atomic_write, write_json
from geomm.loop import Loop
from geomm.matching import slopes
from geomm.matching.annealing import FAILED, RESTING, Annealing, State
from geomm.matching.members import blocks_of
from geomm.matching.result import Match
from geomm.matching.simulator import Function, Simulator, automatic_jacobian
from geomm.matching.task import PROBED_ONE_IN, Observations, Priors, Task
from geomm.model.model import Model
from geomm.properties import rock as rocks
from geomm.resources import check_memory
from geomm.runs import folders, saving
from geomm.runs.store import LoopCheckpoints

# The runs for each member by default, which with derivatives are also the most that help.
_ROUNDS, _FEWEST_ROUNDS = 200, 10


def _tables(variables: Variables, facies_values: Any) -> list[np.ndarray] | None:
    if facies_values is None:
        return None
    table = numbers("facies_values", facies_values)
    for variable in variables:
        if variable.codes and (table.shape != (len(variable.codes),) or np.isnan(table).any()):
            raise GeommError(f"facies_values needs one value for each of {variable.describe()}.")
    return [table if v.codes else np.array(v.quantiles) for v in variables]


def _tapers(
    model: Model,
    target: Target,
    count: int,
    places: Any,
    radius: float | None,
    usual_share: float = 0.5,
) -> np.ndarray | None:
    """By default a datum reaches over the `usual_share` of the grid's longest side."""
    if places is None:
        if radius is not None:
            raise GeommError("radius needs places: where each datum was measured.")
        return None
    shape, place = target.shape, target.place
    points = numbers("places", places)
    network = model.spec.network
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
    radius = usual_share * (sizes * shape).max() if radius is None else radius
    if not 0 < radius < math.inf:
        raise GeommError(f"radius must be a length above 0, not {radius}.")
    block = np.array(network.coarsening)
    coarse = blocks_of(shape, network.coarsening)
    return slopes.tapers(cells / block, radius / sizes / block, coarse, network.channels)


class _Checkpoints(LoopCheckpoints):
    """Once a state is kept, the runs before the last but one that was kept are not needed."""

    def __init__(self, folder: Path, simulator: Simulator) -> None:
        super().__init__(folder)
        self._simulator = simulator
        self._last = 0

    def save(self, step: int, state: Any, history: np.ndarray) -> None:
        super().save(step, state, history)
        self._simulator.forget_before(self._last)
        self._last = step


def _finish(task: Task, state: State, history: np.ndarray, traced: bool, poor: int = 2) -> Match:
    observations = task.observations
    priors = task.parameters
    estimates = state.estimates
    shape = observations.shape
    forecasts = (0, 0) if state.forecasts is None else state.forecasts

    def data(residuals: np.ndarray, forecasts: Any, missing: np.ndarray) -> np.ndarray:
        predicted = observations.data(residuals, forecasts)
        return np.where(missing[:, None], np.nan, predicted).reshape(-1, *shape)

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
        warn(" ".join(notes))
    if (median := np.median(np.nan_to_num(misfit, nan=np.inf))) > poor * task.plausible:
        warn(
            f"The members' median misfit is {median:.3g} times the noise. Raise the budget, or the "
            "noise if forward has errors of its own, or check the exemplar."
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
    variables = asked.named(model.spec.variables)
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
    # A step compares the network's answers to small moves, which bfloat16 would drown.
    precise = jax.default_matmul_precision("float32")
    with precise, Loop(rounds, "matching", progress, saved) as loop:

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
    estimates = {name: values.tolist() for name, values in result.parameters.items()}
    figures = {"misfit": misfits, "runs": result.runs}
    figures |= {"parameters": estimates} if estimates else {}
    write_json(folder / "metrics.json", figures)
    result.plot(folder / "report.png")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Coupling:
    """What the forward model is given beside a grid, and what it gives beside its data."""

    jacobian: Function | bool | None = None
    facies_values: Sequence[float] | None = None
    rock: Mapping[str, Mapping[str, Any]] | None = None
    parameters: Mapping[str, Sequence[float]] | None = None

    def __post_init__(self) -> None:
        if not (callable(self.jacobian) or self.jacobian is None or self.jacobian is False):
            raise GeommError("jacobian is a function of one grid, unless it is False.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Localisation:
    """Where the data were measured, and how far each reaches."""

    places: ArrayLike | None = None
    radius: float | None = None


@dataclasses.dataclass(kw_only=True)
class Execution:
    """Where the forward model runs, and for how long."""

    executor: Any = None
    timeout: float | None = None

    def __post_init__(self) -> None:
        executor, timeout = self.executor, self.timeout
        if executor is not None and not hasattr(executor, "submit"):
            raise GeommError(
                f"executor must be a concurrent.futures.Executor, not {executor!r:.60}."
            )
        if hasattr(executor, "get_executor"):  # Dask's client has futures of its own kind.
            self.executor = executor.get_executor(pure=False)
        if timeout is not None and not (isinstance(timeout, int | float) and 0 < timeout < 1e9):
            raise GeommError(f"timeout is a number of seconds above 0, not {timeout!r}.")


def _check_memory(model: Model, target: Target, n: int, data: int, derivatives: bool) -> None:
    network = model.spec.network
    cells = math.prod(target.shape)
    blocks = cells * network.channels / math.prod(network.coarsening)
    needed = blocks * (3 * n * slopes.MEMORY + 8 * data)
    needed += cells * model.spec.generator.values_per_cell
    needed += derivatives * (n + 3) * data * cells * len(model.spec.variables)
    check_memory(int(4 * needed), "This match", "Use fewer members, data or cells.")


def _describe(task: Task, n: int, budget: int, jacobian: Any) -> dict[str, Any]:
    """What decides the result, by which a folder knows the match again."""
    given, observations = task.conditions, task.observations
    arrays = {
        "observed": observations.values.reshape(observations.shape),
        "places": task.tapers,
        "noise": observations.deviation if observations.root is None else observations.root,
        "hard_data": given.wells,
        "facies_values": task.tables,
    }
    others = (given.odds, given.proportions, given.zones, given.target.active, given.apart)
    others += given.beyond_wells  # type: ignore[assignment]
    return {
        "command": "history_match",
        "n": int(n),
        "size": task.shape,
        "budget": int(budget),
        "seed": int(task.seed),
        "jacobian": callable(jacobian) or jacobian,
        "conditions": folders.digest(others) if jax.tree.leaves(others) else None,
        "rock": task.rock and repr(task.rock.tables),
        "parameters": task.parameters and repr(task.parameters[:3]),
        "model": saving.model_digest(task.model),
    } | {name: folders.digest(part) for name, part in arrays.items()}


def _task(
    model: Model,
    observations: Observations,
    n: int,
    size: Size | None,
    seed: int,
    keywords: dict[str, Any],
    coupling: Coupling,
) -> Task:
    """The checked request, as yet without its prior."""
    localisation = take_fields(Localisation, keywords)
    request = Request(**keywords)
    target = request.target(size, model.spec.shape, model.spec.place)
    model, given, laws = _conditions(model, request, target, coupling.rock)
    if laws and (callable(coupling.jacobian) or set(laws.tables) & set(coupling.parameters or ())):
        raise GeommError("rock goes without a jacobian, and without a parameter of the same name.")
    count = observations.values.size
    _check_memory(model, target, n, count, callable(coupling.jacobian))
    tapers = _tapers(model, target, count, localisation.places, localisation.radius)
    tapers = None if tapers is None else tapers[observations.known]
    tables = _tables(model.spec.variables, coupling.facies_values)
    priors = Priors.of(coupling.parameters, n, seed) if coupling.parameters else None
    return Task(model, given, observations, np.empty(0), (), tables, tapers, laws, priors, seed)


def history_match(
    model: Model,
    forward: Function,
    observed: ArrayLike,
    noise: ArrayLike,
    n: int = 16,
    size: Size | None = None,
    *,
    budget: int | None = None,
    out: PathLike | None = None,
    seed: int = 0,
    progress: bool = True,
    **keywords: Any,
) -> Match:
    """An ensemble that is still geology, and for which `forward` gives the observed data.

    Args:
        model: A generator of the default preset.
        forward: Any function from one grid, as `sample` gives it, to an array like `observed`.
            Inactive cells reach it as NaN.
        observed: The data. Any that is NaN is only forecast.
        noise: Their standard deviation: one number, or an array that broadcasts to theirs. Or
            else the covariance matrix of the flattened data.
        n: The members of the ensemble.
        size, seed: As in `sample`.
        budget: The most runs of `forward`, for all members together. By default 200 for each.
        out: A folder for the finished runs, the result and a report. The same call then resumes.
        progress: Show a progress bar.
        **keywords: Any conditions of `sample`, and those below. They say what `forward` is given,
            where the data lie, and how it is run.

    Keyword Args:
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
    """
    refusal = "history_match needs a model of the default preset, multipass."
    diffusion_of(model, f"{refusal} For others, see fit_latents.")
    if not callable(forward):
        raise GeommError("forward is a function of one grid.")
    check_whole("n", n, 1)
    check_whole("seed", seed, 0)
    budget = _ROUNDS * n if budget is None else budget
    check_whole(f"The budget for {n} members", budget, _FEWEST_ROUNDS * n)
    coupling = take_fields(Coupling, keywords)
    execution = take_fields(Execution, keywords)
    task = _task(model, Observations(observed, noise), n, size, seed, keywords, coupling)
    jacobian: Any = coupling.jacobian
    with folders.claimed(out, _describe(task, n, budget, jacobian)) as folder:
        drawn = sampling.unmasked(task.model, range(n), seed, task.conditions)
        grids, conditions = zip(*drawn, strict=True)
        task = task._replace(prior=np.stack(grids), each_conditions=conditions)
        priors = task.parameters
        traced = jacobian is None and not task.rock
        if traced:
            first_case = task.case(0, grids[0], priors and priors.draws[0])
            jacobian = automatic_jacobian(forward, first_case)
        shape = task.observations.shape
        executor, timeout = execution.executor, execution.timeout
        simulator = Simulator(forward, jacobian or None, shape, executor, folder, timeout)
        rounds, spare = _rounds(budget, n, bool(priors))
        if jacobian and rounds > _ROUNDS:
            rounds, spare = _ROUNDS, n
        state, history = _anneal(task, simulator, rounds, traced and not spare, folder, progress)
        result = _finish(task, state, history, traced)
        if folder and devices.is_writer():
            simulator.forget_before(rounds)
            _write(folder, result)
        return result
