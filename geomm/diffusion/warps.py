"""Copies of an exemplar, turned, stretched and bent a little in map view.

They keep a network from learning the exemplar by heart. It is given each copy's turn and stretch,
so that those do not show in realizations (Karras et al., 2022). It is not told of the bends, or it
could tell the exemplar from its copies, and learn that one by heart after all.
"""

from typing import NamedTuple

import numpy as np
import scipy

from geomm.exemplars.variables import Variables, channel_owners, discretize

LABELS = 4
# The blur that takes the stairs off a contact. It is less where bodies are thin.
_ROUNDING, _THIN_ROUNDING = 0.65, 0.4


class Copy(NamedTuple):
    """Its channels, which of its cells came from within the exemplar, and how it was made.

    `along` has the x of each cell's origin, from 0 at the exemplar's western edge to 1.
    """

    channels: np.ndarray
    inside: np.ndarray
    label: np.ndarray
    along: np.ndarray = np.zeros(())


def copies(
    channels: np.ndarray,
    variables: Variables,
    block: int,
    count: int,
    rng: np.random.Generator,
    most_turn: float = 0.35,
    most_stretch: float = 0.25,
    bend_blocks: int = 6,
) -> list[Copy]:
    """So many, for a network whose blocks are `block` cells wide.

    The turn is in radians, and the stretch a logarithm. A bend moves cells by up to about a block,
    and is smooth over `bend_blocks`.
    """
    plan, found = np.array(channels.shape[-3:-1]), []
    facies = np.array([bool(variable.codes) for variable in channel_owners(variables)])
    width = _ROUNDING if block > 2 else _THIN_ROUNDING
    smooth = np.where(
        facies, scipy.ndimage.gaussian_filter(channels, width, axes=(-3, -2)), channels
    )
    layers = np.moveaxis(smooth, -1, 0).reshape(-1, *plan)
    middle = (plan[:, None, None] - 1) / 2
    y, x = np.indices(plan.tolist()) - middle
    waves = np.hypot(*np.ix_(np.fft.fftfreq(plan[0]), np.fft.rfftfreq(plan[1])))
    spectrum = np.exp(-2 * np.square(np.pi * bend_blocks * block * waves))
    for _ in range(count):
        turn, stretch, bend = (
            most_turn * rng.uniform(-1, 1),
            most_stretch * rng.uniform(-1, 1, 2),
            rng.random(),
        )
        cos, sin, noise = np.cos(turn), np.sin(turn), rng.normal(size=(2, *plan))
        noise = scipy.fft.irfft2(scipy.fft.rfft2(noise) * spectrum, plan.tolist())
        places = np.exp(stretch)[:, None, None] * [y * cos + x * sin, x * cos - y * sin] + middle
        places += bend * block * noise / np.sqrt(np.square(noise).mean())
        each = [scipy.ndimage.map_coordinates(a, places, order=1, mode="mirror") for a in layers]
        moved = np.moveaxis(np.reshape(each, (-1, *channels.shape[:-1])), 0, -1)
        inside = np.broadcast_to((np.abs(places - middle) <= middle).all(axis=0), moved.shape[:-1])
        sharp = np.where(np.isnan(moved), np.nan, discretize(variables, moved))
        label = np.array([2 * sin, 1 - cos, *3 * stretch], np.float32)
        found.append(Copy(sharp, inside, label, (places[1] / plan[1]).astype(np.float32)))
    return found
