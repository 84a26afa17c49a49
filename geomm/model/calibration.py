"""Giving a generator the exemplar's histogram, over many realizations."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from geomm.data.variables import LEVELS, score_logits, spans
from geomm.model import passes
from geomm.model.model import Model, draw, logits_of

_REALIZATIONS = 32
# The side of each, in strides, in 2D and 3D.
_STRIDES = {2: 32, 3: 10}
# It shares no factor with any stride, so every place in the lattice is seen.
_THINNING = 5
_MAX_VALUES = 2**21
_SEED = 2**31 - 1
_SWEEPS = 6
# For a multipass generator: the side of a realization in training images, and how many cells and
# realizations it makes at its own passes. At other counts it makes one in so many of those.
_TORI = {2: 3, 3: 2}
_OWN_CELLS, _MOST_REALIZATIONS, _OTHER_SHARE = 8_000_000, 64, 8
_OTHER_PASSES = (1, 2, 3, 5, 24)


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


def _tables(model: Model, images: Iterable[np.ndarray]) -> dict[str, np.ndarray]:
    channels = model.spec.network.channels
    sample = [image[(slice(None, None, _THINNING),) * (image.ndim - 1)].copy() for image in images]
    logits, tables = np.reshape(sample, (-1, channels))[: _MAX_VALUES // channels], {}
    for index, (variable, span) in enumerate(spans(model.spec.variables)):
        if variable.codes:
            table = proportion_bias(logits[:, span], variable.proportions)
        else:
            raw = np.quantile(logits[:, span], np.linspace(0, 1, LEVELS))
            table = np.stack([raw, score_logits(variable.scores)]).astype(np.float32)
        tables[f"variable{index}"] = table
    return tables


def _multipass_tables(model: Model) -> dict[str, Any]:
    """The tables for the model's own passes, and from fewer realizations for other counts."""
    network = model.spec.network
    torus = network.training_shapes[1]
    shape = tuple(_TORI[len(torus)] * n - s for n, s in zip(torus, network.stride, strict=True))
    shape, ladder = tuple(map(max, shape, network.stride)), {}
    most = int(np.clip(_OWN_CELLS / math.prod(shape), _OTHER_SHARE, _MOST_REALIZATIONS))
    for count in sorted({*_OTHER_PASSES, network.passes}):
        n = most if count == network.passes else most // _OTHER_SHARE
        images = passes.realizations(model.with_passes(count), n, shape, _SEED, as_logits=True)
        ladder[str(count)] = _tables(model, images)
    return ladder[str(network.passes)] | {"passes": ladder}


def calibrate(model: Model) -> Model:
    """Add a bias on the logits of facies, and a monotone map for a continuous variable.

    A generator that is not stationary, as the paper's, is left as it is.
    """
    network = model.spec.network
    if network.fixed_shape:
        return model
    if network.passes:
        return model.replace(calibration=_multipass_tables(model))
    shape = tuple(_STRIDES[len(network.stride)] * stride for stride in network.stride)
    draws = (draw(model, shape, _SEED, index) for index in range(_REALIZATIONS))
    images = (np.asarray(_raw_logits(model, z[None], s[None], shape))[0] for z, s in draws)
    return model.replace(calibration=_tables(model, images))
