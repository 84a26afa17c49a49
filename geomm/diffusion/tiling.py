"""A denoiser on periodic images of any size, tile by tile.

A tile's halo is as wide as the denoiser reaches, so tiles give exactly what the whole image would.
"""

import functools
import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from geomm import devices
from geomm.arrays import static
from geomm.grid import Shape
from geomm.guidance import Denoised, Denoiser

# The longest side of a tile of x, without its halo, in 2D and 3D.
TILE_SIDE = {2: 384, 3: 64}


class Tiles(NamedTuple):
    """The shape of every tile with its halo, their corners, and how many may run at a time."""

    side: Shape
    halo: Shape
    corners: tuple[Shape, ...]
    at_once: int

    @property
    def work(self) -> int:
        """The points of all tiles together."""
        return len(self.corners) * math.prod(self.side)


def _cut(shape: Shape, halo: Shape, period: Shape, counts: Iterable[int], limit: int) -> Tiles:
    axes = []
    for n, rim, step, count in zip(shape, halo, period, counts, strict=True):
        inner = math.ceil(n / count / step) * step
        inner, rim = (inner, rim) if inner + 2 * rim < n else (n, 0)
        corners = [min(start, n - inner) - rim for start in range(0, n, inner)]
        axes.append((inner + 2 * rim, rim, corners))
    side, rims, starts = zip(*axes, strict=True)
    return Tiles(side, rims, tuple(itertools.product(*starts)), limit // math.prod(side))


def tiles(
    shape: Shape,
    halo: Shape,
    period: Shape,
    limit: int,
    room: int = 0,
    near: float = 1.1,
    wasteful: int = 6,
) -> Tiles:
    """Equal tiles in whole periods, down to half the side if one holds over `limit` points of x.

    If those are nearly all halo, it takes the tiles of up to `room` points with the least work.
    A tile may be `near` times larger to halve the work, and any size where that is `wasteful`
    grids' worth.
    """
    for split in (1, 1.5, 2):
        counts = [math.ceil(split * n / TILE_SIDE[len(shape)]) for n in shape]
        layout = _cut(shape, halo, period, counts, limit)
        if layout.at_once:
            break
    if split == 1 or layout.work < 2 * math.prod(shape):
        return layout
    most = max(near * math.prod(layout.side), room * (layout.work > wasteful * math.prod(shape)))
    fewer = itertools.product(*(range(1, count + 1) for count in counts))
    others = (_cut(shape, halo, period, each, limit) for each in fewer)
    fitting = (other for other in others if math.prod(other.side) <= most)
    best = min(fitting, key=lambda other: other.work)
    return best if 2 * best.work < layout.work else layout


@functools.partial(jax.jit, static_argnames=("side", "part"))
def one_tile(
    denoiser: Denoiser, x: Array, sigma: Any, inputs: dict, corner: Array, side: Shape, part: str
) -> Any:
    """One part of the result. Every array with the axes of x is a field, as fine or coarser."""

    def cut(field: Any) -> Any:
        for axis, (n, whole) in enumerate(zip(side, x.shape[1:], strict=False), 1):
            if n != whole and jnp.ndim(field) >= x.ndim:
                step = whole // field.shape[axis]
                places = corner[axis - 1] // step + jnp.arange(n // step)
                field = jnp.take(field, places, axis, mode="wrap")
        return field

    each = functools.partial(jax.tree.map, cut)
    return getattr(denoiser.on_tile(each)(cut(x), sigma, **each(inputs)), part)


@functools.partial(jax.jit, donate_argnums=0, static_argnums=(3, 4))
def _pasted(whole: Any, tile: Any, corner: Array, side: Shape, halo: Shape) -> Any:
    """The whole with a tile's inner part, which may be finer than x."""

    def paste(whole: Array, tile: Array) -> Array:
        finer = np.array(tile.shape[1 : 1 + len(side)]) // side
        rim = halo * finer
        inner = tile[:, *map(slice, rim, side * finer - rim)]
        start = (0, *(corner + np.array(halo)) * finer, *[0] * (tile.ndim - 1 - len(side)))
        return jax.lax.dynamic_update_slice(whole, inner, start)

    return jax.tree.map(paste, whole, tile)


class Tiled(Denoiser):
    """It runs a program for each tile, one on each core of a CPU, and gives one `part`."""

    inner: Denoiser
    tiles: Tiles = static()
    part: str = static()

    def __call__(self, x: Any, sigma: Any, **inputs: Any) -> Denoised:
        side, halo, corners, at_once = self.tiles

        def run(corner: Shape) -> Any:
            tile = one_tile(self.inner, x, sigma, inputs, np.array(corner), side, self.part)
            return jax.block_until_ready(tile)  # Else all tiles would be in memory at once.

        def empty(tile: Array) -> Array:
            sides = np.multiply(tile.shape[1 : 1 + len(side)], x.shape[1:-1]) // side
            shape = (len(tile), *sides.tolist(), *tile.shape[1 + len(side) :])
            return jnp.zeros_like(tile, shape=shape, device=tile.sharding)

        whole = None
        for corner, tile in zip(corners, devices.on_each_core(run, corners, at_once), strict=True):
            if len(corners) == 1:
                whole = tile
            else:
                whole = jax.tree.map(empty, tile) if whole is None else whole
                whole = _pasted(whole, tile, np.array(corner), side, halo)
        return Denoised(**{"mean": None, self.part: whole})

    def after(self, estimate: Denoised) -> Self:
        return self.replace(inner=self.inner.after(estimate))
