"""What decides a run's result, and so whether a folder holds the same run."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from geomm.config import Config, Trained, kernel_fingerprint
from geomm.errors import check_whole
from geomm.exemplars.exemplar import Exemplar
from geomm.io.files import PathLike, as_path, exists
from geomm.losses import Terms
from geomm.paper.pretrained import PRETRAINED
from geomm.runs import folders
from geomm.runs.store import LoopCheckpoints


def describe(
    command: str, exemplar: Exemplar, config: Config, terms: Terms, seed: int
) -> dict[str, Any]:
    """The request as plain values. A term of the user's counts by its name, weight and arrays."""
    check_whole("seed", seed, 0)
    kinds = [bool(variable.codes) for variable in exemplar.variables]
    request = {
        "command": command,
        "exemplar": folders.digest((exemplar.values, kinds)),
        "seed": int(seed),
        **{field.name: getattr(config, field.name) for field in dataclasses.fields(config)},
        "terms": [[name, term.weight, folders.digest(term)] for name, term in terms.items()],
    }
    if callable(config.kernel):
        request["kernel"] = kernel_fingerprint(config.kernel)
    if isinstance(config.encoder, Trained):
        request["encoder"] = f"model {folders.digest(config.encoder.model.weights)}"
    elif network := PRETRAINED.get(config.encoder):
        request["encoder_weights"] = folders.digest(network.read(config.encoder_weights))
    return request


def begun(command: str, out: PathLike | None) -> dict[str, Any]:
    """The request of a run that this command is to resume, or an empty one."""
    if out is None or not exists(file := as_path(out) / folders.RUN_FILE):
        return {}
    stored = folders.read_record(file)["request"]
    return stored if stored.get("command") == command and folders.has_work(file.parent) else {}


@contextlib.contextmanager
def claimed(out: PathLike | None, request: dict[str, Any], **content: Any) -> Iterator[Path | None]:
    """The run's folder, locked and checked against the request, or None without `out`."""
    if out is None:
        yield None
    else:
        with folders.locked(out) as folder:
            folders.claim(folder, request, **content)
            yield folder


def encoder_store(folder: Path | None, shared: Path | None) -> LoopCheckpoints | None:
    """Where the run's autoencoder is kept."""
    return LoopCheckpoints(shared or folder / "encoder") if folder else None
