"""Writing one grid or a whole ensemble as NetCDF, which xarray opens lazily."""

import re
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from geomm.grid import Grid, as_volume
from geomm.io.extras import require
from geomm.place import Place

_RESERVED = ("x", "y", "z", "realization", "spatial_ref", "easting", "northing")


def _identifiers(names: Sequence[str]) -> list[str]:
    found: list[str] = []
    for number, name in enumerate(names, 1):
        plain = re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_")[:200]
        usable = plain[:1].isalpha() and plain not in (*_RESERVED, *found)
        found.append(plain if usable else f"_variable_{number}")
    return found


def _describe(file: Any, grid: Grid) -> dict[str, str]:
    """Write the dimensions and the place, and give the attributes that point to them."""
    file.Conventions, pointers = "CF-1.8", {}
    origin = list(grid.origin)
    if grid.angle:  # x and y then run along the grid from its corner.
        file.geomm_angle, file.geomm_offset, origin[:2] = grid.angle, origin[:2], (0, 0)
    for axis, n, corner, cell in zip("xyz", grid.shape[::-1], origin, grid.spacing, strict=False):
        file.createDimension(axis, n)
        file.createVariable(axis, "f8", (axis,))[:] = corner + cell * (np.arange(n) + 0.5)
        file[axis].setncatts({"axis": axis.upper(), "spacing": cell})
    if grid.angle:
        plan = Place(grid.origin[:2], grid.spacing[:2], grid.angle)
        centres = plan.to_world(np.argwhere(np.ones(grid.shape[-2:])) + 0.5)
        for name, column in zip(("easting", "northing"), centres.T, strict=True):
            file.createVariable(name, "f8", ("y", "x"))[:] = column.reshape(grid.shape[-2:])
        pointers["coordinates"] = "easting northing"
    if grid.crs:
        keys = ("crs", "spatial_ref", *["crs_wkt"] * ("[" in grid.crs))
        file.createVariable("spatial_ref", "i4").setncatts(dict.fromkeys(keys, grid.crs))
        pointers["grid_mapping"] = "spatial_ref"
        pointers["coordinates"] = f"{pointers.get('coordinates', '')} spatial_ref".strip()
    return pointers


def write_netcdf(target: IO[bytes], grid: Grid, ensemble: np.ndarray | None = None) -> None:
    """The grid, or else an ensemble of grids like it, one realization and one chunk at a time."""
    netcdf, dims = require("netCDF4"), tuple("zyx"[-grid.ndim :])
    with tempfile.TemporaryDirectory() as folder:
        with netcdf.Dataset(path := Path(folder, "grid.nc"), "w") as file:
            pointers, chunks = _describe(file, grid), [min(n, 512) for n in grid.shape]
            chunks[:-2] = [min(n, 16) for n in chunks[:-2]]
            if ensemble is not None:
                file.createDimension("realization", len(ensemble))
                file.createVariable("realization", "i4", ("realization",))[:] = range(len(ensemble))
                dims, chunks = ("realization", *dims), [1, *chunks]
            for column, (name, key) in enumerate(
                zip(grid.names, _identifiers(grid.names), strict=True)
            ):
                options = {"zlib": True, "complevel": 1, "chunksizes": chunks, "fill_value": False}
                variable = file.createVariable(key, grid.values.dtype, dims, **options)
                variable.setncatts({"long_name": name, "geomm_name": name} | pointers)
                if ensemble is None:
                    variable[:] = as_volume(grid)[0][..., column].reshape(grid.shape)
                for index, values in enumerate(() if ensemble is None else ensemble):
                    variable[index] = values.reshape(*grid.shape, -1)[..., column]
        with path.open("rb") as written:
            shutil.copyfileobj(written, target)
