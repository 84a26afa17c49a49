"""Sheets, streaks and shoreface belts, as Gaussian fields that are cut at their proportions."""

import math

import numpy as np
import scipy

from geomm.drawing.layout import Layout


def _smoothing(share: float) -> float:
    """The width of a Gaussian filter, over the mean chord of the field's highest `share`.

    By Rice's formula, the field rises through a level t at the rate exp(−t²/2) / (2π √2 width).
    """
    level = scipy.special.ndtri(share)
    return math.exp(-(level**2) / 2) / (2 * math.pi * math.sqrt(2) * share)


def _maps(layout: Layout, count: int, share: float, rng: np.random.Generator) -> np.ndarray:
    """So many standard normal maps, whose highest `share` forms bodies of the layout's size."""
    plan = layout.shape[-2:]
    # Twice the size, so that opposite sides do not meet.
    sides = [2 * n for n in plan]
    dx, dy = layout.cell[:2]
    waves = np.ix_(scipy.fft.fftfreq(sides[0], dy), scipy.fft.rfftfreq(sides[1], dx))
    along, across = layout.along_and_across(*waves)
    scaled = np.pi * _smoothing(share) * np.hypot(along * layout.length, across * layout.width)
    response = np.exp(-2 * np.square(scaled))
    response /= np.linalg.norm(scipy.fft.irfft2(response, sides))
    spectra = (scipy.fft.rfft2(rng.standard_normal(sides)) * response for _ in range(count))
    return np.stack([scipy.fft.irfft2(each, sides)[: plan[0], : plan[1]] for each in spectra])


def _cut(field: np.ndarray, layout: Layout) -> np.ndarray:
    levels = np.quantile(field, np.cumsum(layout.bodies.proportions or ())[:-1].clip(max=1))
    return np.digitize(field, levels, right=True).reshape(layout.shape)


def lenses(layout: Layout, rng: np.random.Generator) -> np.ndarray:
    """1 in flat bodies, whose mean chords are the layout's sizes."""
    *_, share = layout.bodies.proportions or ()
    if len(layout.shape) == 2:
        return _cut(_maps(layout, 1, share, rng), layout)
    field = _maps(layout, layout.shape[0], share, rng)
    # Two layers lie in one body with the chance that gives a run its mean length.
    ending = share * min(layout.cell[2] / layout.thickness, 1 - share)
    slope = scipy.optimize.brentq(
        lambda a: 2 * scipy.special.owens_t(scipy.special.ndtri(share), a) - ending, 0, 2
    )
    correlation = max((1 - slope**2) / (1 + slope**2), 1e-9)
    width = math.sqrt(-0.25 / math.log(correlation))
    return _cut(scipy.ndimage.gaussian_filter1d(field, width, 0, mode="wrap"), layout)


def shoreface(
    layout: Layout, rng: np.random.Generator, shoaling: float = 3.0, variety: float = 0.25
) -> np.ndarray:
    """Parasequences between flat flooding surfaces, each with belts along the shore.

    Within one, the water shoals upward by so many deviations of the belts. Their thicknesses differ
    by the share `variety`.
    """
    *_, share = (part for part in layout.bodies.proportions or () if part)
    if len(layout.shape) == 2:
        return _cut(_maps(layout, 1, share, rng), layout)
    heights = (np.arange(layout.shape[0]) + 0.5) * layout.cell[2] / layout.thickness
    count = math.ceil((heights[-1] + 1) / (1 - variety)) + 1
    surfaces = np.cumsum([-rng.random(), *rng.uniform(1 - variety, 1 + variety, count)])
    within, bed = np.modf(np.interp(heights, surfaces, np.arange(len(surfaces))))
    belts = _maps(layout, int(bed[-1]) + 1, share, rng)[bed.astype(int)]
    return _cut(belts + shoaling * within[:, None, None], layout)
