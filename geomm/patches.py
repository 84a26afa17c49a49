"""Patches of an image, in any dimension. Images are shaped (*space, channels)."""

import functools
import math
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Integer, Shaped

from geomm.arrays import AnyArray
from geomm.errors import GeommError

__all__ = ["gather_patches", "sample_patches"]

Image = Shaped[AnyArray, "*space channels"]
Images = Shaped[AnyArray, "batch *space channels"]
Patches = Shaped[Array, "n *shape channels"]


def _check_fit(image_shape: tuple[int, ...], shape: tuple[int, ...]) -> None:
    space = image_shape[:-1]
    if len(space) != len(shape) or any(p > n for p, n in zip(shape, space, strict=True)):
        raise GeommError(
            f"Patches of {shape} do not fit an image of {image_shape}, shaped (*space, channels)."
        )


def pad_by_reflection(image: Image, shape: tuple[int, ...]) -> Shaped[Array, "*padded channels"]:
    """Mirror half a patch onto each side, so that border cells are sampled often enough."""
    return jnp.pad(image, [*((p // 2, p // 2) for p in shape), (0, 0)], mode="reflect")


@functools.partial(jax.jit, static_argnames=("shape", "reflect"))
def gather_patches(
    image: Image,
    corners: Integer[AnyArray, "n ndim"],
    shape: tuple[int, ...],
    *,
    reflect: bool = False,
) -> Patches:
    """The patches whose first cells are `corners`.

    Args:
        image: (*space, channels).
        corners: (n, len(shape)) indices, which count from the padded image if `reflect`.
        shape: The patch's cells along each axis.
        reflect: Pad by half a patch first.

    >>> image = jnp.arange(12).reshape(3, 4, 1)
    >>> gather_patches(image, jnp.array([[1, 2]]), (2, 2))[0, ..., 0].tolist()
    [[6, 7], [10, 11]]
    """
    if reflect and image.ndim == len(shape) + 1:
        image = pad_by_reflection(image, shape)
    _check_fit(image.shape, shape)

    def patch(corner: Array) -> Array:
        start = (*corner, jnp.zeros_like(corner[0]))
        return lax.dynamic_slice(image, start, (*shape, image.shape[-1]))

    return jax.vmap(patch)(corners)


def random_corners(key: Array, space: tuple[int, ...], shape: tuple[int, ...], n: int) -> Array:
    """(n, ndim) corners, uniform over the places where a patch fits."""
    places = jnp.array([size - p + 1 for size, p in zip(space, shape, strict=True)])
    return jax.random.randint(key, (n, len(shape)), 0, places)


@functools.partial(jax.jit, static_argnames=("shape", "n", "reflect"))
def sample_patches(
    key: Array, image: Image, shape: tuple[int, ...], n: int, *, reflect: bool = False
) -> Patches:
    """n patches from uniformly random places.

    Args:
        key: A JAX random key.
        image, shape, reflect: As in `gather_patches`.
        n: The number of patches.

    >>> sample_patches(jax.random.key(0), jnp.zeros((9, 9, 2)), (4, 3), 5).shape
    (5, 4, 3, 2)
    """
    if reflect and image.ndim == len(shape) + 1:
        image = pad_by_reflection(image, shape)
    _check_fit(image.shape, shape)
    return gather_patches(image, random_corners(key, image.shape[:-1], shape, n), shape)


def space_to_depth(
    images: Images, shape: tuple[int, ...]
) -> Shaped[AnyArray, "batch *blocks depth"]:
    """Abutting patches as vectors: (batch, *space, c) -> (batch, *space / shape, prod(shape) c).

    This is `gather_patches` on a lattice of corners, but only a reshape, so that its gradient
    needs no scatter.
    """
    batch, *space, channels = images.shape
    counts = [size // p for size, p in zip(space, shape, strict=True)]
    images = images[(slice(None), *(slice(n * p) for n, p in zip(counts, shape, strict=True)))]
    split = [n for pair in zip(counts, shape, strict=True) for n in pair]
    last = len(split) + 1
    order = (0, *range(1, last, 2), *range(2, last, 2), last)
    return images.reshape(batch, *split, channels).transpose(order).reshape(batch, *counts, -1)


def depth_to_space(
    vectors: Shaped[AnyArray, "batch *blocks depth"], shape: tuple[int, ...]
) -> Images:
    """The inverse of `space_to_depth`."""
    batch, *counts, width = vectors.shape
    ndim = len(shape)
    channels = width // math.prod(shape)
    order = (0, *(1 + axis + half for axis in range(ndim) for half in (0, ndim)), 2 * ndim + 1)
    images = vectors.reshape(batch, *counts, *shape, channels).transpose(order)
    return images.reshape(batch, *(n * p for n, p in zip(counts, shape, strict=True)), channels)


def _strided(array: AnyArray, part: slice, axis: int) -> AnyArray:
    if isinstance(array, np.ndarray):
        return array[(slice(None),) * axis + (part,)]
    return lax.slice_in_dim(array, part.start, part.stop, part.step, axis)


def pool(images: Images, factors: tuple[int, ...]) -> Float[AnyArray, "batch *blocks channels"]:
    """The mean over abutting blocks of (batch, *space, channels) images."""
    # Sums of strided slices: a CPU is far slower at reducing a short axis.
    for axis, factor in enumerate(factors, 1):
        while factor > 1:
            step = 2 if factor % 2 == 0 else factor
            stop = images.shape[axis] // step * step
            parts = [_strided(images, slice(start, stop, step), axis) for start in range(step)]
            images = functools.reduce(operator.add, parts) / step
            factor = factor // step
    return images
