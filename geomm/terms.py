"""Building the objective's terms from an exemplar and the settings."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen as nn

from geomm import encoders
from geomm.banks import PatchSource, patch_source
from geomm.config import Config
from geomm.errors import GeommError
from geomm.exemplar import Exemplar
from geomm.grid import Shape, describe_size
from geomm.loop import Checkpointing, Loop
from geomm.nets import vgg
from geomm.nets.paper import PatchEncoder
from geomm.objective import GramTerm, PatchTerm, Term, gram
from geomm.scales import Scales

_BANK_VALUES = 2**23
_ENCODED_AT_ONCE = 128


def check_encoder(exemplar: Exemplar, config: Config, shape: Shape) -> None:
    """Refuse an encoder that does not suit the exemplar, or images of this shape."""
    name, side, grid = config.encoder, config.patch_size, exemplar.grid
    if name in ("autoencoder", "vgg") and grid.ndim != 2:
        raise GeommError(f"The {name} encoder is 2D. For 3D use multiscale, pca or randproj.")
    if name == "vgg":
        if exemplar.channels.shape[-1] not in (1, 3) or np.isnan(exemplar.channels).any():
            raise GeommError(
                "VGG needs an exemplar of one or three channels, without no-data cells."
            )
        if min(*grid.shape, *shape) < 16:
            raise GeommError("VGG needs an exemplar and a size of at least 16x16 cells.")
        vgg.read_weights(config.vgg_weights)
    elif name != "multiscale":
        if name == "autoencoder" and (side < 8 or side & (side - 1)):
            raise GeommError(f"The autoencoder's patch_size is a power of two from 8, not {side}.")
        if side > min(*grid.shape, *shape):
            raise GeommError(
                f"Patches of {side} cells do not fit both the exemplar "
                f"({describe_size(grid.shape)}) and the images ({describe_size(shape)}). "
                "Lower patch_size."
            )


def _no_patches(shape: Shape) -> GeommError:
    return GeommError(
        f"No patch of {describe_size(shape)} cells in the exemplar is clear of no-data."
    )


def multiscale_terms(
    channels: np.ndarray, scales: Scales, config: Config, rng: np.random.Generator
) -> tuple[PatchTerm, ...]:
    """One term for each scale that has whole patches. The encoder is the pooling itself."""
    terms = []
    size = min(16_384, max(2048, _BANK_VALUES // (math.prod(scales.patch) * channels.shape[-1])))
    for pool in scales.pools:
        if source := patch_source(channels, scales.patch, pool, rng, tilted=True):
            codes = source.draw(rng, size).reshape(size, -1)
            # Much narrower than the usual distance between patches, to tell sharp from blurred.
            length = np.float32(0.3 * np.sqrt(2 * codes.var(axis=0).sum()) + 1e-3)
            terms.append(_term(codes, length, encoders.Flatten(), {}, scales.patch, pool, config))
    if not terms:
        raise _no_patches(scales.patch)
    return tuple(terms)


def _term(
    codes: Any,
    length: Any,
    encoder: nn.Module,
    weights: Any,
    shape: Shape,
    pool: Shape,
    config: Config,
) -> PatchTerm:
    biased = config.estimator == "biased"
    return PatchTerm(
        codes, length, weights, encoder, config.kernel, shape, pool, config.patches, biased
    )


def _train_autoencoder(
    source: PatchSource, config: Config, seed: int, progress: bool, saved: Checkpointing | None
) -> dict[str, Any]:
    trainer = encoders.Autoencoder(config.patch_size, source.take(slice(1)).shape[-1])
    key = jax.random.key(seed)

    def step(state: dict[str, Any], index: int) -> tuple[dict[str, Any], Any]:
        patches = source.draw(np.random.default_rng([seed, index]), encoders.BATCH)
        return trainer.step(state, patches, jax.random.fold_in(key, index))

    with Loop(config.encoder_steps, "autoencoder", progress, saved) as loop:
        state = loop.run(step, loop.restore(trainer.init(key)))
    return jax.device_get(trainer.encoder_weights(state))


def build_terms(
    exemplar: Exemplar,
    scales: Scales,
    config: Config,
    seed: int,
    *,
    progress: bool = False,
    saved: Checkpointing | None = None,
) -> tuple[Term, ...]:
    """The terms of the configured encoder. An autoencoder trains here, or resumes from `saved`."""
    channels, rng = exemplar.channels, np.random.default_rng(seed)
    if config.encoder == "multiscale":
        return multiscale_terms(channels, scales, config, rng)
    if config.encoder == "vgg":
        layers = vgg.read_weights(config.vgg_weights)
        return (GramTerm(layers, [gram(x) for x in vgg.features(layers, jnp.asarray(channels))]),)
    shape, pool = (config.patch_size,) * exemplar.grid.ndim, (1,) * exemplar.grid.ndim
    source = patch_source(channels, shape, pool, rng, tilted=False)
    if source is None:
        raise _no_patches(shape)
    inputs = source.take(slice(1)).size
    encoder: nn.Module = encoders.Projection()
    if config.encoder == "autoencoder":
        encoder, weights = PatchEncoder(), _train_autoencoder(source, config, seed, progress, saved)
    elif config.encoder == "pca":
        weights = encoders.principal_components(
            source.draw(rng, max(256, min(4096, 2**26 // inputs)))
        )
    else:
        weights = encoders.random_projection(rng, inputs)
    encode, held, count = jax.jit(encoder.apply), jax.device_put(weights), len(source.corners)
    chunks = np.arange(count + -count % _ENCODED_AT_ONCE).reshape(-1, _ENCODED_AT_ONCE) % count
    codes = np.concatenate([np.asarray(encode(held, source.take(chunk))) for chunk in chunks])
    return (_term(codes[:count], None, encoder, weights, shape, pool, config),)
