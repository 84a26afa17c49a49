"""A volume whose slices look like the sections, from a 2D generator for each plane.

The generators make their passes together. Each refines its own drafts of every slice, and all go
on from the mean of their estimates. They share one field of noise, which each sees smoothed across
its slices, so that neighbouring slices agree as far as the bodies reach.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy
from jax import Array
from tqdm.auto import tqdm

from geomm import devices
from geomm.data.sections import Plane, common_mean
from geomm.data.variables import LEVELS, Variables, activate, spans, to_columns, to_values
from geomm.grid import Shape
from geomm.model.model import Model
from geomm.nets.multipass import Context
from geomm.patches import pool

# The most cells and values of the volume, and its side along bodies that never end.
_CELLS, _VALUES, _ENDLESS_SIDE = 2**21, 2**23, 64
_MOST_SECTIONS = 4
_PASSES = 24
# A section has its say by the bodies that it cuts, up to so many.
_ENOUGH_BODIES = 100
# The noise is smoothed over this share of the correlation length.
_SMOOTHING = 0.3
# Each pass adds this much of the error in the proportions to the tilt.
_FEEDBACK, _MAX_TILT = 2.0, 4.0
_SLICES_AT_ONCE = 4


def _lengths(planes: Sequence[Plane]) -> np.ndarray:
    """The correlation length along each axis. It is infinite if no section shows an end."""
    rates, weights = np.zeros((2, 3))
    for plane in planes:
        ending = plane.lengths < plane.channels.shape[:2]
        rates[plane.axes] += plane.bodies * ending / plane.lengths
        weights[plane.axes] += plane.bodies
    with np.errstate(divide="ignore"):
        return weights / rates


def volume_shape(planes: Sequence[Plane], strides: Sequence[Shape], trend: int | None) -> Shape:
    """Near to a cube, in whole strides. Along a trend it is as long as the sections."""
    period, longest = np.ones((2, 3), int)
    for plane, stride in zip(planes, strides, strict=True):
        period[plane.axes] = np.lcm(period[plane.axes], stride)
        longest[plane.axes] = np.maximum(longest[plane.axes], plane.channels.shape[:2])
    sides = np.where(np.isinf(_lengths(planes)), np.minimum(_ENDLESS_SIDE, 2 * longest), 0.0)
    if trend is not None:
        sides[trend] = longest[trend]
    cells, free = min(_CELLS, _VALUES / planes[0].channels.shape[-1]), sides == 0
    side = (cells / sides[~free].prod()) ** (1 / max(free.sum(), 1))
    sides[free] = np.minimum(side, _MOST_SECTIONS * longest[free])
    step = np.lcm(period, _SLICES_AT_ONCE)
    return tuple((np.maximum(np.round(sides / step), 1) * step).astype(int).tolist())


@jax.jit
def _estimate(model: Model, drafts: Array, level: Array, tilt: Array, noise: Array | None) -> Array:
    network, context = model.spec.network.bind(model.weights), Context()
    if network.controls:
        cells = tuple(np.multiply(drafts.shape[1:-1], network.coarsening).tolist())
        shifts = np.zeros((len(drafts), 2), np.int32)
        features = network.controls.on_canvas(
            model.controls, shifts, cells, cells, network.unet_block
        )
        context = Context(controls=features)
    logits = network.finish(network.tilted(drafts, level, tilt), level, context, noise)
    return activate(model.spec.variables, logits)


class _Slices:
    """One plane's generator, and its drafts of all slices across the plane's normal."""

    def __init__(self, model: Model, normal: int, length: float, rng: np.random.Generator) -> None:
        self._model, self._normal, self._length, self._rng = (
            jax.device_put(model),
            normal,
            length,
            rng,
        )
        self._network: Any = model.spec.network.with_passes(_PASSES)  # type: ignore[attr-defined]
        self._levels = self._network.schedule

    def _pooled(self, volume: np.ndarray) -> np.ndarray:
        return np.asarray(pool(np.moveaxis(volume, self._normal, 0), self._network.coarsening))

    def _noise(self, white: np.ndarray) -> np.ndarray:
        """Standard normal within each slice, and smooth from one to the next."""
        noise = self._pooled(white) * math.sqrt(math.prod(self._network.coarsening))
        width = min(_SMOOTHING * self._length, n := len(noise))
        response = np.exp(-0.5 * np.square(2 * np.pi * scipy.fft.rfftfreq(n) * width))
        response = (response / np.linalg.norm(scipy.fft.irfft(response, n))).astype(np.float32)
        return scipy.fft.irfft(
            scipy.fft.rfft(noise, axis=0) * response[:, None, None, None], n, axis=0
        )

    def start(self, mean: np.ndarray, white: np.ndarray) -> None:
        noise = self._network.pooled_noise(self._levels[0], self._noise(white))
        self._drafts = noise + mean - np.array(self._network.mean, np.float32)

    def estimate(self, turn: int, tilt: np.ndarray) -> np.ndarray:
        latents, last = self._network.latent * self._network.channels, turn == _PASSES - 1
        detail = self._rng.standard_normal((*self._drafts.shape[:-1], latents * last), np.float32)

        def some(first: int) -> np.ndarray:
            drafts, noise = (a[first : first + _SLICES_AT_ONCE] for a in (self._drafts, detail))
            noise = noise if noise.size else None
            return np.asarray(_estimate(self._model, drafts, self._levels[turn], tilt, noise))

        found = devices.on_each_core(some, range(0, len(self._drafts), _SLICES_AT_ONCE))
        volume = np.moveaxis(np.concatenate(list(found)), 0, self._normal)
        self._own = self._pooled(volume)
        return volume

    def follow(self, turn: int, agreed: np.ndarray, before: np.ndarray, white: np.ndarray) -> None:
        """The drafts keep a part of their own noise, round the estimate that all agreed on."""
        now, levels = self._pooled(agreed), self._levels[turn : turn + 2]
        drafts = self._drafts - self._own + now
        found = self._network.next_draft(
            drafts, now, self._pooled(before), *levels, self._noise(white)
        )
        self._drafts = np.asarray(found)


def _values(variables: Variables, channels: np.ndarray) -> np.ndarray:
    """A continuous variable goes by its ranks, since a mean has too narrow a histogram."""
    for variable, span in spans(variables):
        if not variable.codes:
            part = channels[..., span]
            ranks = (part.ravel().argsort().argsort().reshape(part.shape) + 0.5) / part.size
            part[...] = np.interp(ranks, np.linspace(0, 1, LEVELS), variable.scores)
    return to_values(variables, to_columns(variables, channels))


def make_volume(
    planes: Sequence[Plane], models: Sequence[Model], shape: Shape, seed: int, progress: bool
) -> np.ndarray:
    """The periodic volume in the sections' codes and units, from each plane's generator."""
    rng, lengths, mean = np.random.default_rng(seed), _lengths(planes), common_mean(planes)
    views = [
        _Slices(m, p.normal, lengths[p.normal], rng) for m, p in zip(models, planes, strict=True)
    ]
    weights = np.minimum([plane.bodies for plane in planes], _ENOUGH_BODIES).astype(np.float32)
    weights, mean = weights / weights.sum(), mean.astype(np.float32)
    white, tilt = rng.standard_normal((*shape, len(mean)), np.float32), np.zeros_like(mean)
    for view in views:
        view.start(mean, white)
    agreed: Any = np.zeros_like(white)
    for turn in tqdm(range(_PASSES), "volume", unit="pass", disable=not progress):
        before = agreed
        agreed = sum(w * view.estimate(turn, tilt) for w, view in zip(weights, views, strict=True))
        error = mean - agreed.mean(axis=(0, 1, 2), dtype=float).astype(np.float32)
        tilt = (tilt + _FEEDBACK * error).clip(-_MAX_TILT, _MAX_TILT)
        white = rng.standard_normal(white.shape, np.float32)
        for view in views if turn < _PASSES - 1 else ():
            view.follow(turn, agreed, before, white)
    return _values(models[0].spec.variables, agreed)
