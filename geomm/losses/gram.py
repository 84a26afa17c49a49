"""The MMD² of a pretrained network's responses: the Gram-matrix loss of Gatys et al. (2015)."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from geomm import kernels
from geomm.arrays import static
from geomm.losses.term import Batch, Term
from geomm.nets.pretrained import Pretrained, Weights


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
