"""Giving a generator the exemplar's histogram, over many realizations."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np

from geomm.data.variables import LEVELS, channel_owners, score_logits, spans
from geomm.grid import Shape
from geomm.model import passes
from geomm.model.model import Model, draw, logits_of
from geomm.nets.controls import SCALES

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
_NEWTON_SHARES, _SCALE_SHARES = (0.5, 1), (0.2, 0.2, 0.2, 0.4)
_CLASS_SHARES = (0.2, 0.2, 0.2, 0.2, 0.3, 0.3, 0.4, 0.6, 0.8, 1)
_AVERAGED = 3
# A tilt levels off at the high levels of noise, which leaves about this share of its effect.
_SATURATED = 0.5
_LEAST_RESPONSE, _LEAST_CLASS_RESPONSE = 0.05, 0.5
# The longest step of a tilt, and the rise in its errors that may be chance.
_MAX_STEP, _CHANCE = 0.25, 0.01
# The factors on a class's response after its error keeps its sign, and after it changes it.
_SAME_SIGN, _OTHER_SIGN = 2 / 3, 5 / 3
# Thin layers cannot reach every class's proportions, and a tilt that goes on trying spoils them.
_MAX_CLASS_TILT = 0.5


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


def _images(model: Model, n: int, shape: Shape, turn: int = 0) -> Iterable[np.ndarray]:
    return passes.realizations(model, n, shape, _SEED - turn, as_logits=True, stepwise=True)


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


def _shares(model: Model, logits: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """The mean of each channel of facies in one realization, and 0 for a continuous one.

    With (classes, cells) weights, it gives a row for each class.
    """
    cells = np.zeros((logits[..., 0].size, logits.shape[-1]), np.float32)
    for variable, span in spans(model.spec.variables):
        if variable.codes:
            part = logits[..., span].reshape(-1, variable.width)
            chosen = part > 0 if variable.width == 1 else part == part.max(axis=1, keepdims=True)
            cells[:, span] = 2 * chosen - 1
    return cells.mean(axis=0, dtype=float) if weights is None else weights @ cells


def _facies(model: Model) -> np.ndarray:
    return np.array([bool(variable.codes) for variable in channel_owners(model.spec.variables)])


def _newton(
    measure: Callable[[np.ndarray, float], tuple[np.ndarray, np.ndarray]],
    tilt: np.ndarray,
    shares: Sequence[float],
) -> np.ndarray:
    """Steps on a tilt. `measure` gives its errors and their response, from a share of the work.

    A rare facies answers far from linearly, so a step is short, and half of it is taken back if
    it made things worse.
    """
    best, least, gain = tilt, math.inf, 1.0
    for share in shares:
        errors, response = measure(tilt, share)
        if (error := math.sqrt(np.square(errors).mean())) > least + _CHANCE:
            tilt, gain = (best + tilt) / 2, gain / 3
        else:
            step = gain * (errors / response).clip(-_MAX_STEP, _MAX_STEP)
            best, least, tilt = tilt, error, (tilt + step).astype(np.float32)
    return tilt


def _settle(
    errors_of: Callable[[np.ndarray, int], np.ndarray], tilt: np.ndarray, response: np.ndarray
) -> np.ndarray:
    """Steps on a table of tilts, whose errors are measured on fresh realizations at each turn.

    Its entries answer very differently, so each has its own response. That falls while the error
    keeps its sign, and rises once chance or an overshoot turns it, as in Kesten's rule. Whole
    layers come and go from step to step, so the result is the mean of the last few.
    """
    before, path = np.zeros(tilt.shape), []
    for turn in range(len(_CLASS_SHARES)):
        errors = errors_of(tilt, turn)
        change = np.select([errors * before > 0, errors * before < 0], [_SAME_SIGN, _OTHER_SIGN], 1)
        response, before = np.maximum(change * response, _LEAST_CLASS_RESPONSE), errors
        step = (errors / response).clip(-_MAX_STEP, _MAX_STEP)
        tilt = (tilt + step).clip(-_MAX_CLASS_TILT, _MAX_CLASS_TILT).astype(np.float32)
        path.append(tilt)
    return np.mean(path[-_AVERAGED:], axis=0)


def _tilt(model: Model, n: int, shape: Shape) -> dict[str, np.ndarray]:
    """The tilt that gives the exemplar's proportions, and how far a unit of it moves them.

    That response follows from their variance between realizations, unless the model has one. A bias
    on the last logits could only thicken or thin the bodies, where a tilt changes their number.
    """
    network: Any = model.spec.network
    owners, zeros = channel_owners(model.spec.variables), np.zeros(network.channels, np.float32)
    tables = {"response": 1 + zeros} | model.calibration

    def measure(tilt: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
        tilted = model.replace(calibration=tables | {"tilt": tilt})
        images = _images(tilted, round(share * n), shape)
        found = np.array([_shares(model, image) for image in images])
        if "response" not in model.calibration:
            # Among several facies, each also gains what the others give up.
            spread = found.var(axis=0, ddof=1) * [1 + (variable.width > 1) for variable in owners]
            full = spread * math.prod(shape) / network.levels[1] ** 2
            tables["response"] = np.maximum(_SATURATED * full, _LEAST_RESPONSE).astype(np.float32)
        return _facies(model) * network.mean - found.mean(axis=0), tables["response"]

    tilt = _newton(measure, zeros, _NEWTON_SHARES if _facies(model).any() else ())
    return tables | {"tilt": tilt}


def _class_tilt(model: Model, n: int, shape: Shape, name: str, axis: int) -> np.ndarray:
    """A further tilt that gives each class its own proportions, with the trend along an axis."""
    network: Any = model.spec.network
    controls, wanted = network.controls, np.add(network.mean, network.controls.offsets)
    maps = dataclasses.replace(controls, trend_axis=axis).survey(model.controls, shape)
    cells = {k: np.broadcast_to(m, (*shape, m.shape[-1])) for k, m in maps.items()}
    weights = np.reshape(controls.classes(cells), (-1, len(wanted))).T
    totals = weights.sum(axis=1, keepdims=True)

    def errors_of(tilt: np.ndarray, turn: int) -> np.ndarray:
        tilted = model.replace(calibration=model.calibration | {name: tilt}, controls=maps)
        images = _images(tilted, round(_CLASS_SHARES[turn] * n), shape, turn)
        found = np.mean([_shares(model, image, weights) for image in images], axis=0)
        return (totals * _facies(model) * wanted - found) / np.maximum(totals, 1)

    return _settle(errors_of, np.zeros(wanted.shape, np.float32), model.calibration["response"])


def _with_class_tilts(model: Model, n: int, shape: Shape) -> Model:
    """A trend has two more tables: for one across the exemplar's, and then twice as steep."""
    controls, last = model.spec.network.controls, len(shape) - 1
    if not controls or not controls.offsets or not _facies(model).any():
        return model
    own, other = controls.trend_axis, last - (controls.trend_axis == last)
    cases = {"along": (shape, own)}
    if controls.trend:
        turned = list(shape)
        turned[own], longer = sorted((shape[own], shape[other]))
        for name, length in (("across", longer), ("steep", -(-longer // 2))):
            turned[other] = length
            cases[name] = (tuple(turned), other)
        slope = (len(controls.knots) - 1) / np.array([shape[own], longer], np.float32)
        model = model.replace(calibration=model.calibration | {"slope": slope})
    for name, (sides, axis) in cases.items():
        table = _class_tilt(model, n, sides, name, axis)
        model = model.replace(calibration=model.calibration | {name: table})
    return model


def _scale_tilt(model: Model, n: int, shape: Shape, scale: float) -> np.ndarray:
    """A further tilt that keeps the proportions at a scale. Larger bodies answer it more."""
    network: Any = model.spec.network
    own, uniform = model.calibration, np.full((*[1] * len(shape), len(shape)), scale, np.float32)
    scaled = model.replace(controls=(model.controls or {}) | {"scale": uniform})

    def measure(tilt: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
        tilted = scaled.replace(calibration=own | {"tilt": own["tilt"] + tilt})
        found = [_shares(model, image) for image in _images(tilted, round(share * n), shape)]
        errors = _facies(model) * network.mean - np.mean(found, axis=0)
        return errors, own["response"] * max(1, 2**scale)

    return _newton(measure, np.zeros(network.channels, np.float32), _SCALE_SHARES)


def _with_scale_tilts(model: Model, n: int, shape: Shape) -> Model:
    controls = model.spec.network.controls
    if not controls or not controls.scale or not _facies(model).any():
        return model
    table = np.stack([_scale_tilt(model, n, shape, scale) for scale in SCALES])
    return model.replace(calibration=model.calibration | {"scaled": table})


def _multipass_tables(model: Model) -> dict[str, Any]:
    """The tables for the model's own passes, and from fewer realizations for other counts."""
    network = model.spec.network
    torus = network.training_shapes[1]
    shape = tuple(_TORI[len(torus)] * n - s for n, s in zip(torus, network.stride, strict=True))
    if len(shape) == 3:  # A volume is often only a few bodies wide, which moves its proportions.
        shape = tuple(map(min, shape, model.spec.shape))
    elif network.controls and network.controls.trend:  # So does the steepness of a trend.
        shape = tuple(min(own, 2 * n) for own, n in zip(model.spec.shape, shape, strict=True))
    shape = tuple(map(max, shape, network.stride))
    ladder: dict[str, Any] = {}
    if network.controls:
        model = model.replace(controls=network.controls.survey(model.controls or {}, shape))
    most = int(np.clip(_OWN_CELLS / math.prod(shape), _OTHER_SHARE, _MOST_REALIZATIONS))
    model = model.replace(calibration={})
    for count in dict.fromkeys((network.passes, *_OTHER_PASSES)):
        n = most if count == network.passes else max(2, most // _OTHER_SHARE)
        model = model.with_passes(count)
        model = model.replace(calibration=_tilt(model, n, shape))
        if not ladder:
            model = _with_scale_tilts(_with_class_tilts(model, n, shape), n, shape)
        images = _images(model, n, shape)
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
