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
from flax import struct
from jax import Array, lax

from geomm.banks import tilt
from geomm.grid import Shape, centre
from geomm.objective import static
from geomm.variables import Variable, Variables, facies_scores, nearest_facies, spans

_BITS = 18
_BASES = (0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D)
_SPACINGS = (1, 2, 4)
_MEASURED_CELLS = 2**19
_COUNTED_ONE_IN = 3
_PROBED_ONE_IN = 24
_CONTACT_WIDTH = 0.5
_CUT_QUANTILES = (0.25, 0.75)
_STEEPENING = 4.0
# A pattern met once stands for others that the exemplar lacks by chance (Good and Turing).
_MAX_MET_ONCE = 0.2


def _window_sums(field: Any, side: int, spacing: Shape, *, hashed: bool = True) -> Any:
    """A sum over every window that fits the leading axes. `hashed` weighs each place its own."""
    for axis, gap in enumerate(spacing):
        n = field.shape[axis] - (side - 1) * gap
        field = sum(
            np.uint32(pow(_BASES[axis], (k + 1) * hashed, 2**32))
            * field[(slice(None),) * axis + (slice(k * gap, k * gap + n),)]
            for k in range(side)
        )
    return field


def _take(array: Array, indices: Array) -> Array:
    return jnp.ravel(array).at[indices].get(mode="promise_in_bounds")


class Template(struct.PyTreeNode):
    """The exemplar's patterns of `side` cells along each axis, `spacing` apart.

    `slots` maps a pattern's hash to its place in `shares`. Place 0 is for all that the exemplar
    lacks.
    """

    slots: Array
    shares: Array
    side: int = static()
    spacing: Shape = static()

    @property
    def reach(self) -> np.ndarray:
        """From a pattern's first cell to its last."""
        return (self.side - 1) * np.array(self.spacing)

    def _places(self, hashes: Array) -> Array:
        return _take(self.slots, (hashes >> (32 - _BITS)).astype(jnp.int32)).astype(jnp.int32)

    def histogram(self, key: Array, facies: Array) -> Array:
        """The shares of the patterns in one periodic image of facies indices, from a sample."""
        wrapped = jnp.pad(facies, [(0, n) for n in self.reach], mode="wrap")
        hashes = _window_sums(wrapped, self.side, self.spacing).ravel()
        hashes = hashes[len(hashes) % _COUNTED_ONE_IN :].reshape(-1, _COUNTED_ONE_IN)
        places = self._places(hashes[:, jax.random.randint(key, (), 0, _COUNTED_ONE_IN)])
        return jnp.zeros_like(self.shares).at[places].add(1 / len(places))

    def witness(self, found: Array) -> Array:
        """For each pattern, 1 if only the images have it, 0 at equal shares, and less if rarer."""
        floor = 0.02 * self.shares + 1e-12
        return jnp.log2((2 * found + floor) / (found + self.shares + floor)).at[0].set(1)

    def change(self, witness: Array, around: Array, jump: Array) -> Array:
        """How the witness's sum changes as each centre's facies index moves by `jump`.

        `around` is (*neighbourhood, n): the facies that share a pattern with each of n centres.
        """
        ones = (1,) * len(self.spacing)
        impulse = np.pad(np.ones(ones, np.uint32), self.side - 1)
        before = _window_sums(around, self.side, ones)
        after = before + _window_sums(impulse, self.side, ones)[..., None] * jump
        change = _take(witness, self._places(after)) - _take(witness, self._places(before))
        return change.reshape(-1, len(jump)).sum(axis=0)


class Patterns(struct.PyTreeNode):
    """The templates of one variable, whose logits are the channels from `first` to `last`.

    A continuous variable is cut into two facies at the logit `level`.
    """

    templates: tuple[Template, ...]
    level: Array | None
    first: int = static()
    last: int = static()

    def _part(self, logits: Array) -> Array:
        part = logits[..., self.first : self.last]
        return part if self.level is None else _STEEPENING * (part - self.level)

    def histograms(self, key: Array, logits: Array) -> list[Array]:
        """Each template's histogram for one periodic (*space, channels) image."""
        facies = nearest_facies(self._part(logits)).astype(jnp.uint32)
        return [template.histogram(key, facies) for template in self.templates]

    def loss(self, key: Array, logits: Array, found: list[Array]) -> Array:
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
        cells, density = _probe(key, margins.ravel())
        own, margin = _take(facies, cells), _take(margins, cells)
        rival = behind.reshape(-1, count)[cells].argmin(axis=1).astype(jnp.int32)

        reach = np.max([template.reach for template in self.templates], axis=0)
        facies = jnp.pad(facies, [(n, n) for n in reach], mode="wrap")
        behind = jnp.pad(behind, [*((n, n) for n in reach), (0, 0)], mode="wrap")
        strides = np.array([math.prod(facies.shape[a + 1 :]) for a in range(facies.ndim)], "i4")
        places = zip(jnp.unravel_index(cells, margins.shape), reach.tolist(), strides, strict=True)
        centres = sum((index + n) * stride for index, n, stride in places)

        value, slope, turned = jnp.zeros(()), jnp.zeros(len(cells)), rival.astype(jnp.uint32)
        for template, shares in zip(self.templates, found, strict=True):
            steps = np.moveaxis(np.indices((2 * template.side - 1,) * facies.ndim), 0, -1)
            offsets = ((steps - template.side + 1) * template.spacing @ strides).astype("i4")
            near = offsets[..., None] + centres
            sooner = _take(behind, near * count + rival) < margin
            # Without the barrier, XLA repeats these gathers for every pattern that holds a cell.
            around = lax.optimization_barrier(jnp.where(sooner, turned, _take(facies, near)))
            witness = template.witness(shares)
            value += (witness * shares).sum()
            slope += template.change(witness, around, turned - own)
        flat = scores.reshape(-1, count)
        lead = flat[cells, rival] - flat[cells, own]
        return value + density * (slope * (lead - lax.stop_gradient(lead))).mean()


def _probe(key: Array, margins: Array) -> tuple[Array, Array]:
    """Cells drawn by how likely a small bias is to turn them, and the mean of that density."""
    total = jnp.cumsum(jnp.exp(-margins / _CONTACT_WIDTH) / (2 * _CONTACT_WIDTH))
    n = math.ceil(len(margins) / _PROBED_ONE_IN)
    cells = jnp.searchsorted(total, (jnp.arange(n) + jax.random.uniform(key)) / n * total[-1])
    return jnp.minimum(cells, len(margins) - 1), total[-1] / len(margins)


def _template(part: np.ndarray, gap: int) -> Template | None:
    """The largest template whose patterns the exemplar has often enough to count."""
    space, width = part.shape[:-1], part.shape[-1]
    facies = (part[..., 0] > 0 if width == 1 else part.argmax(axis=-1)).astype(np.uint32)
    for side in (4, 3, 2) if len(space) == 2 else (2,):
        spacing = tuple(min(gap, max(1, n // (2 * side))) for n in space)
        if side > min(space):
            continue
        means = _window_sums(part, side, spacing, hashed=False) / side ** len(space)
        whole = ~np.isnan(means[..., 0])
        hashes = _window_sums(facies, side, spacing)[whole] >> (32 - _BITS)
        bins, which, counts = np.unique(hashes, return_inverse=True, return_counts=True)
        crowded = len(bins) > 2**_BITS / 8 or (counts == 1).sum() > _MAX_MET_ONCE * len(hashes)
        if len(bins) and (side == 2 or not crowded):
            slots = np.zeros(2**_BITS, np.min_scalar_type(len(bins)))
            slots[bins] = 1 + np.arange(len(bins))
            weights = tilt(means[whole], np.nanmean(part.reshape(-1, width), axis=0, dtype=float))
            shares: Any = np.bincount(1 + which, weights).astype(np.float32)
            return Template(slots, shares, side, spacing)  # type: ignore[arg-type]
    return None


def _cuts(variable: Variable, part: np.ndarray) -> list[tuple[Any, np.ndarray]]:
    """The variable as facies, with the level of each cut if it is continuous."""
    if variable.codes:
        return [(None, part)]
    levels = np.unique(np.quantile(variable.scores, _CUT_QUANTILES).clip(-0.95, 0.95)).astype("f4")
    return [(np.arctanh(level), np.sign(part - level)) for level in levels]


def measure(variables: Variables, channels: np.ndarray) -> tuple[Patterns, ...]:
    """The patterns of each variable, weighted to restore the exemplar's proportions."""
    window, result = channels[centre(channels.shape[:-1], _MEASURED_CELLS)], []
    for variable, span in spans(variables):
        for level, part in _cuts(variable, window[..., span]):
            found = [_template(part, gap) for gap in _SPACINGS[: 3 if variable.codes else 1]]
            if distinct := {(t.side, t.spacing): t for t in found if t}:
                result.append(Patterns(tuple(distinct.values()), level, span.start, span.stop))
    return tuple(result)
