"""The rounds of a match: each runs every member once, moves it to the data, and lowers its noise.

Without data this is the generator's own chain in many small passes. The data add the gradient of
their log likelihood to it, as in a guided diffusion, by an implicit and therefore stable step.
Residuals are in units of the noise.
"""

import itertools
import math
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import numpy as np

from geomm.conditioning.correction import finalize
from geomm.diffusion import attempts
from geomm.diffusion.generator import diffusion_of, guidance_for
from geomm.errors import GeommError
from geomm.exemplars.variables import to_channels
from geomm.matching import members, plan, slopes
from geomm.matching.simulator import Run, Simulator
from geomm.matching.slopes import Anchor
from geomm.matching.task import PROBED_ONE_IN, Estimates, Task
from geomm.model.model import start_draw, with_generator
from geomm.model.stack import Stack
from geomm.patches import pool
from geomm.sampling import given_wells

FAILED, RESTING = -1.0, -2.0


class Steering(NamedTuple):
    """The numbers by which the data steer the members."""

    # That of the first noise level. Above it, a thresholded estimate is no geology.
    first_quantile: float = 0.72
    later_quantile: float = 0.42  # That at which a later attempt starts.
    # A member whose misfit is so many times the median starts again from another.
    lagging: float = 1.4
    # The quantile below which contacts are drawn. Higher up they would hide the slopes.
    drawn_below: float = 0.1
    fewest_passes: int = 10  # A match ends at a noise level as low as that of so many passes.
    damping: float = 0.1  # An eager step is damped by this share of the mean squared misfit.
    refits: int = 60  # How often the shared slopes are fitted.
    learning: float = 0.3  # How fast a member's gain follows what it measures.
    # A run whose misfit is so many times the usual one has given a mark or nonsense.
    absurd: float = 1e4
    largest: float = 1e15  # So has one beyond this.
    # The proportions' tilt follows its feedback so many times as fast as in sampling.
    feedback: int = 2
    # A step that loses evidence is drawn again, with each of these shares of its force.
    tries: tuple[float, ...] = (1, 1, 0.5, 0.5, 0, 0)


def _misfit(residual: np.ndarray) -> float:
    return math.sqrt(np.square(residual).mean())


class State(NamedTuple):
    """All that resuming needs. Each array has the members first.

    Attributes:
        x: The noisy images, and `quantiles` those of their noise levels.
        gains: The square of the network's derivative, where a block is free.
        prior_residuals: Those of round 0.
        grids: The result so far, with its `residuals` and `misfits`.
        forecasts: The data that were not observed, of the prior and of the result.
        tilts: Those of any proportions.
    """

    x: np.ndarray
    quantiles: np.ndarray
    gains: np.ndarray
    secants: slopes.Secants
    prior_residuals: np.ndarray
    grids: np.ndarray
    residuals: np.ndarray
    misfits: np.ndarray
    forecasts: np.ndarray | None
    estimates: Estimates | None
    tilts: np.ndarray | None


class Annealing:
    """A match in so many rounds. It changes its `State` in place.

    If it is a run `short`, the best member sits out a last round that all would take part in.
    """

    steering = Steering()

    def __init__(self, task: Task, simulator: Simulator, rounds: int, short: bool) -> None:
        self._short = short
        self._stack = Stack(task.model.spec, task.conditions)
        self._missed_by = attempts.missing(task.conditions)
        self._excused = [set(self._missed_by(grid)) for grid in task.prior]
        self._task, self._simulator, self._rounds = task, simulator, rounds
        passes = max(diffusion_of(task.model).schedule.passes, self.steering.fewest_passes)
        model = given_wells(task.model, task.conditions)
        self._model = jax.device_put(self._stack.model(model).with_passes(passes))
        self._generator = diffusion_of(self._model)
        self._variables = task.model.spec.variables
        self._smooth = with_generator(self._model, self._generator.smooth())
        self._network = self._generator.network
        self._sigma = self._generator.schedule.sigma
        self._coarse = members.blocks_of(task.shape, self._network.coarsening)
        self._layer = self._generator.latent_shape(self._stack.shape)[1:]
        self._derivatives = simulator.jacobian is not None
        self._plausible = task.plausible
        self._plan = plan.of(self._derivatives, task.observations.count <= slopes.RANK)
        self._stages = self._plan.stages(rounds)
        self._anchor = Anchor.of(task) if self._plan.anchored else None
        self._members = [self._member(index) for index in range(len(task.prior))]
        # Without derivatives a member's fits fill a ball of misfits evenly. Such balls make up a
        # normal distribution if their squared radii are χ² with two more degrees of freedom.
        count = task.observations.count
        rng = np.random.default_rng([task.seed, 0, 0, 1])
        radii = np.sqrt(rng.chisquare(count + 2, len(task.prior)) / count)
        self._enough = np.where(self._derivatives, self._plausible, radii)

    def _member(self, index: int) -> members.Member:
        rng, shift = start_draw(self._model, self._task.seed, index)
        of_member = self._task.each_conditions[index]
        given = self._stack.conditions(attempts.guiding(of_member, attempts.ATTEMPTS))
        guidance = guidance_for(self._model, given.fields, shift[None])
        detail = None
        if self._network.latent:
            size = (1, *self._layer[:-1], self._network.latent * self._network.channels)
            detail = rng.standard_normal(size, np.float32)
        stack = self._stack
        return members.Member(shift, sum(guidance, ()), detail, stack.gather, stack.shape)

    def _noise(self, turn: int, index: int, again: int = 0) -> np.ndarray:
        rng = np.random.default_rng([self._task.seed, index, turn + 1, *[again] * bool(again)])
        return self._network.unit_noise * rng.standard_normal((1, *self._layer), np.float32)

    def _channels(self, grid: np.ndarray) -> np.ndarray:
        return to_channels(self._variables, grid.reshape(1, *self._task.shape, -1))

    def _noisy(self, turn: int, index: int, grid: np.ndarray, quantile: float) -> np.ndarray:
        """A member's x for a grid under noise. The margin round it starts from the mean."""
        network = self._network
        shift = self._members[index].shift
        sides = np.multiply(self._layer[:-1], network.coarsening)
        canvas = np.zeros((1, *sides, network.channels), np.float32)
        centred = self._stack.unfold(self._channels(grid)[0]) - network.mean
        canvas[:, *map(slice, shift, shift + self._stack.shape)] = centred
        return pool(canvas, network.coarsening) + self._sigma(quantile) * self._noise(turn, index)

    def first_state(self) -> State:
        """The members at the first noise level."""
        n = len(self._members)
        m = self._task.observations.count
        priors = self._task.parameters
        others = len(self._task.observations.values) - m
        size = math.prod(self._coarse) * self._network.channels
        tilts = [member.tilt for member in self._members if member.tilt is not None]
        first = self.steering.first_quantile
        return State(
            x=np.stack([self._noisy(0, i, grid, first) for i, grid in enumerate(self._task.prior)]),
            quantiles=np.full(n, first, np.float32),
            gains=np.ones(n, np.float32),
            secants=slopes.Secants.none(n, 1 if self._derivatives else self._rounds, size, m),
            prior_residuals=np.zeros((n, m), np.float32),
            grids=self._task.prior.copy(),
            residuals=np.zeros((n, m), np.float32),
            misfits=np.full(n, FAILED, np.float32),
            forecasts=np.zeros((2, n, others)) if others else None,
            estimates=Estimates.first(priors, m) if priors else None,
            tilts=np.stack(tilts) if tilts else None,
        )

    def _current(self, state: State, index: int) -> tuple:
        sigma = np.float32(self._sigma(state.quantiles[index]))
        member = self._members[index].tilted(None if state.tilts is None else state.tilts[index])
        model = self._model if state.quantiles[index] < self.steering.drawn_below else self._smooth
        return model, member, state.x[index], sigma

    def _blocks(self, state: State, index: int) -> np.ndarray:
        return np.asarray(members.blocks(self._smooth, *self._current(state, index)[1:]))

    def _grid(self, index: int, view: members.View) -> np.ndarray:
        drawn = self._generator.draws_facies
        conditions = self._task.each_conditions[index]
        return finalize(self._variables, conditions, view.logits, drawn=drawn)

    def _linear(
        self, state: State, index: int, run: Run, view: members.View, grid: np.ndarray
    ) -> slopes.Linear:
        """The data as linear in a member's blocks, at its last run."""
        task = self._task
        freedom = np.asarray(view.freedom)[None]
        residual = state.secants.residuals[index]
        if run.jacobian is None:
            matrix = slopes.smoothed(state.secants.slopes(index, task.tapers), self._coarse)
            if self._anchor and state.quantiles[index] > self.steering.later_quantile:
                rows, more = self._anchor.data(index, grid, _misfit(residual), matrix.shape[1])
                matrix, residual = np.concatenate([matrix, rows]), np.concatenate([residual, more])
            # Slopes from secants lie along what the network can change, so a gain stands in for it.
            free = matrix * slopes.smoothed(freedom, self._coarse)
            return slopes.Linear(residual, matrix, np.sqrt(state.gains[index]) * free, None)
        jacobian = run.jacobian.reshape(len(run.data), *task.shape, -1)
        matrix = slopes.of_jacobian(task.model.spec, task.tables, jacobian, np.asarray(view.cells))
        matrix = task.observations.whitened(matrix).astype(np.float32)
        basis = slopes.leading(matrix * freedom)
        pulled = np.asarray(members.pull_back(*self._current(state, index), basis @ matrix))
        return slopes.Linear(residual, matrix, pulled, basis)

    def _variance(self, step: plan.Step, residual: np.ndarray) -> float:
        """That by which a step follows the gradient of the log likelihood, for a block."""
        level, lower = self._sigma(step.quantile), self._sigma(step.after)
        fresh = lower**2 - (step.solver.kept(level, lower) * level) ** 2
        variance = (level**2 - lower**2 + fresh) / 2
        if (
            error := np.square(residual[: self._task.observations.count]).mean()
        ) > self._plausible**2:
            variance = max(variance, step.eager * level**2 / (1 + self.steering.damping * error))
        return variance / math.prod(self._network.coarsening)

    def _step(
        self,
        state: State,
        turn: int,
        index: int,
        part: int,
        step: plan.Step,
        missed: set,
        *data: Any,
    ) -> float:
        """Move a member by a force, slopes and a residual. The result is its `response`."""
        force, *rest = data
        model, member, x, _ = self._current(state, index)
        levels = np.array([self._sigma(step.quantile), self._sigma(step.after)], np.float32)
        for again, share in enumerate(self.steering.tries):
            noise = self._noise(turn, index, again + part * len(self.steering.tries))
            given = noise, share * force.astype(np.float32), *rest
            stepped = members.step(step.solver, self._smooth, member, x, levels, *given)
            if not self._task.conditions.evidence:
                break
            moved = self._grid(index, members.view(model, member, stepped.x, levels[1]))
            if missed.issuperset(self._missed_by(moved)):
                break
        state.x[index] = stepped.x
        state.quantiles[index] = step.after
        if state.tilts is not None:
            passes = self._generator.schedule.passes
            rate = self.steering.feedback * passes * (step.quantile - step.after)
            state.tilts[index] += min(1, rate) * (stepped.tilt - state.tilts[index])
        return float(stepped.response) / share**2 if share else 0

    def _move(
        self, state: State, turn: int, index: int, run: Run | None, view: Any, grid: np.ndarray
    ) -> None:
        """Take one member to the next round. After a failed run the data have no say."""
        quantile = float(state.quantiles[index])
        missed = set(self._missed_by(grid))
        last = self._generator.schedule.quantiles[-1]
        cooling = self._stages[turn - 1].cooling
        steps = self._plan.steps(quantile, quantile - (quantile - last) / max(1, cooling))
        none = np.zeros_like(state.secants.shared)
        silent = slopes.Linear(state.secants.residuals[index], none, none, None)
        linear = self._linear(state, index, run, view, grid) if run else silent
        residual = linear.residual
        start = self._blocks(state, index) if len(steps) > 1 else 0
        for part, step in enumerate(steps):
            if part:
                residual = linear.residual - linear.matrix @ (self._blocks(state, index) - start)
            force, expected = linear.force(self._variance(step, residual), residual)
            data = force, linear.matrix, residual
            response = self._step(state, turn, index, part, step, missed, *data)
            if expected and response and not part:
                state.gains[index] *= (response / expected) ** self.steering.learning

    def _reheat(self, state: State, turn: int, indices: Collection[int]) -> None:
        """Start a further attempt. A member that lags goes on from one of the others, in turn."""
        misfits = np.where(state.misfits == FAILED, np.inf, state.misfits)
        lagging = misfits > self.steering.lagging * max(np.median(misfits), self._plausible)
        leaders = itertools.cycle(np.argsort(misfits)[: (~lagging).sum()])
        for index in indices:
            if lagging[index]:
                leader = next(leaders)
                again = self.steering.later_quantile
                state.x[index] = self._noisy(turn, index, state.grids[leader], again)
                state.gains[index] = state.gains[leader]
                state.secants.copy(leader, index)
            else:
                wanted = self._sigma(self.steering.later_quantile)
                more = wanted**2 - self._sigma(state.quantiles[index]) ** 2
                state.x[index] += math.sqrt(max(more, 0)) * self._noise(turn, index)
            state.quantiles[index] = self.steering.later_quantile

    def _record(self, state: State, index: int, grid: np.ndarray, run: Run) -> float:
        """Note a run that did not fail, and give its misfit."""
        residual = self._task.observations.residual(run.data)
        blocks = members.block_means(self._channels(grid), self._network.coarsening)
        state.secants.add(index, slopes.smoothed(blocks, self._coarse)[0], residual)
        return _misfit(residual)

    def _runs(
        self,
        state: State,
        turn: int,
        grids: dict[int, np.ndarray],
        derivatives: bool,
        shifts: Any = None,
    ) -> dict[int, Run]:
        """The runs, less those that failed or are absurd. `shifts` move the parameters."""
        task = self._task
        cases = {}
        for i, grid in grids.items():
            scores = state.estimates and state.estimates.scores[i] + (shifts[i] if shifts else 0)
            cases[i] = task.case(i, grid, scores)
        runs = self._simulator.run(turn, cases, derivatives)
        sizes = {i: np.abs(task.observations.residual(run.data)).max() for i, run in runs.items()}
        known = np.abs(state.prior_residuals).max(axis=1)
        usual = np.quantile([*known[known > 0]] or [*sizes.values()] or [1], 0.5, method="lower")
        for index, size in sizes.items():
            if size > min(self.steering.absurd * max(usual, 1), self.steering.largest):
                error = ValueError(f"its result is {size:.2g} times the noise from the data")
                self._simulator.fail(turn, index, error)
                del runs[index]
        return runs

    def _estimate(
        self, state: State, turn: int, grids: dict[int, np.ndarray], runs: dict[int, Run]
    ) -> None:
        """Move the parameters of these runs. What that explains is no longer the geology's."""
        task = self._task
        estimates = state.estimates
        if estimates is None or task.parameters is None or turn == self._rounds - 1:
            return
        if not turn % PROBED_ONE_IN:
            shifts = estimates.shifts(list(runs), turn)
            shifted = self._runs(state, turn, {i: grids[i] for i in runs}, False, shifts)
            effects = {i: run.data - runs[i].data for i, run in shifted.items()}
            estimates.learn(shifts, {i: task.observations.whitened(e) for i, e in effects.items()})
        for index in runs:
            residual = state.secants.residuals[index]
            residual -= estimates.step(index, task.parameters.draws[index], residual)

    def _keep(self, state: State, index: int, grid: np.ndarray, run: Run, misfit: float) -> None:
        """Make it the member's result, unless it misses evidence that the prior met."""
        if set(self._missed_by(grid)) <= self._excused[index]:
            state.grids[index], state.misfits[index] = grid, misfit
            state.residuals[index] = state.secants.residuals[index]
            if state.forecasts is not None:
                state.forecasts[1, index] = run.data[~self._task.observations.known]
            if state.estimates:
                state.estimates.kept[index] = state.estimates.scores[index]

    def _prior_round(self, state: State) -> np.ndarray:
        prior = self._task.prior
        misfits = np.full(len(self._members), FAILED)
        runs = self._runs(state, 0, dict(enumerate(prior)), False)
        if not runs:
            raise GeommError(f"forward failed for every member, last with {self._simulator.cause}.")
        for index, run in runs.items():
            misfits[index] = self._record(state, index, prior[index], run)
            if state.forecasts is not None:
                state.forecasts[0, index] = run.data[~self._task.observations.known]
        state.prior_residuals[:] = state.secants.residuals
        self._estimate(state, 0, dict(enumerate(prior)), runs)
        return misfits

    def round(self, state: State, turn: int) -> np.ndarray:
        """Each member's misfit in one round, or `FAILED`, or `RESTING` once it has a result.

        The first plausible fit is the result, since choosing the best would shrink the spread.
        """
        if not turn:
            return self._prior_round(state)
        task = self._task
        stage = self._stages[turn - 1]
        active = (state.misfits == FAILED) | (state.misfits > self._enough)
        if self._short and turn == self._rounds - 1 and active.all():
            active[np.where(state.misfits == FAILED, np.inf, state.misfits).argmin()] = False
        views = {i: members.view(*self._current(state, i)) for i in np.flatnonzero(active).tolist()}
        grids = {i: self._grid(i, view) for i, view in views.items()}
        runs = self._runs(state, turn, grids, stage.left > 0)
        misfits = np.where(active, FAILED, RESTING)
        for index, run in runs.items():
            misfits[index] = misfit = self._record(state, index, grids[index], run)
            if not stage.cooling and not 0 <= state.misfits[index] <= misfit:
                self._keep(state, index, grids[index], run, misfit)
        self._estimate(state, turn, grids, runs)
        if (
            views
            and not self._derivatives
            and not (turn - 1) % math.ceil(self._rounds / self.steering.refits)
        ):
            state.secants.fit_shared(turn, task.tapers)
        if stage.left:
            for index, view in views.items():
                self._move(state, turn, index, runs.get(index), view, grids[index])
        else:
            self._reheat(state, turn, views)
        return misfits
