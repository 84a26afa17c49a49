"""VGG-19's features, with weights that the user gives."""

import zipfile

import jax.numpy as jnp
import numpy as np
import safetensors
import safetensors.numpy
from flax import linen as nn
from jax import Array

from geomm.errors import GeommError
from geomm.io.files import local
from geomm.io.text import reading
from geomm.nets import winograd

# torchvision's layer numbers up to conv5_1. The first of each block is read (Gatys et al., 2015).
BLOCKS = ((0, 2), (5, 7), (10, 12, 14, 16), (19, 21, 23, 25), (28,))
_IMAGENET_MEAN, _IMAGENET_STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
Weights = list[list[tuple[np.ndarray, np.ndarray]]]


def read_weights(path: str) -> Weights:
    """Each block's kernels and biases, from safetensors or npz with torchvision's names."""
    with local(path) as file, reading(file):
        if file.suffix.lower() not in (".safetensors", ".npz"):
            raise GeommError("weights must be .safetensors or .npz; a pickle is never opened.")
        try:
            is_npz = file.suffix.lower() == ".npz"
            arrays = (
                dict(np.load(file, allow_pickle=False))
                if is_npz
                else safetensors.numpy.load_file(file)
            )
        except (
            ValueError,
            TypeError,
            EOFError,
            zipfile.BadZipFile,
            safetensors.SafetensorError,
        ) as error:
            raise GeommError(f"it is no file of plain arrays ({error}).") from None
        weights: Weights = []
        inputs = 3
        for block in BLOCKS:
            weights.append([])
            for number in block:
                kernel, bias = (
                    arrays.get(f"features.{number}.{part}") for part in ("weight", "bias")
                )
                if kernel is None or bias is None or kernel.shape != (*bias.shape, inputs, 3, 3):
                    raise GeommError(f"it lacks VGG-19's features.{number}.weight and .bias.")
                weights[-1].append((kernel.transpose(2, 3, 1, 0).astype("f4"), bias.astype("f4")))
                inputs = len(bias)
    return weights


def features(weights: Weights, image: Array) -> list[Array]:
    """The (positions, features) responses of relu1_1 … relu5_1 to one image in [−1, 1]."""
    x = ((image[None] + 1) / 2 - jnp.array(_IMAGENET_MEAN)) / jnp.array(_IMAGENET_STD)
    responses: list[Array] = []
    for block in weights:
        x = nn.max_pool(x, (2, 2), (2, 2)) if responses else x
        for index, (kernel, bias) in enumerate(block):
            # JAX 0.7 cannot `vmap` the gradient of its own convolution on a mesh.
            x = nn.relu(winograd.convolution(x, jnp.asarray(kernel), (1, 1), False) + bias)
            if not index:
                responses.append(x.reshape(-1, x.shape[-1]))
    return responses
