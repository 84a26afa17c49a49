"""The paper's two losses, and the weighted sum of terms. Subclass `Term` to add your own."""

import collections
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array, lax
from jaxtyping import Float

from geomm import kernels
from geomm.arrays import AnyArray
from geomm.errors import GeommError
from geomm.exemplars.variables import Variables, activate, discretize
from geomm.patches import sample_patches

__all__ = ["Batch", "Term", "kl_divergence", "patch_mmd2"]

# A term that needs the generator's statistics blends the present batch's with a running mean. One
# batch is too noisy, and the mean alone lags, which sets the proportions swinging.
PRESENT = 0.3
FORGETTING = 0.07


def patch_mmd2(
    key: Array,
    image: Float[AnyArray, "*space channels"],
    exemplar: Float[AnyArray, "*other channels"],
    shape: tuple[int, ...],
    count: int = 128,
    kernel: kernels.Kernel = kernels.rational_quadratic,
    encoder: Callable[[Array], Array] = jnp.asarray,
    length_scale: float | None = None,
) -> Float[Array, ""]:
    """L(X) = MMD²[X̃, X̃₀] between random patches, under the kernel k(h(·) / l, h(·) / l).

    Args:
        key: A JAX random key.
        image, exemplar: X and X₀, as (*space, channels). The image is padded by reflection.
        shape, count: The patches' cells along each axis, and how many to take of each.
        kernel: k.
        encoder: h, from (n, *shape, channels) patches to n codes. By default the cells themselves.
        length_scale: l. By default the median distance between the two samples' codes.
    """
    image_key, exemplar_key = jax.random.split(key)
    x = encoder(sample_patches(image_key, image, shape, count, reflect=True)).reshape(count, -1)
    y = encoder(sample_patches(exemplar_key, exemplar, shape, count)).reshape(count, -1)
    length = kernels.median_distance(x, y) if length_scale is None else length_scale
    return kernels.mmd2(x / length, y / length, kernel)


def kl_divergence(
    losses: Float[AnyArray, " n"],
    images: Float[AnyArray, " n *cells"],
    temperature: float,
    neighbours: int | None = None,
) -> Float[Array, ""]:
    """λ KL(q ‖ p) = E L − λ Ĥ, up to a constant, for the target p(X) ∝ exp(−L(X) / λ).

    Args:
        losses, images: L(Xᵢ) and Xᵢ, for N draws from the generator.
        temperature: λ.
        neighbours: The k of `kernels.knn_entropy`.
    """
    return jnp.mean(losses) - temperature * kernels.knn_entropy(images, neighbours)


class Batch(NamedTuple):
    """The images that a term judges, in three forms, each shaped (batch, *space, channels).

    Attributes:
        logits: Before the output's activation.
        images: In [−1, 1]. Two facies share one channel, and more have one each.
        sharp: With each cell at its nearest facies, and the gradient of `images`.
        generator: In training, the Flax module with its present weights.
    """

    logits: Array
    images: Array
    sharp: Array
    generator: Any = None


def as_batch(
    variables: Variables,
    logits: Float[AnyArray, "batch *space channels"],
    images: Float[Array, "batch *space channels"] | None = None,
) -> Batch:
    """The batch of these logits. `sharp` is the straight-through estimator."""
    images = activate(variables, logits) if images is None else images
    sharp = images + lax.stop_gradient(discretize(variables, images) - images)
    return Batch(jnp.asarray(logits), images, sharp)


class Term(struct.PyTreeNode):
    """One part of the loss. A subclass is a frozen dataclass, whose fields are its arrays.

    Attributes:
        weight: Its factor in the sum of the terms.
    """

    weight: float = struct.field(pytree_node=False, default=1.0, kw_only=True)
    # False for a term that runs the generator itself. Only those act during a warm-up.
    on_realizations: ClassVar[bool] = True

    def init(self, batch: Batch) -> Any:
        """What the term carries from step to step, as a pytree of arrays. By default nothing."""
        return None

    def loss(self, key: Array, batch: Batch, state: Any) -> tuple[Array, Any]:
        """The scalar to minimise, before its weight, and the next state. It runs under `jit`."""
        raise NotImplementedError


# Ordered, because a term's place decides its random key.
Terms = collections.OrderedDict[str, Term]


def weighted_sum(
    terms: Terms, keys: Sequence[Array] | Array, batch: Batch, states: dict[str, Any]
) -> tuple[Array, dict[str, Array], dict[str, Any]]:
    """Σ weight × loss, with each term's own loss and next state by name."""
    total = jnp.zeros(())
    values = {}
    after = {}
    for (name, term), key in zip(terms.items(), keys, strict=True):
        values[name], after[name] = term.loss(key, batch, states[name])
        total += term.weight * values[name]
    return total, values, after


def describe_sum(terms: Terms) -> str:
    """The weighted sum as a formula, in ASCII for any console."""
    parts = []
    for name, term in terms.items():
        sign = "-" if (name == "entropy") != (term.weight < 0) else "+"
        factor = f"{abs(term.weight):g} * " * (abs(term.weight) != 1)
        parts += [f"{sign} {factor}{'MMD^2' if name == 'mmd' else name}"] * bool(term.weight)
    return " ".join(parts).removeprefix("+ ")


def own_terms(terms: Any, shape: tuple[int, ...]) -> Terms:
    """The user's terms by name, checked on a batch of this shape without computing anything."""
    named = Terms()
    images = jax.ShapeDtypeStruct(shape, np.float32)
    for number, term in enumerate(terms if isinstance(terms, Sequence) else [terms], 1):
        if not isinstance(term, Term) or type(term).loss is Term.loss:
            raise GeommError(
                f"Each of terms is an instance of a geomm.losses.Term with a loss, not {term!r}."
            )
        name = f"{type(term).__name__}{number}"
        if not isinstance(term.weight, int | float) or not math.isfinite(term.weight):
            raise GeommError(f"The weight of {name} must be a finite number, not {term.weight!r}.")
        shapes = jax.eval_shape(
            lambda term, key, batch: term.loss(key, batch, term.init(batch)),
            term,
            jax.random.PRNGKey(0),
            Batch(*[images] * 3),  # type: ignore[arg-type]
        )
        if not isinstance(shapes, tuple) or len(shapes) != 2 or np.shape(shapes[0]):
            raise GeommError(f"The loss of {name} must return a scalar and the next state.")
        named[name] = term
    return named
