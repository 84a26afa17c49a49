"""Sequential simulation of single cells, by which the last pass draws contacts and fine detail.

The U-Net gives each cell's expected value, whose contacts are smoother than those of rock, and
independent draws would be rougher. So the cells are drawn in turn, each given its neighbours. As on
SNESIM's multiple grids, those that are far enough apart take their turn together.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from jax import Array, lax

from geomm import devices
from geomm.grid import Shape
from geomm.model.layers import pointwise
from geomm.patches import depth_to_space

# How far a cell sees in 2D and 3D. Those that are twice as far apart are drawn together.
RADIUS = {2: 2, 3: 1}
_HEAD_GAIN, _LOGIT_SCALE = 0.1, 4.0
# A continuous variable's departures are about so large, and are not drawn more finely than this.
_DEPARTURE, LEAST_DEVIATION = 0.2, 2e-3
_EDGE, _KNOWN_LOGIT, _LEAST_TAIL = 0.999, 6.0, 1e-7


class Cells(NamedTuple):
    """Images of the U-Net's logits and expected values, of the values so far, and of 1 at those."""

    logits: Any
    expected: Any
    values: Any
    drawn: Any


def corners(lattice: Shape) -> np.ndarray:
    """The cells of a lattice in Bayer's order, which keeps each far from those before it."""
    cube = sorted(itertools.product((0, 1), repeat=len(lattice)), key=lambda c: sum(c) % 2)
    pairs = [2 * np.array(near) + far for far in cube for near in cube]
    return np.array([corner for corner in pairs if (corner < lattice).all()], np.int32)


def at(images: Any, lattice: Shape, corner: Any) -> Array:
    """The cells of (batch, *space, channels) images at one corner of the lattice."""
    sides = [n for pair in zip(images.shape[1:], lattice, strict=False) for n in pair]
    sides[::2] = np.floor_divide(sides[::2], lattice).tolist()
    picked = images.reshape(len(images), *sides, -1)
    for axis, place in enumerate(corner, 2):
        picked = lax.dynamic_index_in_dim(picked, place, axis, keepdims=False)
    return picked


class Contacts(nn.Module):
    """The distribution of a cell, given what the U-Net expects near it and what is drawn there.

    It is the same for every cell, so neither the lattice nor the U-Net's blocks show.

    Attributes:
        groups: The channels of each variable.
        facies: Whether each variable is categorical.
        lattice: The distance between the cells of one turn.
    """

    groups: tuple[int, ...]
    facies: tuple[bool, ...]
    width: int
    lattice: Shape

    @property
    def turns(self) -> int:
        """One for each variable at each corner."""
        return math.prod(self.lattice) * len(self.groups)

    @property
    def reach(self) -> int:
        """The farthest that a cell can change another."""
        radius = RADIUS[len(self.lattice)]
        return radius * (math.prod(self.lattice) if min(self.lattice) > radius else self.turns)

    @nn.nowrap
    def order(self, shape: Shape) -> Array:
        """The turn of each of (*shape, channels)."""
        ranks = np.zeros(self.lattice, np.int32)
        ranks[*corners(self.lattice).T] = np.arange(ranks.size) * len(self.groups)
        turns = ranks[..., None] + np.repeat(np.arange(len(self.groups)), self.groups)
        return jnp.tile(turns, (*np.floor_divide(shape, self.lattice).tolist(), 1))

    @nn.nowrap
    def corner(self, turn: Any) -> Array:
        """Where in the lattice a turn draws."""
        return jnp.asarray(corners(self.lattice))[turn // len(self.groups)]

    @nn.compact
    def __call__(self, cells: Cells, level: Any, turn: Any) -> tuple[Array, Array]:
        """At a turn's corner: the logits of facies or else the mean, and the latter's deviation.

        `level` is the logarithm of the noise through which the U-Net saw, for each image.
        """
        ndim = len(self.lattice)
        corner = self.corner(turn)
        facies = self._by_channel
        radius = RADIUS[ndim]
        unit = np.where(facies, 1, _DEPARTURE).astype(np.float32)
        departure = cells.drawn * (cells.values - cells.expected)
        seen = jnp.concatenate([cells.expected + departure, departure / unit, cells.drawn], -1)
        seen = jnp.pad(seen, [(0, 0), *[(radius, radius)] * ndim, (0, 0)], "wrap")
        sides = np.subtract(seen.shape, (0, *np.subtract(self.lattice, 1), 0)).tolist()
        seen = lax.dynamic_slice(seen, (0, *corner, 0), sides)
        if ndim == 3:  # XLA's 3D convolution is slow on a CPU.
            layers = range(2 * radius + 1)
            stop = seen.shape[1] - 2 * radius
            seen = jnp.concatenate([seen[:, k : k + stop : self.lattice[0]] for k in layers], -1)
        window = (2 * radius + 1,) * 2
        dtype = devices.network_dtype()
        x = nn.Conv(self.width, window, self.lattice[-2:], "VALID", dtype=dtype, name="near")(seen)
        logits, expected = (at(a, self.lattice, corner) for a in cells[:2])
        level = jnp.broadcast_to(jnp.reshape(level, (-1, *[1] * (ndim + 1))), (*x.shape[:-1], 1))
        x += pointwise(self.width, name="own")(jnp.concatenate([logits / _LOGIT_SCALE, level], -1))
        x += pointwise(self.width, name="block")(nn.silu(x))
        last = pointwise(2 * len(facies), _HEAD_GAIN, name="last")
        outputs = last(jnp.concatenate([x, nn.silu(x)], -1)).astype(jnp.float32)
        shift, spread = jnp.split(outputs, 2, axis=-1)
        centre = jnp.where(facies, logits + _LOGIT_SCALE * shift, expected + _DEPARTURE * shift)
        return centre, LEAST_DEVIATION + _DEPARTURE * nn.softplus(2 * spread - 1)

    @property
    def _by_channel(self) -> np.ndarray:
        return np.repeat(self.facies, self.groups)

    @nn.nowrap
    def _draw(self, centre: Array, deviation: Array, noise: Array, tails: Any) -> list[Array]:
        """The logits and the values for normal noise. Facies are drawn by Gumbel's maximum."""
        draws = []
        ends = np.cumsum(self.groups)
        for end, width, facies in zip(ends, self.groups, self.facies, strict=True):
            location, spread, z = (a[..., end - width : end] for a in (centre, deviation, noise))
            if not facies:
                values = (location + spread * z).clip(-_EDGE, _EDGE)
                draws.append((jnp.arctanh(values), values))
                continue
            tail = np.maximum(tails[end - width : end], _LEAST_TAIL).astype(np.float32)
            chance = jax.scipy.special.ndtr(z).clip(tail, 1 - tail)
            luck = -jnp.log(-jnp.log(chance)) if width > 1 else jax.scipy.special.logit(chance)
            location += luck / 2
            largest = location.argmax(-1, keepdims=True) == np.arange(width)
            chosen = location > 0 if width == 1 else largest
            draws.append((location, 2.0 * chosen - 1))
        return [jnp.concatenate(parts, axis=-1) for parts in zip(*draws, strict=True)]

    def simulate(self, cells: Cells, level: Any, noise: Array, tails: Any) -> Array:
        """The logits of images whose every cell is drawn, without each channel's `tails` of luck.

        A draw of facies has no gradient, so they take that of the U-Net's logits.
        """
        order = self.order(noise.shape[1:-1])
        facies = self._by_channel

        def whole(part: Array) -> Array:
            for axis, n in enumerate(self.lattice, 1):
                part = jnp.repeat(part, n, axis)
            return part

        def one(now: Cells, turn: Array) -> tuple[Cells, Array]:
            turn_noise = at(noise, self.lattice, self.corner(turn))
            logits, values = self._draw(*self(now, level, turn), turn_noise, tails)
            fresh = (order == turn) & (now.drawn == 0)
            values = jnp.where(fresh, whole(values), now.values)
            return now._replace(values=values, drawn=now.drawn + fresh), logits

        fixed = lax.stop_gradient(cells) if facies.all() else cells
        _, parts = lax.scan(one, fixed, jnp.arange(self.turns))
        owners = np.repeat(np.arange(len(self.groups)), self.groups)
        logits = _interleaved(parts, self.lattice, owners)
        logits = jnp.where(facies, cells.logits + lax.stop_gradient(logits - cells.logits), logits)
        continuous = jnp.arctanh(cells.values.clip(-_EDGE, _EDGE))
        known = jnp.where(facies, _KNOWN_LOGIT * cells.values, continuous)
        return jnp.where(cells.drawn > 0, known, logits)


def _interleaved(parts: Array, lattice: Shape, owners: np.ndarray) -> Array:
    """Images from the (turns, batch, *coarse, channels) that each turn made."""
    parts = parts.reshape(math.prod(lattice), -1, *parts.shape[1:])
    parts = jnp.concatenate([parts[:, v][..., owners == v] for v in np.unique(owners)], axis=-1)
    parts = parts[np.argsort(np.ravel_multi_index(tuple(corners(lattice).T), lattice))]
    return depth_to_space(jnp.moveaxis(parts, 0, -2).reshape(*parts.shape[1:-1], -1), lattice)
