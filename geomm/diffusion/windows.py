"""Windows of the exemplar and of its warped copies, and the cells that are known in them.

They keep a network from learning the exemplar by heart. It is given each copy's turn and stretch,
so that those do not show in realizations (Karras et al., 2022). It is not told of the bends, or it
could tell the exemplar from its copies, and learn that one by heart after all.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from flax import struct
from jax import Array, lax

from geomm.arrays import AnyArray, static
from geomm.exemplars.patch_source import box_mean
from geomm.exemplars.variables import Variables, channel_owners, discretize
from geomm.grid import Shape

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
    plan = np.array(channels.shape[-3:-1])
    warped = []
    facies = np.array([bool(variable.codes) for variable in channel_owners(variables)])
    width = _ROUNDING if block > 2 else _THIN_ROUNDING
    blurred = scipy.ndimage.gaussian_filter(channels, width, axes=(-3, -2))
    smooth = np.where(facies, blurred, channels)
    layers = np.moveaxis(smooth, -1, 0).reshape(-1, *plan)
    middle = (plan[:, None, None] - 1) / 2
    y, x = np.indices(plan.tolist()) - middle
    waves = np.hypot(*np.ix_(np.fft.fftfreq(plan[0]), np.fft.rfftfreq(plan[1])))
    spectrum = np.exp(-2 * np.square(np.pi * bend_blocks * block * waves))
    for _ in range(count):
        turn = most_turn * rng.uniform(-1, 1)
        stretch = most_stretch * rng.uniform(-1, 1, 2)
        bend = rng.random()
        cos = np.cos(turn)
        sin = np.sin(turn)
        noise = rng.normal(size=(2, *plan))
        noise = scipy.fft.irfft2(scipy.fft.rfft2(noise) * spectrum, plan.tolist())
        places = np.exp(stretch)[:, None, None] * [y * cos + x * sin, x * cos - y * sin] + middle
        places += bend * block * noise / np.sqrt(np.square(noise).mean())
        each = [scipy.ndimage.map_coordinates(a, places, order=1, mode="mirror") for a in layers]
        moved = np.moveaxis(np.reshape(each, (-1, *channels.shape[:-1])), 0, -1)
        inside = np.broadcast_to((np.abs(places - middle) <= middle).all(axis=0), moved.shape[:-1])
        sharp = np.where(np.isnan(moved), np.nan, discretize(variables, moved))
        label = np.array([2 * sin, 1 - cos, *3 * stretch], np.float32)
        warped.append(Copy(sharp, inside, label, (places[1] / plan[1]).astype(np.float32)))
    return warped


_CORNERS = 65_536
# Mirror images stretch a small exemplar, but a little of them shows in realizations, as beds that
# dip the wrong way. One of so many cells does without.
_AMPLE = 2**18
# The mean chance of a warped copy.
_COPIED = 0.6
# An exemplar of so many cells can spare this share, its eastern end, to be held back.
_SPARING, _HELD = 2**17, 0.08


class Knowledge(NamedTuple):
    """The chances by which cells of a training window are known."""

    with_data: float = 0.7  # That any are.
    sparsest: float = 1 / 1400  # The share that is known is log-uniform from this to the next.
    densest: float = 1 / 10
    line: float = 0.08  # That data run through the window along an axis, as in a section.
    vertical_line: float = 0.5  # That they do so downward, as in a well.
    box: float = 0.3  # That a box is left without data.
    all_else: float = 0.3  # That all else is then known.
    missing: float = 0.3  # That a variable of several is missing.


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
        cells: (channels + 1, *space), with each cell's weight last. It is negative if held back.
        taper: For windows that wrap round, weights that leave out the seam.
        labels: How the copy that each corner lies in was made, if there are any.
        unwarped: How many of the corners, which come first, lie in the exemplar itself.
        copied: The chance of a copy.
        plain: If true, no window is mirrored, unless it has copies and `keeps_mirrors`.
    """

    cells: AnyArray
    corners: AnyArray
    shape: Shape = static()
    mirrored: bool = static()
    taper: Any = struct.field(default=None, kw_only=True)
    labels: Any = struct.field(default=None, kw_only=True)
    unwarped: int = static(_CORNERS)
    copied: Any = struct.field(default=None, kw_only=True)
    plain: Any = struct.field(default=None, kw_only=True)
    keeps_mirrors: bool = static(False)
    most_copied: float = static(0.9)  # The greatest chance of a copy.

    def at(self, quantile: Any, plain: Any) -> Self:
        """Those for a quantile of the noise levels. Only the high ones invite learning by heart."""
        if self.copied is None:
            return self.replace(plain=plain)
        copied = jnp.minimum(2 * quantile * self.copied, self.most_copied)
        copied = jnp.where(plain & (quantile < 0.5), 0, copied)
        return self.replace(plain=plain & (not self.keeps_mirrors), copied=copied)

    def place(self, key: Array) -> tuple[Array, Array]:
        """A random corner, and the axes along which to mirror, before any labels."""
        corner_key, flip_key = jax.random.split(key)
        plain = False if self.plain is None else self.plain
        first, stop = jnp.array(0), jnp.array(self.unwarped)
        if self.copied is not None:
            copy = jax.random.bernoulli(jax.random.fold_in(key, 2), self.copied)
            first = copy * self.unwarped
            stop = jnp.where(copy, len(self.corners), stop)
        index = jax.random.randint(corner_key, (), first, stop)
        # Where copies stretch a volume, it need not be turned upside down as well.
        axes = np.arange(len(self.shape))[::-1] < (3 if self.labels is None else 2)
        flips = jax.random.bernoulli(flip_key, 0.5 * self.mirrored, axes.shape) & axes
        flips &= jnp.logical_not(plain)
        flips = flips if self.labels is None else jnp.concatenate([flips, self.labels[index]])
        return self.corners[index], flips

    def cut(self, corner: Array, flips: Array) -> Array:
        """(*shape, channels + 1) of the cells."""
        window = lax.dynamic_slice(self.cells, (0, *corner), (len(self.cells), *self.shape))
        for axis, flip in enumerate(flips[: len(self.shape)], 1):
            window = lax.cond(flip > 0, functools.partial(jnp.flip, axis=axis), jnp.asarray, window)
        return jnp.moveaxis(window, 0, -1)

    def draw(self, key: Array) -> Window:
        """A window at random."""
        corner, flips = self.place(key)
        window = self.cut(corner, flips)
        return Window(window[..., :-1], window[..., -1:], flips, {})


def _tapers(shape: Shape, seams: Shape | None) -> list[np.ndarray]:
    """Along each axis: 0 for half a seam from either end, then rising, with a mean of 1."""
    ends = [np.minimum(np.arange(n), np.arange(n)[::-1]) + 0.5 for n in shape]
    sides = zip(ends, seams or 0 * np.array(shape), strict=True)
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
    copy: Copy,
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
    channels = copy.channels
    shape = tuple(map(len, tapers))
    sides = list(zip(channels.shape, shape, strict=False))
    rims = [(max(int(overhang * side), side - n),) * 2 for n, side in sides]
    present = ~np.isnan(channels[..., :1]) & copy.inside[..., None]
    weights = np.pad(present, [*rims, (0, 0)]).astype(np.float32)
    data = box_mean(weights[..., 0], shape)
    places = rng.choice(np.flatnonzero(data >= least_data * data.max()), count)
    for axis, taper in enumerate(tapers):
        covering = np.convolve(np.ones(data.shape[axis], np.float32), taper)
        weights /= np.where(covering, covering, np.inf).reshape(-1, *[1] * (len(shape) - axis))
    weights /= box_mean(weights[..., 0], shape).flat[places].mean()
    held_back = np.broadcast_to(held and copy.along > 1 - held, channels.shape[:-1])
    weights[np.pad(held_back, rims) > 0] *= -1
    cells = np.concatenate([np.pad(channels, [*rims, (0, 0)], "symmetric"), weights], axis=-1)
    return cells, np.stack(np.unravel_index(places, data.shape), axis=1).astype(np.int32)


def windows(
    pieces: Sequence[np.ndarray],
    shape: Shape,
    rng: np.random.Generator,
    *,
    even: bool = False,
    seams: Shape | None = None,
    copies: Sequence[Copy] | None = None,
    scarce: float = math.inf,
) -> Windows:
    """The windows of this shape in (*space, channels) exemplars, by their sizes or else `even`.

    With `copies`, even if none, a part of large exemplars is held back. Copies take capacity from
    the exemplar, so their chance falls where a layer of it has more cells than `scarce`.
    """
    sizes = np.array([np.count_nonzero(~np.isnan(piece[..., 0])) for piece in pieces])
    shares = np.full(len(pieces), 1 / len(pieces)) if even else sizes / sizes.sum()
    whole = np.array(True)
    label = np.zeros(LABELS, np.float32)
    sources = [Copy(p, whole, label, np.arange(p.shape[-2]) / p.shape[-2]) for p in pieces]
    held = _HELD * (copies is not None and sizes.sum() >= _SPARING)
    copied = _COPIED * min(1, scarce / sum(math.prod(piece.shape[-3:-1]) for piece in pieces))
    parts = np.r_[shares, [1 / len(copies)] * len(copies)] if copies else shares
    sources = [*sources, *(copies or ())]
    counts = np.ceil(_CORNERS * parts).astype(int)
    tapers = _tapers(shape, seams)
    rimmed = [_with_rim(s, tapers, n, held, rng) for s, n in zip(sources, counts, strict=True)]
    sides = np.max([cells.shape for cells, _ in rimmed], axis=0)
    start = 0
    joined = []
    for cells, corners in rimmed:
        rims = [*((0, n) for n in (sides - cells.shape)[:-2]), (0, 0), (0, 0)]
        values, weights = np.pad(cells[..., :-1], rims, "symmetric"), np.pad(cells[..., -1:], rims)
        joined.append(np.concatenate([values, weights], axis=-1))
        corners[:, -1] += start
        start += cells.shape[-2]
    mirrored = bool(copies or (sizes / shares).min() <= _AMPLE)
    cells = np.moveaxis(np.concatenate(joined, axis=-2), -1, 0).copy()
    labels = None if copies is None else np.repeat([s.label for s in sources], counts, axis=0)
    taper = math.prod(np.ix_(*tapers))[..., None] if seams else None  # type: ignore[index]
    corners = np.concatenate([corners for _, corners in rimmed])
    unwarped = int(counts[: len(pieces)].sum())
    chance = np.float32(copied) if copies else None
    plain = Windows(cells, corners, shape, mirrored, taper=taper, labels=labels)
    return plain.replace(unwarped=unwarped, copied=chance)


def _scattered(key: Array, shape: Shape) -> Array:
    """Uniform values from MurmurHash3's last step, for a tenth of the cost of JAX's own."""
    bits = jax.random.bits(key) + jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ bits >> shift) * np.uint32(factor)
    return (bits >> 8).astype(jnp.int32) / 2**24


def known_cells(
    key: Array, shape: Shape, variables: Variables, chances: Knowledge | None = None
) -> Array:
    """Which of a window's (*shape, channels) are known: none, points, wells, sections or most."""
    chances = chances or Knowledge()
    cell_key, *keys = jax.random.split(key, 4)
    with_data, density, box, all_else = jax.random.uniform(keys[0], (4,))
    lines, starts, sides = jax.random.uniform(keys[1], (3, len(shape)))
    draws = _scattered(cell_key, shape)
    inside = jnp.array(True)
    for axis, n in enumerate(shape):
        chance = chances.vertical_line if len(shape) - axis == 3 else chances.line
        draws = jnp.where(lines[axis] < chance, jnp.take(draws, np.array([0]), axis), draws)
        place = (jnp.arange(n) / n - starts[axis]).reshape(-1, *[1] * (len(shape) - 1 - axis))
        inside &= jnp.abs(place) < (1 + 3 * sides[axis]) / 6
    share = chances.sparsest * jnp.exp(density * math.log(chances.densest / chances.sparsest))
    share = jnp.where((box < chances.box) & (all_else < chances.all_else), 1, share)
    known = (with_data < chances.with_data) & (draws < share) & ~(inside & (box < chances.box))
    missing = chances.missing * (len(variables) > 1)
    present = jax.random.uniform(keys[2], (len(variables),)) > missing
    return known[..., None] & jnp.repeat(present, np.array([v.width for v in variables]))
