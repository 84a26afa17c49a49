"""Steady Darcy flow in a confined 2D aquifer, by finite volumes."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve


def heads(log_conductivity: np.ndarray) -> np.ndarray:
    """The head in each square cell: 1 on the western edge, 0 on the eastern, no flow elsewhere."""
    k = np.exp(np.asarray(log_conductivity, float))
    index = np.arange(k.size).reshape(k.shape)
    first = np.concatenate([index[:, :-1].ravel(), index[:-1].ravel()])
    second = np.concatenate([index[:, 1:].ravel(), index[1:].ravel()])
    harmonic = 2 / (1 / k.flat[first] + 1 / k.flat[second])
    links = sparse.coo_array((harmonic, (first, second)), shape=(k.size, k.size))
    links = links + links.T
    west, east = np.zeros((2, *k.shape))
    west[:, 0], east[:, -1] = 2 * k[:, 0], 2 * k[:, -1]
    matrix = sparse.diags_array(links.sum(axis=1) + (west + east).ravel()) - links
    return spsolve(matrix.tocsc(), west.ravel(), permc_spec="MMD_AT_PLUS_A").reshape(k.shape)
