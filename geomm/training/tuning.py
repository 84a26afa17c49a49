"""The last steps of a diffusion model: Algorithm 1 on its own samples, under its own features.

Guidance and fresh noise mend broken bodies, but also shift how many there are and how often they
meet. This takes that back. A gradient through all passes is chaotic, so each early pass gets that
of the finished image, as if the later ones kept its change.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from flax import struct
from jax import Array

from geomm.arrays import static
from geomm.generators.diffusion import Diffusion
from geomm.losses.features import FeatureMMD

# The first passes lay the bodies out. So many of that share have a gradient in each step.
_EARLY_SHARE, _PASSES = 0.42, 4
# The rate over that of the denoiser. A chain of passes magnifies any change of the weights.
_RATE, _LAST_RATE = 4e-3, 0.05


class Tuning(struct.PyTreeNode):
    """So many `steps`, each on a `batch` of images."""

    mmd: FeatureMMD
    generator: Diffusion = static()
    steps: int = static()
    batch: int = static()
    learning_rate: float = static()

    @property
    def optimizer(self) -> optax.GradientTransformation:
        rate = optax.cosine_decay_schedule(_RATE * self.learning_rate, self.steps, _LAST_RATE)
        return optax.adam(rate, b1=0.7, eps=1e-12)

    def gradient(self, key: Array, weights: Any) -> tuple[Array, Any]:
        """The MMD², and its gradient for the weights' `params`."""
        generator, (chain_key, loss_key, pass_key) = self.generator, jax.random.split(key, 3)
        z = jax.random.normal(chain_key, (self.batch, *generator.training_shapes[0]))
        noisy, images = generator.trajectory(weights, z)
        value, slope = jax.value_and_grad(self.mmd.loss, argnums=2)(loss_key, weights, images)
        strata = jnp.arange(_PASSES)[:, None] + jax.random.uniform(pass_key, (_PASSES, self.batch))
        passes = (strata * _EARLY_SHARE * len(noisy) / _PASSES).astype(jnp.int32)
        x, sigmas = noisy[passes, jnp.arange(self.batch)], jnp.asarray(generator.schedule.sigmas)

        def change(params: Any) -> Array:
            denoiser = generator.denoiser(weights | {"params": params}, ())
            means = denoiser(x.reshape(-1, *x.shape[2:]), sigmas[passes.ravel()]).mean
            return (means.reshape(x.shape) * slope).sum()

        return value, jax.grad(change)(weights["params"])
