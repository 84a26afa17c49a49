"""The derivatives of the data with respect to a member's blocks, as (data, blocks).

They come from the user's Jacobian, or else from the runs so far. Each round changes a member a
little, and the changes of its blocks and of its data are a secant. A ridge regression on all
members' secants gives what they have in common, and one on the member's own gives the rest.

Such slopes can blame the whole grid for what a few cells do. Long steps along them then change
the amount of a facies by far more than the prior allows. It holds only under the highest noise, so
data that do ask for other proportions get them afterwards.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, ndimage

from geomm import sampling
from geomm.exemplars.variables import spans, to_channels
from geomm.grid import Shape
from geomm.matching.members import block_means
from geomm.matching.task import Task
from geomm.model.model import Spec

# The rounds of a member's own that count.
MEMORY = 60
# The most combinations of the data that one step with a Jacobian can fit.
RANK = 32


def of_jacobian(
    spec: Spec, tables: Sequence[np.ndarray] | None, jacobian: np.ndarray, channels: np.ndarray
) -> np.ndarray:
    """From (data, *space, variables) derivatives, at the grid's smooth (*space, channels).

    A block changes where its cells are in doubt, so those cells weigh the most.
    """
    parts = []
    variables = spec.variables
    block = spec.network.coarsening
    tables = tables or [np.array(v.codes or v.quantiles) for v in variables]
    for index, ((variable, span), table) in enumerate(zip(spans(variables), tables, strict=True)):
        if variable.codes:
            slope = (table - table.mean())[-variable.width :] / (1 + (variable.width > 1))
        else:
            scores, first = np.unique(variable.scores, return_index=True)
            ends = np.interp(channels[..., span] + [-0.1, 0.1], scores, table[first])
            slope = np.diff(ends) / 0.2
        doubt = 1.001 - np.square(channels[..., span])
        parts.append((jacobian[..., index, None] * (slope * doubt).astype(np.float32), doubt))
    weighted, doubt = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
    return math.prod(block) * block_means(weighted, block) / block_means(doubt[None], block)


def smoothed(blocks: np.ndarray, coarse: Shape, width: float = 1.0) -> np.ndarray:
    """(n, blocks) vectors, blurred in space.

    Derivatives are taken to be smooth over about `width` blocks.
    """
    fields = blocks.reshape(len(blocks), *coarse, -1)
    axes = tuple(range(1, 1 + len(coarse)))
    return ndimage.gaussian_filter(fields, width, truncate=2.5, axes=axes).reshape(blocks.shape)


def tapers(places: np.ndarray, radii: np.ndarray, coarse: Shape, channels: int) -> np.ndarray:
    """(data, blocks) weights, which fall to 1/e at `radii` from each datum's place.

    Both are in blocks. A coordinate that is NaN does not count.
    """
    centres = np.indices(coarse).reshape(len(coarse), -1) + 0.5
    squares = np.zeros((len(places), centres.shape[1]))
    for place, centre, radius in zip(places.T, centres, radii, strict=True):
        squares += np.nan_to_num(np.square((place[:, None] - centre) / radius))
    return np.exp(-squares).astype(np.float32).repeat(channels, axis=1)


class Linear(NamedTuple):
    """The data as linear near a run.

    Attributes:
        residual: What they lack there.
        matrix: Their slopes by the blocks.
        pulled: Those by the noisy image, of each datum or else of each sum of data in `basis`.
    """

    residual: np.ndarray
    matrix: np.ndarray
    pulled: np.ndarray
    basis: np.ndarray | None

    def force(self, variance: float, residual: np.ndarray) -> tuple[np.ndarray, float]:
        """The force of an implicit step, and without a basis the squared move to expect."""
        if self.basis is None:
            weights = variance * solve(self.pulled, variance, residual)
            return weights @ self.matrix, np.square(weights @ self.pulled).sum()
        weights = variance * solve(self.pulled, variance, self.basis @ residual)
        return weights @ self.basis @ self.matrix, 0


class Secants(NamedTuple):
    """What the runs so far say of the slopes. Its methods change it in place.

    Attributes:
        blocks, residuals: Of each member's last run that did not fail, if it has `started`.
        changes, effects: Its latest secants, the oldest first.
        shared: The slopes that the members have in common.
    """

    started: np.ndarray
    blocks: np.ndarray
    residuals: np.ndarray
    changes: np.ndarray
    effects: np.ndarray
    shared: np.ndarray

    @classmethod
    def none(cls, members: int, rounds: int, blocks: int, data: int) -> "Secants":
        """Before the first run."""
        leading = [(members,), (members, min(rounds, MEMORY))]
        shapes = [*((*lead, last) for lead in leading for last in (blocks, data)), (data, blocks)]
        return cls(np.zeros(members, bool), *(np.zeros(shape, np.float32) for shape in shapes))

    def add(self, member: int, blocks: np.ndarray, residual: np.ndarray) -> None:
        """Note a member's next run."""
        if self.started[member]:
            secant = blocks - self.blocks[member], self.residuals[member] - residual
            for past, new in zip((self.changes, self.effects), secant, strict=True):
                past[member] = np.concatenate([past[member, 1:], new[None]])
        self.started[member] = True
        self.blocks[member] = blocks
        self.residuals[member] = residual

    def copy(self, source: int, member: int) -> None:
        """Give a member the runs of another."""
        for each in (self.started, self.blocks, self.residuals, self.changes, self.effects):
            each[member] = each[source]

    def fit_shared(
        self, rounds: int, tapers: np.ndarray | None, secants: int = 1000, ridge: float = 1.0
    ) -> None:
        """A large effect counts less, since it is more likely a new connection than a slope."""
        depth = min(rounds, math.ceil(secants / len(self.started)))
        changes = self.changes[:, -depth:].reshape(-1, self.changes.shape[-1])
        effects = self.effects[:, -depth:].reshape(-1, self.effects.shape[-1])
        sizes = np.square(effects).sum(axis=1, keepdims=True)
        weights = 1 / np.sqrt(sizes + np.median(sizes[sizes > 0] if sizes.any() else 1))
        changes = changes * weights
        effects = effects * weights
        gram = changes @ changes.T
        gram[np.diag_indices_from(gram)] += ridge * _usual(gram)
        self.shared[:] = _tapered(linalg.solve(gram, effects, assume_a="pos").T @ changes, tapers)

    def slopes(
        self, member: int, tapers: np.ndarray | None, ridge: float = 0.1, decay: int = 2
    ) -> np.ndarray:
        """The shared slopes, with what the member's own secants add to them.

        The oldest secant has exp(decay) times the ridge of the newest.
        """
        changes = self.changes[member]
        gram = (changes @ changes.T).astype(float)
        ageing = np.exp(decay * np.arange(len(gram))[::-1] / MEMORY)
        gram += np.diag(ridge * ageing * (gram.diagonal() + _usual(gram)) / 2)
        rest = linalg.solve(gram, self.effects[member] - changes @ self.shared.T, assume_a="pos")
        return self.shared + _tapered(rest.T.astype(np.float32) @ changes, tapers)


def _usual(gram: np.ndarray, tiny: float = 1e-12) -> float:
    """The mean squared size of the changes that are not 0."""
    return gram.trace() / max(1, np.count_nonzero(gram.diagonal())) + tiny


def _tapered(matrix: np.ndarray, tapers: np.ndarray | None) -> np.ndarray:
    return matrix if tapers is None else matrix * tapers


def leading(matrix: np.ndarray) -> np.ndarray:
    """Orthonormal rows for the most sensitive combinations of the data, by a random sketch."""
    if len(matrix) <= RANK:
        return np.eye(len(matrix), dtype=np.float32)
    probes = np.random.default_rng(0).standard_normal((2 * RANK, len(matrix)), np.float32)
    return linalg.svd(matrix @ (probes @ matrix).T, full_matrices=False)[0][:, :RANK].T


def solve(matrix: np.ndarray, variance: float, residual: np.ndarray) -> np.ndarray:
    """(variance M Mᵀ + I)⁻¹ residual, through the shorter side of M."""
    matrix = math.sqrt(variance) * matrix.astype(float)
    if len(matrix) <= matrix.shape[1]:
        return _ridged(matrix @ matrix.T, residual)
    return residual - matrix @ _ridged(matrix.T @ matrix, residual @ matrix)


def _ridged(gram: np.ndarray, vector: np.ndarray, rounding: float = 1e-13) -> np.ndarray:
    """(gram + I)⁻¹ vector. The ridge grows where rounding would lose it beside steep slopes."""
    return np.linalg.solve(gram + max(1, rounding * gram.trace()) * np.eye(len(gram)), vector)


def _means(task: Task, grid: np.ndarray) -> np.ndarray:
    channels = to_channels(task.model.spec.variables, grid.reshape(1, *task.shape, -1))
    return channels.reshape(-1, channels.shape[-1]).mean(axis=0)


class Anchor(NamedTuple):
    """Each prior member's mean of each channel, and the deviation of those means."""

    task: Task
    means: np.ndarray
    spread: np.ndarray
    weight: int = 5  # That of one deviation, for each unit of misfit.

    @classmethod
    def of(cls, task: Task, fewest: int = 8, narrowest: float = 0.01) -> Self:
        """A small ensemble gets further realizations for its spread.

        The spread is that of the `fewest` realizations or more, and at least `narrowest`.
        """
        further = range(len(task.prior), fewest)
        drawn = (
            sampling.unmasked(task.model, further, task.seed, task.conditions) if further else ()
        )
        means = np.array([_means(task, grid) for grid in (*task.prior, *(g for g, _ in drawn))])
        return cls(task, means, np.maximum(means.std(axis=0, ddof=1), narrowest))

    def data(
        self, index: int, grid: np.ndarray, misfit: float, size: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The slopes by `size` values of blocks, and the residual.

        They act beyond one deviation, and weigh as far as the misfit exceeds a plausible one. So a
        fit is free of them.
        """
        lacking = (self.means[index] - _means(self.task, grid)) / self.spread
        lacking -= lacking.clip(-1, 1)
        weights = self.weight * np.sqrt(max(0, misfit**2 - self.task.plausible**2)) * (lacking != 0)
        blocks = size // len(weights)
        rows = np.tile(np.diag(weights / self.spread / blocks), blocks)
        return rows.astype(np.float32), (weights * lacking).astype(np.float32)
