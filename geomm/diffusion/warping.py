"""Windows that are turned, stretched and bent as they are cut from the exemplar.

They keep a network from learning the exemplar by heart. It is given each window's turn and stretch,
so that those do not show in realizations (Karras et al., 2022). It is not told of the bends, or it
could tell the exemplar itself from the warped windows, and learn that by heart after all.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from geomm.arrays import AnyArray
from geomm.exemplars.variables import Variables, discretize
from geomm.grid import Shape

LABELS = 4


def without_stairs(piece: np.ndarray, widths: tuple[float, ...], chosen: Any) -> np.ndarray:
    """The `chosen` channels, blurred. The stairs of a contact would be teeth once it is turned."""
    present = ~np.isnan(piece)
    total = scipy.ndimage.gaussian_filter(np.nan_to_num(piece), (*widths, 0))
    weight = scipy.ndimage.gaussian_filter(present.astype("f4"), (*widths, 0))
    return np.where(present & chosen, total / np.maximum(weight, 1e-6), piece).astype("f4")


def interpolated(cells: AnyArray, places: Array, start: Any = (), layers: Shape = ()) -> Array:
    """(*layers, *points, columns) of (*space, columns) cells, which are mirrored at their edges.

    `places` is (axes, *points), for the last axes. Along any other it takes `layers` from `start`.
    """
    axes = len(places)
    last = np.array(cells.shape[-1 - axes : -1]) - 1
    points = last - jnp.abs(last - jnp.abs(places.reshape(axes, -1).T) % (2 * last))
    low = jnp.minimum(points.astype(jnp.int32), last - 1)
    sizes = (*layers, *[2] * axes, cells.shape[-1])

    def round_point(corner: Array) -> Array:
        return lax.dynamic_slice(cells, (*start, *corner, 0), sizes)

    blocks = jax.vmap(round_point, out_axes=len(layers))(low)
    total = jnp.zeros(())
    for corner in itertools.product((0, 1), repeat=axes):
        share = jnp.abs(1 - np.array(corner) - (points - low)).prod(axis=1, keepdims=True)
        total += jnp.where(share > 0, share * blocks[..., *corner, :], 0)
    return total.reshape(*layers, *places.shape[1:], -1)


def sharpened(variables: Variables, window: Array) -> Array:
    """An interpolated window with whole facies again. Its last column, the weight, is 0 in gaps."""
    width = sum(variable.width for variable in variables)
    image, maps, weights = jnp.split(window, (width, window.shape[-1] - 1), axis=-1)
    image = jnp.where(jnp.isnan(image), jnp.nan, discretize(variables, image))
    return jnp.concatenate([image, maps, weights * ~jnp.isnan(image[..., :1])], axis=-1)


def _bumps(side: int, width: float) -> np.ndarray:
    """The (side, knots) matrix that smooths noise over a `width`, and keeps its variance."""
    knots = np.arange(-width, side + 2 * width, 1.5 * width)
    bumps = np.exp(-np.square((np.arange(side)[:, None] - knots) / width) / 2)
    return (bumps / np.linalg.norm(bumps, axis=1, keepdims=True)).astype(np.float32)


class Warps(NamedTuple):
    """Those of a network whose blocks are `block` cells wide.

    The turn is in radians, and the stretch a logarithm. A bend moves cells by up to about a block,
    and is smooth over `bend_blocks`.
    """

    block: int
    most_turn: float = 0.35
    most_stretch: float = 0.25
    bend_blocks: int = 6

    @property
    def blur(self) -> float:
        """The cells over which stairs are smoothed. They are fewer where bodies are thin."""
        return 0.65 if self.block > 2 else 0.4

    def draw(self, key: Array, plan: Shape) -> tuple[Array, Array]:
        """Where each cell of a map comes from, as (2, *plan) from its centre, and the labels."""
        size_key, bend_key = jax.random.split(key)
        turn, bend, *stretch = jax.random.uniform(size_key, (4,), minval=-1)
        cos = jnp.cos(self.most_turn * turn)
        sin = jnp.sin(self.most_turn * turn)
        stretches = self.most_stretch * jnp.array(stretch)
        y, x = np.ix_(*(np.arange(n, dtype=np.float32) - (n - 1) / 2 for n in plan))
        turned = jnp.stack([y * cos + x * sin, x * cos - y * sin])
        rows, columns = (_bumps(n, self.bend_blocks * self.block) for n in plan)
        noise = jax.random.normal(bend_key, (2, rows.shape[1], columns.shape[1]))
        bends = jnp.einsum("yi,cij,xj->cyx", rows, noise, columns, precision="highest")
        offsets = jnp.exp(stretches)[:, None, None] * turned + bend * self.block * bends
        return offsets, jnp.array([2 * sin, 1 - cos, *3 * stretches])
