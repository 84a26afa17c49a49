"""Giving a generator the exemplar's histogram, over many realizations."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from geomm.data.variables import LEVELS, channel_owners, score_logits, spans
from geomm.grid import Shape
from geomm.model import passes
from geomm.model.model import Model, draw, logits_of

_REALIZATIONS = 32
# The side of each, in strides, in 2D and 3D.
_STRIDES = {2: 32, 3: 10}
# It shares no factor with any stride, so every place in the lattice is seen.
_THINNING = 5
# In 3D it runs through the flattened cells, since every fifth layer can be in step with the beds.
_FLAT_THINNING = 23
_MAX_VALUES = 2**21
_SEED = 2**31 - 1
_SWEEPS = 6
# For a multipass generator: the side of a realization in training images, and how many cells and
# realizations it makes at its own passes. At other counts it makes one in so many of those.
_TORI = {2: 3, 3: 2}
_OWN_CELLS, _MOST_REALIZATIONS, _OTHER_SHARE = 10_000_000, 80, 10
_OTHER_PASSES = (1, 2, 4, 20)
# The share of those realizations that each Newton step on the tilt makes.
_NEWTON_SHARES, _CLASS_SHARES = (0.5, 1), (0.5, 0.5, 0.5, 1)
# A tilt levels off at the high levels of noise, which leaves about this share of its effect.
_SATURATED = 0.5
_LEAST_RESPONSE, _MAX_TILT = 0.05, 1.0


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


def _thinned(image: np.ndarray) -> np.ndarray:
    if image.ndim == 4:
        return image.reshape(-1, image.shape[-1])[::_FLAT_THINNING].copy()
    return image[::_THINNING, ::_THINNING].copy()


def _tables(model: Model, images: Iterable[np.ndarray]) -> dict[str, np.ndarray]:
    channels = model.spec.network.channels
    sample = [_thinned(image) for image in images]
    logits, tables = np.reshape(sample, (-1, channels))[: _MAX_VALUES // channels], {}
    for index, (variable, span) in enumerate(spans(model.spec.variables)):
        if variable.codes:
            table = proportion_bias(logits[:, span], variable.proportions)
        else:
            raw = np.quantile(logits[:, span], np.linspace(0, 1, LEVELS))
            table = np.stack([raw, score_logits(variable.scores)]).astype(np.float32)
        tables[f"variable{index}"] = table
    return tables


def _shares(model: Model, logits: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mean of each channel of facies under each row of weights, and 0 for a continuous one."""
    means = np.zeros((len(weights), logits.shape[-1]))
    for variable, span in spans(model.spec.variables):
        if variable.codes:
            part = logits[..., span].reshape(-1, variable.width)
            chosen = part > 0 if variable.width == 1 else part == part.max(axis=1, keepdims=True)
            means[:, span] = 2 * (weights @ chosen.astype(np.float32)) - 1
    return means


def _weights(model: Model, shape: Shape, classes: bool) -> np.ndarray:
    """The weight of each cell in the whole grid, and then in each class of the controls."""
    controls: Any = model.spec.network.controls
    rows = np.ones((1, math.prod(shape)), np.float32)
    if classes:
        maps = {
            name: np.broadcast_to(field, (*shape, field.shape[-1])).reshape(rows.size, -1)
            for name, field in controls.survey({}, shape).items()
        }
        rows = np.concatenate([rows, np.asarray(controls.classes(maps)).T])
    return rows / np.maximum(rows.sum(axis=1, keepdims=True), 1)


def _tilt(model: Model, n: int, shape: Shape) -> dict[str, np.ndarray]:
    """The tilt that gives the exemplar's proportions, and how far a unit of it moves them.

    That response follows from their variance between realizations. A bias on the last logits could
    only thicken or thin the bodies, where a tilt changes their number. Each class of the controls
    gets a further tilt of its own. A model that has a response keeps it, and those.
    """
    network: Any = model.spec.network
    owners, measuring = channel_owners(model.spec.variables), "response" not in model.calibration
    facies = np.array([bool(variable.codes) for variable in owners])
    zeros, offsets = np.zeros(network.channels, "f4"), getattr(network.controls, "offsets", ())
    tables, classes = {"response": 1 + zeros} | model.calibration, measuring and bool(offsets)
    tables |= {"tilt": zeros} | ({"class_tilt": np.zeros_like(offsets, "f4")} if classes else {})
    weights = _weights(model, shape, classes)
    for share in (_CLASS_SHARES if classes else _NEWTON_SHARES) if facies.any() else ():
        tilted = model.replace(calibration=tables)
        images = passes.realizations(tilted, round(share * n), shape, _SEED, as_logits=True)
        found = np.array([_shares(model, image, weights) for image in images])
        if measuring:
            # Among several facies, each also gains what the others give up.
            spread = found[:, 0].var(axis=0, ddof=1) * [1 + (v.width > 1) for v in owners]
            full = spread * math.prod(shape) / network.levels[1] ** 2
            tables["response"] = np.maximum(_SATURATED * full, _LEAST_RESPONSE).astype(np.float32)
        whole, *each = found.mean(axis=0)
        errors = {"tilt": facies * network.mean - whole}
        if classes:
            seen = weights[1:].any(axis=1, keepdims=True)
            errors["class_tilt"] = seen * (facies * offsets - (each - whole))
        for name, error in errors.items():
            step = error / tables["response"]
            tables[name] = (tables[name] + step).clip(-_MAX_TILT, _MAX_TILT).astype(np.float32)
    return tables


def _multipass_tables(model: Model) -> dict[str, Any]:
    """The tables for the model's own passes, and from fewer realizations for other counts."""
    network = model.spec.network
    torus = network.training_shapes[1]
    shape = tuple(_TORI[len(torus)] * n - s for n, s in zip(torus, network.stride, strict=True))
    if len(shape) == 3:  # A volume is often only a few bodies wide, which moves its proportions.
        shape = tuple(map(min, shape, model.spec.shape))
    shape, ladder = tuple(map(max, shape, network.stride)), {}
    if network.controls:
        model = model.replace(controls=network.controls.survey(model.controls or {}, shape))
    most = int(np.clip(_OWN_CELLS / math.prod(shape), _OTHER_SHARE, _MOST_REALIZATIONS))
    model = model.replace(calibration={})
    for count in dict.fromkeys((network.passes, *_OTHER_PASSES)):
        n = most if count == network.passes else max(2, most // _OTHER_SHARE)
        model = model.with_passes(count)
        model = model.replace(calibration=_tilt(model, n, shape))
        images = passes.realizations(model, n, shape, _SEED, as_logits=True)
        ladder[str(count)] = model.calibration | _tables(model, images)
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
