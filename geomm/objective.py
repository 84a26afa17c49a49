"""The discrepancy between images and the exemplar: a mean of MMD² terms."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from flax import struct
from jax import Array

from geomm import kernels
from geomm.grid import Shape
from geomm.nets import vgg
from geomm.nets.layers import wrap
from geomm.patches import fold, gather_patches, pool, sample_patches


def static(**options: Any) -> Any:
    """A field that `jit` treats as part of the program and not as data."""
    return struct.field(pytree_node=False, **options)


def named_kernel(name: str, length: Array) -> kernels.Kernel:
    """The kernel of that name, on points measured in units of `length`."""
    return lambda x, y: getattr(kernels, name)(x / length, y / length)


class PatchTerm(struct.PyTreeNode):
    """MMD² between the codes of an image's patches and those of the exemplar's.

    The encoder is frozen, so the exemplar's `codes` are computed once. `length` is the kernel's
    fixed length scale, or None for the median heuristic at every step.
    """

    codes: Array
    length: Array | None
    weights: Any
    encoder: nn.Module = static()
    kernel: str = static()
    shape: Shape = static()
    pool: Shape = static()
    count: int = static()
    biased: bool = static()

    def encode(self, patches: Array) -> Array:
        """(n, *shape, channels) -> (n, d)."""
        return self.encoder.apply(self.weights, patches)  # type: ignore[return-value]

    def draw(self, key: Array, n: int) -> Array:
        """n of the exemplar's codes."""
        return self.codes[jax.random.randint(key, (n,), 0, len(self.codes))]

    def kernel_for(self, x: Array, y: Array) -> kernels.Kernel:
        """The kernel, with its length scale for these two samples."""
        length = kernels.median_distance(x, y) if self.length is None else self.length
        return named_kernel(self.kernel, length)

    def mmd2(self, x: Array, y: Array) -> Array:
        """The whole MMD² of two samples of codes."""
        return kernels.mmd2(x, y, self.kernel_for(x, y), biased=self.biased)

    def _codes(self, key: Array, images: Array, *, reflect: bool) -> Array:
        def sample(key: Array, image: Array) -> Array:
            return sample_patches(key, image, self.shape, self.count, reflect=reflect)

        patches = jax.vmap(sample)(jax.random.split(key, len(images)), images)
        return self.encode(patches.reshape(-1, *patches.shape[2:]))

    def each(self, key: Array, images: Array) -> Array:
        """The paper's loss: one MMD² for each image, reflection-padded, with its own patches."""
        own_key, exemplar_key = jax.random.split(key)
        x = self._codes(own_key, pool(images, self.pool), reflect=True)
        y = self.draw(exemplar_key, len(x))
        return jax.vmap(self.mmd2)(*(a.reshape(len(images), self.count, -1) for a in (x, y)))

    def across(self, key: Array, images: Array) -> Array:
        """One MMD² for a batch of periodic images, which repels only patches of different images.

        It estimates the discrepancy of the ensemble. A realization may then differ from the
        exemplar as much as chance has it, and copies of one image do not minimise it.
        """
        own_key, exemplar_key = jax.random.split(key)
        images = wrap(pool(images, self.pool), tuple(p - 1 for p in self.shape))
        x = self._codes(own_key, images, reflect=False)
        y = self.draw(exemplar_key, 2 * len(x))
        kernel = self.kernel_for(x, y)
        if self.biased:
            return kernels.mmd2(x, y, kernel, biased=True)
        image = np.arange(len(x)) // self.count
        apart = image[:, None] != image
        own = (kernel(x, x) * (apart / apart.sum()).astype(np.float32)).sum()
        return own + kernel(y[::4], y[1::4]).mean() - 2 * kernel(x, y).mean()

    def covering(self, key: Array, image: Array) -> Array:
        """MMD² of one periodic image from randomly shifted lattices of patches that cover it.

        The patches are dealt into groups of about `count`, so the cost grows only with the cells.
        """
        roll_key, shift_key, exemplar_key = jax.random.split(key, 3)
        # Else the pooling's lattice, and the cells that are covered twice, would stay in one place.
        axes = tuple(range(len(self.shape)))
        roll = jax.random.randint(roll_key, (len(axes),), 0, jnp.array(image.shape[:-1]))
        image = jnp.roll(image, roll, axes)
        image = pool(image[None], self.pool)[0]
        sides = list(zip(image.shape, self.shape, strict=False))
        cells = tuple(n + -n % p for n, p in sides)
        image = wrap(image[None], tuple(-n % p + p - 1 for n, p in sides))[0]
        each = math.prod(cells) // math.prod(self.shape)
        shifts = jax.random.randint(
            shift_key,
            (max(1, self.count // 2 // each), len(cells)),
            0,
            jnp.array(self.shape),
        )
        x = fold(gather_patches(image, shifts, cells), self.shape).reshape(len(shifts) * each, -1)
        groups = math.ceil(len(x) / self.count)
        x = x[: len(x) // groups * groups].reshape(-1, groups, x.shape[-1]).swapaxes(0, 1)
        y = self.draw(exemplar_key, self.count)
        return jax.vmap(self.mmd2, (0, None))(x, y).mean()


def gram(features: Array) -> Array:
    """The mean of φ(x) = x xᵀ, the feature map of the kernel (x·y)²."""
    return kernels.linear(features.T, features.T) / len(features)


class GramTerm(struct.PyTreeNode):
    """Biased MMD² of VGG's responses under the kernel (x·y)², through their Gram matrices.

    Each layer of d features has the weight 1 / (4 d²), as in Gatys et al. (2015).
    """

    weights: vgg.Weights
    grams: list[Array]

    def each(self, key: Array, images: Array) -> Array:
        """One MMD² for each image. It uses every position, and so no key."""

        def one(image: Array) -> Array:
            pairs = zip(vgg.features(self.weights, image), self.grams, strict=True)
            return jnp.stack([jnp.square(gram(x) - target).mean() / 4 for x, target in pairs]).sum()

        return jax.vmap(one)(images)

    def across(self, key: Array, images: Array) -> Array:
        """The mean over a batch."""
        return self.each(key, images).mean()


Term = PatchTerm | GramTerm


def discrepancy(terms: tuple[Term, ...], key: Array, images: Array, *, across: bool) -> Array:
    """The mean MMD² over the terms and the images."""
    pairs = zip(terms, jax.random.split(key, len(terms)), strict=True)
    return jnp.stack([(t.across if across else t.each)(k, images).mean() for t, k in pairs]).mean()
