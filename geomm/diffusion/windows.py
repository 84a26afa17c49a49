"""The windows of the exemplar that a denoiser learns from."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array, lax

from geomm.arrays import AnyArray, static
from geomm.diffusion.warping import LABELS, Warps, interpolated, sharpened, without_stairs
from geomm.exemplars.exemplar import Exemplar
from geomm.exemplars.patch_source import box_mean
from geomm.exemplars.variables import Variables, channel_owners
from geomm.grid import Shape

# Mirror images stretch a small exemplar, but a little of them shows in realizations, as beds that
# dip the wrong way. One of so many cells does without.
_AMPLE = 2**18
# An exemplar of so many cells can spare this share, its eastern end, to be held back.
_SPARING, _HELD = 2**17, 0.08


class Window(NamedTuple):
    """A window with NaN for no data, the weights of its cells, and maps of its controls.

    The weights average 1, and `flips` says along which axes it is mirrored, before any labels.
    """

    image: Array
    weights: Array
    flips: Array
    maps: dict[str, Array]


class Windows(struct.PyTreeNode):
    """The exemplar with a mirrored rim, in which each of its own cells counts the same.

    Windows that stay inside would over-weigh the centre. A rim of no data would tell the network
    where it is, and let it learn a small exemplar by heart. The rim is context, and has no weight.

    Attributes:
        cells: (*space, channels + 1), with each cell's weight last. It is negative if held back.
        taper: For windows that wrap round, weights that leave out the seam.
        mirrored: The chance of a mirror image along each axis.
        labels: The zeros that follow a window's flips.
    """

    cells: AnyArray
    corners: AnyArray
    taper: AnyArray
    mirrored: AnyArray
    shape: Shape = static()
    labels: int = static(0)

    def at(self, quantile: Any, plain: Any) -> Self:
        """Those for a quantile of the noise levels. `plain` ones are not mirrored."""
        return self.replace(mirrored=jnp.where(plain, 0, self.mirrored))

    def place(self, key: Array) -> tuple[Array, Array]:
        """A random corner, and the axes along which to mirror."""
        corner_key, flip_key = jax.random.split(key)
        index = jax.random.randint(corner_key, (), 0, len(self.corners))
        return self.corners[index], jax.random.bernoulli(flip_key, self.mirrored)

    def cut(self, corner: Array, flips: Array) -> Array:
        """(*shape, channels + 1) of the cells."""
        window = lax.dynamic_slice(self.cells, (*corner, 0), (*self.shape, self.cells.shape[-1]))
        for axis, flip in enumerate(flips):
            window = lax.cond(flip, functools.partial(jnp.flip, axis=axis), jnp.asarray, window)
        return window

    def draw(self, key: Array) -> Window:
        """A window at random."""
        corner, flips = self.place(key)
        window = self.cut(corner, flips)
        return Window(window[..., :-1], window[..., -1:], jnp.pad(flips, (0, self.labels)), {})


class WarpedWindows(Windows):
    """Some are warped within their layers. Those are cut from the `smooth` cells.

    Attributes:
        chance: The mean chance of a warp, and `most_chance` the greatest at any noise level.
    """

    smooth: AnyArray = struct.field(kw_only=True)
    chance: AnyArray = struct.field(kw_only=True)
    warps: Warps = static()
    variables: Variables = static()
    most_chance: float = static(0.9)

    def at(self, quantile: Any, plain: Any) -> Self:
        """Only the high noise levels invite learning by heart.

        A map keeps its mirror images: its passes double a faint dip, and those halve it.
        """
        chance = jnp.minimum(2 * quantile * self.chance, self.most_chance)
        chance = jnp.where(plain & (quantile < 0.5), 0, chance)
        return super().at(quantile, plain & (len(self.shape) > 2)).replace(chance=chance)

    def _warped(self, key: Array, corner: Array, flips: Array) -> tuple[Array, Array]:
        *layers, rows, columns = self.shape
        offsets, labels = self.warps.draw(key, (rows, columns))
        centre = corner[-2:] + (np.array([rows, columns]) - 1) / 2
        places = centre[:, None, None] + (1 - 2 * flips[-2:, None, None]) * offsets
        window = interpolated(self.smooth, places, corner[:-2], tuple(layers))
        return sharpened(self.variables, window), labels

    def draw(self, key: Array) -> Window:
        place_key, choice_key, warp_key = jax.random.split(key, 3)
        corner, flips = self.place(place_key)
        window, labels = lax.cond(
            jax.random.bernoulli(choice_key, self.chance),
            lambda: self._warped(warp_key, corner, flips),
            lambda: (self.cut(corner, flips), jnp.zeros(LABELS)),
        )
        return Window(window[..., :-1], window[..., -1:], jnp.concatenate([flips, labels]), {})


def _tapers(shape: Shape, seams: Shape) -> list[np.ndarray]:
    """Along each axis: 0 for half a seam from either end, then rising, with a mean of 1."""
    ends = [np.minimum(np.arange(n), np.arange(n)[::-1]) + 0.5 for n in shape]
    sides = zip(ends, seams, strict=True)
    ramps = [(2 * end / seam - 1).clip(0, 1) if seam else end**0 for end, seam in sides]
    return [(ramp / ramp.mean()).astype(np.float32) for ramp in ramps]


def seamless(image: Array, taper: Any) -> Array:
    """A window whose opposite sides fade into each other where its taper falls.

    A step in a continuous variable would teach a network that rock has straight seams.
    """
    for axis in range(image.ndim - 1):
        ramp = jnp.max(taper, np.delete(range(image.ndim), axis).tolist(), keepdims=True)
        places = np.arange(image.shape[axis]).reshape(ramp.shape)
        inward = np.minimum(places, places.max() - places) + 0.5
        fading = (ramp < ramp.max()).sum() / 2
        share = (1 - inward / jnp.maximum(fading, 0.5)).clip(0) / 2
        image += jnp.nan_to_num(share * (jnp.flip(image, axis) - image))
    return image


def _with_rim(
    channels: np.ndarray,
    tapers: list[np.ndarray],
    count: int,
    held: float,
    rng: np.random.Generator,
    overhang: float = 0.25,
    least_data: float = 0.25,
) -> tuple[np.ndarray, np.ndarray]:
    """One exemplar's (*space, channels + 1) cells, and so many corners in them.

    A window may hang over the border by a share of its side. One with less than the share
    `least_data` of the fullest one's data is never drawn.
    """
    shape = tuple(map(len, tapers))
    sides = list(zip(channels.shape, shape, strict=False))
    rims = [(max(int(overhang * side), side - n),) * 2 for n, side in sides]
    present = ~np.isnan(channels[..., :1])
    weights = np.pad(present, [*rims, (0, 0)]).astype(np.float32)
    data = box_mean(weights[..., 0], shape)
    places = rng.choice(np.flatnonzero(data >= least_data * data.max()), count)
    for axis, taper in enumerate(tapers):
        covering = np.convolve(np.ones(data.shape[axis], np.float32), taper)
        weights /= np.where(covering, covering, np.inf).reshape(-1, *[1] * (len(shape) - axis))
    weights /= box_mean(weights[..., 0], shape).flat[places].mean()
    along = np.arange(channels.shape[-2]) / channels.shape[-2]
    held_back = np.broadcast_to(along > 1 - held, channels.shape[:-1])
    weights[np.pad(held_back, rims) > 0] *= -1
    cells = np.concatenate([np.pad(channels, [*rims, (0, 0)], "symmetric"), weights], axis=-1)
    return cells, np.stack(np.unravel_index(places, data.shape), axis=1).astype(np.int32)


def windows(
    pieces: Sequence[np.ndarray],
    shape: Shape,
    seams: Shape,
    rng: np.random.Generator,
    *,
    even: bool = False,
    holding: bool = False,
    corner_count: int = 65_536,
) -> Windows:
    """The windows of this shape in (*space, channels) exemplars, by their sizes or else `even`.

    If it is `holding`, a part of large exemplars is held back.
    """
    sizes = np.array([np.count_nonzero(~np.isnan(piece[..., 0])) for piece in pieces])
    shares = np.full(len(pieces), 1 / len(pieces)) if even else sizes / sizes.sum()
    held = _HELD * (holding and sizes.sum() >= _SPARING)
    counts = np.ceil(corner_count * shares).astype(int)
    tapers = _tapers(shape, seams)
    rimmed = [_with_rim(p, tapers, n, held, rng) for p, n in zip(pieces, counts, strict=True)]
    sides = np.max([cells.shape for cells, _ in rimmed], axis=0)
    start = 0
    joined = []
    for cells, corners in rimmed:
        rims = [*((0, n) for n in (sides - cells.shape)[:-2]), (0, 0), (0, 0)]
        values = np.pad(cells[..., :-1], rims, "symmetric")
        weights = np.pad(cells[..., -1:], rims)
        joined.append(np.concatenate([values, weights], axis=-1))
        corners[:, -1] += start
        start += cells.shape[-2]
    corners = np.concatenate([corners for _, corners in rimmed])
    taper = math.prod(np.ix_(*tapers))[..., None]  # type: ignore[index]
    mirrored = np.full(len(shape), 0.5 * ((sizes / shares).min() <= _AMPLE), np.float32)
    return Windows(np.concatenate(joined, axis=-2), corners, taper, mirrored, shape)


def warped_windows(
    plain: Windows, exemplar: Exemplar, warps: Warps, scarce: int, usual_chance: float = 0.6
) -> WarpedWindows:
    """The same windows, of which some are warped. A volume is then not turned upside down too.

    Warps take capacity from the exemplar, so their chance falls where a layer of it has more cells
    than `scarce`.
    """
    ndim = len(plain.shape)
    is_facies = [bool(variable.codes) for variable in channel_owners(exemplar.variables)]
    widths = (0.0, warps.blur, warps.blur)[-ndim:]
    layer = sum(math.prod(piece.shape[-3:-1]) for piece in exemplar.pieces)
    return WarpedWindows(
        plain.cells,
        plain.corners,
        plain.taper,
        np.array([0, 0.5, 0.5], np.float32)[-ndim:],
        plain.shape,
        smooth=without_stairs(plain.cells, widths, [*is_facies, False]),
        chance=np.array(usual_chance * min(1, scarce / layer), np.float32),
        warps=warps,
        variables=exemplar.variables,
    )
