"""Numbered Orbax checkpoints of plain, named arrays. No other module touches Orbax.

Orbax calls its `CheckpointManager` legacy. It also leaves the fall back from a damaged checkpoint,
and the agreement of hosts whose views of a folder lag, to its user.
"""

import concurrent.futures
import logging
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from geomm import devices
from geomm.errors import GeommError, warn
from geomm.io.files import entries, filling, local, remove_folder, write_json

KEEP = 2
_MARK = "complete.json"
Arrays = dict[str, np.ndarray]


def _name(path: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=":")


def flatten(tree: Any) -> Arrays:
    """A pytree's arrays on the host, named by their paths."""
    return {_name(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(tree)}


def fill(arrays: Arrays, like: Any) -> Any:
    """The arrays in the structure of `like`, and on its devices."""

    def leaf(path: jax.tree_util.KeyPath, fresh: Any) -> Any:
        array = arrays.get(_name(path))
        if array is None or array.shape != fresh.shape:
            raise GeommError(f"The checkpoint's {_name(path)} does not fit this run's settings.")
        on_host = isinstance(fresh, np.ndarray)
        return np.array(array) if on_host else devices.place(array, fresh.sharding)

    return jax.tree.map_with_path(leaf, like)


def _with_orbax(work: Callable[[Any, Any], Any]) -> Any:
    """Call `work(checkpointer, ocp.args)` for this process alone, off a notebook's event loop."""
    import orbax.checkpoint as ocp  # It takes a second, which plain sampling need not spend.

    me = jax.process_index()
    options = ocp.options.MultiprocessingOptions(primary_host=me, active_processes={me})
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=options)
    checkpointer = ocp.Checkpointer(handler, multiprocessing_options=options)
    level = (logger := logging.getLogger("absl")).level
    logger.setLevel(logging.ERROR)
    try:
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            return pool.submit(work, checkpointer, ocp.args).result()
    finally:
        logger.setLevel(level)


def _restore(item: Path) -> Arrays:
    import tensorstore

    with local(item) as folder:
        # Orbax reads all arrays at once. If one fails, each of the others prints a traceback.
        base = {"driver": "file", "path": f"{folder}/"}
        chunks = tensorstore.KvStore.open({"driver": "ocdbt", "base": base}).result()
        for read in [chunks.read(key) for key in chunks.list().result()]:
            read.result()
        return _with_orbax(lambda orbax, args: orbax.restore(folder, args=args.PyTreeRestore()))


def _cause(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0][:200]


class Store:
    """A folder of checkpoints. Each is a numbered folder of items, and counts once it is marked."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def _numbered(self) -> list[Path]:
        return [path for path in entries(self.folder) if path.name.isdecimal()]

    def steps(self) -> list[int]:
        """The complete checkpoints, newest first."""
        return sorted((int(p.name) for p in self._numbered() if (p / _MARK).exists()), reverse=True)

    def write(self, step: int, items: dict[str, Arrays]) -> None:
        """Write a checkpoint, and only then prune: a failure loses no earlier one."""
        target = self.folder / str(step)

        def save(checkpointer: Any, args: Any) -> None:
            for name, arrays in items.items():
                checkpointer.save(folder / name, args=args.PyTreeSave(arrays))

        try:
            remove_folder(target)
            with filling(target) as folder:
                _with_orbax(save)
            write_json(target / _MARK, {"step": step})
        except (OSError, ValueError) as error:
            remove_folder(target)
            raise GeommError(
                f"Cannot write the checkpoint {target}: {_cause(error)}. Earlier ones are kept, so "
                "the same command resumes once that is mended."
            ) from None
        kept = [older for older in self.steps() if older <= step][:KEEP]
        for path in self._numbered():
            if int(path.name) not in kept:
                (path / _MARK).unlink(missing_ok=True)
                remove_folder(path)

    def read(self, *names: str, latest: float = math.inf) -> tuple[int, list[Arrays]] | None:
        """The named items of the newest checkpoint that opens, or None if there are none."""
        steps = [step for step in self.steps() if step <= latest]
        for step in steps:
            folder = self.folder / str(step)
            try:
                return step, [_restore(folder / name) for name in names]
            except Exception as error:  # Orbax and TensorStore raise many types for damage.
                problem = f"The checkpoint {folder} is damaged ({_cause(error)})."
                if step == steps[-1]:
                    raise GeommError(
                        f"{problem} There is no earlier one to fall back on."
                    ) from None
                warn(f"{problem} Falling back to the one before.")
        return None


class LoopCheckpoints:
    """Keeps a `Loop` in a store. `extra` gives further items for a state."""

    def __init__(
        self, folder: Path, extra: Callable[[Any], dict[str, Arrays]] | None = None
    ) -> None:
        self._store = Store(folder)
        self._extra = extra

    def save(self, step: int, state: Any, history: np.ndarray) -> None:
        """See `Checkpointing`. Every process holds the whole state, so one writes it."""
        if devices.is_writer():
            items = {"state": flatten(state) | {"history": history}}
            self._store.write(step, items | (self._extra(state) if self._extra else {}))

    def _agreed(self, *names: str) -> tuple[int, list[Arrays]] | None:
        """The newest checkpoint that every host can open. Their views of a folder may lag."""
        stored = self._store.read(*names)
        while len(steps := set(devices.from_each_host(stored[0] if stored else -1))) > 1:
            if min(steps) < 0:
                raise GeommError(
                    f"The hosts see no checkpoint in common in {self._store.folder}. Nothing was "
                    "changed. Give them one folder that all can read."
                )
            stored = self._store.read(*names, latest=min(steps))
        return stored

    def latest(self) -> tuple[int, Callable[[Any], Any], np.ndarray] | None:
        """See `Checkpointing`."""
        stored = self._agreed("state", *["model"] * bool(self._extra))
        if stored is None:
            return None
        step, (arrays, *_) = stored
        return step, lambda like: fill(arrays, like), arrays["history"]
