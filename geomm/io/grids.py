"""Reading and writing a grid in whichever format its file name says."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO

import numpy as np

from geomm.errors import GeommError, check_choice
from geomm.grid import Grid, Shape, Size, as_volume, from_volume, parse_size
from geomm.io import (
    archives,
    arrays,
    containers,
    delimited,
    grdecl,
    gslib,
    pictures,
    rasters,
    roff,
    tiff,
    vtk,
)
from geomm.io.delimited import split_rows
from geomm.io.files import PathLike, as_path, atomic_write, local
from geomm.io.nodata import mark_no_data, without_marks
from geomm.io.text import read_text, reading
from geomm.place import flattened

COLOURS = ("auto", "exact", "indices")
_WRITERS: dict[str, Callable[[IO[bytes], Grid], None]] = {
    ".npy": lambda file, grid: np.save(file, grid.values, allow_pickle=False),
    ".gslib": gslib.write_gslib,
    ".sgems": gslib.write_gslib,
    ".vti": vtk.write_vti,
    ".vtk": vtk.write_legacy_vtk,
    ".grdecl": grdecl.write_grdecl,
    ".roff": roff.write_roff,
    ".nc": containers.write_netcdf,
    ".tif": tiff.write_tiff,
    ".tiff": tiff.write_tiff,
    ".geotiff": tiff.write_geotiff,
    ".png": pictures.write_png,
}
_CONTAINERS = {
    ".npz": containers.read_npz,
    ".mat": containers.read_matlab,
    **dict.fromkeys((".nc", ".nc4", ".cdf"), containers.read_netcdf),
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), containers.read_hdf5),
}
_UNREAD = (".pkl", ".xls", ".vtu", ".vts", ".shp")


@dataclasses.dataclass(frozen=True)
class Reading:
    """The arguments of `read_grid`. `wanted` names the arrays to take from a file of several.

    `target` is the shape of the grid that a map is for.
    """

    size: Size | None = None
    axes: str | None = None
    nodata: float | None = None
    flip: str = ""
    colours: str = "auto"
    dtype: str | None = None
    wanted: Sequence[str] = ()
    target: Shape | None = None

    def __post_init__(self) -> None:
        check_choice("colours", self.colours, COLOURS)
        if not set(self.flip) <= set("xyz"):
            raise GeommError(f"flip names axes with x, y and z, not {self.flip!r}.")

    @property
    def shape(self) -> Shape | None:
        """The size that the user gave."""
        return parse_size(self.size) if self.size else None

    def finish(self, grid: Grid) -> Grid:
        """What every source gets: NaN for the marks of no data, and the flips."""
        grid = without_marks(grid, self.nodata)
        if not self.flip:
            return grid
        axes = tuple(grid.ndim - 1 - "xyz".index(axis) for axis in set(self.flip))
        if min(axes) < 0:
            raise GeommError("a 2D grid has no z to flip.")
        flipped = dataclasses.replace(grid, values=np.flip(grid.values, axes))
        return flipped.noting(f"flipped along {self.flip}")


def _read_text(path: Path, how: Reading, stacked: bool) -> list[Grid]:
    text = read_text(path)
    suffix = path.suffix.lower()
    if rasters.is_esri(text):
        return [rasters.parse_esri(text, path)]
    if suffix in grdecl.SUFFIXES or grdecl.is_grdecl(text):
        deck = grdecl.parse_deck(text, how.shape, path, how.target)
        return [grdecl.as_grid(deck, deck.corners())]
    if suffix in (".csv", ".tsv", ".xyz") or not gslib.has_header(text):
        return [arrays.from_rows(split_rows(text), how.axes, how.shape)]
    return gslib.parse_grids(text, how.shape, stacked=stacked)


def _decode(path: Path, how: Reading, stacked: bool = False) -> list[Grid]:
    suffix = path.suffix.lower()
    if path.is_dir():
        return [archives.read_slices(path, functools.partial(_read_one, how=how))]
    if suffix in archives.PACKED:
        with archives.unpacked(path) as folder:
            return _decode(folder, how)
    if suffix in _UNREAD:
        raise GeommError(f"geomm does not read {suffix}. docs/files.md lists what it does.")
    if suffix in _CONTAINERS:
        return [_CONTAINERS[suffix](path, how.axes, how.wanted)]
    if suffix in roff.SUFFIXES:
        return [roff.read_roff(path, how.wanted)]
    if suffix in (".egrid", ".fegrid"):
        raise GeommError("it has cells and no values. Give it as `like`.")
    if suffix in (*rasters.IRAP, *rasters.SEGY):
        return [(rasters.read_irap if suffix in rasters.IRAP else rasters.read_segy)(path)]
    if suffix == ".npy":
        return [arrays.grid_from_array(arrays.read_npy(path), how.axes)]
    if suffix in (".raw", ".bin") or how.dtype:
        return [arrays.read_raw(path, how.shape, how.dtype, how.axes)]
    if suffix in (".tif", ".tiff", ".geotiff"):
        return [tiff.read_tiff(path, how.axes, how.colours)]
    if suffix in (".png", ".jpg", ".jpeg", ".bmp", ".gif"):
        return [rasters.with_world_file(pictures.read_picture(path, how.colours), path)]
    if suffix in (".vti", ".vtk", ".vtr"):
        return [vtk.read_vtk(path)]
    if suffix in delimited.EXCEL:
        title, rows = next(iter((sheets := delimited.read_sheets(path)).items()))
        note = delimited.sheets_note([title], sheets)
        return [arrays.from_rows(rows, how.axes, how.shape).noting(note)]
    if driver := rasters.driver_of(path):
        return [rasters.read_raster(path, driver)]
    return _read_text(path, how, stacked)


def _read_one(path: Path, how: Reading) -> Grid:
    with reading(path):
        first, *others = grids = _decode(path, how)
    if not others:
        return first
    names = [f"{name}_{i}" for i in range(len(grids)) for name in first.names]
    volume = np.concatenate([as_volume(grid)[0] for grid in grids], axis=-1)
    return from_volume(volume, names, first.origin, first.spacing)


def read_as(path: PathLike, how: Reading) -> Grid:
    """`read_grid` with its arguments in one value."""
    with local(path) as file:
        grid = _read_one(file, how)
        with reading(file):
            return how.finish(grid)


def read_grid(
    path: PathLike,
    *,
    size: Size | None = None,
    axes: str | None = None,
    nodata: float | None = None,
    flip: str = "",
    colours: str = "auto",
    dtype: str | None = None,
) -> Grid:
    """Read a grid in any format of docs/files.md. Its `notes` say how it was read.

    Args:
        path: The file, or a folder of slices. The extension picks the format, or else the text.
        size: The dimensions of a file that lacks them: classic GSLIB, or raw bytes.
        axes: The stored axes of an array or TIFF, such as "xyz" or "yxv" (v for variables).
        nodata: A value that marks no data, beside those of the common tools. NaN turns those off.
        flip: The axes to turn round, such as "y" for a table whose first row is the northern one.
        colours: "exact" keeps a blurred picture's every colour, and "indices" takes a palette's.
        dtype: The type of raw bytes, such as "uint16" or ">f4".
    """
    return read_as(path, Reading(size, axes, nodata, flip, colours, dtype))


def read_ensemble(path: PathLike, like: Grid, size: Size | None = None) -> np.ndarray:
    """Realizations with the axes and variables of `like`, stacked along a new first axis.

    They may be a leading axis, columns, grids one after another, or the files of a folder.
    """
    rank = like.values.ndim
    count = len(like.names)
    with local(path) as file, reading(file):
        if file.is_dir():
            parts = [read_ensemble(name, like, size) for name in archives.in_order(file)]
        elif file.suffix.lower() == ".npy":
            parts = [mark_no_data(arrays.read_npy(file))]
        else:
            parts = []
            for grid in map(without_marks, _decode(file, Reading(size), stacked=True)):
                grid = flattened(grid) if like.ndim == 2 else grid
                if len(grid.names) % count:
                    raise GeommError(f"it has {len(grid.names)} variable(s), the exemplar {count}.")
                columns = grid.values.reshape(*grid.shape, -1, count)
                if (
                    file.suffix.lower() in _CONTAINERS
                ):  # There, each variable's realizations adjoin.
                    columns = grid.values.reshape(*grid.shape, count, -1).swapaxes(-1, -2)
                columns = np.moveaxis(columns, -2, 0)
                parts += list(columns if count > 1 else columns[..., 0])
        parts = [part[None] if part.ndim == rank else part for part in parts]
        if len({part.shape[1:] for part in parts}) != 1 or parts[0].ndim != rank + 1:
            shapes = sorted({part.shape for part in parts})
            raise GeommError(
                f"it holds shapes {shapes}, not {like.ndim}D realizations of one size."
            )
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def write_grid(path: PathLike, grid: Grid | np.ndarray) -> None:
    """Write a grid in any format of docs/files.md, by its extension, whole or not at all.

    Args:
        path: The file.
        grid: A `Grid`, or an array of (y, x) or (z, y, x) cells.
    """
    suffix = as_path(path).suffix.lower()
    if suffix not in _WRITERS:
        raise GeommError(f"Cannot write {path}: its name must end in {', '.join(_WRITERS)}.")
    grid = grid if isinstance(grid, Grid) else arrays.grid_from_array(grid)
    with atomic_write(path) as file:
        _WRITERS[suffix](file, grid)
