"""Muon (Jordan et al., 2024) for a network so small that Optax's own takes a third of each step."""

import collections
import math
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Float

_COEFFICIENTS, _ITERATIONS, _TINY = (3.4445, -4.7750, 2.0315), 3, 1e-8
Squares = Float[Array, "batch side side"]


def _inverse_roots(gram: Squares) -> Squares:
    """From XᵀX, the Q for which XQ is what Newton-Schulz iterations make of X.

    Each multiplies X by a polynomial in XᵀX, so all of them can work on that smaller matrix.
    """
    a, b, c = _COEFFICIENTS
    unit = jnp.eye(gram.shape[-1])
    scale = 1 / (jnp.sqrt(jnp.trace(gram, axis1=1, axis2=2))[:, None, None] + _TINY)
    gram = gram * scale**2
    root = unit
    for index in range(_ITERATIONS):
        factor = a * unit + b * gram + c * gram @ gram
        root = root @ factor if index else scale * factor
        gram = factor @ gram @ factor
    return root


def _orthogonalised(updates: Any, params: Any) -> Any:
    kernels, tree = jax.tree.flatten(updates)
    matrices = [kernel.reshape(-1, kernel.shape[-1]) for kernel in kernels]
    tall = [x if len(x) >= x.shape[1] else x.T for x in matrices]
    alike = collections.defaultdict(list)
    for index, x in enumerate(tall):
        alike[x.shape[1]].append(index)
    with jax.default_matmul_precision("highest"):
        for indices in alike.values():
            roots = _inverse_roots(jnp.stack([tall[i].T @ tall[i] for i in indices]))
            for i, root in zip(indices, roots, strict=True):
                x = matrices[i]
                rows, columns = matrices[i].shape
                orthogonal = x @ root if rows >= columns else math.sqrt(columns / rows) * root @ x
                kernels[i] = orthogonal.reshape(kernels[i].shape)
    return jax.tree.unflatten(tree, kernels)


def muon(rate: optax.Schedule, momentum: float, decay: float) -> optax.GradientTransformation:
    """Nesterov momentum, with each kernel's step made nearly orthogonal over its outputs."""
    return optax.chain(
        optax.trace(momentum, nesterov=True),
        optax.stateless(_orthogonalised),
        optax.add_decayed_weights(decay),
        optax.scale_by_learning_rate(rate),
    )
