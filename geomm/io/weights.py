"""The arrays of a pretrained network, from a file or by its name on Hugging Face."""

import functools
import re
import zipfile
from pathlib import Path

import numpy as np
import safetensors
import safetensors.numpy

from geomm.errors import GeommError
from geomm.io.extras import require
from geomm.io.files import exists, local
from geomm.io.text import reading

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
