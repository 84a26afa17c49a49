"""Reading and writing a grid in whichever format its file name says."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import IO

import numpy as np

from geomm.errors import GeommError
from geomm.grid import Grid, Size, as_volume, from_volume, parse_size
from geomm.io import arrays, gslib, pictures, simulators
from geomm.io.files import PathLike, as_path, atomic_write
from geomm.io.text import mark_no_data, read_text, reading

_WRITERS: dict[str, Callable[[IO[bytes], Grid], None]] = {
    ".npy": lambda file, grid: np.save(file, grid.values, allow_pickle=False),
    ".gslib": gslib.write_gslib,
    ".sgems": gslib.write_gslib,
    ".vti": simulators.write_vti,
    ".vtk": simulators.write_legacy_vtk,
    ".grdecl": simulators.write_grdecl,
    ".tif": pictures.write_tiff,
    ".tiff": pictures.write_tiff,
    ".png": pictures.write_png,
}
_UNREAD = (".vti", ".vtk", ".grdecl", ".npz", ".pkl", ".xls", ".xlsx", ".zip", ".gz", ".mat")


def _read_grids(
    path: Path, size: Size | None, axes: str | None, nodata: float | None, *, stacked: bool
) -> list[Grid]:
    suffix = path.suffix.lower()
    if suffix in _UNREAD:
        raise GeommError(f"geomm does not read {suffix}. Use GSLIB, .npy, CSV, PNG or TIFF.")
    if suffix == ".npy":
        grids = [arrays.grid_from_array(arrays.read_npy(path), axes)]
    elif suffix in (".tif", ".tiff"):
        grids = [pictures.read_tiff(path, axes)]
    elif suffix in (".png", ".jpg", ".jpeg", ".bmp", ".gif"):
        grids = [pictures.read_picture(path)]
    else:
        text = read_text(path)
        if suffix in (".csv", ".tsv") or (suffix == ".txt" and gslib.is_matrix(text)):
            grids = [arrays.grid_from_array(arrays.parse_matrix(text), axes)]
        else:
            grids = gslib.parse_grids(text, parse_size(size) if size else None, stacked=stacked)
    return [dataclasses.replace(grid, values=mark_no_data(grid.values, nodata)) for grid in grids]


def read_grid(
    path: PathLike,
    *,
    size: Size | None = None,
    axes: str | None = None,
    nodata: float | None = None,
) -> Grid:
    """Read a GSLIB or SGeMS grid, a picture, a TIFF stack, a `.npy` array or a CSV matrix.

    Args:
        path: The file. Its extension picks the format; an unknown one is read as GSLIB.
        size: The dimensions of a classic GSLIB file, whose header has none.
        axes: The stored axes of an array or TIFF, such as "xyz" or "yxv" (v for variables).
        nodata: A value that marks no data, beside those of the common tools.
    """
    file = Path(path).expanduser()
    with reading(file):
        first, *others = grids = _read_grids(file, size, axes, nodata, stacked=False)
    if not others:
        return first
    names = [f"{name}_{i}" for i in range(len(grids)) for name in first.names]
    volume = np.concatenate([as_volume(grid)[0] for grid in grids], axis=-1)
    return from_volume(volume, names, first.origin, first.spacing)


def read_ensemble(path: PathLike, like: Grid, size: Size | None = None) -> np.ndarray:
    """Realizations with the axes and variables of `like`, stacked along a new first axis.

    They may be a leading axis, columns, grids one after another, or the files of a folder.
    """
    file = Path(path).expanduser()
    rank, count = like.values.ndim, len(like.names)
    with reading(file):
        if file.is_dir():
            names = sorted(name for name in file.iterdir() if not name.name.startswith("."))
            parts = [read_ensemble(name, like, size) for name in names if name.is_file()]
        elif file.suffix.lower() == ".npy":
            parts = [mark_no_data(arrays.read_npy(file))]
        else:
            parts = []
            for grid in _read_grids(file, size, None, None, stacked=True):
                if len(grid.names) % count:
                    raise GeommError(f"it has {len(grid.names)} variable(s), the exemplar {count}.")
                columns = np.moveaxis(grid.values.reshape(*grid.shape, -1, count), -2, 0)
                parts += list(columns if count > 1 else columns[..., 0])
        parts = [part[None] if part.ndim == rank else part for part in parts]
        if len({part.shape[1:] for part in parts}) != 1 or parts[0].ndim != rank + 1:
            shapes = sorted({part.shape for part in parts})
            raise GeommError(
                f"it holds shapes {shapes}, not {like.ndim}D realizations of one size."
            )
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def write_grid(path: PathLike, grid: Grid | np.ndarray) -> None:
    """Write .npy, .gslib, .sgems, .vti, .vtk, .grdecl, .tiff or .png, whole or not at all."""
    suffix = as_path(path).suffix.lower()
    if suffix not in _WRITERS:
        raise GeommError(f"Cannot write {path}: its name must end in {', '.join(_WRITERS)}.")
    grid = grid if isinstance(grid, Grid) else arrays.grid_from_array(np.asarray(grid))
    with atomic_write(path) as file:
        _WRITERS[suffix](file, grid)
