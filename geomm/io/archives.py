"""Folders and zips of slices, and files that gzip has packed."""

import contextlib
import dataclasses
import gzip
import re
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from geomm.errors import GeommError
from geomm.grid import Grid, as_volume, check_value_count, from_volume
from geomm.io.extras import decoding

# An archive may unpack to so many times its size, beyond a size that is always allowed.
_MAX_RATIO, _ALWAYS_ALLOWED, _MAX_UNPACKED = 400, 2**27, 2**33
_MAX_MEMBERS = 20_000
_CHUNK = 2**20
_CLUTTER = re.compile(
    r"\..*|thumbs\.db|desktop\.ini|readme.*|.*\.(prj|xml|tfw|pgw|jgw|wld|md|json)", re.IGNORECASE
)
PACKED = (".zip", ".gz")


def in_order(folder: Path) -> list[Path]:
    """A folder's files, with slice2 before slice10, and without the clutter beside them."""

    def key(file: Path) -> list:
        return [int(p) if p.isdecimal() else p.lower() for p in re.split(r"(\d{1,18})", file.name)]

    files = [file for file in folder.iterdir() if file.is_file()]
    files = [file for file in files if not _CLUTTER.fullmatch(file.name)]
    if not files:
        raise GeommError("it holds no files.")
    return sorted(files, key=key)


def check_unpacked(size: int, path: Path) -> None:
    """Refuse an archive that would unpack to far more than its size."""
    limit = min(_MAX_UNPACKED, max(_ALWAYS_ALLOWED, _MAX_RATIO * path.stat().st_size))
    if size > limit:
        raise GeommError(
            f"it unpacks to more than {limit:,} bytes. If that is right, unpack it first."
        )


@contextlib.contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """A scratch folder with the archive's files, by their last names alone."""
    with tempfile.TemporaryDirectory() as scratch:
        with decoding("archive"):
            if path.suffix.lower() == ".gz":
                with gzip.open(path) as source, Path(scratch, path.stem).open("wb") as target:
                    while chunk := source.read(_CHUNK):
                        check_unpacked(target.tell() + len(chunk), path)
                        target.write(chunk)
            else:
                with zipfile.ZipFile(path) as archive:
                    members = [m for m in archive.infolist() if not m.is_dir()]
                    check_unpacked(sum(member.file_size for member in members), path)
                    names = [re.split(r"[/\\:]", member.filename)[-1] for member in members]
                    named = zip(names, members, strict=True)
                    kept = {n: member for n, member in named if not n.startswith(".")}
                    if (
                        len(kept) < sum(not n.startswith(".") for n in names)
                        or len(kept) > _MAX_MEMBERS
                    ):
                        raise GeommError(f"it has two files of one name, or over {_MAX_MEMBERS:,}.")
                    for name, member in kept.items():
                        with (
                            archive.open(member) as source,
                            Path(scratch, name).open("wb") as target,
                        ):
                            shutil.copyfileobj(source, target)
        yield Path(scratch)


def read_slices(folder: Path, read: Callable[[Path], Grid]) -> Grid:
    """The folder's one grid, or its 2D grids as layers from the lowest."""
    files = in_order(folder)
    if any(file.suffix.lower() in PACKED for file in files):
        raise GeommError("it holds an archive. Give that itself, or unpack it.")
    grids = [first := read(files[0])]
    if len(files) == 1:
        return first
    check_value_count((len(files), *first.values.shape))
    for file in files[1:]:
        grids.append(read(file))
        if first.ndim != 2 or grids[-1].values.shape != first.values.shape:
            raise GeommError(
                f"its files are not 2D slices of one size: {files[0].name} is shaped "
                f"{first.values.shape}, and {file.name} {grids[-1].values.shape}."
            )
    colours = {entry for grid in grids for entry in grid.colours}
    if len({entry[1:] for entry in colours}) != len(colours) or len({e[0] for e in colours}) != len(
        colours
    ):
        raise GeommError("its slices give one code to several colours. Try colours=indices.")
    volume = np.concatenate([as_volume(grid)[0] for grid in grids])
    stack = from_volume(volume, first.names, (*first.origin, 0), (*first.spacing, 1))
    ends = f"from {files[0].name} at the bottom to {files[-1].name}"
    order = f"{len(files)} slices, {ends}; flip=z turns them"
    palette = tuple(sorted(colours))
    stack = dataclasses.replace(stack, colours=palette, angle=first.angle, crs=first.crs)
    return stack.placed(first.georeferenced).noting(*first.notes, order)
