"""Paths, local or remote, and files that appear whole or not at all."""

import contextlib
import io
import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from etils import epath

from geomm.errors import GeommError

PathLike = str | os.PathLike[str]


def is_remote(path: PathLike) -> bool:
    """Whether the path is a URL such as gs://bucket/run."""
    return "://" in str(path)


def as_path(path: PathLike) -> epath.Path:
    """An absolute local path, or a remote one kept whole."""
    return epath.Path(path if is_remote(path) else os.path.abspath(os.path.expanduser(path)))


@contextlib.contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Put the path on whatever the file system refuses."""
    try:
        yield
    except OSError as error:
        raise GeommError(f"Cannot write {path}: {error.strerror or error}.") from None


@contextlib.contextmanager
def atomic_write(path: PathLike) -> Iterator[IO[bytes]]:
    """Write under another name, and take the real one only once the file is complete."""
    target = as_path(path)
    with writing(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        folder = tempfile.gettempdir() if is_remote(target) else str(target.parent)
        partial = Path(folder, f".{target.name}.{os.getpid()}.partial")
        try:
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if is_remote(target):
                epath.Path(partial).copy(target, overwrite=True)
            else:
                partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)


def write_json(path: PathLike, content: dict[str, Any]) -> None:
    """Write indented JSON."""
    with atomic_write(path) as file:
        file.write(json.dumps(content, indent=1).encode() + b"\n")


def open_npy(path: PathLike) -> np.ndarray:
    """An array that geomm wrote, mapped if it is local."""
    if is_remote(path):
        return np.load(io.BytesIO(as_path(path).read_bytes()))
    return np.load(as_path(path), mmap_mode="r")


def write_npy_stream(path: PathLike, count: int, arrays: Iterable[np.ndarray]) -> None:
    """Stack `count` arrays in one `.npy` file, holding one at a time."""
    with atomic_write(path) as file:
        for index, array in enumerate(arrays):
            if not index:
                header = {"descr": array.dtype.str, "fortran_order": False}
                np.lib.format.write_array_header_1_0(
                    file, header | {"shape": (count, *array.shape)}
                )
            file.write(np.ascontiguousarray(array).data)


def check_disk(needed: int, folder: PathLike) -> None:
    """Refuse to write more bytes into a local folder than its disk has free."""
    if not is_remote(folder):
        path = Path(as_path(folder))
        free = shutil.disk_usage(next(p for p in (path, *path.parents) if p.exists())).free
        if needed > free:
            raise GeommError(
                f"The output needs {needed / 1e9:,.1f} GB of disk, and {folder} has "
                f"{free / 1e9:,.1f} GB free."
            )
