"""The responses of networks that were trained on photographs: VGG-19 and ResNet-18."""

import functools
import itertools
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import safetensors
import safetensors.numpy
from flax import linen as nn
from jax import Array, lax

from geomm.errors import GeommError
from geomm.io.extras import require
from geomm.io.files import exists, local
from geomm.io.text import reading
from geomm.model import winograd

_PLAIN, _PICKLES = (".safetensors", ".npz"), (".pth", ".pt", ".bin", ".pkl", ".ckpt")


@functools.cache
def _downloaded(name: str) -> str:
    hub = require("huggingface_hub", f"There is no file {name}, and a download")
    try:
        return hub.hf_hub_download(name, "model.safetensors")
    except Exception as error:  # Its HTTP library, and so the types, depend on its version.
        raise GeommError(
            f"There is no file {name}, and Hugging Face did not give a model of that name "
            f"({type(error).__name__}). Offline, give its model.safetensors as encoder_weights."
        ) from None


def is_model_name(text: str) -> bool:
    """Whether it reads like "owner/name", and not like a file of weights."""
    named = re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", text)
    return bool(named) and Path(text).suffix.lower() not in _PLAIN + _PICKLES


def read_arrays(source: str) -> dict[str, np.ndarray]:
    """By their names, from a .safetensors or .npz file, or from a model on Hugging Face."""
    if is_model_name(source) and not exists(source):
        source = _downloaded(source)
    suffix = Path(source).suffix.lower()
    with local(source) as file, reading(file):
        if suffix not in _PLAIN:
            raise GeommError("weights must be .safetensors or .npz; a pickle is never opened.")
        try:
            if suffix == ".npz":
                return dict(np.load(file, allow_pickle=False))
            return safetensors.numpy.load_file(file)
        except (
            ValueError,
            TypeError,
            EOFError,
            zipfile.BadZipFile,
            safetensors.SafetensorError,
        ) as error:
            raise GeommError(f"it is no file of plain arrays ({error}).") from None


# torchvision's layer numbers up to conv5_1. The first of each block is read (Gatys et al., 2015).
VGG_BLOCKS = ((0, 2), (5, 7), (10, 12, 14, 16), (19, 21, 23, 25), (28,))
_RESNET_STAGES, _NORM_EPSILON = 3, 1e-5
_IMAGENET_MEAN, _IMAGENET_STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
Arrays = dict[str, np.ndarray]
Layer = tuple[np.ndarray, np.ndarray]
Weights = list[list[Layer]]


def _layer(arrays: Arrays, name: str, inputs: int, norm: str = "") -> Layer:
    """A convolution's kernel and bias, with any batch norm after it folded in."""
    kernel = arrays[f"{name}.weight"].astype("f4")
    bias = arrays[f"{norm or name}.bias"]
    if kernel.ndim != 4 or kernel.shape[:2] != (*bias.shape, inputs):
        raise KeyError(f"{name}.weight")
    kernel = kernel.transpose(2, 3, 1, 0)
    if norm:
        gain = arrays[f"{norm}.weight"] / np.sqrt(arrays[f"{norm}.running_var"] + _NORM_EPSILON)
        kernel = kernel * gain
        bias = bias - gain * arrays[f"{norm}.running_mean"]
    return kernel.astype("f4"), bias.astype("f4")


def _vgg_weights(arrays: Arrays) -> Weights:
    weights: Weights = [[] for _ in VGG_BLOCKS]
    inputs = 3
    for layers, block in zip(weights, VGG_BLOCKS, strict=True):
        for number in block:
            layers.append(_layer(arrays, f"features.{number}", inputs))
            inputs = len(layers[-1][1])
    return weights


def _resnet_weights(arrays: Arrays) -> Weights:
    """The stem, then each block's two convolutions and that of any shortcut."""
    weights = [[_layer(arrays, "conv1", 3, "bn1")]]
    for stage, index in itertools.product(range(1, _RESNET_STAGES + 1), range(2)):
        name = f"layer{stage}.{index}"
        inputs = len(weights[-1][0][1])
        first = _layer(arrays, f"{name}.conv1", inputs, f"{name}.bn1")
        weights.append([first, _layer(arrays, f"{name}.conv2", len(first[1]), f"{name}.bn2")])
        if stage > 1 and not index:
            shortcut = f"{name}.downsample"
            weights[-1].append(_layer(arrays, f"{shortcut}.0", inputs, f"{shortcut}.1"))
    return weights


def _taps(x: Array, side: int, stride: int) -> list[Array]:
    """What each cell of a window sees of images that have zeros round them."""
    sides = x.shape[1:3]
    x = jnp.pad(x, [(0, 0), *[(side // 2,) * 2] * 2, (0, 0)])
    strides = (1, stride, stride, 1)
    return [
        lax.slice(x, (0, i, j, 0), (len(x), i + sides[0], j + sides[1], x.shape[3]), strides)
        for i, j in np.ndindex(side, side)
    ]


def _convolve(x: Array, layer: Layer, stride: int = 1) -> Array:
    """JAX 0.7 cannot `vmap` the gradient of its own convolution on a mesh."""
    kernel, bias = layer
    if stride == 1:
        return winograd.convolution(x, jnp.asarray(kernel), (1, 1), False) + bias
    return jnp.concatenate(_taps(x, len(kernel), stride), -1) @ kernel.reshape(-1, len(bias)) + bias


def _vgg(weights: Weights, x: Array) -> list[Array]:
    """relu1_1 … relu5_1."""
    responses: list[Array] = []
    for block in weights:
        x = nn.max_pool(x, (2, 2), (2, 2)) if responses else x
        for index, layer in enumerate(block):
            x = nn.relu(_convolve(x, layer))
            responses += [x] * (not index)
    return responses


def _resnet(weights: Weights, x: Array) -> list[Array]:
    """The stem, and the ends of the first three stages."""
    stem = nn.relu(_convolve(x, weights[0][0], 2))
    x = functools.reduce(jnp.maximum, _taps(stem, 3, 2))
    outputs = []
    for first, second, *shortcut in weights[1:]:
        change = _convolve(nn.relu(_convolve(x, first, 1 + len(shortcut))), second)
        x = nn.relu(change + (_convolve(x, shortcut[0], 2) if shortcut else x))
        outputs.append(x)
    return [stem, *outputs[1::2]]


class Pretrained(NamedTuple):
    """A network's name in the literature and on Hugging Face, its reader and its layers."""

    title: str
    published: str
    parse: Callable[[Arrays], Weights]
    run: Callable[[Weights, Array], list[Array]]

    def read(self, source: str = "") -> Weights:
        """The weights from a file or a model with torchvision's names, by default the published."""
        try:
            return self.parse(read_arrays(source or self.published))
        except KeyError as error:
            raise GeommError(f"{source} lacks {self.title}'s {error.args[0]}.") from None

    def features(self, weights: Weights, image: Any) -> list[Array]:
        """Each layer's (positions, features) responses to one image in [−1, 1]."""
        x = ((image[None] + 1) / 2 - jnp.array(_IMAGENET_MEAN)) / jnp.array(_IMAGENET_STD)
        return [response.reshape(-1, response.shape[-1]) for response in self.run(weights, x)]


PRETRAINED = {
    "vgg": Pretrained("VGG-19", "timm/vgg19.tv_in1k", _vgg_weights, _vgg),
    "resnet": Pretrained("ResNet-18", "timm/resnet18.a1_in1k", _resnet_weights, _resnet),
}
