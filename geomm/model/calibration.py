"""Giving a generator the exemplar's histogram, over many realizations."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from geomm.data.variables import LEVELS, score_logits, spans
from geomm.model.model import Model, draw, logits_of

_REALIZATIONS = 32
# The side of each, in strides, in 2D and 3D.
_STRIDES = {2: 32, 3: 10}
# It shares no factor with any stride, so every place in the lattice is seen.
_THINNING = 5
_MAX_VALUES = 2**21
_SEED = 2**31 - 1
_SWEEPS = 6


def proportion_bias(logits: np.ndarray, proportions: Sequence[float] | np.ndarray) -> np.ndarray:
    """What to add to (cells, channels) logits so that the nearest facies have these proportions."""
    if logits.shape[1] == 1:
        return -np.quantile(logits, proportions[0], keepdims=True)[0].astype(np.float32)
    scores, bias = np.ascontiguousarray(logits.T), np.zeros(logits.shape[1], np.float32)
    for _ in range(_SWEEPS):
        for facies, proportion in enumerate(proportions):
            rival = np.delete(scores + bias[:, None], facies, axis=0).max(axis=0)
            bias[facies] = np.quantile(rival - scores[facies], proportion)
    return bias - bias.mean()


_raw_logits = jax.jit(logits_of, static_argnums=3)


def calibrate(model: Model) -> Model:
    """Add a bias on the logits of facies, and a monotone map for a continuous variable.

    A generator that is not stationary, as the paper's, is left as it is.
    """
    network = model.spec.network
    if network.fixed_shape:
        return model
    ndim = len(network.stride)
    shape = tuple(_STRIDES[ndim] * stride for stride in network.stride)
    cells: Any = (0, *[slice(None, None, _THINNING)] * ndim)
    sample = []
    for index in range(_REALIZATIONS):
        z, shift = draw(model, shape, _SEED, index)
        sample.append(np.asarray(_raw_logits(model, z[None], shift[None], shape))[cells].copy())
    logits = np.reshape(sample, (-1, network.channels))[: _MAX_VALUES // network.channels]
    tables = {}
    for index, (variable, span) in enumerate(spans(model.spec.variables)):
        if variable.codes:
            table = proportion_bias(logits[:, span], variable.proportions)
        else:
            raw = np.quantile(logits[:, span], np.linspace(0, 1, LEVELS))
            table = np.stack([raw, score_logits(variable.scores)]).astype(np.float32)
        tables[f"variable{index}"] = table
    return model.replace(calibration=tables)
