"""Encoders h, which turn patches into the vectors that the kernel compares."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import linen as nn
from jax import Array

from geomm.diffusion.network import DenoisingNetwork
from geomm.errors import GeommError
from geomm.grid import Shape
from geomm.paper.networks import PatchDecoder, PatchEncoder, amsgrad
from geomm.patches import pool, space_to_depth

BATCH = 32
_NOISE = 0.05
_LEARNING_RATE = 1e-3
# The noise level that a denoiser is told of, over its middle one, and the places that it shows.
_LEVEL, _PLACES, _TINY = 0.4, 2, 1e-6


class Flatten(nn.Module):
    """A patch's own cells."""

    def __call__(self, patches: Array) -> Array:
        return patches.reshape(len(patches), -1)


class Projection(nn.Module):
    """A fixed linear map of the centred patch."""

    def __call__(self, patches: Array) -> Array:
        params = self.variables["params"]
        return (patches.reshape(len(patches), -1) - params["centre"]) @ params["matrix"]


@dataclasses.dataclass(frozen=True)
class DenoiserFeatures:
    """The adaptive kernel's h: a trained U-Net's last features at the centre of a patch.

    The U-Net sees only block means, which dither can give too. So the code also has the cells
    there, and how much they differ from their neighbours along each axis.
    """

    network: DenoisingNetwork

    def _parts(self, weights: Any, patches: Array) -> list[Array]:
        network = self.network.bind(weights)
        axes = range(1, patches.ndim - 1)
        x = pool(patches, network.coarsening) - np.array(network.mean, np.float32)
        features = network(x, _LEVEL * network.middle, None, None).features
        steps = [jnp.square(patches - jnp.roll(patches, 1, axis)) for axis in axes]
        roughness = pool(jnp.concatenate(steps, axis=-1), network.unet_block)
        parts = features, space_to_depth(patches, network.unet_block), roughness
        starts = np.maximum(np.subtract(features.shape[1:-1], _PLACES) // 2, 0)
        centre = [slice(start, start + _PLACES) for start in starts]
        return [part[:, *centre].reshape(len(patches), -1) for part in parts]

    def fitted(self, weights: Any, patches: np.ndarray) -> dict[str, Any]:
        """Its weights, under which each part of the code varies as much over these patches."""
        parts = jax.jit(self._parts)(weights, patches)
        gains = [(np.var(p, axis=0).sum() + _TINY) ** -0.5 for p in parts]
        return {"denoiser": weights, "gains": gains}

    def apply(self, weights: Any, patches: Array) -> Array:
        """The codes, as a module's `apply` gives them."""
        parts = zip(weights["gains"], self._parts(weights["denoiser"], patches), strict=True)
        return jnp.concatenate([gain * part for gain, part in parts], axis=1)


@dataclasses.dataclass(frozen=True, eq=False)
class Applied:
    """A function of weights and patches, with each patch's code as one vector."""

    function: Callable[[Any, Array], Any]

    def apply(self, weights: Any, patches: Array) -> Array:
        """The codes, as a module's `apply` gives them."""
        codes = self.function(weights, patches)
        if np.shape(codes)[:1] != patches.shape[:1] or not hasattr(codes, "dtype"):
            raise GeommError(
                f"An encoder takes n patches to n codes. From patches of shape {patches.shape} "
                f"this one gave the shape {np.shape(codes)}."
            )
        return codes.reshape(len(patches), -1).astype(jnp.float32)


def is_unbound(encoder: Any) -> bool:
    """Whether it is a Flax module that comes without its weights."""
    return isinstance(encoder, nn.Module) and encoder.scope is None


def own(encoder: Any, patches: np.ndarray, seed: int) -> tuple[Applied, Any]:
    """A user's encoder, and its weights. A module that has none keeps its first, random ones."""
    if is_unbound(encoder):
        return Applied(encoder.apply), encoder.init(jax.random.key(seed), patches)
    if isinstance(encoder, nn.Module):
        module, weights = encoder.unbind()
        return Applied(module.apply), weights
    return Applied(lambda _, patches: encoder(patches)), {}


def fingerprint(encoder: Any, shape: Shape) -> str:
    """Check a user's encoder on patches of this shape, and give values that identify it."""
    patches = np.sin(np.arange(3 * math.prod(shape), dtype=np.float32)).reshape(3, *shape)
    applied, weights = own(encoder, patches, 0)
    with jax.default_matmul_precision("highest"):
        codes = np.asarray(jax.jit(applied.apply)(weights, patches))
    if not np.isfinite(codes).all():
        raise GeommError("The encoder's codes are not finite for patches from −1 to 1.")
    return " ".join(f"{value:.3g}" for value in (codes.shape[1], *np.linalg.norm(codes, axis=1)))


def random_projection(rng: np.random.Generator, inputs: int, codes: int = 512) -> dict[str, Any]:
    """Weights of a Gaussian `Projection` that keeps distances on average."""
    matrix = rng.standard_normal((inputs, codes), np.float32) / codes**0.5
    return {"params": {"centre": np.zeros(inputs, np.float32), "matrix": matrix}}


def principal_components(
    patches: np.ndarray, codes: int = 64, oversampling: int = 3, iterations: int = 4
) -> dict[str, Any]:
    """Weights of the `Projection` on the leading components, centred and not whitened."""
    flat = patches.reshape(len(patches), -1)
    centre = flat.mean(axis=0)
    flat = flat - centre
    # Subspace iteration with spare vectors, since a whole SVD of large patches takes minutes.
    basis = flat[: oversampling * codes].T
    for _ in range(iterations):
        basis = np.linalg.qr(flat.T @ (flat @ basis))[0]
    rotation = np.linalg.svd(flat @ basis, full_matrices=False)[2]
    return {"params": {"centre": centre, "matrix": basis @ rotation[:codes].T}}


@dataclasses.dataclass(frozen=True)
class Autoencoder:
    """The paper's training of its encoder, as a state and a step.

    The authors' code has its noisy patches `clipped` to [−1, 1], and their text does not.
    """

    patch: int
    channels: int
    clipped: bool = False
    code: int = 8

    @functools.partial(jax.jit, static_argnums=0)
    def init(self, key: Array) -> dict[str, Any]:
        """Fresh weights and optimiser state."""
        keys = jax.random.split(key)
        patches = jnp.zeros((2, self.patch, self.patch, self.channels))
        codes, encoder = PatchEncoder(self.code).init_with_output(keys[0], patches)
        decoder = PatchDecoder(self.patch, self.channels).init(keys[1], codes)
        params = (encoder["params"], decoder["params"])
        optimizer = amsgrad(_LEARNING_RATE).init(params)
        return {"params": params, "stats": encoder["batch_stats"], "optimizer": optimizer}

    @functools.partial(jax.jit, static_argnums=0)
    def step(
        self, state: dict[str, Any], patches: Array, key: Array
    ) -> tuple[dict[str, Any], Array]:
        """Lower |x − d(h(x))|² on one batch of flipped, noisy patches."""
        flip_key, noise_key = jax.random.split(key)
        for axis, flip in enumerate(
            jax.random.bernoulli(flip_key, shape=(2, len(patches), 1, 1, 1)), 1
        ):
            patches = jnp.where(flip, jnp.flip(patches, axis), patches)
        patches += _NOISE * jax.random.normal(noise_key, patches.shape)
        patches = patches.clip(-1, 1) if self.clipped else patches

        def loss(params: Any) -> tuple[Array, Any]:
            weights = {"params": params[0], "batch_stats": state["stats"]}
            codes, changed = PatchEncoder(self.code).apply(
                weights, patches, train=True, mutable="batch_stats"
            )
            decoder = PatchDecoder(self.patch, self.channels)
            copies, _ = decoder.apply({"params": params[1]}, codes, mutable="batch_stats")
            return jnp.square(copies - patches).mean(), changed["batch_stats"]

        (error, stats), gradient = jax.value_and_grad(loss, has_aux=True)(state["params"])
        updates, optimizer = amsgrad(_LEARNING_RATE).update(gradient, state["optimizer"])
        params = optax.apply_updates(state["params"], updates)
        return {"params": params, "stats": stats, "optimizer": optimizer}, error

    @staticmethod
    def encoder_weights(state: dict[str, Any]) -> dict[str, Any]:
        """The weights of the frozen `PatchEncoder`."""
        return {"params": state["params"][0], "batch_stats": state["stats"]}
