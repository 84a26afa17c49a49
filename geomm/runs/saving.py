"""Models on disk. A run folder and a saved model have the same format."""

import dataclasses
import warnings
from typing import Any

from flax import traverse_util

from geomm import devices
from geomm.data.variables import Variable
from geomm.errors import GeommError
from geomm.io.files import PathLike, as_path
from geomm.io.remote import reaching
from geomm.model.calibration import calibrate
from geomm.model.model import Model, Spec
from geomm.nets.controls import Controls
from geomm.place import Place
from geomm.runs import folders, store
from geomm.training.architectures import ARCHITECTURES


def describe_spec(spec: Spec) -> dict[str, Any]:
    """The spec as plain JSON values."""
    network: Any = spec.network
    kind = {architecture.module: name for name, architecture in ARCHITECTURES.items()}[
        type(network)
    ]
    names = [f.name for f in dataclasses.fields(network) if f.name not in ("parent", "name")]
    layout = {name: getattr(network, name) for name in names}
    if network.controls:
        layout["controls"] = dataclasses.asdict(network.controls)
    return {
        "network": {"kind": kind} | layout,
        "variables": [dataclasses.asdict(variable) for variable in spec.variables],
        "shape": spec.shape,
        "colours": spec.colours,
        "place": spec.place and dataclasses.asdict(spec.place),
    }


def _frozen(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _frozen(item) for key, item in value.items()}
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def _parse_spec(description: dict[str, Any]) -> Spec:
    fields = _frozen(description)
    if controls := fields["network"].get("controls"):
        fields["network"]["controls"] = Controls(**controls)
    network = ARCHITECTURES[fields["network"].pop("kind")].module(**fields["network"])
    variables = tuple(Variable(**variable) for variable in fields["variables"])
    place = Place(**fields["place"]) if fields.get("place") else None
    return Spec(network, variables, fields["shape"], fields["colours"], place)


def model_items(model: Model) -> dict[str, store.Arrays]:
    """The part of a checkpoint that sampling needs."""
    parts = {"weights": model.weights, "calibration": model.calibration, "controls": model.controls}
    return {"model": store.flatten(parts)}


def save_model(path: PathLike, model: Model) -> None:
    """Save a model in a new folder, which `load_model` and `experiments.sample` open."""
    with folders.locked(path) as folder:
        checkpoints = store.Store(folder / "checkpoints")
        if any(devices.from_each_host(len(checkpoints.steps()))):
            raise GeommError(f"{folder} already holds a model or a run. Choose another folder.")
        request = {"command": "save_model", "model": folders.digest(model)}
        folders.claim(folder, request, model=describe_spec(model.spec))
        if devices.is_writer():
            checkpoints.write(0, model_items(model))
        devices.meet("model saved")


def load_model(path: PathLike) -> Model:
    """Open a saved model, or the newest checkpoint of a run, on any number of devices."""
    folder = as_path(path)
    record = folders.read_record(folder / folders.RUN_FILE)
    if "model" not in record:
        raise GeommError(f"{folder} holds no generator: only training makes one.")
    try:
        spec = _parse_spec(record["model"])
    except (KeyError, TypeError) as error:
        raise GeommError(f"The model's description in {folder} is damaged ({error!r}).") from None
    with reaching(folder):
        found = store.Store(folder / "checkpoints").read("model")
    if found is None:
        raise GeommError(f"{folder} has no checkpoint yet. Run its training command again.")
    step, (arrays,) = found
    if step < (steps := record["request"].get("steps", 0)):
        warnings.warn(f"The model in {folder} has had {step} of its {steps} steps.", stacklevel=2)
    tree = traverse_util.unflatten_dict(arrays, sep=":")
    model = Model(tree["weights"], tree.get("calibration", {}), spec, tree.get("controls"))
    return model if model.calibration else calibrate(model)
