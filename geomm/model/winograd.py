"""Convolutions in fewer multiplications, by Winograd's minimal filtering (Lavin and Gray, 2016).

Along an axis, a tile of m outputs of r taps needs only m + r − 1 products: those of two polynomials
at as many points. The products of all tiles and channels are one batch of matrix products.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from geomm import devices
from geomm.grid import Shape

_LARGEST_TILE, _FEWEST_CHANNELS = 4, 32
_POINTS = (0, 1, -1, 0.5, -2)


def pays(channels: int) -> bool:
    """Only on a CPU. An accelerator has multiplications to spare, and rounds their factors."""
    return channels >= _FEWEST_CHANNELS and devices.on_cpu()


def tile_within(cells: Shape) -> Shape:
    """The largest tile that divides so many cells."""
    return tuple(math.gcd(n, _LARGEST_TILE) for n in cells)


def reach(cells: Shape, tile: Shape, count: int) -> Shape:
    """How far a change in so many cells from a tile's edge is felt after `count` convolutions.

    It crosses an edge by one cell, and within a tile it changes the rounding of every output.
    """
    for _ in range(count):
        cells = tuple(n + (-n % side or 1) for n, side in zip(cells, tile, strict=True))
    return tuple(int(n) for n in cells)


class _Scheme(NamedTuple):
    """The matrices of an axis. The inputs are a tile and one cell on each side of it."""

    inputs: np.ndarray
    taps: np.ndarray
    outputs: np.ndarray


def _scheme(tile: int, taps: int, stride: int = 1) -> _Scheme:
    """With a stride, so many convolutions take turns along the axis, and are summed."""
    if tile == 1:
        return _Scheme(np.eye(taps), np.eye(taps), np.ones((1, taps)))

    def values(terms: int) -> np.ndarray:
        """From a polynomial's coefficients to its values at the points and at infinity."""
        finite = np.vander(_POINTS[: tile + taps - 2], terms, increasing=True)
        return np.vstack([finite, np.eye(terms)[-1]])

    inputs = np.linalg.inv(values(tile + taps - 1)).T.round(12)
    turns = np.eye(stride)
    return _Scheme(np.kron(inputs, turns), np.kron(values(taps), turns), values(tile).T)


def _mixed(matrix: np.ndarray, parts: Sequence[Array], axis: int) -> Array:
    """The matrix times a vector of arrays, stacked along an axis."""
    rows = (
        [p if w == 1 else lax.mul(np.float32(w), p) for w, p in zip(row, parts, strict=True) if w]
        for row in matrix
    )
    # Without the barrier, XLA repeats one axis's sums for each of the next one's.
    return lax.optimization_barrier(jnp.stack([functools.reduce(lax.add, r) for r in rows], axis))


def _shifted(x: Array, axis: int, step: int, periodic: bool) -> Array:
    """A roll by one. The gradient of a split is cheap, where that of a slice is padded."""
    first = (x.shape[axis] - step) % x.shape[axis] if x.shape[axis] > 1 else int(step < 0)
    parts = list(lax.split(x, (first, x.shape[axis] - first), axis))
    if not periodic:
        parts[step > 0] = jnp.zeros_like(parts[step > 0])
    return lax.concatenate(parts[::-1], axis)


def _convolve(x: Array, kernel: Array, schemes: list[_Scheme], periodic: bool) -> Array:
    batch, *space, channels = x.shape
    sides = [scheme.inputs.shape[1] - 2 for scheme in schemes]
    counts = [n // side for n, side in zip(space, sides, strict=True)]
    split = (n for pair in zip(counts, sides, strict=True) for n in pair)
    x = lax.optimization_barrier(x).reshape(batch, *split, channels)
    ndim = len(space)
    for axis, scheme in enumerate(schemes):  # To (*points, batch, *tiles, channels).
        along = 2 * axis + 1
        cells = jnp.unstack(x, axis=along + 1)
        before, after = (_shifted(cells[i], along, s, periodic) for i, s in ((-1, 1), (0, -1)))
        x = _mixed(scheme.inputs, [before, *cells, after], axis)
        kernel = _mixed(scheme.taps, jnp.unstack(kernel, axis=axis), axis)
    points = [scheme.outputs.shape[1] for scheme in schemes]
    turns = [n for p, whole in zip(points, x.shape, strict=False) for n in (p, whole // p)]
    evens = range(0, 2 * ndim, 2)
    odds = range(1, 2 * ndim, 2)
    rows = batch * math.prod(counts)
    x = x.reshape(*turns, rows, channels).transpose(*evens, 2 * ndim, *odds, 2 * ndim + 1)
    kernel = kernel.reshape(*turns, -1).transpose(*evens, *odds, 2 * ndim)
    x = x.reshape(math.prod(points), rows, -1)
    x = (x @ kernel.reshape(len(x), x.shape[-1], -1)).reshape(*points, batch, *counts, -1)
    for axis, scheme in reversed(list(enumerate(schemes))):
        x = _mixed(scheme.outputs, jnp.unstack(x, axis=axis), 2 * axis + 2)
    return x.reshape(batch, *np.multiply(counts, x.shape[2:-1:2]).tolist(), -1)


@functools.partial(jax.jit, static_argnames=("tile", "periodic"))
def convolution(x: Array, kernel: Array, tile: Shape, periodic: bool) -> Array:
    """A 3×3[×3] kernel on whole tiles of 1, 2 or 4 cells a side, with zeros or wrapped round."""
    return _convolve(x, kernel, [_scheme(side, 3) for side in tile], periodic)


@jax.jit
def halving_convolution(x: Array, kernel: Array) -> Array:
    """A 4×4 kernel with a stride of 2 and a rim of one zero, on sides that are multiples of 8."""
    return _convolve(x, kernel, [_scheme(_LARGEST_TILE, 2, 2)] * 2, False)
