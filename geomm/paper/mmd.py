"""The paper's loss: the MMD² between the encoded patches of images and of the exemplar."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from flax import struct
from jax import Array
from jaxtyping import Float

from geomm import kernels
from geomm.arrays import AnyArray, static
from geomm.grid import Shape
from geomm.kernels import knn_entropy
from geomm.losses import Batch, Term
from geomm.model.layers import wrap
from geomm.paper.pretrained import Pretrained, Weights
from geomm.patches import gather_patches, pool, sample_patches, space_to_depth

Images = Float[AnyArray, "batch *space channels"]
Scalar = Float[Array, ""]


class PatchComparison(struct.PyTreeNode):
    """MMD² between the codes of an image's patches and those of the exemplar's.

    The encoder is frozen, so the exemplar's `codes` are computed once. `length` is the kernel's
    fixed length scale, or None for the median heuristic at every step.
    """

    codes: Array
    length: Array | None
    weights: Any
    encoder: nn.Module = static()
    kernel: kernels.Kernel = static()
    shape: Shape = static()
    pool: Shape = static()
    count: int = static()
    biased: bool = static()

    def encode(self, patches: Float[Array, "n *shape channels"]) -> Float[Array, "n d"]:
        """The paper's h."""
        return self.encoder.apply(self.weights, patches)  # type: ignore[return-value]

    def draw(self, key: Array, n: int) -> Float[Array, "{n} d"]:
        """n of the exemplar's codes."""
        return self.codes[jax.random.randint(key, (n,), 0, len(self.codes))]

    def kernel_for(self, x: Float[AnyArray, "m d"], y: Float[AnyArray, "n d"]) -> kernels.Kernel:
        """The kernel, with its length scale for these two samples."""
        length = kernels.median_distance(x, y) if self.length is None else self.length
        return lambda x, y: self.kernel(x / length, y / length)

    def mmd2(self, x: Float[Array, "m d"], y: Float[Array, "n d"]) -> Scalar:
        """The whole MMD² of two samples of codes."""
        return kernels.mmd2(x, y, self.kernel_for(x, y), biased=self.biased)

    def _codes(self, key: Array, images: Images, *, reflect: bool) -> Array:
        def sample(key: Array, image: Array) -> Array:
            return sample_patches(key, image, self.shape, self.count, reflect=reflect)

        patches = jax.vmap(sample)(jax.random.split(key, len(images)), images)
        return self.encode(patches.reshape(-1, *patches.shape[2:]))

    @jax.jit
    def matrix(self, image: Float[AnyArray, "*space channels"], centres: AnyArray) -> Array:
        """The kernel between the patches round these cells of an image. A gap counts as 0."""
        pooled = pool(jnp.nan_to_num(image)[None], self.pool)[0]
        corners = centres // np.array(self.pool)
        codes = self.encode(gather_patches(pooled, corners, self.shape, reflect=True))
        return self.kernel_for(codes, codes)(codes, codes)

    def each(self, key: Array, images: Images) -> Float[Array, " batch"]:
        """The paper's loss: one MMD² for each image, reflection-padded, with its own patches."""
        own_key, exemplar_key = jax.random.split(key)
        x = self._codes(own_key, pool(images, self.pool), reflect=True)
        y = self.draw(exemplar_key, len(x))
        return jax.vmap(self.mmd2)(*(a.reshape(len(images), self.count, -1) for a in (x, y)))

    def across(self, key: Array, images: Images) -> Scalar:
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
        within = (kernel(x, x) * (apart / apart.sum()).astype(np.float32)).sum()
        # The exemplar's own term has no gradient, so a few of its pairs are enough.
        return within + kernel(y[::4], y[1::4]).mean() - 2 * kernel(x, y).mean()

    def covering(self, key: Array, images: Images) -> Float[Array, " batch"]:
        """MMD² of each periodic image from randomly shifted lattices of patches that cover it.

        The patches are dealt into groups of about `count`, so the cost grows only with the cells.
        """
        return jnp.stack([self._covering(key, image) for image in images])

    def _covering(self, key: Array, image: Float[AnyArray, "*space channels"]) -> Scalar:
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
        regions = max(1, self.count // 2 // each)
        shifts = jax.random.randint(shift_key, (regions, len(cells)), 0, jnp.array(self.shape))
        x = space_to_depth(gather_patches(image, shifts, cells), self.shape)
        x = x.reshape(len(shifts) * each, -1)
        groups = math.ceil(len(x) / self.count)
        x = x[: len(x) // groups * groups].reshape(-1, groups, x.shape[-1]).swapaxes(0, 1)
        y = self.draw(exemplar_key, self.count)
        return jax.vmap(self.mmd2, (0, None))(x, y).mean()


class MMD(Term):
    """The mean MMD² over the comparisons, one for each scale, and over the images.

    `estimate` is the method of `PatchComparison` that says which patches meet.
    """

    comparisons: tuple[PatchComparison, ...]
    estimate: Callable[[PatchComparison, Array, Array], Array] = static()

    def loss(self, key: Array, batch: Batch, state: None) -> tuple[Scalar, None]:
        pairs = zip(self.comparisons, jax.random.split(key, len(self.comparisons)), strict=True)
        return jnp.stack([self.estimate(c, k, batch.images).mean() for c, k in pairs]).mean(), None

    def matrix(self, image: AnyArray, centres: AnyArray) -> np.ndarray:
        """The mean of the comparisons' `matrix`."""
        return np.mean([each.matrix(image, centres) for each in self.comparisons], axis=0)


class Entropy(Term):
    """−Ĥ of the batch, by `kernels.knn_entropy`. Its weight is the paper's temperature λ."""

    neighbours: int | None = struct.field(pytree_node=False, default=None)

    def loss(self, key: Array, batch: Batch, state: None) -> tuple[Array, None]:
        return -knn_entropy(batch.images, self.neighbours), None


def gram(features: Float[Array, "positions d"]) -> Float[Array, "d d"]:
    """The mean of φ(x) = x xᵀ, the feature map of the kernel (x·y)²."""
    return kernels.linear(features.T, features.T) / len(features)


class GramMMD(Term):
    """The biased MMD² under the kernel (x·y)². A layer of d features has the weight 1 / (4 d²)."""

    layers: Weights
    grams: list[Array]
    network: Pretrained = static()

    def loss(self, key: Array, batch: Batch, state: None) -> tuple[Array, None]:
        def one(image: Array) -> Array:
            pairs = zip(self.network.features(self.layers, image), self.grams, strict=True)
            return jnp.stack([jnp.square(gram(x) - target).mean() / 4 for x, target in pairs]).sum()

        return jax.vmap(one)(batch.images).mean(), None
