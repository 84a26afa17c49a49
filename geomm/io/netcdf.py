"""Writing one grid or a whole ensemble as NetCDF, which xarray opens lazily."""

import contextlib
import importlib.util
import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from geomm.grid import Grid, as_volume
from geomm.io.extras import require
from geomm.io.units import unit_of_crs
from geomm.place import Place

_RESERVED = ("x", "y", "z", "realization", "spatial_ref", "easting", "northing")


def _identifiers(names: Sequence[str]) -> list[str]:
    found: list[str] = []
    for number, name in enumerate(names, 1):
        plain = re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_")[:200]
        usable = plain[:1].isalpha() and plain not in (*_RESERVED, *found)
        found.append(plain if usable else f"_variable_{number}")
    return found


def _mapping(grid: Grid) -> dict[str, Any]:
    """CF's grid mapping, with the affine map that GDAL takes for a grid that is turned."""
    found: dict[str, Any] = {"crs": grid.crs, "spatial_ref": grid.crs} if grid.crs else {}
    if grid.crs and importlib.util.find_spec("pyproj"):
        pyproj = require("pyproj")
        with contextlib.suppress(pyproj.exceptions.CRSError):
            found |= pyproj.CRS(grid.crs).to_cf()
            found["spatial_ref"] = found["crs_wkt"]
    if grid.angle:
        plan = Place(grid.origin[:2], grid.spacing[:2], grid.angle)
        ((a, b), (d, e)), (c, f) = plan.rotation * plan.spacing, plan.origin
        found = found or {"crs": "", "spatial_ref": 'LOCAL_CS["unknown"]'}  # Or GDAL ignores it.
        found["GeoTransform"] = " ".join(repr(float(n)) for n in (c, a, b, f, d, e))
    return found


def _describe(file: Any, grid: Grid) -> dict[str, str]:
    """Write the dimensions and the place, and give the attributes that point to them."""
    file.Conventions, coordinates, origin = "CF-1.8", [], list(grid.origin)
    unit = grid.unit or unit_of_crs(grid.crs)
    if grid.angle:  # x and y then run along the grid from its corner.
        file.geomm_angle, file.geomm_offset, origin[:2] = grid.angle, origin[:2], (0, 0)
    for axis, n, corner, cell in zip("xyz", grid.shape[::-1], origin, grid.spacing, strict=False):
        file.createDimension(axis, n)
        file.createVariable(axis, "f8", (axis,))[:] = corner + cell * (np.arange(n) + 0.5)
        file[axis].setncatts({"spacing": cell} | ({"units": unit} if unit else {}))
        if axis == "z":
            file[axis].setncatts({"axis": "Z", "positive": "up"})
        elif not grid.angle:
            file[axis].setncatts({"axis": axis.upper()})
            file[axis].setncatts({"standard_name": f"projection_{axis}_coordinate"} if unit else {})
    if grid.angle:
        plan, coordinates = (
            Place(grid.origin[:2], grid.spacing[:2], grid.angle),
            ["easting", "northing"],
        )
        centres = plan.to_world(np.argwhere(np.ones(grid.shape[-2:])) + 0.5)
        for name, column in zip(coordinates, centres.T, strict=True):
            file.createVariable(name, "f8", ("y", "x"))[:] = column.reshape(grid.shape[-2:])
    if not (mapping := _mapping(grid)):
        return {}
    file.createVariable("spatial_ref", "i4").setncatts(mapping)
    return {"grid_mapping": "spatial_ref", "coordinates": " ".join([*coordinates, "spatial_ref"])}


@contextlib.contextmanager
def _new_file(path: Path) -> Iterator[Any]:
    """The library tells of a full disk by a RuntimeError, and again on closing."""
    try:
        with require("netCDF4").Dataset(path, "w") as file:
            yield file
    except RuntimeError as error:
        raise OSError(
            f"{error}, in the scratch folder {path.parent.parent}. Is its disk full?"
        ) from None


def write_netcdf(target: IO[bytes], grid: Grid, ensemble: np.ndarray | None = None) -> None:
    """The grid, or else an ensemble of grids like it, one realization and one chunk at a time."""
    dims = tuple("zyx"[-grid.ndim :])
    with tempfile.TemporaryDirectory() as folder:
        with _new_file(path := Path(folder, "grid.nc")) as file:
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
