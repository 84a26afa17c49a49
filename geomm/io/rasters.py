"""Rasters and their place: what GDAL reads, ESRI ASCII grids, IRAP surfaces and SEG-Y cubes."""

import dataclasses
import json
import math
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from geomm.errors import GeommError
from geomm.grid import Grid, check_value_count
from geomm.io.arrays import grid_from_array
from geomm.io.extras import decoding, require
from geomm.io.pictures import KEY, NORTH_UP, from_colours, from_description
from geomm.io.text import parse_body, read_text, to_number
from geomm.resources import check_memory

# GDAL's drivers, by the first bytes of Surfer's three formats.
_SURFER = {b"DSAA": "GSAG", b"DSBB": "GSBG", b"DSRB": "GS7BG"}


def georeferenced(grid: Grid, matrix: np.ndarray, crs: str, what: str) -> Grid:
    """A grid whose rows are as its file has them, put in its place.

    The 2×3 matrix takes a pixel's corner (column, row, 1) to the world.
    """
    along, down, corner = matrix.T
    if abs(along @ down) > 1e-6 * np.linalg.norm(along) * np.linalg.norm(down):
        raise GeommError("its cells are sheared, and geomm's are rectangles.")
    values = grid.values
    north_first = np.linalg.det(matrix[:, :2]) < 0
    if north_first:
        values = np.flip(values, grid.ndim - 2)
        corner = corner + grid.shape[-2] * down
    cell = [float(f"{math.hypot(*side):.14g}") for side in (along, down)]
    origin = (*corner, *grid.origin[2:])
    spacing = (*cell, *grid.spacing[2:])
    angle = round(math.degrees(math.atan2(along[1], along[0])), 10)
    grid = dataclasses.replace(grid, values=values, origin=origin, spacing=spacing)
    grid = dataclasses.replace(grid, angle=angle, crs=crs)
    first_row = "northern" if north_first else "southern"
    return grid.placed().noting(f"{what} whose first row is the {first_row} one")


def projection_beside(path: Path) -> str:
    """The CRS of a .prj file beside this one, if there is one."""
    return read_text(file).strip() if (file := path.with_suffix(".prj")).is_file() else ""


def with_world_file(grid: Grid, path: Path) -> Grid:
    """A picture that is north up, at the place that a world file beside it gives."""
    suffix = path.suffix
    for file in (
        path.with_suffix(s) for s in (f"{suffix[:2]}{suffix[-1:]}w", f"{suffix}w", ".wld")
    ):
        if file.is_file():
            numbers = parse_body(read_text(file), 0, 6)
            if len(numbers) != 6 or not (np.abs(numbers) < 1e15).all():
                raise GeommError(f"its world file {file.name} needs six numbers.")
            matrix = numbers.reshape(3, 2).T.copy()
            matrix[:, 2] = matrix @ (-0.5, -0.5, 1)  # It places the first pixel's centre.
            stored = dataclasses.replace(grid, values=np.flip(grid.values, grid.ndim - 2))
            crs = projection_beside(path)
            return georeferenced(stored, matrix, crs, f"by {file.name}, a raster")
    return grid


def driver_of(path: Path) -> str:
    """GDAL's driver for a Surfer or ZMAP grid, and else nothing."""
    with path.open("rb") as file:
        head = file.read(5000)
    lines = [line for line in head.upper().splitlines() if line.strip() and line[:1] != b"!"]
    zmap = lines and lines[0].startswith(b"@") and b"GRID" in lines[0]
    return "ZMap" if zmap else _SURFER.get(head[:4], "")


def _bands(file: Any, axes: str | None, colours: str) -> Grid:
    """Its bands with their masks, scales and offsets, and the rows in the file's order."""
    kinds = [kind.name for kind in file.colorinterp]
    bands = [index for index, kind in zip(file.indexes, kinds, strict=True) if kind != "alpha"]
    values = np.moveaxis(file.read(bands, masked=True), 0, -1)
    if kinds[:3] == ["red", "green", "blue"] and values.dtype == np.uint8 and not axes:
        lossy = "JPEG" in file.tags(ns="IMAGE_STRUCTURE").get("COMPRESSION", "")
        rgba = np.dstack([values.data[..., :3], file.dataset_mask()])
        return from_colours(rgba, lossy=lossy, exact=colours == "exact")
    if set(file.scales) != {1} or any(file.offsets):
        values = values * np.array(file.scales[: len(bands)]) + file.offsets[: len(bands)]
    # What geomm noted is in hexadecimal, so that no name can be taken for markup.
    noted = json.loads(bytes.fromhex(file.tags().get(KEY, "")) or "{}")
    if noted and not axes and len(bands) == noted["shape"][0] * noted["shape"][3]:
        # GDAL may have moved or cropped it since, so only its layers and names are geomm's.
        volume = values.reshape(*file.shape, noted["shape"][0], -1)
        return from_description(np.moveaxis(volume, 2, 0), noted)
    values = values[..., 0] if len(axes or "yxv") == 2 and len(bands) == 1 else values
    return dataclasses.replace(grid_from_array(values, axes or "yxv"), notes=())


def read_raster(path: Path, driver: str, axes: str | None = None, colours: str = "auto") -> Grid:
    """What GDAL reads with this driver. Nodes are the centres of cells."""
    import rasterio  # It takes half a second.

    what = "GeoTIFF" if driver == "GTiff" else f"{driver} grid"
    with (
        decoding(what),
        warnings.catch_warnings(action="ignore"),
        rasterio.Env(ZMAP_PIXEL_IS_POINT=True),
        rasterio.open(path, driver=driver) as file,
    ):
        check_value_count((file.count, *file.shape))
        check_memory(24 * file.count * math.prod(file.shape), "reading it")
        grid = _bands(file, axes, colours)
        if file.transform.is_identity and not file.crs:
            upright = np.flip(grid.values, grid.ndim - 2)
            return dataclasses.replace(grid, values=upright).noting(NORTH_UP)
        crs = file.crs.to_string() if file.crs else projection_beside(path)
        return georeferenced(grid, np.reshape(file.transform[:6], (2, 3)), crs, f"a {what}")


_KEY = re.compile(
    r"\s*(ncols|nrows|[xy]llcorner|[xy]llcent(?:er|re)|cellsize|d[xy]|nodata_value)"
    r"[ \t;,]+(\S+?)[ \t;,]*\n",
    re.IGNORECASE,
)


def is_esri(text: str) -> bool:
    """Whether the text opens with ESRI's header."""
    return bool(_KEY.match(text[:1000]))


def parse_esri(text: str, path: Path) -> Grid:
    """The grid, north row first in the file, with the CRS of a .prj file beside it."""
    header, end = {}, 0
    while match := _KEY.match(text, end, end + 1000):
        value = to_number(match[2])
        if value is None or not (np.isfinite(value) or match[1].lower() == "nodata_value"):
            raise GeommError(f"its {match[1]} is {match[2][:40]!r}, which is no number.")
        header[match[1].lower().replace("centre", "center")] = value
        end = match.end()
    shape = tuple(int(header.get(key, 0)) for key in ("nrows", "ncols"))
    check_value_count(shape)
    values = parse_body(text, end, shape[0] * shape[1])
    if len(values) != shape[0] * shape[1]:
        raise GeommError(f"expected {shape[0] * shape[1]:,} values but found {len(values):,}.")
    values[values == header.get("nodata_value")] = np.nan
    spacing = tuple(header.get(f"d{axis}", header.get("cellsize", 1)) for axis in "xy")
    origin = tuple(
        header.get(f"{axis}llcorner", header.get(f"{axis}llcenter", cell / 2) - cell / 2)
        for axis, cell in zip("xy", spacing, strict=True)
    )
    grid = Grid(values.reshape(shape)[::-1], origin=origin, spacing=spacing)
    grid = dataclasses.replace(grid, crs=projection_beside(path))
    return grid.placed().noting("an ESRI grid, whose first row is the northern one")


IRAP = (".gri", ".irap", ".irapbin", ".irapasc", ".fgr")
SEGY = (".segy", ".sgy")


def _placed(grid: Grid, nodes: Any, what: str) -> Grid:
    cos = np.cos(np.radians(nodes.rotation))
    sin = np.sin(np.radians(nodes.rotation))
    steps = np.array([[cos, -sin], [sin, cos]]) * (nodes.xinc, abs(nodes.yinc) * nodes.yflip)
    corner = (nodes.xori, nodes.yori) - steps.sum(axis=1) / 2
    return georeferenced(grid, np.column_stack([steps, corner]), "", what)


def read_irap(path: Path) -> Grid:
    """Binary or text."""
    xtgeo = require("xtgeo")
    with path.open("rb") as file:
        form = "irap_ascii" if file.read(64).split()[:1] == [b"-996"] else "irap_binary"
    with decoding("IRAP surface"):
        surface = xtgeo.surface_from_file(path, fformat=form)
    return _placed(Grid(surface.values.T), surface, "an IRAP surface")


def read_segy(path: Path) -> Grid:
    """Its samples are taken as depths."""
    xtgeo = require("xtgeo")
    with decoding("SEG-Y cube"):
        cube = xtgeo.cube_from_file(path, fformat="segy")
    base = -cube.zori - (cube.nlay - 0.5) * cube.zinc
    grid = Grid(cube.values.T[::-1], origin=(0, 0, base), spacing=(1, 1, cube.zinc))
    return _placed(grid, cube, "a cube in depth")
