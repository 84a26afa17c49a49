"""Google Cloud Storage. Files are made and read on the local disk, and only copied whole.

The paths are universal-pathlib's. Those of `etils.epath` cannot turn off gcsfs's cached listings.
"""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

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
