"""Calibrating a diffusion model: the tilts that give the exemplar's proportions.

A bias on the last logits could only thicken or thin the bodies, where a tilt changes their number.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from geomm.conditioning.controls import SCALES, Controls, Maps
from geomm.diffusion.network import DenoisingNetwork
from geomm.exemplars.variables import channel_owners, spans
from geomm.grid import Shape
from geomm.model.calibration import SEED, Calibration, tables_for
from geomm.model.generator import Images
from geomm.model.model import Model

# The side of a realization in training images, and how many cells and
# realizations it makes at its own passes. At other counts it makes one in so many of those.
_TORI = {2: 3, 3: 2}
_OWN_CELLS, _MOST_REALIZATIONS, _OTHER_SHARE = 10_000_000, 80, 10
_OWN_BLOCKS = 1_250_000  # Small blocks cost more for each cell, and belong to small bodies.
_OTHER_PASSES = (1, 2, 4, 20)
# With fewer passes than this a tilt cannot give the proportions, so even drawn facies get a bias.
_UNBIASED_PASSES = 4
# The share of those realizations that each Newton step on the tilt makes.
_NEWTON_SHARES, _SCALE_SHARES = (0.4, 0.4, 0.7), (0.2, 0.2, 0.2, 0.4)
_CLASS_SHARES = (0.2, 0.2, 0.2, 0.2, 0.3, 0.3, 0.4, 0.6, 0.8, 1)
_AVERAGED = 3
# The tables of controls take many steps. Above so many passes, each makes fewer realizations.
_TABLE_PASSES = 10
# A tilt levels off at the high noise levels, which leaves about this share of its effect.
_SATURATED = 0.5
_LEAST_RESPONSE, _LEAST_CLASS_RESPONSE = 0.05, 0.5
# The longest step of a tilt, and the change in its errors that may be chance.
_MAX_STEP, _CHANCE = 0.25, 0.01
# A far-off error, the most steps that it gets beyond the usual, and how much longer each can be.
_FAR, _FURTHER, _LONGER = 0.04, 4, 3
# The least and the most of a step that is taken back.
_BACK = (1 / 3, 0.85)
# The factors on a class's response after its error keeps its sign, and after it changes it.
_SAME_SIGN, _OTHER_SIGN = 2 / 3, 5 / 3
# Thin layers cannot reach every class's proportions, and a tilt that goes on trying spoils them.
_MAX_CLASS_TILT = 0.5


def own_tilt(calibration: Calibration, network: DenoisingNetwork, maps: Maps) -> Any:
    """The calibration's tilt, under the maps of any controls at the U-Net's finest features."""
    parts = []
    if network.controls and calibration.along is not None:
        classes = network.controls.classes(maps)
        parts.append(classes @ calibration.along)
        if calibration.slope is not None:
            parts.append(maps["departures"][..., :1] * classes @ calibration.across)
            parts.append(maps["departures"][..., 1:] * classes @ calibration.steep)
    if network.wrapped and "scale" in maps:  # An enlarged body feels a tilt in all of its cells.
        growth = jnp.maximum(2 ** maps["scale"].sum(axis=-1, keepdims=True), 1)
        parts = [part / growth for part in parts]
    if calibration.scaled is not None:
        distances = jnp.abs(maps["scale"].mean(axis=-1, keepdims=True) - SCALES)
        parts.append(jnp.maximum(1 - distances, 0) @ calibration.scaled)
    return calibration.tilt + (network.on_blocks(sum(parts)) if parts else 0)


def _with(model: Model, **parts: Any) -> Model:
    return model.replace(calibration=model.calibration.replace(**parts))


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
    further: int = 0,
) -> np.ndarray:
    """Steps on a tilt. `measure` gives its errors and their response, from a share of the work.

    The response is rough, and a rare facies answers far from linearly. So a step is short, and one
    that overshoots is cut back to where the secant has the least error. While the error is far
    off, there are some `further` steps, and one that fell short makes the next longer.
    """
    start = tilt
    before = None
    gain = 1.0
    far = True
    for turn, share in enumerate((*shares, *further * list(shares[-1:]))):
        if turn >= len(shares) and not far:
            break
        errors, response = measure(tilt, share)
        far = bool(further and np.abs(errors).max() > _FAR)
        change = 0 * errors if before is None else before - errors
        back = -(errors @ change) / max(change @ change, len(change) * _CHANCE**2)
        if back > _BACK[0]:
            back = min(back, _BACK[1])
            tilt = (tilt + back * (start - tilt)).astype(np.float32)
            gain = gain * (1 - back)
        else:
            gain *= np.clip(1 - back, 1, _LONGER) if far else 1
            step = min(gain, 1) * (max(gain, 1) * errors / response).clip(-_MAX_STEP, _MAX_STEP)
            start = tilt
            before = errors
            tilt = (tilt + step).astype(np.float32)
    return tilt


def _settle(
    errors_of: Callable[[np.ndarray, int], np.ndarray], tilt: np.ndarray, response: np.ndarray
) -> np.ndarray:
    """Steps on a table of tilts, whose errors are measured on fresh realizations at each turn.

    Its entries answer very differently, so each has its own response. That falls while the error
    keeps its sign, and rises once chance or an overshoot turns it, as in Kesten's rule. Whole
    layers come and go from step to step, so the result is the mean of the last few.
    """
    before = np.zeros(tilt.shape)
    path = []
    for turn in range(len(_CLASS_SHARES)):
        errors = errors_of(tilt, turn)
        change = np.select([errors * before > 0, errors * before < 0], [_SAME_SIGN, _OTHER_SIGN], 1)
        response = np.maximum(change * response, _LEAST_CLASS_RESPONSE)
        before = errors
        step = (errors / response).clip(-_MAX_STEP, _MAX_STEP)
        tilt = (tilt + step).clip(-_MAX_CLASS_TILT, _MAX_CLASS_TILT).astype(np.float32)
        path.append(tilt)
    return np.mean(path[-_AVERAGED:], axis=0)


@dataclasses.dataclass
class Calibrator:
    """Each method finds one part of the calibration, from up to n images of a shape."""

    network: DenoisingNetwork
    images: Images

    def tilt(self, model: Model, n: int, shape: Shape) -> Model:
        """The tilt, from any that the model has if it draws contacts, and a response it lacks."""
        response = model.calibration.response
        zeros = np.zeros(self.network.channels, np.float32)

        def measure(tilt: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
            nonlocal response
            images = self.images(_with(model, tilt=tilt), round(share * n), shape, SEED)
            made_shares = np.array([_shares(model, image) for image in images])
            if model.calibration.response is None:
                response = self._response(model, made_shares, shape)
            return _facies(model) * self.network.mean - made_shares.mean(axis=0), response

        known = model.calibration.tilt if self.network.contacts else None
        shares = _NEWTON_SHARES if _facies(model).any() else ()
        tilt = _newton(measure, zeros if known is None else known, shares, _FURTHER)
        return _with(model, tilt=tilt, response=1 + zeros if response is None else response)

    def class_tilt(
        self, model: Model, n: int, shape: Shape, name: str, controls: Controls
    ) -> Model:
        """A further tilt that gives each class its proportions, with the trend along `own` axis."""
        wanted = np.add(self.network.mean, controls.offsets)
        maps = controls.survey({}, shape)
        cells = {k: np.broadcast_to(m, (*shape, m.shape[-1])) for k, m in maps.items()}
        weights = np.reshape(controls.classes(cells), (-1, len(wanted))).T
        totals = weights.sum(axis=1, keepdims=True)
        surveyed = model.replace(controls=(model.controls or {}) | maps)

        def errors_of(tilt: np.ndarray, turn: int) -> np.ndarray:
            tilted = _with(surveyed, **{name: tilt})
            count = round(_CLASS_SHARES[turn] * n)
            images = self.images(tilted, count, shape, SEED - turn)
            shares = np.mean([_shares(model, image, weights) for image in images], axis=0)
            return (totals * _facies(model) * wanted - shares) / np.maximum(totals, 1)

        table = _settle(errors_of, np.zeros(wanted.shape, np.float32), model.calibration.response)
        return _with(model, **{name: table})

    def class_tilts(self, model: Model, n: int, shape: Shape, controls: Controls) -> Model:
        """A trend has two more tables: for one across the exemplar's, and then twice as steep."""
        trend_axis = controls.trend_axis
        last = len(shape) - 1
        cases = {"along": (shape, controls)}
        other = last - (trend_axis == last)
        if controls.trend:
            turned = list(shape)
            zeros = np.zeros(np.shape(controls.offsets), np.float32)
            turned[trend_axis], longer = sorted((shape[trend_axis], shape[other]))
            for name, length in (("across", longer), ("steep", -(-longer // 2))):
                turned[other] = length
                cases[name] = (tuple(turned), dataclasses.replace(controls, trend_axis=other))
            slope = (len(controls.knots) - 1) / np.array([shape[trend_axis], longer], np.float32)
            model = _with(model, slope=slope, across=zeros, steep=zeros)
        for name, (sides, case) in cases.items():
            model = self.class_tilt(model, n, sides, name, case)
        return model

    def scale_tilt(self, model: Model, n: int, shape: Shape, scale: float) -> np.ndarray:
        """A further tilt that keeps the proportions at a scale. Larger bodies answer it more."""
        calibration = model.calibration
        uniform = np.full((*[1] * len(shape), len(shape)), scale, "f4")
        scaled = model.replace(controls=(model.controls or {}) | {"scale": uniform})

        def measure(tilt: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
            tilted = _with(scaled, tilt=calibration.tilt + tilt)
            images = self.images(tilted, round(share * n), shape, SEED)
            shares = np.mean([_shares(model, image) for image in images], axis=0)
            response = calibration.response * max(1, 2**scale)
            return _facies(model) * self.network.mean - shares, response

        no_tilt = np.zeros(self.network.channels, np.float32)
        return _newton(measure, no_tilt, _SCALE_SHARES, _FURTHER)

    def _survey(self, model: Model) -> tuple[Model, int, Shape]:
        """The model under maps that show every class, and the count and shape of its images."""
        controls, stride = self.network.controls, self.network.stride
        spec = model.spec
        shape = _TORI[len(stride)] * np.array(spec.generator.training_shapes[1]) - stride
        # A volume is often only a few bodies wide, which moves its proportions. So does the
        # steepness of a trend.
        if len(stride) == 3 or (controls and controls.trend):
            shape = np.minimum(spec.shape, shape * (2 if len(stride) == 2 else 1))
        shape = tuple(np.maximum(shape, stride).tolist())
        if controls:
            model = model.replace(controls=controls.survey(model.controls or {}, shape))
        cells = min(_OWN_CELLS, _OWN_BLOCKS * math.prod(self.network.coarsening))
        most = int(np.clip(cells / math.prod(shape), _OTHER_SHARE, _MOST_REALIZATIONS))
        return model, most, shape

    def _response(self, model: Model, shares: np.ndarray, shape: Shape) -> np.ndarray:
        """It follows from the variance of the shares between realizations."""
        # Among several facies, each also gains what the others give up.
        gains = [1 + (variable.width > 1) for variable in channel_owners(model.spec.variables)]
        full = shares.var(axis=0, ddof=1) * gains * math.prod(shape) / self.network.middle**2
        return np.maximum(_SATURATED * full, _LEAST_RESPONSE).astype(np.float32)

    def _controlled(self, model: Model, n: int, shape: Shape) -> Model:
        """The tilts for the classes and scales of any controls."""
        controls = self.network.controls
        if not controls or not _facies(model).any():
            return model
        model = self.class_tilts(model, n, shape, controls) if controls.offsets else model
        if controls.scale:
            table = [self.scale_tilt(model, n, shape, scale) for scale in SCALES]
            model = _with(model, scaled=np.stack(table))
        return model

    def _tables(self, model: Model, n: int, shape: Shape, biased: bool) -> tuple[np.ndarray, ...]:
        variables = model.spec.variables
        if not biased and _facies(model).all():
            return tuple(np.zeros(v.width, np.float32) for v in variables)
        tables = tables_for(variables, self.images(model, n, shape, SEED))
        return tuple(t * (biased or not v.codes) for v, t in zip(variables, tables, strict=True))

    def ladder(self, model: Model, passes: int) -> Calibration:
        """The calibration for the model's own passes, and from fewer images for other counts.

        A bias would roughen contacts that are drawn, so their tilt takes its share of the images.
        """
        model, most, shape = self._survey(model)
        ladder = {}
        for count in dict.fromkeys((passes, *reversed(_OTHER_PASSES))):
            biased = not self.network.contacts or (count != passes and count < _UNBIASED_PASSES)
            n = most if count == passes else max(2, most // _OTHER_SHARE) * (1 if biased else 2)
            model = self.tilt(model.with_passes(count), n, shape)
            if count == passes:
                fewer = max(_OTHER_SHARE, min(n, n * _TABLE_PASSES // passes))
                model = self._controlled(model, fewer, shape)
            tables = self._tables(model, n, shape, biased)
            ladder[str(count)] = model.calibration.replace(tables=tables)
        return ladder[str(passes)].replace(passes=ladder)
