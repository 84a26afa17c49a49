"""Kernels, the maximum mean discrepancy and the nearest-neighbour entropy.

A kernel is any function from (m, d) and (n, d) points to their (m, n) matrix. Fix the settings
of those here with `functools.partial`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from geomm.arrays import AnyArray
from geomm.errors import GeommError

__all__ = [
    "gaussian",
    "knn_entropy",
    "laplace",
    "linear",
    "median_distance",
    "mmd2",
    "polynomial",
    "rational_quadratic",
]

Kernel = Callable[[Any, Any], Array]
X = Float[AnyArray, "m d"]
Y = Float[AnyArray, "n d"]
Matrix = Float[Array, "m n"]
Scalar = Float[Array, ""]
_TINY = 1e-12


@jax.jit
def linear(x: X, y: Y) -> Matrix:
    """k = x·y, in full precision: accelerators would otherwise round the factors.

    Args:
        x, y: Points, as (m, d) and (n, d).

    >>> linear(jnp.array([[1.0, 2.0]]), jnp.array([[3.0, 4.0]])).tolist()
    [[11.0]]
    """
    return jnp.matmul(x, y.T, precision=lax.Precision.HIGHEST)


def squared_distances(x: X, y: Y) -> Matrix:
    """|x − y|² through one matrix product, clamped at zero against rounding."""
    centre = lax.stop_gradient(y.mean(axis=0))
    x = x - centre
    y = y - centre
    return jnp.maximum((x * x).sum(axis=1)[:, None] + (y * y).sum(axis=1) - 2 * linear(x, y), 0)


@functools.partial(jax.jit, static_argnames="alpha")
def rational_quadratic(x: X, y: Y, length: ArrayLike = 1.0, alpha: float = 0.5) -> Matrix:
    """k = (1 + |x − y|² / (2 α l²))^−α.

    Args:
        x, y: Points, as (m, d) and (n, d).
        length, alpha: The length scale l, and the shape α.

    >>> round(rational_quadratic(jnp.zeros((1, 3)), jnp.ones((1, 3))).item(), 4)
    0.5
    """
    base = 1 + squared_distances(x, y) * (0.5 / (alpha * jnp.square(length)))
    return lax.rsqrt(base) if alpha == 0.5 else base**-alpha


@jax.jit
def gaussian(x: X, y: Y, length: ArrayLike = 1.0) -> Matrix:
    """k = exp(−|x − y|² / (2 l²)).

    Args:
        x, y: Points, as (m, d) and (n, d).
        length: The length scale l.

    >>> round(gaussian(jnp.zeros((1, 2)), jnp.ones((1, 2))).item(), 4)  # 1 / e
    0.3679
    """
    return jnp.exp(-0.5 * squared_distances(x, y) / jnp.square(length))


@jax.jit
def laplace(x: X, y: Y, length: ArrayLike = 1.0) -> Matrix:
    """k = exp(−|x − y| / l), with a zero gradient where x = y.

    A root magnifies the rounding of `squared_distances`, so this takes true differences.

    Args:
        x, y: Points, as (m, d) and (n, d).
        length: The length scale l.

    >>> round(laplace(jnp.zeros((1, 4)), jnp.ones((1, 4)), length=2.0).item(), 4)
    0.3679
    """
    squares = jnp.square(x[:, None] - y).sum(axis=-1)
    return jnp.exp(-jnp.sqrt(jnp.maximum(squares, _TINY**2)) / length)


@functools.partial(jax.jit, static_argnames="degree")
def polynomial(x: X, y: Y, degree: int = 2, offset: ArrayLike = 0.0) -> Matrix:
    """k = (x·y + offset)^degree.

    Args:
        x, y: Points, as (m, d) and (n, d).
        degree, offset: Those of the formula.

    >>> polynomial(jnp.ones((1, 2)), jnp.ones((1, 2)), degree=3, offset=1.0).tolist()
    [[27.0]]
    """
    return (linear(x, y) + offset) ** degree


def _kth_smallest(values: Float[Array, " values"], k: Array) -> Array:
    """Select among non-negative floats by bisecting their bits, which is faster than a sort."""
    bits = lax.bitcast_convert_type(values.astype(jnp.float32), jnp.int32)

    def decide(i: Array, leading_bits: Array) -> Array:
        trial = leading_bits | (jnp.int32(1 << 30) >> i.astype(jnp.int32))
        return jnp.where((bits < trial[:, None]).sum(axis=1) <= k, trial, leading_bits)

    leading_bits = lax.fori_loop(jnp.int32(0), jnp.int32(31), decide, jnp.zeros(len(k), jnp.int32))
    return lax.bitcast_convert_type(leading_bits, jnp.float32)


@jax.jit
def median_distance(x: X, y: Y | None = None) -> Scalar:
    """The median heuristic's length: the median distance from x to y, or within x alone.

    No gradient goes through it. It is at least 1e-6, so that a kernel stays finite.

    Args:
        x, y: Points, as (m, d) and (n, d).

    >>> round(median_distance(jnp.array([[0.0], [1.0], [4.0]])).item(), 4)
    3.0
    """
    x, y = lax.stop_gradient((x, y))
    squares = squared_distances(x, x if y is None else y)
    squares = squares[jnp.triu_indices(len(x), 1)] if y is None else squares.ravel()
    middle = _kth_smallest(squares, jnp.array([(len(squares) - 1) // 2, len(squares) // 2]))
    return jnp.sqrt(jnp.maximum(middle, _TINY)).mean()


def mmd2(x: X, y: Y, kernel: Kernel = rational_quadratic, *, biased: bool = False) -> Scalar:
    """MMD² = E k(x, x′) + E k(y, y′) − 2 E k(x, y).

    It is compiled as part of its caller, since the kernel may close over traced values.

    Args:
        x, y: The two samples, as (m, d) and (n, d).
        kernel: A function from two samples to their matrix.
        biased: Keep each point's pairing with itself, as the paper's equation does. The unbiased
            form leaves it out, and can be negative.

    >>> mmd2(jnp.zeros((4, 1)), jnp.full((4, 1), 3.0), linear).item()  # The means' distance²
    9.0
    """
    if x.ndim != 2 or x.shape[1:] != y.shape[1:] or min(len(x), len(y)) < (1 if biased else 2):
        raise GeommError(
            f"MMD needs (m, d) and (n, d) samples of two or more: {x.shape}, {y.shape}."
        )

    def within(points: AnyArray) -> Array:
        matrix = kernel(points, points)
        n = len(points)
        return matrix.mean() if biased else (matrix.sum() - jnp.trace(matrix)) / (n * (n - 1))

    return within(x) + within(y) - 2 * kernel(x, y).mean()


@functools.partial(jax.jit, static_argnames="k")
def knn_entropy(samples: Float[AnyArray, " n *components"], k: int | None = None) -> Scalar:
    """Ĥ = (c / N) Σ log ρᵢ, the Kozachenko-Leonenko entropy without its constant.

    Coincident samples count as 1e-6 apart.

    Args:
        samples: N points of c components.
        k: ρᵢ is the distance from sample i to its k-th nearest other one. By default round(√N).

    >>> round(knn_entropy(jnp.array([[0.0], [2.0]])).item(), 4)  # ln 2
    0.6931
    """
    count = len(samples)
    k = round(math.sqrt(count)) if k is None else k
    if not 1 <= k < count:
        raise GeommError(f"The entropy needs 1 <= k < N, but k = {k} and N = {count}.")
    flat = samples.reshape(count, -1)
    squares = jnp.where(jnp.eye(count, dtype=bool), jnp.inf, squared_distances(flat, flat))
    neighbour = lax.top_k(-lax.stop_gradient(squares), k)[1][:, -1]
    exact = jnp.square(flat - flat[neighbour]).sum(axis=1)
    return 0.5 * flat.shape[1] * jnp.log(jnp.maximum(exact, _TINY)).mean()
