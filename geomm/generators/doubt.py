"""Doubtful wells: each realization keeps a logged facies or leaves its cell free.

A log that is wrong with the chance e is, among K facies, a guess with the chance e K / (K − 1), and
else exact. By Bayes' rule, which of the two it is depends on how well the other data foretell it.
"""

import numpy as np

from geomm.conditioning.conditions import Conditions
from geomm.data.variables import facies_scores, nearest_facies, spans
from geomm.generators.stack import Stack
from geomm.generators.uncertain_wells import forecast
from geomm.model.model import Model

# The cells are left out in so many groups, each for so many realizations.
_GROUPS, _REALIZATIONS = 5, 8
_STREAM = 4


def _foretold(
    model: Model, given: Conditions, stack: Stack, seed: int, rows: np.ndarray
) -> np.ndarray:
    """(rows, variables) chances of the logged facies without those rows' own.

    The network's forecast counts as one more realization, and so tells the small chances apart.
    """
    variables, generator = model.spec.variables, model.spec.generator
    values, cells = given.values.copy(), tuple(given.cells[rows].T)
    values[np.ix_(rows, np.flatnonzero([len(variable.codes) for variable in variables]))] = np.nan
    rest = stack.conditions(given.with_wells(variables, given.cells, values))
    start = (
        np.zeros(len(stack.shape), np.int32),
        np.zeros(generator.latent_shape(stack.shape)[1:], "f4"),
    )
    expected = stack.fold(np.asarray(forecast(model, rest.fields, *start)))[cells]
    made = generator.realizations(model, range(_REALIZATIONS), seed, rest)
    logits, found = np.array([stack.fold(own)[cells] for own in made]), np.ones(values[rows].shape)
    for index, (variable, span) in enumerate(spans(variables)):
        if variable.codes:
            logged = np.searchsorted(variable.codes, given.values[rows, index]).clip(
                max=len(variable.codes) - 1
            )
            chances = (np.asarray(facies_scores(expected[:, span])) + 1) / 2
            hits = (np.asarray(nearest_facies(logits[..., span])) == logged).sum(axis=0)
            found[:, index] = (hits + chances[np.arange(len(logged)), logged]) / (_REALIZATIONS + 1)
    return found


def trust(model: Model, conditions: Conditions, stack: Stack, seed: int) -> np.ndarray:
    """(cells, variables) chances that a realization keeps each of the hard data."""
    given, rng = (
        conditions.replace(evidence=(), uncertain=(), doubt=None),
        np.random.default_rng([seed, 0, 0, _STREAM]),
    )
    doubts, foretold = conditions.doubt[*given.cells.T], np.ones(given.values.shape)
    doubted = rng.permutation(np.flatnonzero(doubts))
    for rows in (doubted[group::_GROUPS] for group in range(min(_GROUPS, len(doubted)))):
        foretold[rows] = _foretold(model, given, stack, int(rng.integers(2**31)), rows)
    counts = np.array([len(variable.codes) for variable in model.spec.variables])
    guess = np.minimum(doubts[:, None] * counts / np.maximum(counts - 1, 1), 1)
    exact = (1 - guess) * foretold
    return np.where(guess > 0, exact / (exact + guess / np.maximum(counts, 1)).clip(1e-30), 1)
