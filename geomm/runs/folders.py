"""Output folders: one writer at a time, a format version, and the request that each holds."""

import contextlib
import dataclasses
import errno
import hashlib
import json
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import jax
import numpy as np
from flax import traverse_util

from geomm import devices
from geomm.config import Config, OwnEncoder, Trained, kernel_fingerprint
from geomm.errors import GeommError, check_whole
from geomm.exemplars.exemplar import Exemplar
from geomm.io.files import (
    PathLike,
    as_path,
    atomic_write,
    entries,
    exists,
    is_remote,
    reaching,
    write_json,
    writing,
)
from geomm.legacy import migrations
from geomm.losses import Terms
from geomm.paper import encoders
from geomm.paper.own_network import title_of
from geomm.paper.pretrained import PRETRAINED
from geomm.runs.store import LoopCheckpoints

FORMAT_VERSION = 4
RUN_FILE, ENSEMBLE_FILE, REPORT_FILE = "run.json", "realizations.json", "report.json"
STUDY_FILE = "study.json"
STUDY_ARRAYS = "study.npz"
EXEMPLAR_FILE = "exemplar.npz"
_DESCRIPTIONS = (RUN_FILE, STUDY_FILE, STUDY_ARRAYS, EXEMPLAR_FILE)
_RESULTS = ("realizations.npy", "metrics.json", "report.png", "report.html")
_LEASE_SECONDS = 60
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
_HELD: set[tuple[int, str]] = set()


def _busy(folder: Path, advice: str = "") -> GeommError:
    cause = f"Another run is writing {folder}."
    return GeommError(f"{cause} Wait for it, or choose another folder.{advice}")


@contextlib.contextmanager
def _file_lock(folder: Path) -> Iterator[None]:
    """The system drops this lock when its process dies, however that happens."""
    lock = filelock.FileLock(folder / ".lock", blocking=False)
    with contextlib.ExitStack() as held:
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            try:
                held.enter_context(lock)
            except filelock.Timeout:
                raise _busy(folder) from None
            except (NotImplementedError, OSError) as error:
                if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
                    raise
                held.enter_context(_lease(folder))
        # A folder within it that has a lock of its own may be another run's.
        inner = [path for path in folder.glob("*/") if not (path / ".lock").exists()]
        for leftover in (file for path in (folder, *inner) for file in path.glob(".*.partial")):
            leftover.unlink()
        yield


@contextlib.contextmanager
def _lease(folder: Path) -> Iterator[None]:
    """Where there are no locks, the writer keeps renewing a note that lapses when it dies."""
    note = folder / ".lease"
    owner = uuid.uuid4().hex
    ended = threading.Event()

    def renew() -> None:
        with atomic_write(note) as file:
            file.write(f"{owner} {time.time()}".encode())

    def keep_renewing() -> None:
        while not ended.wait(_LEASE_SECONDS / 4):
            with contextlib.suppress(GeommError):
                renew()

    with writing(folder):
        if note.exists() and time.time() - float(note.read_text().split()[1]) < _LEASE_SECONDS:
            raise _busy(folder, f" A run that was killed frees it after {_LEASE_SECONDS} s.")
        renew()
        time.sleep(1)  # Of two runs that start together, the later note wins.
        if not note.read_text().startswith(owner):
            raise _busy(folder)
    thread = threading.Thread(target=keep_renewing, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
        note.unlink(missing_ok=True)


@contextlib.contextmanager
def locked(path: PathLike) -> Iterator[Path]:
    """Make the folder and be its only writer. The same thread may take it again."""
    folder = as_path(path)
    holder = (threading.get_ident(), str(folder))
    if holder in _HELD or not devices.is_writer():
        with reaching(folder):
            yield folder
        return
    with reaching(folder), (_lease if is_remote(folder) else _file_lock)(folder):
        _HELD.add(holder)
        try:
            yield folder
        finally:
            _HELD.discard(holder)


def digest(tree: Any) -> str:
    """A fingerprint of a pytree's numbers, whatever their types, for a run's record."""
    result = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        result.update(repr(np.shape(leaf)).encode())
        flat = np.ravel(leaf)
        for start in range(0, len(flat), 2**20):
            part = flat[start : start + 2**20].astype("<f8") + 0.0
            result.update(np.where(np.isnan(part), np.inf, part).tobytes())
    return result.hexdigest()


def read_record(file: Path) -> dict[str, Any]:
    """A JSON record of a format version that this geomm knows."""
    try:
        with reaching(file):
            record = json.loads(file.read_text())
        newer = record["format_version"] > FORMAT_VERSION
        record = record if newer else migrations.record(record)
        if not newer and not isinstance(record["request"], dict):
            raise TypeError("its request is no table")
    except GeommError:
        raise
    except (FileNotFoundError, NotADirectoryError):
        raise GeommError(f"{file.parent} is no geomm run: it has no {file.name}.") from None
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise GeommError(f"{file} is damaged ({error!r}).") from None
    if newer:
        raise GeommError(
            f"{file} has format version {record['format_version']}, and this geomm reads up to "
            f"{FORMAT_VERSION}. Upgrade geomm."
        )
    return record


def _changes(before: dict[str, Any], now: dict[str, Any]) -> str:
    before, now = (traverse_util.flatten_dict(d) for d in (before, json.loads(json.dumps(now))))
    changes = [
        f"{key[-1]} is {before.get(key)!s:.16} there and {value!s:.16} here"
        for key, value in now.items()
        if before.get(key) != value
    ]
    return "; ".join(changes[:4])


def check_same(file: Path, request: dict[str, Any], advice: str = "") -> None:
    """Refuse if the file records another request."""
    if file.exists() and (changes := _changes(read_record(file).get("request", {}), request)):
        raise GeommError(
            f"{file.parent} holds another run: {changes}. Nothing was changed. "
            f"Choose another folder.{advice}"
        )


def _owner(folder: Path) -> str:
    """The kind of work whose results the folder holds or is to hold, if any."""
    if (folder / RUN_FILE).exists() and read_record(folder / RUN_FILE)["request"].get(
        "command"
    ) == "history_match":
        return "a history match"
    kinds = {ENSEMBLE_FILE: "realizations", REPORT_FILE: "a report"}
    return next((kind for name, kind in kinds.items() if (folder / name).exists()), "")


def check_owner(folder: Path, kind: str) -> None:
    """Refuse to write results where those of other work are. It comes before the own record."""
    owner = _owner(folder)
    files = [name for name in _RESULTS if (folder / name).exists()] if not owner else []
    if kind == "a report" and (folder / RUN_FILE).exists():
        owner = "a run with a report of its own"
    if owner not in ("", kind) or (files and devices.is_writer()):
        held = owner or f"a {files[0]} of unknown origin"
        raise GeommError(f"{folder} holds {held}. Nothing was changed. Choose another folder.")


@contextlib.contextmanager
def reporting(path: PathLike, request: dict[str, Any]) -> Iterator[Path]:
    """The locked folder for a report. The same request writes it again, and another is refused."""
    with locked(path) as folder:
        check_owner(folder, "a report")
        check_same(folder / REPORT_FILE, request)
        try:
            yield folder
        finally:
            if any(not entry.name.startswith(".") for entry in entries(folder)):
                write_record(folder / REPORT_FILE, request)


def write_record(file: Path, request: dict[str, Any], **content: Any) -> None:
    """Record a request, unless the file is there already."""
    if devices.is_writer() and not file.exists():
        write_json(file, {"format_version": FORMAT_VERSION, "request": request, **content})


def _reopen(file: Path, generator: dict[str, Any]) -> None:
    """Check a run's layout, and mark it as one that may hold checkpoints of the present version."""
    record = read_record(file)
    if changes := _changes(record.get("model", {}).get("generator", {}), generator):
        raise GeommError(
            f"{file.parent} holds a network of another layout: {changes}. Nothing was changed. "
            "Its model still opens with load_model; to train, choose another folder."
        )
    if record["format_version"] < FORMAT_VERSION and devices.is_writer():
        write_json(file, record | {"format_version": FORMAT_VERSION})


def has_work(folder: Path) -> bool:
    """Whether a run has saved anything but its description."""
    names = [entry.name for entry in entries(folder)]
    return any(name[0] != "." and name not in _DESCRIPTIONS for name in names)


def claim(folder: Path, request: dict[str, Any], **content: Any) -> None:
    """Start a run in a locked folder, or check that it is the run already there."""
    file = folder / RUN_FILE
    if devices.is_writer() and file.exists() and not has_work(folder):
        read_record(file)
        # That run stopped before it saved anything, so there is nothing to lose.
        for name in _DESCRIPTIONS:
            (folder / name).unlink(missing_ok=True)
    devices.meet("folder cleared")
    if request.get("command") == "history_match":
        check_owner(folder, "a history match")
    if file.exists() and not migrations.goes_on(record := read_record(file)):
        version = record["format_version"]
        raise GeommError(
            f"{folder} holds a run of format version {version}, which does not go on. Nothing was "
            "changed, and its model and results still open. Choose another folder."
        )
    check_same(file, request)
    if file.exists():
        _reopen(file, content.get("model", {}).get("generator", {}))
    if devices.is_writer() and not file.exists():
        for name in ("checkpoints", "encoder", "finished", *_DESCRIPTIONS):
            if (folder / name).exists():
                raise GeommError(f"{folder} holds {name} but no {RUN_FILE}. Choose another folder.")
    write_record(file, request, **content)


def describe(
    command: str, exemplar: Exemplar, config: Config, terms: Terms, seed: int
) -> dict[str, Any]:
    """The request as plain values. A term of the user's counts by its name, weight and arrays."""
    check_whole("seed", seed, 0)
    kinds = [bool(variable.codes) for variable in exemplar.variables]
    request = {
        "command": command,
        "exemplar": digest((exemplar.values, kinds)),
        "seed": int(seed),
        **{field.name: getattr(config, field.name) for field in dataclasses.fields(config)},
        "terms": [[name, term.weight, digest(term)] for name, term in terms.items()],
    }
    if callable(config.kernel):
        request["kernel"] = kernel_fingerprint(config.kernel)
    if config.generator is not None:
        request["generator"] = title_of(config.generator)
    if isinstance(config.encoder, OwnEncoder):
        patch = (*[config.patch_size] * exemplar.grid.ndim, exemplar.channels.shape[-1])
        request["encoder"] = encoders.fingerprint(config.encoder.function, patch)
    elif isinstance(config.encoder, Trained):
        request["encoder"] = f"model {digest(config.encoder.model.weights)}"
    elif network := PRETRAINED.get(config.encoder):
        request["encoder_weights"] = digest(network.read(config.encoder_weights))
    return request


def begun(command: str, out: PathLike | None) -> dict[str, Any]:
    """The request of a run that this command is to resume, or an empty one."""
    if out is None or not exists(file := as_path(out) / RUN_FILE):
        return {}
    stored = read_record(file)["request"]
    return stored if stored.get("command") == command and has_work(file.parent) else {}


@contextlib.contextmanager
def claimed(out: PathLike | None, request: dict[str, Any], **content: Any) -> Iterator[Path | None]:
    """The run's folder, locked and checked against the request, or None without `out`."""
    if out is None:
        yield None
    else:
        with locked(out) as folder:
            claim(folder, request, **content)
            yield folder


def encoder_store(folder: Path | None, shared: Path | None) -> LoopCheckpoints | None:
    """Where the run's autoencoder is kept."""
    return LoopCheckpoints(shared or folder / "encoder") if folder else None
