"""A volume whose slices look like the sections, from a 2D generator for each plane.

The generators make their passes together. Each denoises every slice, and all go
on from the mean of their estimates. They share one field of noise, which each sees smoothed across
its slices, so that neighbouring slices agree as far as the bodies reach.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np
import scipy
from tqdm.auto import tqdm

from geomm import devices
from geomm.arrays import static
from geomm.canvas import Canvas
from geomm.conditioning.proportions import Proportions
from geomm.diffusion.generator import diffusion_of
from geomm.diffusion.solver import Solver, loop, solve
from geomm.exemplars.sections import Plane, common_mean
from geomm.exemplars.variables import LEVELS, Variables, activate, spans, to_columns, to_values
from geomm.grid import Shape
from geomm.guidance import Denoised, Denoiser, Guided
from geomm.model.model import Model
from geomm.patches import pool

# The most cells and values of the volume, and its side along bodies that never end.
_CELLS, _VALUES, _ENDLESS_SIDE = 2**21, 2**23, 64
_SLICES_AT_ONCE = 4
# Gentler than a map's own, since the planes already push each other.
_SOLVER, _AUTOGUIDANCE = Solver(momentum=0.6, retention=3), 1


def slices_of(volume: np.ndarray, normal: int, block: Shape) -> np.ndarray:
    """The block means of each slice of (*space, channels) across an axis."""
    return np.asarray(pool(np.moveaxis(volume, normal, 0), block))


class Consensus(Denoiser):
    """Each denoiser has its own x and σ, and gives its `cells` as (slices, *plane, channels).

    All go on from the weighted mean of those, round which each keeps its own noise.
    """

    denoisers: tuple[Denoiser, ...]
    weights: Any
    normals: tuple[int, ...] = static()
    blocks: tuple[Shape, ...] = static()

    def __call__(self, x: Any, sigma: Any, **inputs: Any) -> Denoised:
        volume = np.zeros((), np.float32)
        of_planes = []
        for i, (denoiser, normal) in enumerate(zip(self.denoisers, self.normals, strict=True)):
            estimate = denoiser(x[i], sigma[i], **{name: each[i] for name, each in inputs.items()})
            volume = volume + self.weights[i] * np.moveaxis(estimate.cells, 0, normal)
            of_planes.append((estimate.mean, slices_of(estimate.cells, 0, self.blocks[i])))
        planes = zip(self.normals, self.blocks, of_planes, strict=True)
        moved = tuple(slices_of(volume, n, block) - pooled for n, block, (_, pooled) in planes)
        means = tuple(mean + move for (mean, _), move in zip(of_planes, moved, strict=True))
        return Denoised(means, volume, moved=moved)

    def after(self, estimate: Denoised) -> Self:
        pairs = zip(self.denoisers, estimate.mean, strict=True)
        return self.replace(denoisers=tuple(each.after(Denoised(mean)) for each, mean in pairs))


def _lengths(planes: Sequence[Plane]) -> np.ndarray:
    """The correlation length along each axis. It is infinite if no section shows an end."""
    rates, weights = np.zeros((2, 3))
    for plane in planes:
        ending = plane.lengths < plane.channels.shape[:2]
        rates[plane.axes] += plane.bodies * ending / plane.lengths
        weights[plane.axes] += plane.bodies
    with np.errstate(divide="ignore"):
        return weights / rates


def volume_shape(
    planes: Sequence[Plane], strides: Sequence[Shape], trend: int | None, most_sections: int = 4
) -> Shape:
    """Near to a cube, in whole strides. Along a trend it is as long as the sections."""
    period, longest = np.ones((2, 3), int)
    for plane, stride in zip(planes, strides, strict=True):
        period[plane.axes] = np.lcm(period[plane.axes], stride)
        longest[plane.axes] = np.maximum(longest[plane.axes], plane.channels.shape[:2])
    sides = np.where(np.isinf(_lengths(planes)), np.minimum(_ENDLESS_SIDE, 2 * longest), 0.0)
    if trend is not None:
        sides[trend] = longest[trend]
    cells = min(_CELLS, _VALUES / planes[0].channels.shape[-1])
    free = sides == 0
    side = (cells / sides[~free].prod()) ** (1 / max(free.sum(), 1))
    sides[free] = np.minimum(side, most_sections * longest[free])
    step = np.lcm(period, _SLICES_AT_ONCE)
    return tuple((np.maximum(np.round(sides / step), 1) * step).astype(int).tolist())


class _Slices(Denoiser):
    """A denoiser of a few slices as one of any number, with some of them on each core."""

    inner: Denoiser
    variables: Variables = static()

    @jax.jit
    def _some(self, x: Any, sigma: Any, inputs: dict) -> tuple[Any, Any]:
        estimate = self.inner(x, sigma, **inputs)
        return estimate.mean, activate(self.variables, estimate.logits)

    def __call__(self, x: Any, sigma: Any, **inputs: Any) -> Denoised:
        def some(first: int) -> Any:
            part, rest = jax.tree.map(lambda a: a[first : first + _SLICES_AT_ONCE], (x, inputs))
            return jax.device_get(self._some(part, sigma, rest))

        x = np.asarray(x)
        batches = devices.on_each_core(some, range(0, len(x), _SLICES_AT_ONCE))
        return Denoised(*map(np.concatenate, zip(*batches, strict=True)))


def _denoiser(
    model: Model, x: np.ndarray, mean: np.ndarray, feedback: float = 2.0, most_tilt: float = 4.0
) -> Denoiser:
    """One plane's, which pushes all of its slices together towards a mean of x₀.

    Each pass adds `feedback` times the error in the proportions to the tilt.
    """
    generator = diffusion_of(model)
    features = None
    network = generator.network
    cells = np.multiply(x.shape[1:-1], generator.network.coarsening)
    if network.controls:
        sides = (tuple(cells.tolist()),) * 2
        canvas = Canvas(np.zeros((_SLICES_AT_ONCE, 2), np.int32), *sides, network.coarsening)
        maps = jax.tree.map(lambda m: canvas.stretched(m, network.unet_block), model.controls)
        features = network.controls.features(maps)
    # Drawn cells would disagree between the planes, and leave specks.
    gains = dataclasses.replace(generator.gains, autoguidance=_AUTOGUIDANCE)
    undrawn = dataclasses.replace(generator, tail=None, gains=gains)
    inner = undrawn.denoiser(model.weights, generator.controlled(features), last=True)
    tilt = (np.zeros_like(x), network.middle, generator.gains.saturation)
    push = Proportions(*tilt, mean, np.ones_like(x[..., :1], np.int32), feedback, 1, most_tilt)
    return Guided(_Slices(jax.device_put(inner), model.spec.variables), (push,))


def _smoothed(noise: np.ndarray, length: float, share: float = 0.3) -> np.ndarray:
    """The same noise within each slice, and smooth from one to the next.

    It is smoothed over this `share` of the correlation length.
    """
    width = min(share * length, n := len(noise))
    response = np.exp(-0.5 * np.square(2 * np.pi * scipy.fft.rfftfreq(n) * width))
    response = (response / np.linalg.norm(scipy.fft.irfft(response, n))).astype(np.float32)
    return scipy.fft.irfft(scipy.fft.rfft(noise, axis=0) * response[:, None, None, None], n, axis=0)


def _values(variables: Variables, channels: np.ndarray) -> np.ndarray:
    """A continuous variable goes by its ranks, since a mean has too narrow a histogram."""
    for variable, span in spans(variables):
        if not variable.codes:
            part = channels[..., span]
            ranks = (part.ravel().argsort().argsort().reshape(part.shape) + 0.5) / part.size
            part[...] = np.interp(ranks, np.linspace(0, 1, LEVELS), variable.scores)
    return to_values(variables, to_columns(variables, channels))


def make_volume(
    planes: Sequence[Plane],
    models: Sequence[Model],
    shape: Shape,
    seed: int,
    progress: bool,
    passes: int = 48,
    enough_bodies: int = 100,
) -> np.ndarray:
    """The periodic volume in the sections' codes and units, from each plane's generator.

    A section has its say by the bodies that it cuts, up to `enough_bodies`.
    """
    rng = np.random.default_rng(seed)
    lengths = _lengths(planes)
    mean = common_mean(planes)
    models = [m.with_passes(passes) for m in models]
    normals = tuple(p.normal for p in planes)
    generators = [diffusion_of(model) for model in models]
    networks = [g.network for g in generators]
    blocks = [g.network.coarsening for g in generators]
    sigmas = list(zip(*(generator.schedule.sigmas for generator in generators), strict=True))
    means = [(mean - network.mean).astype(np.float32) for network in networks]
    weights = np.minimum([plane.bodies for plane in planes], enough_bodies).astype(np.float32)

    def noise() -> tuple[np.ndarray, ...]:
        white = rng.standard_normal((*shape, len(mean)), np.float32)
        pairs = zip(normals, blocks, strict=True)
        return tuple(_smoothed(slices_of(white, *pair), lengths[pair[0]]) for pair in pairs)

    x = tuple(m + sigma * z for m, sigma, z in zip(means, sigmas[0], noise(), strict=True))
    each = tuple(map(_denoiser, models, x, means))
    denoiser = Consensus(each, weights / weights.sum(), normals, tuple(blocks))
    fresh = (noise() for _ in tqdm(sigmas[1:], "volume", unit="pass", disable=not progress))
    x, denoiser = solve(_SOLVER, denoiser, x, sigmas, fresh, loop)
    detail = [
        rng.standard_normal((*slices.shape[:-1], n.latent * n.channels), "f4") if n.latent else None
        for slices, n in zip(x, networks, strict=True)
    ]
    return _values(models[0].spec.variables, denoiser(x, sigmas[-1], noise=detail).cells)
