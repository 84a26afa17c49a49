"""ROFF, the format of RMS, through roffio. It lists K fastest and upward, and its z scale is −1."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from geomm.errors import GeommError
from geomm.grid import Grid, as_volume, check_value_count, from_volume
from geomm.io.extras import decoding, require
from geomm.io.fields.geometry import read_roff_grid
from geomm.place import Place

SUFFIXES = (".roff", ".roffbin", ".roffasc", ".roffb", ".roffa")
_UNDEFINED, _UNDEFINED_BYTE = -999, 255
# Corners that are nearer than this share of a cell to a box's make one.
_TOLERANCE = 0.01


def has_geometry(path: Path) -> bool:
    """Whether it is a grid, and not properties alone."""
    roffio = require("roffio")
    with decoding("ROFF file"), roffio.lazy_read(path) as tags:
        for name, keys in tags:
            if name in ("cornerLines", "parameter"):
                return name == "cornerLines"
            list(keys)
    return False


def _values(data: Any, nz: int, ny: int, nx: int) -> np.ndarray:
    array = np.frombuffer(data, np.uint8) if isinstance(data, bytes) else np.asarray(data)
    missing = array == (_UNDEFINED_BYTE if array.dtype == np.uint8 else _UNDEFINED)
    array = np.where(missing, np.float32("nan"), array) if missing.any() else array
    return array.reshape(nx, ny, nz).T


def _with_cells(grid: Grid, path: Path) -> Grid:
    """With the cell size and handedness of its geometry, and its place if that is a box."""
    field = read_roff_grid(path)
    values = np.flip(grid.values, grid.ndim - 2) if field.southward else grid.values
    if not field.active.all():
        active = field.active.reshape(*grid.shape, *[1] * (values.ndim - grid.ndim))
        values = np.where(active, values, np.nan)
    box = Place(tuple(field.corner(0, 0, (0, 0, 0)).tolist()), field.spacing, field.angle)
    centres = box.to_world(np.indices(field.shape).reshape(3, -1).T + 0.5)
    offsets = np.abs(centres - field.centres.reshape(-1, 3))
    boxed = (offsets <= _TOLERANCE * np.array(box.spacing)).all()
    j_runs = "southward" if field.southward else ""
    grid = dataclasses.replace(grid, values=values, spacing=box.spacing[: grid.ndim], j_runs=j_runs)
    if not boxed:
        return grid.noting("its cells are no boxes, so it has their mean size and no place")
    return dataclasses.replace(grid, origin=box.origin[: grid.ndim], angle=box.angle).placed()


def read_roff(path: Path, wanted: Sequence[str]) -> Grid:
    """Its parameters, with the names of their codes."""
    roffio = require("roffio")
    with decoding("ROFF file"):
        tags = roffio.read(path)
        check_value_count(shape := [int(tags["dimensions"][f"n{axis}"]) for axis in "ZYX"])
        listed = tags.get("parameter", [])
        parameters = {str(p["name"]): p for p in ([listed] if isinstance(listed, dict) else listed)}
        if not parameters:
            raise GeommError("it has cells and no property. Give it as `like`.")
        if wanted and set(wanted) <= set(parameters):
            parameters = {n: parameters[n] for n in wanted}
        volume = np.stack([_values(p["data"], *shape) for p in parameters.values()], axis=-1)
        legends = {
            name: dict(zip(map(float, p["codeValues"]), map(str, p["codeNames"]), strict=True))
            for name, p in parameters.items()
            if "codeNames" in p
        }
    grid = from_volume(volume, list(parameters))
    grid = dataclasses.replace(grid, j_runs="unknown", legends=legends)
    return _with_cells(grid, path) if "cornerLines" in tags else grid


def _ascii(name: str) -> str:
    return name.encode("ascii", "backslashreplace").decode().replace("\0", " ")


def _cells(grid: Grid) -> np.ndarray:
    """Each variable's values in the file's order."""
    values = as_volume(grid)[0][:, :: -1 if grid.j_runs == "southward" else 1]
    return values.transpose(3, 2, 1, 0).reshape(len(grid.names), -1)


def _write(file: IO[bytes], grid: Grid, geometry: list[tuple[str, dict]]) -> None:
    """Where any variable has a legend, the others are continuous."""
    nz, ny, nx, _ = as_volume(grid)[0].shape
    about = {"filetype": "grid" if geometry else "parameter"}
    about |= {"crs": grid.crs} if grid.crs else {}
    tags = [("filedata", about), ("dimensions", {"nX": nx, "nY": ny, "nZ": nz}), *geometry]
    for name, column in zip(grid.names, _cells(grid), strict=True):
        column = np.nan_to_num(column, nan=_UNDEFINED) if column.dtype.kind == "f" else column
        whole = grid.legends is None or name in grid.legends
        whole = whole and np.abs(column.astype(float)).max() < 2**31 and not (column % 1).any()
        parameter: dict[str, Any] = {"name": _ascii(name)}
        if whole and (legend := (grid.legends or {}).get(name)):
            parameter["codeNames"] = list(map(_ascii, legend.values()))
            parameter["codeValues"] = np.array(list(legend), np.int32)
        parameter["data"] = column.astype(np.int32 if whole else np.float32)
        tags.append(("parameter", parameter))
    require("roffio").write(file, tags)


def write_parameters(file: IO[bytes], grid: Grid) -> None:
    """Each variable, for a grid that the reader has already."""
    _write(file, grid, [])


def write_roff(file: IO[bytes], grid: Grid) -> None:
    """The geometry and each variable."""
    values, origin, spacing = as_volume(grid)
    nz, ny, nx, _ = values.shape
    southward = grid.j_runs == "southward"
    # Its coordinates have 32 bits, so they count from a whole number near the origin.
    offset = np.array(origin[:2], np.float32)
    corners = np.argwhere(np.ones((nx + 1, ny + 1)))[:, ::-1]
    corners[:, 0] = ny - corners[:, 0] if southward else corners[:, 0]
    x, y = (Place(origin[:2], spacing[:2], grid.angle).to_world(corners) - offset).T
    heights = origin[2] + spacing[2] * np.arange(nz + 1)
    lines = np.stack(np.broadcast_arrays(x, y, heights[0], x, y, heights[-1]), axis=1)
    unsplit = bytes([1]) * (len(corners) * (nz + 1))
    depths = np.tile(heights, len(corners)).astype(np.float32)
    tags: list[tuple[str, dict]] = [
        ("translate", {"xoffset": offset[0], "yoffset": offset[1], "zoffset": np.float32(0)}),
        ("scale", {f"{a}scale": np.float32(s) for a, s in zip("xyz", (1, 1, -1), strict=True)}),
        ("cornerLines", {"data": lines.astype(np.float32).ravel()}),
        ("zvalues", {"splitEnz": unsplit, "data": depths}),
        ("active", {"data": ~np.isnan(_cells(grid)).any(axis=0)}),
    ]
    _write(file, grid, tags)
