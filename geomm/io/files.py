"""Paths, local or in Google Cloud Storage, and files that appear whole or not at all.

The paths are universal-pathlib's. Those of `etils.epath` cannot turn off gcsfs's cached listings.
"""

import contextlib
import csv
import io
import json
import os
import shutil
import tempfile
import urllib.parse
import urllib.request
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from geomm.errors import GeommError
from geomm.io.extras import require

# Their errors are no OSError.
_CLIENTS = ("gcsfs", "aiohttp", "google")


def is_remote(path: Any) -> bool:
    """Whether the path is in a bucket."""
    return str(path).startswith("gs://")


def bucket_path(url: str) -> Any:
    """A path that never trusts an earlier listing, since another host may have written since."""
    require("gcsfs", "A gs:// path")
    options = {"token": "anon"} if os.environ.get("STORAGE_EMULATOR_HOST") else {}
    return require("upath", "A gs:// path").UPath(url, use_listings_cache=False, **options)


@contextlib.contextmanager
def reaching(path: Any) -> Iterator[None]:
    """Put the path on whatever a bucket refuses."""
    try:
        yield
    except Exception as error:
        if not is_remote(path) or type(error).__module__.partition(".")[0] not in _CLIENTS:
            raise
        raise GeommError(f"Cannot reach {path}: {str(error).strip() or repr(error)}") from None


def upload(source: Path, target: Any) -> None:
    """Copy a local file or folder."""
    files = [file for file in source.rglob("*") if file.is_file()] if source.is_dir() else [source]
    with reaching(target):
        for file in files:
            target.fs.put_file(str(file), target.joinpath(*file.relative_to(source).parts).path)


@contextlib.contextmanager
def downloaded(source: Any) -> Iterator[Path]:
    """A local copy of a file or folder. A file brings the .prj that may lie beside it."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        parent, files = source.parent, source.fs
        try:
            with reaching(source):
                names = [source.path] if source.is_file() else files.find(source.path)
                if not names:
                    raise FileNotFoundError("there is no such file")
                beside = source.with_suffix(".prj")
                for name in names + [beside.path] * beside.is_file():
                    file = Path(scratch, name.removeprefix(parent.path).lstrip("/"))
                    if not file.resolve().is_relative_to(Path(scratch).resolve()):
                        raise GeommError(f"Cannot read {source}: it holds the name {name}.")
                    file.parent.mkdir(parents=True, exist_ok=True)
                    if not name.endswith("/"):
                        files.get_file(name, str(file))
        except OSError as error:
            raise GeommError(f"Cannot read {source}: {error}.") from None
        try:
            yield Path(scratch, source.name)
        except GeommError as error:
            raise GeommError(str(error).replace(scratch, str(parent).rstrip("/"))) from None


PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    """An absolute local path, or one in a bucket that has the same methods."""
    if is_remote(path):
        return bucket_path(str(path))
    if not isinstance(path, str | os.PathLike):
        raise GeommError(f"Expected a path, not {type(path).__name__}. Is an argument misplaced?")
    if path == "":
        raise GeommError("A path is empty. For the current folder, give a dot.")
    scheme, marker, _ = str(path).partition("://")
    if marker and scheme == "file":
        path = urllib.request.url2pathname(urllib.parse.urlparse(str(path)).path)
    elif marker and scheme.isalnum() and len(scheme) > 1:
        raise GeommError(f"{path} is neither a local path nor one in gs://. Copy it to either.")
    return Path(os.path.abspath(os.path.expanduser(path)))


def exists(path: PathLike) -> bool:
    """Whether there is such a file or folder."""
    with reaching(path):
        return as_path(path).exists() if is_remote(path) else os.path.exists(as_path(path))


def local(path: PathLike) -> contextlib.AbstractContextManager[Path]:
    """A path to read from, on the local disk."""
    if is_remote(path):
        return downloaded(as_path(path))
    is_plain = path != "" and "://" not in str(path)
    return contextlib.nullcontext(Path(os.path.expanduser(path)) if is_plain else as_path(path))


def entries(folder: Path) -> list[Path]:
    """What a folder holds. In a bucket, an empty one does not exist."""
    return list(folder.iterdir()) if folder.exists() else []


@contextlib.contextmanager
def filling(folder: Path) -> Iterator[Path]:
    """A local folder whose files end up in this one."""
    if is_remote(folder):
        with tempfile.TemporaryDirectory() as scratch:
            yield Path(scratch)
            upload(Path(scratch), folder)
    else:
        folder.mkdir(parents=True, exist_ok=True)
        yield folder


def remove_folder(folder: Any) -> None:
    """With all that it holds, if it exists."""
    if is_remote(folder):
        for name in folder.fs.find(folder.path):
            folder.fs.rm_file(name)
    elif folder.exists():
        shutil.rmtree(folder)


@contextlib.contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Put the path on whatever the file system refuses."""
    try:
        with reaching(path):
            yield
    except OSError as error:
        raise GeommError(f"Cannot write {path}: {error.strerror or error}.") from None


@contextlib.contextmanager
def atomic_write(path: PathLike) -> Iterator[IO[bytes]]:
    """Write under another name, and take the real one only once the file is complete."""
    target = as_path(path)
    with writing(target):
        folder = Path(tempfile.gettempdir()) if is_remote(target) else target.parent
        folder.mkdir(parents=True, exist_ok=True)
        partial = Path(folder, f".{target.name}.{os.getpid()}.partial")
        try:
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if is_remote(target):
                upload(partial, target)
            else:
                partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)


def write_json(path: PathLike, content: dict[str, Any]) -> None:
    """Write indented JSON."""
    with atomic_write(path) as file:
        file.write(json.dumps(content, indent=1).encode() + b"\n")


def write_csv(path: PathLike, rows: Iterable[Iterable[Any]]) -> None:
    """Write a table. NaN is left empty, and no text can pass for a formula in a spreadsheet."""

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            return f"'{value}" if value.startswith(tuple("=+-@")) else value
        if isinstance(value, float | np.floating):
            return "" if np.isnan(value) else f"{value:.8g}"
        return value

    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(map(cell, r) for r in rows)
    with atomic_write(path) as file:
        file.write(text.getvalue().encode())


def open_npy(path: PathLike) -> np.ndarray:
    """An array that geomm wrote, mapped if it is local."""
    try:
        if is_remote(path):
            return np.load(io.BytesIO(as_path(path).read_bytes()))
        return np.load(as_path(path), mmap_mode="r")
    except (ValueError, EOFError):
        raise GeommError(f"{path} is damaged. Delete it, and run the same command again.") from None


def write_npy_stream(path: PathLike, count: int, arrays: Iterable[np.ndarray]) -> None:
    """Stack `count` arrays in one `.npy` file, holding one at a time."""
    with atomic_write(path) as file:
        for index, array in enumerate(arrays):
            if not index:
                header = {"descr": array.dtype.str, "fortran_order": False}
                whole_header = header | {"shape": (count, *array.shape)}
                np.lib.format.write_array_header_1_0(file, whole_header)
            file.write(np.ascontiguousarray(array).data)


def check_disk(needed: int, folder: PathLike) -> None:
    """Refuse to write more bytes into a local folder than its disk has free."""
    if not is_remote(folder):
        path = as_path(folder)
        free = shutil.disk_usage(next(p for p in (path, *path.parents) if p.exists())).free
        if needed > free:
            raise GeommError(
                f"The output needs {needed / 1e9:,.1f} GB of disk, and {folder} has "
                f"{free / 1e9:,.1f} GB free."
            )
