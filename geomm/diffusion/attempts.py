"""Realizations under evidence, doubtful wells and lone soft data, each with data of its own.

One that misses its evidence is drawn again.

Uncertain cells are drawn by Gibbs sampling. At the highest noise the network forecasts a cell from
the known ones alone. Each draw is from that, within what is allowed. The cells take their turns in
a few random groups.

A log that is wrong with the chance e is, among K facies, a guess with the chance e K / (K − 1), and
else exact. By Bayes' rule, which of the two it is depends on how well the other data foretell it.
Each realization then keeps a logged facies or leaves its cell free.
"""

import collections
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
import scipy
from jax import Array

from geomm import devices
from geomm.canvas import crop
from geomm.conditioning.conditions import Conditions
from geomm.conditioning.correction import finalize
from geomm.conditioning.evidence import uncertain_cells
from geomm.conditioning.soft_data import with_lone_cells_drawn
from geomm.diffusion.generator import MARGIN_LENGTHS, diffusion_of
from geomm.errors import warn
from geomm.evidence.protocol import Uncertain
from geomm.exemplars.variables import Variable, activate, facies_scores, nearest_facies, spans
from geomm.model.model import Model, noise, start_draw
from geomm.model.stack import Stack

_STREAM = 4


@jax.jit
def forecast(model: Model, conditions: Conditions, shift: Array, z: Array) -> Array:
    """The expected channels of the grid, at the highest noise."""
    generator = diffusion_of(model)
    guidance = sum(generator.guidance(model, conditions, shift[None]), ())
    denoiser = generator.denoiser(model.weights, guidance)
    sigma = generator.schedule.sigmas[0]
    logits = denoiser(sigma * generator.network.unit_noise * z[None], sigma).logits
    return activate(model.spec.variables, crop(logits, shift[None], conditions.target.shape)[0])


def _facies(
    variable: Variable,
    expected: np.ndarray,
    allowed: np.ndarray,
    rng: Any,
    least_chance: float = 1e-4,
) -> np.ndarray:
    odds = np.cumsum(((np.asarray(facies_scores(expected)) + 1) / 2 + least_chance) * allowed, 1)
    uniform = rng.random((len(odds), 1))
    return np.take(variable.codes, (uniform * odds[:, -1:] < odds).argmax(axis=1))


def _values(
    variable: Variable,
    expected: np.ndarray,
    limits: np.ndarray,
    distances: np.ndarray,
    rng: Any,
    least_variance: float = 0.02,
) -> np.ndarray:
    """Normal scores within the limits, with the kriging variance of the nearest known cell."""
    count = len(variable.quantiles)
    normal = scipy.special.ndtri((np.arange(count) + 0.5) / count)
    deviation = np.sqrt(np.maximum(1 - np.exp(-2 * distances), least_variance))
    mean = np.interp(expected[:, 0], variable.scores, normal)
    low, high = (np.interp(limits.T, variable.quantiles, normal) - mean) / deviation
    scores = scipy.stats.truncnorm.ppf(rng.random(len(mean)), low, np.maximum(high, low + 1e-6))
    return np.interp(mean + deviation * scores, normal, variable.quantiles).clip(*limits.T)


def drawn(
    model: Model,
    conditions: Conditions,
    uncertain: Sequence[Uncertain],
    stack: Stack,
    start: tuple[np.ndarray, Any],
    rng: np.random.Generator,
    sweeps: int = 2,
    group_count: int = 5,
) -> Conditions:
    """The conditions of one realization, which has this shift and first noise as its `start`.

    The cells of the hard data keep their rows, and the others follow.
    """
    variables = model.spec.variables
    cells, grid = conditions.hard_data(variables)
    for part in uncertain:
        fresh = np.isnan(grid[*part.cells.T]).all(axis=1)
        cells, grid[*part.cells.T, part.variable] = np.concatenate([cells, part.cells[fresh]]), 0
    for part in uncertain:
        grid[*part.cells.T, part.variable] = np.nan
    others = conditions.replace(evidence=(), uncertain=(), doubt=None)
    lengths = np.divide(model.spec.generator.reach, MARGIN_LENGTHS)
    for _ in range(sweeps):
        groups = [rng.permutation(len(part.cells)) % group_count for part in uncertain]
        for turn in range(max(map(max, groups)) + 1):
            parts = [(part, group == turn) for part, group in zip(uncertain, groups, strict=True)]
            for part, rows in parts:
                grid[*part.cells[rows].T, part.variable] = np.nan
            given = stack.conditions(others.with_wells(variables, cells, grid[*cells.T]))
            expected = stack.fold(np.asarray(forecast(model, given.fields, *start)))
            for part, rows in ((part, rows) for part, rows in parts if rows.any()):
                variable, span = list(spans(variables))[part.variable]
                at = part.cells[rows]
                known = cells[~np.isnan(grid[*cells.T, part.variable])]
                inputs = (variable, expected[*at.T][:, span], part.allowed[rows])
                if variable.codes:
                    grid[*at.T, part.variable] = _facies(*inputs, rng)
                else:
                    distances = scipy.spatial.KDTree(known / lengths).query(at / lengths)[0]
                    grid[*at.T, part.variable] = _values(*inputs, distances, rng)
    certain = conditions.replace(uncertain=(), doubt=None)
    return certain.with_wells(variables, cells, grid[*cells.T])


def _foretold(
    model: Model, given: Conditions, stack: Stack, seed: int, rows: np.ndarray
) -> np.ndarray:
    """(rows, variables) chances of the logged facies without those rows' own.

    The network's forecast counts as one more realization, and so tells the small chances apart.
    One lucky hit among few would make a wrong log look likely, so a small grid gets more.
    """
    count = int(np.clip(2**20 // math.prod(stack.shape), 8, 64))
    variables, generator = model.spec.variables, model.spec.generator
    values = given.values.copy()
    cells = tuple(given.cells[rows].T)
    values[np.ix_(rows, np.flatnonzero([len(variable.codes) for variable in variables]))] = np.nan
    rest = stack.conditions(given.with_wells(variables, given.cells, values))
    no_shift = np.zeros(len(stack.shape), np.int32)
    start = no_shift, np.zeros(generator.latent_shape(stack.shape)[1:], "f4")
    expected = stack.fold(np.asarray(forecast(model, rest.fields, *start)))[cells]
    made = generator.realizations(model, range(count), seed, rest)
    logits = np.array([stack.fold(image)[cells] for image in made])
    likelihoods = np.ones(values[rows].shape)
    for index, (variable, span) in enumerate(spans(variables)):
        if variable.codes:
            logged = np.searchsorted(variable.codes, given.values[rows, index])
            logged = logged.clip(max=len(variable.codes) - 1)
            chances = (np.asarray(facies_scores(expected[:, span])) + 1) / 2
            hits = (np.asarray(nearest_facies(logits[..., span])) == logged).sum(axis=0)
            likelihoods[:, index] = (hits + chances[np.arange(len(logged)), logged]) / (count + 1)
    return likelihoods


def trust(
    model: Model, conditions: Conditions, stack: Stack, seed: int, folds: int = 5
) -> np.ndarray:
    """(cells, variables) chances that a realization keeps each of the hard data.

    The cells are left out in so many `folds`.
    """
    given = conditions.replace(evidence=(), uncertain=(), doubt=None)
    rng = np.random.default_rng([seed, 0, 0, _STREAM])
    doubts = conditions.doubt[*given.cells.T]
    foretold = np.ones(given.values.shape)
    doubted = rng.permutation(np.flatnonzero(doubts))
    for rows in (doubted[group::folds] for group in range(min(folds, len(doubted)))):
        foretold[rows] = _foretold(model, given, stack, int(rng.integers(2**31)), rows)
    counts = np.array([len(variable.codes) for variable in model.spec.variables])
    guess = np.minimum(doubts[:, None] * counts / np.maximum(counts - 1, 1), 1)
    exact = (1 - guess) * foretold
    return np.where(guess > 0, exact / (exact + guess / np.maximum(counts, 1)).clip(1e-30), 1)


ATTEMPTS = 40
_LISTED = 5


def missing(conditions: Conditions) -> Callable[[np.ndarray], list[str]]:
    """A function that names the evidence which a realization misses."""
    target = conditions.target
    named = zip(conditions.names, conditions.evidence, strict=True)
    judges = {name: datum.judge(target) for name, datum in named}
    return lambda grid: [n for n, met in judges.items() if not met(grid.reshape(*target.shape, -1))]


def guiding(conditions: Conditions, attempt: int) -> Conditions:
    """With the evidence as it guides after so many draws have missed."""
    data = (datum.at(attempt) for datum in conditions.evidence)
    return conditions.replace(evidence=tuple(datum for datum in data if datum is not None))


def realizations(
    model: Model, numbers: range, seed: int, conditions: Conditions, stack: Stack
) -> Iterator[tuple[np.ndarray, Conditions]]:
    """Each one's logits on the target, and its conditions, with the hard data that it drew."""
    variables = model.spec.variables
    model = jax.device_put(stack.model(model))
    missed_by = missing(conditions)
    lengths = np.divide(model.spec.generator.reach, MARGIN_LENGTHS)
    draws_facies = model.spec.generator.draws_facies
    chances = None if conditions.doubt is None else trust(model, conditions, stack, seed)

    def one(index: int) -> tuple[list[str], np.ndarray, Conditions]:
        best = None
        for attempt in range(ATTEMPTS):
            rng, shift = start_draw(model, seed, index, attempt)
            z = noise(model.spec, [rng], model.spec.generator.latent_shape(stack.shape))[0]
            of_draw = conditions
            if chances is not None:
                kept = np.where(rng.random(chances.shape) < chances, of_draw.values, np.nan)
                of_draw = of_draw.with_wells(variables, of_draw.cells, kept)
            of_draw = with_lone_cells_drawn(of_draw, variables, lengths, rng)
            if uncertain := uncertain_cells(variables, of_draw):
                of_draw = drawn(model, of_draw, uncertain, stack, (shift, z[0]), rng)
            fields = stack.conditions(guiding(of_draw, attempt)).fields
            logits = stack.fold(diffusion_of(model).one_grid(model, z, shift, fields))
            missed = []
            if of_draw.evidence:
                missed = missed_by(finalize(variables, of_draw, logits, drawn=draws_facies))
            if best is None or len(missed) <= len(best[0]):
                best = missed, logits, of_draw
            if not missed:
                break
        assert best is not None
        return best

    counts: collections.Counter[str] = collections.Counter()
    most = diffusion_of(model).at_once(stack.conditions(conditions))
    for missed, logits, of_draw in devices.on_each_core(one, numbers, most):
        counts.update(missed)
        yield logits, of_draw
    if counts:
        listed = ", ".join(f"{count} miss {name}" for name, count in counts.most_common(_LISTED))
        warn(
            f"After {ATTEMPTS} draws each, of {len(numbers)} realization(s) {listed}. Check that "
            "evidence against the other data and the exemplar."
        )
