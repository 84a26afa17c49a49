"""From the settings to the MMD's term: its encoder, and the exemplar's codes."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from geomm import kernels
from geomm.config import Config, OwnEncoder, Trained
from geomm.diffusion.network import DenoisingNetwork
from geomm.errors import GeommError
from geomm.exemplars.exemplar import Exemplar
from geomm.exemplars.patch_source import PatchSource, patch_source
from geomm.exemplars.scales import Scales
from geomm.grid import Shape, describe_size
from geomm.loop import Checkpointing, Loop
from geomm.losses import Term
from geomm.paper import encoders
from geomm.paper.mmd import MMD, GramMMD, PatchComparison, gram
from geomm.paper.networks import PatchEncoder
from geomm.paper.pretrained import PRETRAINED

_CODE_SIZES = {"randproj": 512, "pca": 64, "autoencoder": 8}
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
        inputs = side**grid.ndim * exemplar.channels.shape[-1]
        if name == "pca" and (config.code_size or 0) > (most := min(inputs, _pca_count(inputs))):
            raise GeommError(f"With such patches, pca has a code_size of at most {most}.")
        if name == "autoencoder" and (side < 8 or side & (side - 1)):
            raise GeommError(f"The autoencoder's patch_size is a power of two from 8, not {side}.")
        if side > min(*grid.shape, *shape):
            raise GeommError(
                f"Patches of {side} cells do not fit both the exemplar "
                f"({describe_size(grid.shape)}) and the images ({describe_size(shape)}). "
                "Lower patch_size."
            )
        if isinstance(name, OwnEncoder):
            encoders.fingerprint(name.function, (*[side] * grid.ndim, exemplar.channels.shape[-1]))


def _no_patches(shape: Shape) -> GeommError:
    size = describe_size(shape)
    return GeommError(f"No patch of {size} cells in the exemplar is clear of no-data.")


def _affordable(each: int, values: int, fewest: int, most: int) -> int:
    """How many patches of `each` values make about so many values."""
    return max(fewest, min(most, values // each))


def _pca_count(inputs: int) -> int:
    return _affordable(inputs, 2**26, fewest=256, most=4096)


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


@functools.cache  # The same function again needs no compiling.
def _with_alpha(alpha: float) -> kernels.Kernel:
    return functools.partial(kernels.rational_quadratic, alpha=alpha)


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
    if config.alpha != Config.alpha:
        kernel = _with_alpha(config.alpha)
    length = length if config.length_scale is None else np.float32(config.length_scale)
    return PatchComparison(
        codes, length, weights, encoder, kernel, shape, pool, config.patches, biased
    )


def _train_autoencoder(
    source: PatchSource, config: Config, seed: int, progress: bool, saved: Checkpointing | None
) -> dict[str, Any]:
    channels = source.take(slice(1)).shape[-1]
    trainer = encoders.Autoencoder(
        config.patch_size, channels, config.clipped_noise, _code_size(config)
    )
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
    elif isinstance(config.encoder, OwnEncoder):
        encoder, weights = encoders.own(config.encoder.function, source.take(slice(2)), seed)
    elif config.encoder == "autoencoder":
        encoder = PatchEncoder(_code_size(config))
        weights = _train_autoencoder(source, config, seed, progress, saved)
    elif config.encoder == "pca":
        patches = source.draw(rng, _pca_count(inputs))
        weights = encoders.principal_components(patches, _code_size(config))
    else:
        weights = encoders.random_projection(rng, inputs, _code_size(config))
    encode = jax.jit(encoder.apply)
    held = jax.device_put(weights)
    count = len(source.corners)
    chunks = np.arange(count + -count % _ENCODED_AT_ONCE).reshape(-1, _ENCODED_AT_ONCE) % count
    codes = np.concatenate([np.asarray(encode(held, source.take(chunk))) for chunk in chunks])
    codes = codes[:count]
    if source.weights is not None:
        codes = rng.choice(codes, count, p=source.weights)
    return MMD((_comparison(codes, None, encoder, weights, shape, pool, config),), estimate)


def _code_size(config: Config) -> int:
    return config.code_size or _CODE_SIZES[str(config.encoder)]


def describe_kernel(config: Config) -> str:
    """k(h(·), h(·)) in words."""
    encoder = config.encoder
    if isinstance(encoder, str) and encoder in PRETRAINED:
        return f"the kernel (x.y)^2 on {PRETRAINED[encoder].title}'s responses"
    kernel = "your kernel" if callable(config.kernel) else f"the {config.kernel} kernel"
    length = "from the exemplar" if encoder == "multiscale" else "the median"
    numbers = [f"alpha {config.alpha:g}"] * (config.kernel == "rational_quadratic")
    numbers.append(f"length scale {config.length_scale or length}")
    if encoder == "multiscale":
        return f"{kernel} ({', '.join(numbers)}) on multiscale patches"
    if isinstance(encoder, OwnEncoder):
        codes = f"your {'untrained ' * encoders.is_unbound(encoder.function)}encoder's codes"
    elif isinstance(encoder, Trained):
        codes = "a denoiser's features"
    else:
        codes = f"{_code_size(config)} codes by {encoder}"
    return f"{kernel} ({', '.join(numbers)}) on {codes}, of patches of side {config.patch_size}"
