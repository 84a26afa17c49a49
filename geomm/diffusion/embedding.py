"""The features in which the witness compares patches, and the exemplar's mean embedding in them."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from geomm.diffusion.network import DenoisingNetwork
from geomm.diffusion.witness import SIDE, Landmarks, poolings
from geomm.patches import gather_patches, pool

# From (n, ndim) cells of the exemplar to the kernel's matrix for the patches round them.
Gram = Callable[[np.ndarray], np.ndarray]


@functools.partial(jax.jit, static_argnums=0)
def block_patches(network: DenoisingNetwork, cells: Array, centres: Array) -> Array:
    """The (poolings, n, values) patches of x₀ round n of the (*space, channels) cells."""
    blocks = pool(cells[None], network.coarsening) - np.array(network.mean, np.float32)
    patches = []
    for factors in poolings(network.period):
        corners = centres // np.multiply(network.coarsening, factors)
        pooled = pool(blocks, factors)[0]
        patches.append(gather_patches(pooled, corners, (SIDE,) * len(factors), reflect=True))
    return jnp.stack(patches).reshape(len(patches), len(centres), -1)


@jax.jit
def similarities_to(landmarks: Landmarks, patches: Array) -> Array:
    """A row for each place of `block_patches`, with a column for each landmark."""
    return jnp.concatenate([landmarks.similarities(*each) for each in enumerate(patches)], axis=1)


def embedding(
    network: DenoisingNetwork,
    channels: np.ndarray,
    gram: Gram,
    rng: np.random.Generator,
    places: int = 2**14,
    compared: int = 1024,
    landmarks: int = 32,
    features: int = 16,
    bandwidth: float = 0.3,
    faintest: float = 0.01,
) -> dict[str, np.ndarray]:
    """The features of a kernel on patches and their mean in the exemplar, as parts by name.

    A folder cannot store a user's kernel or encoder. So its leading principal components are
    written as sums of similarities to the landmarks, by the `basis`. Those sums are left out whose
    size is less than the `faintest` share of the largest. An exemplar full of gaps has none.
    """
    centres = rng.integers(channels.shape[:-1], size=(places, channels.ndim - 1))
    patches = np.asarray(block_patches(network, channels, centres))
    whole = ~np.isnan(patches).any(axis=(0, 2))
    if whole.sum() < compared:
        return {}
    patches = patches[:, whole]
    matrix = np.asarray(gram(centres[whole][:compared]), float)
    lengths = bandwidth * np.sqrt(2 * patches.var(axis=1).sum(axis=1)) + faintest
    chosen = Landmarks(patches[:, :landmarks].copy(), lengths.astype(np.float32))
    similarities = np.asarray(similarities_to(chosen, patches), float)
    centred = similarities[:compared] - similarities[:compared].mean(axis=0)
    left, sizes, right = np.linalg.svd(centred, full_matrices=False)
    kept = sizes > faintest * sizes[0]
    variances, components = np.linalg.eigh(left[:, kept].T @ matrix @ left[:, kept])
    components = (components * np.sqrt(variances.clip(0)))[:, -features:]
    basis = (right[kept].T / sizes[kept]) @ components
    parts = {"landmarks": chosen.patches, "lengths": chosen.lengths, "basis": basis}
    parts["embedding"] = similarities.mean(axis=0) @ basis
    return {name: part.astype(np.float32) for name, part in parts.items()}
