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

from geomm.arrays import AnyArray, frequencies, rank, static, take
from geomm.exemplars.patch_source import tilt
from geomm.exemplars.variables import Variable, Variables, facies_scores, nearest_facies, spans
from geomm.grid import Shape
from geomm.losses import FORGETTING, PRESENT, Batch, Term

_BITS = 18
_BASES = (0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D)
_MEASURED_PATTERNS = 2**19
_COUNTED_ONE_IN = 3


def _hashes(field: Any, side: int, spacing: Shape) -> Any:
    """The hash of every pattern that fits the leading axes, as a weighted sum of its cells."""
    for axis, gap in enumerate(spacing):
        n = field.shape[axis] - (side - 1) * gap
        field = sum(
            np.uint32(pow(_BASES[axis], k + 1, 2**32))
            * field[(slice(None),) * axis + (slice(k * gap, k * gap + n),)]
            for k in range(side)
        )
    return field


class Template(struct.PyTreeNode):
    """The exemplar's patterns of `side` cells along each axis, `spacing` apart.

    `slots` maps a pattern's hash to its place in `frequencies`. Place 0 is for all that the
    exemplar lacks.
    """

    slots: Array
    frequencies: Array
    side: int = static()
    spacing: Shape = static()
    # This share of a frequency keeps the witness finite where images lack it.
    smoothing: float = static(0.02)

    @property
    def reach(self) -> np.ndarray:
        """From a pattern's first cell to its last."""
        return (self.side - 1) * np.array(self.spacing)

    def _places(self, hashes: Array) -> Array:
        return take(self.slots, (hashes >> (32 - _BITS)).astype(jnp.int32)).astype(jnp.int32)

    def histogram(self, key: AnyArray, facies: Array) -> Array:
        """The patterns' frequencies in one periodic image of facies indices, from a sample."""
        wrapped = jnp.pad(facies, [(0, n) for n in self.reach], mode="wrap")
        hashes = _hashes(wrapped, self.side, self.spacing).ravel()
        hashes = hashes[len(hashes) % _COUNTED_ONE_IN :].reshape(-1, _COUNTED_ONE_IN)
        chosen = jnp.arange(_COUNTED_ONE_IN) == jax.random.randint(key, (), 0, _COUNTED_ONE_IN)
        places = self._places((hashes * chosen).sum(axis=1))
        return frequencies(places, len(self.frequencies))

    def witness(self, histogram: AnyArray) -> Array:
        """For each pattern: 1 if only the images have it, 0 at a match, and less if too rare."""
        floor = self.smoothing * self.frequencies + 1e-12
        ratio = jnp.log2((2 * histogram + floor) / (histogram + self.frequencies + floor))
        return jnp.where(np.arange(len(histogram)) == 0, 1, ratio)

    def change(self, witness: Array, around: Array, jump: Array) -> Array:
        """How the witness's sum changes as each centre's facies index moves by `jump`.

        `around` is (*neighbourhood, n): the facies that share a pattern with each of n centres.
        """
        ones = (1,) * len(self.spacing)
        impulse = np.pad(np.ones(ones, np.uint32), self.side - 1)
        before = _hashes(around, self.side, ones)
        after = before + _hashes(impulse, self.side, ones)[..., None] * jump
        change = take(witness, self._places(after)) - take(witness, self._places(before))
        return change.reshape(-1, len(jump)).sum(axis=0)


def _patterns(part: np.ndarray, side: int, spacing: Shape) -> np.ndarray:
    """(*pattern, n, channels): all patterns clear of no-data, or a sample from the whole grid."""
    extent = np.subtract(part.shape[:-1], (side - 1) * np.array(spacing))
    places: Any = np.arange(min(extent.prod(), _MEASURED_PATTERNS))
    if extent.prod() > _MEASURED_PATTERNS:
        places = np.random.default_rng(0).choice(extent.prod(), len(places), replace=False)
    steps = np.indices((side,) * len(spacing))[..., None]
    corners = np.unravel_index(places, extent)
    seen = part[tuple(c + s * gap for c, s, gap in zip(corners, steps, spacing, strict=True))]
    return seen[..., ~np.isnan(seen[..., 0]).reshape(-1, len(places)).any(axis=0), :]


def largest_template(
    part: np.ndarray, gap: int, most_load: float = 1 / 8, most_met_once: float = 0.2
) -> Template | None:
    """The largest template whose patterns one variable's channels have often enough to count.

    A pattern met once stands for others that the exemplar lacks by chance (Good and Turing).
    """
    space, width = part.shape[:-1], part.shape[-1]
    axes = tuple(range(len(space)))
    for side in (4, 3, 2) if len(space) == 2 else (2,):
        spacing = tuple(min(gap, max(1, n // (2 * side))) for n in space)
        if side > min(space):
            continue
        seen = _patterns(part, side, spacing)
        facies = (seen[..., 0] > 0 if width == 1 else seen.argmax(axis=-1)).astype(np.uint32)
        hashes = _hashes(facies, side, (1,) * len(space)).ravel() >> (32 - _BITS)
        bins, which, counts = np.unique(hashes, return_inverse=True, return_counts=True)
        rare = (counts == 1).sum() > most_met_once * len(hashes)
        if len(bins) and (side == 2 or not (rare or len(bins) > most_load * 2**_BITS)):
            slots = np.zeros(2**_BITS, np.min_scalar_type(len(bins)))
            slots[bins] = 1 + np.arange(len(bins))
            target = np.nanmean(part, axis=axes, dtype=float)
            weights = tilt(seen.sum(axis=axes) / side ** len(space), target)
            shares: Any = np.bincount(1 + which, weights).astype(np.float32)
            return Template(slots, shares, side, spacing)  # type: ignore[arg-type]
    return None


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

    def loss(self, key: AnyArray, logits: Image, histograms: list[Array]) -> Array:
        """The mean witness for the histograms `found`, with its gradient for one periodic image.

        The gradient is that of the image under a small random bias on each facies. So a cell is
        judged at the bias that turns it, when all cells nearer the contact have turned already.
        """
        part = self._part(logits)
        scores = facies_scores(part) / (2 if part.shape[-1] == 1 else 1)
        facies = nearest_facies(part).astype(jnp.uint32)
        count = scores.shape[-1]
        columns = jnp.unstack(lax.stop_gradient(scores), axis=-1)
        best = functools.reduce(jnp.maximum, columns)
        columns = tuple(jnp.where(facies == k, jnp.inf, best - s) for k, s in enumerate(columns))
        margins = functools.reduce(jnp.minimum, columns)
        behind = jnp.stack(columns, axis=-1)
        cells, density = _probe(key, margins.ravel(), self.probed_one_in)
        current, margin = take(facies, cells), take(margins, cells)
        scores_behind = take(behind, cells[:, None] * count + np.arange(count))
        rival = scores_behind.argmin(axis=1).astype(jnp.int32)

        reach = np.max([template.reach for template in self.templates], axis=0)
        facies = jnp.pad(facies, [(n, n) for n in reach], mode="wrap")
        behind = jnp.pad(behind, [*((n, n) for n in reach), (0, 0)], mode="wrap")
        strides = np.array([math.prod(facies.shape[a + 1 :]) for a in range(facies.ndim)], "i4")
        places = zip(jnp.unravel_index(cells, margins.shape), reach.tolist(), strides, strict=True)
        centres = sum((index + n) * stride for index, n, stride in places)

        value = jnp.zeros(())
        slope = jnp.zeros(len(cells))
        turned = rival.astype(jnp.uint32)
        for template, histogram in zip(self.templates, histograms, strict=True):
            steps = np.moveaxis(np.indices((2 * template.side - 1,) * facies.ndim), 0, -1)
            offsets = ((steps - template.side + 1) * template.spacing @ strides).astype("i4")
            near = offsets[..., None] + centres
            sooner = take(behind, near * count + rival) < margin
            # Without the barrier, XLA repeats these gathers for every pattern that holds a cell.
            around = lax.optimization_barrier(jnp.where(sooner, turned, take(facies, near)))
            witness = template.witness(histogram)
            value += (witness * histogram).sum()
            slope += template.change(witness, around, turned - current)
        first = cells * count
        lead = take(scores, first + rival) - take(scores, first + current.astype(jnp.int32))
        return value + density * (slope * (lead - lax.stop_gradient(lead))).mean()


class PatternHistograms(Term):
    """The witness of each variable's patterns. The state is the generator's running histograms."""

    variables: tuple[Patterns, ...]

    def init(self, batch: Batch) -> list[list[Array]]:
        return [[t.frequencies for t in patterns.templates] for patterns in self.variables]

    def loss(self, key: Array, batch: Batch, state: list[list[Array]]) -> tuple[Array, Any]:
        logits = batch.logits
        total = jnp.zeros(())
        after = []
        keys = jax.random.split(key, len(logits))
        for patterns, running in zip(self.variables, state, strict=True):
            each = jax.vmap(patterns.histograms)(keys, logits)
            # An image is judged by the others' patterns, or its own would always seem too common.
            others = [(counted.sum(axis=0) - counted) / (len(logits) - 1) for counted in each]
            blend = optax.incremental_update(others, running, PRESENT)
            total += jax.vmap(patterns.loss)(keys, logits, blend).mean()
            means = [counted.mean(axis=0) for counted in each]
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
    levels = np.quantile(variable.scores, quantiles).clip(-outermost, outermost)
    levels = np.unique(levels).astype("f4")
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
            gaps = spacings[: 3 if variable.codes else 1]
            candidates = [largest_template(part, gap) for gap in gaps]
            if distinct := {(t.side, t.spacing): t for t in candidates if t}:
                templates = tuple(distinct.values())
                result.append(Patterns(templates, level, span.start, span.stop, probed_one_in))
    return tuple(result)
