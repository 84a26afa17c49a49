"""Models on disk. A run folder and a saved model have the same format."""

import dataclasses
import json
import typing
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import traverse_util

from geomm import devices
from geomm.diffusion.generator import Diffusion
from geomm.errors import GeommError, warn
from geomm.exemplars.exemplar import Exemplar
from geomm.exemplars.variables import channel_count
from geomm.io.files import PathLike, as_path, exists, reaching
from geomm.legacy.tilts import Quick, Tilted
from geomm.model.calibration import Calibration
from geomm.model.model import Model, Spec, calibrated
from geomm.paper.generators import Field, Own, Paper
from geomm.paper.own_network import title_of
from geomm.runs import folders, store, values

_CALIBRATION = "calibration"
_GENERATORS: dict[str, type] = {"unet": Diffusion, "field": Field, "paper": Paper, "own": Own}
_GENERATORS |= {"tilted": Tilted, "quick": Quick}


def _fields(kind: Any) -> dict[str, Any]:
    """The types of a dataclass's stored fields, less the two that Flax adds to a module."""
    types = {f.name: f.type for f in dataclasses.fields(kind) if f.metadata.get("stored", True)}
    return {k: t for k, t in types.items() if "parent" not in types or k not in ("parent", "name")}


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {name: _plain(getattr(value, name)) for name in _fields(value)}
    return list(map(_plain, value)) if isinstance(value, tuple) else value


def _built(kind: Any, value: Any) -> Any:
    """The inverse of `_plain`, for a value of this type, or of a tuple or union of it."""
    if isinstance(value, list):
        return tuple(_built(kind, item) for item in value)
    if not isinstance(value, dict):
        return value
    kind = (typing.get_args(kind) or [kind])[0]
    fields = _fields(kind).items()
    return kind(**{name: _built(field_type, value[name]) for name, field_type in fields})


def describe_spec(spec: Spec) -> dict[str, Any]:
    """The spec as plain JSON values."""
    (kind,) = (name for name, generator in _GENERATORS.items() if generator is type(spec.generator))
    description = _plain(spec)
    description["generator"]["kind"] = kind
    return description | {"checksum": _checksum(description)}


def _checksum(description: dict[str, Any]) -> int:
    covered = {name: part for name, part in description.items() if name != "checksum"}
    return zlib.crc32(json.dumps(covered, sort_keys=True).encode())


def _check_fit(spec: Spec, weights: Any) -> None:
    """It takes a trace of the network, so a description that is known to be whole is spared it."""
    wanted = jax.eval_shape(spec.generator.init, jax.random.key(0))
    if jax.tree.map(np.shape, wanted) != jax.tree.map(np.shape, weights):
        raise ValueError("the layout does not fit the stored weights")
    if spec.network.channels != channel_count(spec.variables):
        raise ValueError("the variables do not fit the network")


def _arrays(model: Model) -> dict[str, Any]:
    calibration = model.calibration.named()
    return {"weights": model.weights, _CALIBRATION: calibration, "controls": model.controls}


def model_digest(model: Model) -> str:
    """The fingerprint by which a folder knows the model again."""
    return folders.digest(list(_arrays(model).values()))


def model_items(model: Model) -> dict[str, store.Arrays]:
    """The part of a checkpoint that sampling needs."""
    return {"model": store.flatten(_arrays(model))}


def _kept_calibration(folder: Path, step: int) -> Calibration | None:
    with reaching(folder):
        stored = store.Store(folder / _CALIBRATION).read(_CALIBRATION)
    if not all(devices.from_each_host(bool(stored and stored[0] == step))) or not stored:
        return None
    return Calibration.from_named(traverse_util.unflatten_dict(stored[1][0], sep=":"))


def calibrated_in(folder: Path, step: int, model: Model, progress: bool) -> Model:
    """A run's last model with its calibration, which the folder keeps beside the weights."""
    if kept := _kept_calibration(folder, step):
        return model.replace(calibration=kept)
    model = calibrated(model, progress=progress)
    if (arrays := store.flatten(model.calibration.named())) and devices.is_writer():
        store.Store(folder / _CALIBRATION).write(step, {_CALIBRATION: arrays})
    return model


def save_model(path: PathLike, model: Model) -> None:
    """Save a model in a new folder, which `load_model` and `experiments.sample` open.

    Args:
        path: The folder, which is new or empty.
        model: A trained generator.
    """
    with folders.locked(path) as folder:
        checkpoints = store.Store(folder / "checkpoints")
        if any(devices.from_each_host(len(checkpoints.steps()))):
            raise GeommError(f"{folder} already holds a model or a run. Choose another folder.")
        request = {"command": "save_model", "model": model_digest(model)}
        folders.claim(folder, request, model=describe_spec(model.spec))
        if devices.is_writer():
            checkpoints.write(0, model_items(model))
        devices.meet("model saved")


def _with_module(spec: Spec, module: Any, folder: Path) -> Spec:
    """A folder holds no code, so a user's generator has to be given again."""
    if not isinstance(spec.generator, Own):
        if module is not None:
            raise GeommError(f"The model in {folder} has one of geomm's own generators.")
        return spec
    network = spec.generator.network
    if module is None or title_of(module) != network.title:
        raise GeommError(
            f"The model in {folder} has the weights of {network.title}. Give that module to "
            "geomm.load_model as its generator."
        )
    return dataclasses.replace(spec, generator=Own(dataclasses.replace(network, module=module)))


def load_model(path: PathLike, generator: Any = None) -> Model:
    """Open a saved model, or the newest checkpoint of a run, on any number of devices.

    Args:
        path: The folder of the model or of the run.
        generator: The Flax module, if it was trained with one of your own.
    """
    folder = as_path(path)
    record = folders.read_record(folder / folders.RUN_FILE)
    if "model" not in record:
        raise GeommError(f"{folder} holds no generator: only training makes one.")
    with reaching(folder):
        stored = store.Store(folder / "checkpoints").read("model")
    if stored is None:
        raise GeommError(f"{folder} has no checkpoint yet. Run its training command again.")
    step, (arrays,) = stored
    if step < (steps := record["request"].get("steps", 0)):
        warn(f"The model in {folder} has had {step} of its {steps} steps.")
    tree = traverse_util.unflatten_dict(arrays, sep=":")
    try:
        description = record["model"]
        kind = _GENERATORS[description["generator"]["kind"]]
        spec = _built(Spec, description | {"generator": _built(kind, description["generator"])})
        if kind is not Own and description.get("checksum") != _checksum(description):
            _check_fit(spec, tree["weights"])
    except Exception as error:  # An edited layout can fail anywhere in the network.
        cause = f"{type(error).__name__}: {error}".splitlines()[0][:200]
        raise GeommError(
            f"The model in {folder / folders.RUN_FILE} is damaged ({cause})."
        ) from None
    spec = _with_module(spec, generator, folder)
    calibration = Calibration.from_named(tree.get(_CALIBRATION, {}))
    if not calibration.tables:
        calibration = _kept_calibration(folder, step) or calibration
    model = Model(tree["weights"], calibration, spec, tree.get("controls"))
    return model if calibration.tables else calibrated(model)


def save_exemplar(folder: Path, exemplar: Exemplar) -> None:
    """Keep the exemplar that a run learns, as it lies on the grid's cells."""
    if not (folder / folders.EXEMPLAR_FILE).exists():
        values.write_value(folder / folders.EXEMPLAR_FILE, exemplar)


def exemplar_of_run(run: PathLike) -> Exemplar:
    """The one that `save_exemplar` kept."""
    if not exists(file := as_path(run) / folders.EXEMPLAR_FILE):
        raise GeommError(f"{run} does not hold its exemplar. Give the exemplar too.")
    return values.read_value(file)
