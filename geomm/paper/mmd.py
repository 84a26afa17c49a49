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
from geomm.config import Config, Trained
from geomm.diffusion.network import DenoisingNetwork
from geomm.errors import GeommError
from geomm.exemplars.exemplar import Exemplar
from geomm.exemplars.patch_source import PatchSource, patch_source
from geomm.exemplars.scales import Scales
from geomm.grid import Shape, describe_size
from geomm.kernels import knn_entropy
from geomm.loop import Checkpointing, Loop
from geomm.losses import Batch, Term
from geomm.model.layers import wrap
from geomm.paper import encoders
from geomm.paper.networks import PatchEncoder
from geomm.paper.pretrained import PRETRAINED, Pretrained, Weights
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

    def loss(self, key: Array, batch: Batch, state: None) -> tuple[Array, None]:
        return -knn_entropy(batch.images), None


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


_PRETRAINED_SIDE = 16
_ENCODED_AT_ONCE = 128


def _check_model(network: Any, exemplar: Exemplar, side: int) -> None:
    if not isinstance(network, DenoisingNetwork) or network.controls:
        raise GeommError("An encoder needs a model of the default preset, without controls.")
    if (len(network.stride), network.channels) != (exemplar.grid.ndim, exemplar.channels.shape[-1]):
        raise GeommError(
            "The encoder's model has other facies, variables or axes than the exemplar."
        )
    if side % (stride := max(network.stride)):
        raise GeommError(f"With this model, patch_size is a multiple of {stride}, not {side}.")


def check_encoder(exemplar: Exemplar, config: Config, shape: Shape) -> None:
    """Refuse an encoder that does not suit the exemplar, or images of this shape."""
    name = config.encoder
    side = config.patch_size
    grid = exemplar.grid
    if name in ("autoencoder", *PRETRAINED) and grid.ndim != 2:
        raise GeommError(f"The {name} encoder is 2D. For 3D use multiscale, pca or randproj.")
    if isinstance(name, str) and (network := PRETRAINED.get(name)):
        if exemplar.channels.shape[-1] not in (1, 3) or np.isnan(exemplar.channels).any():
            raise GeommError(f"{network.title} needs one or three channels, and no no-data cells.")
        if min(*grid.shape, *shape) < _PRETRAINED_SIDE:
            raise GeommError(
                f"{network.title} needs an exemplar and a size from {_PRETRAINED_SIDE} a side."
            )
        network.read(config.encoder_weights)
    elif name != "multiscale":
        if isinstance(name, Trained):
            _check_model(name.model.spec.network, exemplar, side)
        if name == "autoencoder" and (side < 8 or side & (side - 1)):
            raise GeommError(f"The autoencoder's patch_size is a power of two from 8, not {side}.")
        if side > min(*grid.shape, *shape):
            raise GeommError(
                f"Patches of {side} cells do not fit both the exemplar "
                f"({describe_size(grid.shape)}) and the images ({describe_size(shape)}). "
                "Lower patch_size."
            )


def _no_patches(shape: Shape) -> GeommError:
    size = describe_size(shape)
    return GeommError(f"No patch of {size} cells in the exemplar is clear of no-data.")


def _affordable(each: int, values: int, fewest: int, most: int) -> int:
    """How many patches of `each` values make about so many values."""
    return max(fewest, min(most, values // each))


def multiscale(
    channels: np.ndarray,
    scales: Scales,
    config: Config,
    rng: np.random.Generator,
    bandwidth: float = 0.3,
    least_length: float = 1e-3,
) -> tuple[PatchComparison, ...]:
    """One comparison for each scale that has whole patches. The encoder is the pooling itself.

    The `bandwidth` is the kernel's length over the usual distance between patches. A narrow one
    tells sharp from blurred.
    """
    comparisons = []
    values = math.prod(scales.patch) * channels.shape[-1]
    size = _affordable(values, 2**23, fewest=2048, most=16_384)
    for factors in scales.pools:
        if source := patch_source(channels, scales.patch, factors, rng, tilted=True):
            codes = source.draw(rng, size).reshape(size, -1)
            length = np.float32(bandwidth * np.sqrt(2 * codes.var(axis=0).sum()) + least_length)
            flat = encoders.Flatten()
            comparisons.append(_comparison(codes, length, flat, {}, scales.patch, factors, config))
    if not comparisons:
        raise _no_patches(scales.patch)
    return tuple(comparisons)


def _comparison(
    codes: Any,
    length: Any,
    encoder: Any,
    weights: Any,
    shape: Shape,
    pool: Shape,
    config: Config,
) -> PatchComparison:
    biased = config.estimator == "biased"
    kernel = config.kernel if callable(config.kernel) else getattr(kernels, config.kernel)
    return PatchComparison(
        codes, length, weights, encoder, kernel, shape, pool, config.patches, biased
    )


def _train_autoencoder(
    source: PatchSource, config: Config, seed: int, progress: bool, saved: Checkpointing | None
) -> dict[str, Any]:
    channels = source.take(slice(1)).shape[-1]
    trainer = encoders.Autoencoder(config.patch_size, channels, config.clipped_noise)
    key = jax.random.key(seed)

    def step(state: dict[str, Any], index: int) -> tuple[dict[str, Any], Any]:
        patches = source.draw(np.random.default_rng([seed, index]), encoders.BATCH)
        return trainer.step(state, patches, jax.random.fold_in(key, index))

    with Loop(config.encoder_steps, "autoencoder", progress, saved) as loop:
        state = loop.run(step, loop.restore(trainer.init(key)))
    return jax.device_get(trainer.encoder_weights(state))


def mmd_term(
    channels: np.ndarray,
    scales: Scales,
    config: Config,
    seed: int,
    estimate: Callable[..., jax.Array],
    *,
    progress: bool = False,
    saved: Checkpointing | None = None,
) -> Term:
    """The term of the configured encoder. An autoencoder trains here, or resumes from `saved`."""
    ndim = channels.ndim - 1
    rng = np.random.default_rng(seed)
    if config.encoder == "multiscale":
        return MMD(multiscale(channels, scales, config, rng), estimate)
    if isinstance(config.encoder, str) and (network := PRETRAINED.get(config.encoder)):
        layers = network.read(config.encoder_weights)
        responses = jax.jit(network.features)(layers, channels)
        return GramMMD(layers, [gram(x) for x in responses], network)
    shape = (config.patch_size,) * ndim
    pool = (1,) * ndim
    source = patch_source(channels, shape, pool, rng, tilted=config.border_weights)
    if source is None:
        raise _no_patches(shape)
    inputs = source.take(slice(1)).size
    encoder: Any = encoders.Projection()
    if isinstance(config.encoder, Trained):
        encoder = encoders.DenoiserFeatures(config.encoder.model.spec.network)
        weights = encoder.fitted(config.encoder.model.weights, source.draw(rng, _ENCODED_AT_ONCE))
    elif config.encoder == "autoencoder":
        encoder = PatchEncoder()
        weights = _train_autoencoder(source, config, seed, progress, saved)
    elif config.encoder == "pca":
        count = _affordable(inputs, 2**26, fewest=256, most=4096)
        weights = encoders.principal_components(source.draw(rng, count))
    else:
        weights = encoders.random_projection(rng, inputs)
    encode = jax.jit(encoder.apply)
    held = jax.device_put(weights)
    count = len(source.corners)
    chunks = np.arange(count + -count % _ENCODED_AT_ONCE).reshape(-1, _ENCODED_AT_ONCE) % count
    codes = np.concatenate([np.asarray(encode(held, source.take(chunk))) for chunk in chunks])
    codes = codes[:count]
    if source.weights is not None:
        codes = rng.choice(codes, count, p=source.weights)
    return MMD((_comparison(codes, None, encoder, weights, shape, pool, config),), estimate)
