"""A loss on the histograms of small facies patterns, on several grids.

Over so few cells, the witness that best tells images from the exemplar needs no training: it is
the log ratio of two pattern counts, and its mean is their Jensen-Shannon divergence. The counts
are of nearest facies, so the gradient acts at contacts, where a cell is about to change.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import struct
from jax import Array, lax
from jaxtyping import Float

from geomm.arrays import AnyArray, static
from geomm.exemplars.variables import Variable, Variables, facies_scores, nearest_facies, spans
from geomm.lookup import rank, take
from geomm.losses import FORGETTING, PRESENT, Batch, Term
from geomm.paper.templates import Template, largest_template

Image = Float[AnyArray, "*space channels"]


class Patterns(struct.PyTreeNode):
    """The templates of one variable, whose logits are the channels from `first` to `last`.

    A continuous variable is cut into two facies at the logit `level`. The gradient is estimated
    at one cell in `probed_one_in`.
    """

    templates: tuple[Template, ...]
    level: Array | None
    first: int = static()
    last: int = static()
    probed_one_in: int = static()
    steepening: float = static(4.0)  # That of a continuous variable at its cut.

    def _part(self, logits: Image) -> AnyArray:
        part = logits[..., self.first : self.last]
        return part if self.level is None else self.steepening * (part - self.level)

    def histograms(self, key: AnyArray, logits: Image) -> list[Array]:
        """Each template's histogram for one periodic (*space, channels) image."""
        facies = nearest_facies(self._part(logits)).astype(jnp.uint32)
        return [template.histogram(key, facies) for template in self.templates]

    def loss(self, key: AnyArray, logits: Image, found: list[Array]) -> Array:
        """The mean witness for the histograms `found`, with its gradient for one periodic image.

        The gradient is that of the image under a small random bias on each facies. So a cell is
        judged at the bias that turns it, when all cells nearer the contact have turned already.
        """
        part = self._part(logits)
        scores = facies_scores(part) / (2 if part.shape[-1] == 1 else 1)
        facies, count = nearest_facies(part).astype(jnp.uint32), scores.shape[-1]
        columns = jnp.unstack(lax.stop_gradient(scores), axis=-1)
        best = functools.reduce(jnp.maximum, columns)
        columns = tuple(jnp.where(facies == k, jnp.inf, best - s) for k, s in enumerate(columns))
        margins, behind = functools.reduce(jnp.minimum, columns), jnp.stack(columns, axis=-1)
        cells, density = _probe(key, margins.ravel(), self.probed_one_in)
        own, margin = take(facies, cells), take(margins, cells)
        rival = (
            take(behind, cells[:, None] * count + np.arange(count)).argmin(axis=1).astype(jnp.int32)
        )

        reach = np.max([template.reach for template in self.templates], axis=0)
        facies = jnp.pad(facies, [(n, n) for n in reach], mode="wrap")
        behind = jnp.pad(behind, [*((n, n) for n in reach), (0, 0)], mode="wrap")
        strides = np.array([math.prod(facies.shape[a + 1 :]) for a in range(facies.ndim)], "i4")
        places = zip(jnp.unravel_index(cells, margins.shape), reach.tolist(), strides, strict=True)
        centres = sum((index + n) * stride for index, n, stride in places)

        value, slope, turned = jnp.zeros(()), jnp.zeros(len(cells)), rival.astype(jnp.uint32)
        for template, frequencies in zip(self.templates, found, strict=True):
            steps = np.moveaxis(np.indices((2 * template.side - 1,) * facies.ndim), 0, -1)
            offsets = ((steps - template.side + 1) * template.spacing @ strides).astype("i4")
            near = offsets[..., None] + centres
            sooner = take(behind, near * count + rival) < margin
            # Without the barrier, XLA repeats these gathers for every pattern that holds a cell.
            around = lax.optimization_barrier(jnp.where(sooner, turned, take(facies, near)))
            witness = template.witness(frequencies)
            value += (witness * frequencies).sum()
            slope += template.change(witness, around, turned - own)
        first = cells * count
        lead = take(scores, first + rival) - take(scores, first + own.astype(jnp.int32))
        return value + density * (slope * (lead - lax.stop_gradient(lead))).mean()


class PatternHistograms(Term):
    """The witness of each variable's patterns. The state is the generator's running histograms."""

    variables: tuple[Patterns, ...]

    def init(self, batch: Batch) -> list[list[Array]]:
        return [[t.frequencies for t in patterns.templates] for patterns in self.variables]

    def loss(self, key: Array, batch: Batch, state: list[list[Array]]) -> tuple[Array, Any]:
        logits, total, after = batch.logits, jnp.zeros(()), []
        keys = jax.random.split(key, len(logits))
        for patterns, running in zip(self.variables, state, strict=True):
            each = jax.vmap(patterns.histograms)(keys, logits)
            # An image is judged by the others' patterns, or its own would always seem too common.
            others = [(found.sum(axis=0) - found) / (len(logits) - 1) for found in each]
            blend = optax.incremental_update(others, running, PRESENT)
            total += jax.vmap(patterns.loss)(keys, logits, blend).mean()
            means = [found.mean(axis=0) for found in each]
            after.append(optax.incremental_update(means, running, FORGETTING))
        return total, after


def _probe(key: AnyArray, margins: Array, one_in: int, width: float = 0.5) -> tuple[Array, Array]:
    """Cells drawn by how likely a small bias is to turn them, and the mean of that density."""
    total = jnp.cumsum(jnp.exp(-margins / width) / (2 * width))
    n = math.ceil(len(margins) / one_in)
    cells = rank(total, (jnp.arange(n) + jax.random.uniform(key)) / n * total[-1])
    return jnp.minimum(cells, len(margins) - 1), total[-1] / len(margins)


def _cuts(
    variable: Variable,
    part: np.ndarray,
    quantiles: tuple[float, ...] = (0.25, 0.75),
    outermost: float = 0.95,
) -> list[tuple[Any, np.ndarray]]:
    """The variable as facies, with the level of each cut if it is continuous."""
    if variable.codes:
        return [(None, part)]
    levels = np.unique(np.quantile(variable.scores, quantiles).clip(-outermost, outermost)).astype(
        "f4"
    )
    return [(np.arctanh(level), np.sign(part - level)) for level in levels]


def measure(
    variables: Variables,
    channels: np.ndarray,
    probed_one_in: int = 24,
    spacings: tuple[int, ...] = (1, 2, 4),
) -> tuple[Patterns, ...]:
    """The patterns of each variable, weighted to restore the exemplar's proportions."""
    result = []
    for variable, span in spans(variables):
        for level, part in _cuts(variable, channels[..., span]):
            found = [largest_template(part, gap) for gap in spacings[: 3 if variable.codes else 1]]
            if distinct := {(t.side, t.spacing): t for t in found if t}:
                result.append(
                    Patterns(tuple(distinct.values()), level, span.start, span.stop, probed_one_in)
                )
    return tuple(result)
