"""The rounds of a match: each runs every member once, moves it to the data, and lowers its noise.

Without data this is the generator's own chain in many small passes. The data add the gradient of
their log likelihood to it, as in a guided diffusion, by an implicit and therefore stable step.
Residuals are in units of the noise.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import stats

from geomm.conditioning.conditions import Conditions
from geomm.conditioning.correction import apply_mask, finalize
from geomm.data.variables import to_channels
from geomm.diffusion.solver import Solver
from geomm.errors import GeommError
from geomm.generators.diffusion import diffusion_of, guidance_for
from geomm.grid import Shape
from geomm.matching import members, plan, slopes
from geomm.matching.simulator import Run, Simulator
from geomm.model.model import Model, start_draw
from geomm.patches import pool

# The quantile of the first noise level, above which a thresholded estimate is no geology. A
# later attempt starts lower, unless the member's misfit is so many times the median.
_TOP, _AGAIN, _LAGGING = 0.72, 0.42, 1.4
# The steps are short, so they need no momentum, and some stirring to keep a member moving.
_SOLVER = Solver(momentum=0, retention=3, stirring=0.005)
# However few passes the model makes, a match ends at a noise level as low as with so many.
_FEWEST_PASSES = 10
# A misfit is plausible up to this quantile of χ². Beyond it the step's variance rises to this share
# of the noise's, without derivatives and with, and is damped by the mean squared misfit.
_PLAUSIBLE, _EAGER, _DAMPING = 0.95, {False: 0.04, True: 1.0}, 0.1
# How often the shared slopes are fitted, and how fast a member's gain follows what it measures.
_REFITS, _LEARNING = 60, 0.3
# A run whose misfit is so many times the usual one has given no data, but a mark or nonsense.
_ABSURD, _LARGEST = 1e4, 1e15
FAILED, RESTING = -1.0, -2.0


class Task(NamedTuple):
    """A checked request.

    Attributes:
        observed, noise: Flat arrays.
        prior: The members to start from, with geology in the inactive cells too.
        tables: For each variable, what `forward` sees for its codes or quantiles, if not those.
        tapers: (data, blocks) weights, if the data have places.
    """

    model: Model
    conditions: Conditions
    observed: np.ndarray
    noise: np.ndarray
    prior: np.ndarray
    tables: list[np.ndarray] | None
    tapers: np.ndarray | None
    seed: int

    @property
    def shape(self) -> Shape:
        return self.conditions.target.shape

    @property
    def plausible(self) -> float:
        """The highest misfit that the noise explains."""
        return math.sqrt(stats.chi2.ppf(_PLAUSIBLE, len(self.observed)) / len(self.observed))

    def masked(self, grid: np.ndarray) -> np.ndarray:
        """The grid as `sample` gives it."""
        return apply_mask(self.model.spec.variables, self.conditions.target, grid)

    def seen(self, grid: np.ndarray) -> np.ndarray:
        """The grid as `forward` is to have it."""
        if self.tables is None:
            return self.masked(grid)
        columns = np.moveaxis(grid.reshape(*self.shape, -1), -1, 0)
        values = [
            table[np.searchsorted(v.codes, column)] if v.codes else column
            for v, table, column in zip(
                self.model.spec.variables, self.tables, columns, strict=True
            )
        ]
        grid = np.stack(values, axis=-1).reshape(grid.shape)
        if (active := self.conditions.target.active) is not None:
            grid[~active] = np.nan
        return grid


class State(NamedTuple):
    """All that resuming needs. Each array has the members first.

    Attributes:
        x: The noisy images, and `quantiles` those of their noise levels.
        gains: The square of the network's derivative, where a block is free.
        prior_residuals: Those of round 0.
        grids: The result so far, with its `residuals` and `misfits`.
    """

    x: np.ndarray
    quantiles: np.ndarray
    gains: np.ndarray
    secants: slopes.Secants
    prior_residuals: np.ndarray
    grids: np.ndarray
    residuals: np.ndarray
    misfits: np.ndarray


class Annealing:
    """A match in so many rounds. It changes its `State` in place."""

    def __init__(self, task: Task, simulator: Simulator, rounds: int) -> None:
        self._task, self._simulator, self._rounds = task, simulator, rounds
        passes = max(diffusion_of(task.model).schedule.passes, _FEWEST_PASSES)
        self._model = jax.device_put(task.model.with_passes(passes))
        self._generator, self._variables = diffusion_of(self._model), task.model.spec.variables
        self._network, self._sigma = self._generator.network, self._generator.schedule.sigma
        self._coarse = members.blocks_of(task.shape, self._network.coarsening)
        self._layer = self._generator.latent_shape(task.shape)[1:]
        self._derivatives, self._plausible = simulator.jacobian is not None, task.plausible
        self._stages = plan.stages(rounds, self._derivatives)
        self._members = [self._member(index) for index in range(len(task.prior))]
        # Without derivatives a member's fits fill a ball of misfits evenly. Such balls make up a
        # normal distribution if their squared radii are χ² with two more degrees of freedom.
        count, rng = len(task.observed), np.random.default_rng([task.seed, 0, 0, 1])
        radii = np.sqrt(rng.chisquare(count + 2, len(task.prior)) / count)
        self._enough = np.where(self._derivatives, self._plausible, radii)

    def _member(self, index: int) -> members.Member:
        rng, shift = start_draw(self._model, self._task.seed, index)
        guidance, detail = (
            guidance_for(self._model, self._task.conditions.fields, shift[None]),
            None,
        )
        if self._network.latent:
            size = (1, *self._layer[:-1], self._network.latent * self._network.channels)
            detail = rng.standard_normal(size, np.float32)
        return members.Member(shift, sum(guidance, ()), detail, self._task.shape)

    def _noise(self, turn: int, index: int) -> np.ndarray:
        rng = np.random.default_rng([self._task.seed, index, turn + 1])
        return self._network.unit_noise * rng.standard_normal((1, *self._layer), np.float32)

    def _channels(self, grid: np.ndarray) -> np.ndarray:
        return to_channels(self._variables, grid.reshape(1, *self._task.shape, -1))

    def _first_x(self, index: int) -> np.ndarray:
        """The prior member under noise. The margin round it starts from the mean."""
        network, shift = self._network, self._members[index].shift
        sides = np.multiply(self._layer[:-1], network.coarsening)
        canvas = np.zeros((1, *sides, network.channels), np.float32)
        centred = self._channels(self._task.prior[index]) - network.mean
        canvas[:, *map(slice, shift, shift + self._task.shape)] = centred
        return pool(canvas, network.coarsening) + self._sigma(_TOP) * self._noise(0, index)

    def first_state(self) -> State:
        """The members at the first noise level."""
        n, m = len(self._members), len(self._task.observed)
        size = math.prod(self._coarse) * self._network.channels
        return State(
            x=np.stack([self._first_x(index) for index in range(n)]),
            quantiles=np.full(n, _TOP, np.float32),
            gains=np.ones(n, np.float32),
            secants=slopes.Secants.none(n, 1 if self._derivatives else self._rounds, size, m),
            prior_residuals=np.zeros((n, m), np.float32),
            grids=self._task.prior.copy(),
            residuals=np.zeros((n, m), np.float32),
            misfits=np.full(n, FAILED, np.float32),
        )

    def _current(self, state: State, index: int) -> tuple:
        sigma = np.float32(self._sigma(state.quantiles[index]))
        return self._model, self._members[index], state.x[index], sigma

    def _force(
        self, state: State, index: int, run: Run, view: members.View, variance: float
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The slopes, the implicit step's force, and the response that the gain is to explain."""
        task, residual = self._task, state.secants.residuals[index]
        freedom = np.asarray(view.freedom)[None]
        if run.jacobian is None:
            matrix = slopes.smoothed(state.secants.slopes(index, task.tapers), self._coarse)
            # Slopes from secants lie along what the network can change, so a gain stands in for it.
            free = matrix * slopes.smoothed(freedom, self._coarse)
            weights = variance * slopes.solve(free, variance * state.gains[index], residual)
            return matrix, weights @ matrix, np.square(weights @ free).sum()
        jacobian = run.jacobian.reshape(len(residual), *task.shape, -1)
        matrix = slopes.of_jacobian(task.model.spec, task.tables, jacobian, np.asarray(view.cells))
        matrix = (matrix / task.noise[:, None]).astype(np.float32)
        basis = slopes.leading(matrix * freedom)
        pulled = np.asarray(members.pull_back(*self._current(state, index), basis @ matrix))
        return (
            matrix,
            variance * slopes.solve(pulled, variance, basis @ residual) @ basis @ matrix,
            0,
        )

    def _move(self, state: State, turn: int, index: int, run: Run | None, view: Any) -> None:
        """Take one member to the next round. After a failed run the data have no say."""
        network, quantile = self._network, float(state.quantiles[index])
        last, cooling = self._generator.schedule.quantiles[-1], self._stages[turn - 1].cooling
        after = quantile - (quantile - last) / max(1, cooling)
        level, lower = self._sigma(quantile), self._sigma(after)
        fresh = lower**2 - (_SOLVER.kept(level, lower) * level) ** 2
        residual, variance = state.secants.residuals[index], (level**2 - lower**2 + fresh) / 2
        if (error := np.square(residual).mean()) > self._plausible**2:
            variance = max(variance, _EAGER[self._derivatives] * level**2 / (1 + _DAMPING * error))
        matrix = np.zeros_like(state.secants.shared)
        force, expected = matrix[0], 0.0
        if run is not None:
            variance /= math.prod(network.coarsening)
            matrix, force, expected = self._force(state, index, run, view, variance)
        model, member, x, _ = self._current(state, index)
        steps = np.array([level, lower], np.float32), self._noise(turn, index)
        data = force.astype(np.float32), matrix, residual
        state.x[index], response = members.step(_SOLVER, model, member, x, *steps, *data)
        state.quantiles[index] = after
        if expected and response:
            state.gains[index] *= (float(response) / expected / state.gains[index]) ** _LEARNING

    def _reheat(self, state: State, turn: int, index: int) -> None:
        misfits = np.where(state.misfits == FAILED, np.inf, state.misfits)
        lagging = misfits[index] > _LAGGING * max(np.median(misfits), self._plausible)
        now, again = state.quantiles[index], _TOP if lagging else _AGAIN
        more = math.sqrt(max(self._sigma(again) ** 2 - self._sigma(now) ** 2, 0))
        state.x[index] += more * self._noise(turn, index)
        state.quantiles[index] = again

    def _record(self, state: State, index: int, grid: np.ndarray, run: Run) -> float:
        """Note a run that did not fail, and give its misfit."""
        residual = (self._task.observed - run.data) / self._task.noise
        blocks = members.block_means(self._channels(grid), self._network.coarsening)
        state.secants.add(index, slopes.smoothed(blocks, self._coarse)[0], residual)
        return math.sqrt(np.square(residual).mean())

    def _runs(
        self, state: State, turn: int, grids: dict[int, np.ndarray], derivatives: bool
    ) -> dict[int, Run]:
        """The members' runs, less those that failed or are absurd."""
        task = self._task
        runs = self._simulator.run(turn, {i: task.seen(g) for i, g in grids.items()}, derivatives)
        sizes = {
            i: np.abs((task.observed - run.data) / task.noise).max() for i, run in runs.items()
        }
        known = np.abs(state.prior_residuals).max(axis=1)
        usual = np.quantile([*known[known > 0]] or [*sizes.values()] or [1], 0.5, method="lower")
        for index, size in sizes.items():
            if size > min(_ABSURD * max(usual, 1), _LARGEST):
                error = ValueError(f"its result is {size:.2g} times the noise from the data")
                self._simulator.fail(turn, index, error)
                del runs[index]
        return runs

    def _prior_round(self, state: State) -> np.ndarray:
        prior, misfits = self._task.prior, np.full(len(self._members), FAILED)
        runs = self._runs(state, 0, dict(enumerate(prior)), False)
        if not runs:
            raise GeommError(f"forward failed for every member, last with {self._simulator.cause}.")
        for index, run in runs.items():
            misfits[index] = self._record(state, index, prior[index], run)
        state.prior_residuals[:] = state.secants.residuals
        return misfits

    def round(self, state: State, turn: int) -> np.ndarray:
        """Each member's misfit in one round, or `FAILED`, or `RESTING` once it has a result.

        The first plausible fit is the result, since choosing the best would shrink the spread.
        """
        if not turn:
            return self._prior_round(state)
        task, stage = self._task, self._stages[turn - 1]
        active = (state.misfits == FAILED) | (state.misfits > self._enough)
        views = {i: members.view(*self._current(state, i)) for i in np.flatnonzero(active).tolist()}
        grids = {i: finalize(self._variables, task.conditions, v.logits) for i, v in views.items()}
        runs = self._runs(state, turn, grids, stage.left > 0)
        misfits = np.where(active, FAILED, RESTING)
        for index, run in runs.items():
            misfits[index] = misfit = self._record(state, index, grids[index], run)
            if not stage.cooling and not 0 <= state.misfits[index] <= misfit:
                state.grids[index], state.misfits[index] = grids[index], misfit
                state.residuals[index] = state.secants.residuals[index]
        if views and not self._derivatives and not (turn - 1) % math.ceil(self._rounds / _REFITS):
            state.secants.fit_shared(turn, task.tapers)
        for index, view in views.items():
            if stage.left:
                self._move(state, turn, index, runs.get(index), view)
            else:
                self._reheat(state, turn, index)
        return misfits
