"""Multiple-point templates: the counts of small facies patterns, in a hash table."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from geomm.arrays import static
from geomm.exemplars.patch_source import tilt
from geomm.grid import Shape
from geomm.lookup import frequencies, take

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

    def histogram(self, key: Array, facies: Array) -> Array:
        """The patterns' frequencies in one periodic image of facies indices, from a sample."""
        wrapped = jnp.pad(facies, [(0, n) for n in self.reach], mode="wrap")
        hashes = _hashes(wrapped, self.side, self.spacing).ravel()
        hashes = hashes[len(hashes) % _COUNTED_ONE_IN :].reshape(-1, _COUNTED_ONE_IN)
        chosen = jnp.arange(_COUNTED_ONE_IN) == jax.random.randint(key, (), 0, _COUNTED_ONE_IN)
        places = self._places((hashes * chosen).sum(axis=1))
        return frequencies(places, len(self.frequencies))

    def witness(self, found: Array) -> Array:
        """For each pattern: 1 if only the images have it, 0 at a match, and less if too rare."""
        floor = self.smoothing * self.frequencies + 1e-12
        ratio = jnp.log2((2 * found + floor) / (found + self.frequencies + floor))
        return jnp.where(np.arange(len(found)) == 0, 1, ratio)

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
    found = part[tuple(c + s * gap for c, s, gap in zip(corners, steps, spacing, strict=True))]
    return found[..., ~np.isnan(found[..., 0]).reshape(-1, len(places)).any(axis=0), :]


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
        found = _patterns(part, side, spacing)
        facies = (found[..., 0] > 0 if width == 1 else found.argmax(axis=-1)).astype(np.uint32)
        hashes = _hashes(facies, side, (1,) * len(space)).ravel() >> (32 - _BITS)
        bins, which, counts = np.unique(hashes, return_inverse=True, return_counts=True)
        rare = (counts == 1).sum() > most_met_once * len(hashes)
        if len(bins) and (side == 2 or not (rare or len(bins) > most_load * 2**_BITS)):
            slots = np.zeros(2**_BITS, np.min_scalar_type(len(bins)))
            slots[bins] = 1 + np.arange(len(bins))
            target = np.nanmean(part, axis=axes, dtype=float)
            weights = tilt(found.sum(axis=axes) / side ** len(space), target)
            shares: Any = np.bincount(1 + which, weights).astype(np.float32)
            return Template(slots, shares, side, spacing)  # type: ignore[arg-type]
    return None
