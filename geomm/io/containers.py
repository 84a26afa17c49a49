"""Files of named arrays: NetCDF, HDF5, MATLAB and .npz. Sizes are checked before reading."""

import contextlib
import dataclasses
import importlib.util
import math
import re
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import scipy

from geomm.errors import GeommError
from geomm.grid import Grid, as_volume, check_value_count, from_volume
from geomm.io.arrays import grid_from_array
from geomm.io.extras import decoding, require
from geomm.io.lattices import regular_axis, role
from geomm.io.units import METRES, unit_of, unit_of_crs
from geomm.place import Place
from geomm.resources import check_memory

_LETTERS = {"x": "x", "y": "y", "z": "z", "depth": "z", "i": "x", "j": "y", "k": "z"}
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")
_CRS_KEYS = ("crs", "crs_wkt", "spatial_ref")


class Stored(NamedTuple):
    """An array that is not yet read."""

    shape: tuple[int, ...]
    read: Callable[[], Any]


def _chosen(arrays: dict[str, Stored], wanted: Sequence[str]) -> dict[str, Stored]:
    """The grids among the arrays: those that are wanted by name, or else all, if of one shape."""
    grids = {name: a for name, a in arrays.items() if sum(n > 1 for n in a.shape) >= 2}
    grids = {name: grids[name] for name in wanted if name in grids} or grids
    if len({array.shape for array in grids.values()}) != 1:
        listed = ", ".join(f"{name} {array.shape}" for name, array in grids.items())
        raise GeommError(
            f"it holds arrays of several shapes: {listed}. Pick one with `variable`."
            if grids
            else "it holds no 2D or 3D array of numbers."
        )
    shape = (len(grids), *next(iter(grids.values())).shape)
    check_value_count(shape)
    check_memory(16 * math.prod(shape), "reading it")
    return grids


def _joined(arrays: dict[str, Stored], axes: str | None) -> Grid:
    grids = [grid_from_array(np.asarray(array.read()), axes) for array in arrays.values()]
    names = [
        name if len(grid.names) == 1 else f"{name}_{number}"
        for name, grid in zip(arrays, grids, strict=True)
        for number in range(1, len(grid.names) + 1)
    ]
    joined = from_volume(np.concatenate([as_volume(grid)[0] for grid in grids], axis=-1), names)
    return dataclasses.replace(joined, axes_guessed=grids[0].axes_guessed, notes=grids[0].notes)


def read_npz(path: Path, axes: str | None, wanted: Sequence[str]) -> Grid:
    """NumPy's archive. Nothing is ever unpickled."""
    with decoding(".npz file"), zipfile.ZipFile(path) as archive, np.load(path) as loaded:
        arrays = {}
        for name in loaded.files:
            with archive.open(f"{name}.npy") as member:
                first = np.lib.format.read_magic(member)[0] == 1
                npy = np.lib.format
                header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
                shape, _, dtype = header(member)
            if dtype.kind in "biuf":
                arrays[name] = Stored(shape, lambda name=name: loaded[name])  # type: ignore[misc]
        return _joined(_chosen(arrays, wanted), axes)


def read_hdf5(path: Path, axes: str | None, wanted: Sequence[str], matlab: bool = False) -> Grid:
    """Its own data sets of numbers, in any group. MATLAB's are stored transposed."""
    h5py = require("h5py")
    arrays = {}

    def visit(name: str, item: Any) -> None:
        stored_here = isinstance(item, h5py.Dataset) and not item.external and not item.is_virtual
        if stored_here and item.dtype.kind in "biuf":
            arrays[name] = Stored(item.shape or (), lambda: item[()].T if matlab else item[()])

    with decoding("HDF5 file"), h5py.File(path, "r") as file:
        file.visititems(visit)
        return _matlab(arrays, axes, wanted) if matlab else _joined(_chosen(arrays, wanted), axes)


def _matlab(arrays: dict[str, Stored], axes: str | None, wanted: Sequence[str]) -> Grid:
    chosen = _chosen(arrays, wanted)
    if axes or len(next(iter(chosen.values())).shape) != 3:
        return _joined(chosen, axes)
    note = "rows, columns and pages are y, x and z; axes=xyz swaps them"
    return _joined(chosen, "yxz").noting(note)


def read_matlab(path: Path, axes: str | None, wanted: Sequence[str]) -> Grid:
    """A .mat file of any version."""
    with decoding("MATLAB file"):
        with path.open("rb") as file:
            if scipy.io.matlab.matfile_version(file)[0] == 2:
                return read_hdf5(path, axes, wanted, matlab=True)
        arrays = {
            name: Stored(shape, lambda n=name: scipy.io.loadmat(path, variable_names=[n])[n])  # type: ignore[misc]
            for name, shape, kind in scipy.io.whosmat(path)
            if kind.startswith(_MATLAB_NUMBERS)
        }
        return _matlab(arrays, axes, wanted)


def _letters(array: Any) -> str:
    """Each dimension as x, y, z or v, by its name or CF's `axis`, and else by its position."""
    letters = [
        str(array[dim].attrs.get("axis", "")).lower().strip("t") or _LETTERS.get(role(str(dim)), "")
        for dim in array.dims
    ]
    dims = zip(array.dims, letters, strict=True)
    letters = ["v" if dim == "realization" else known for dim, known in dims]
    spare = [letter for letter in "xyzv" if letter not in letters]
    return "".join(known or (spare.pop(0) if spare else "?") for known in letters[::-1])[::-1]


def read_netcdf(path: Path, axes: str | None, wanted: Sequence[str]) -> Grid:
    """Data variables, ordered and placed by their coordinates, with the CRS of a grid mapping."""
    xarray, _ = require("xarray"), require("netCDF4")
    options = {"decode_times": False, "decode_timedelta": False, "create_default_indexes": False}
    with decoding("NetCDF file"), xarray.open_dataset(path, engine="netcdf4", **options) as file:
        bounds = [array.attrs.get("bounds") for array in file.variables.values()]
        numeric = ((n, a) for n, a in file.data_vars.items() if a.dtype.kind in "biuf")
        numbers = {str(n): a for n, a in numeric if n not in bounds}
        names = list(_chosen({n: Stored(a.shape, a.load) for n, a in numbers.items()}, wanted))
        data = file[names]
        data = data.squeeze([d for d, n in data.sizes.items() if n == 1 and not role(str(d))])
        dims = data[names[0]].dims
        letters = axes or _letters(data[names[0]])
        corner = dict.fromkeys("xyz", 0.0)
        cell = dict.fromkeys("xyz", 1.0)
        notes = []
        units: dict[str, str] = {}
        for dim, letter in zip(dims, letters, strict=False):
            kind = role(str(dim))
            attributes = data[dim].attrs
            down = kind in ("depth", "k") or attributes.get("positive") == "down"
            if letter not in corner or not (down or dim in data.coords):
                continue
            centres = data[dim].values.astype(float) * (-1 if down else 1)
            if (regular := regular_axis(centres)) is None or regular[0].max() >= len(centres):
                raise GeommError(f"its coordinate {dim} is not evenly spaced.")
            data = data.isel({dim: np.argsort(regular[0])})
            corner[letter] = regular[1]
            cell[letter] = float(attributes.get("spacing", regular[2]))
            corner[letter] += (regular[2] - cell[letter]) / 2
            units[letter] = unit_of(str(attributes.get("units", "")))
            notes.append(f"{letter} from the coordinate {dim}{', counted downward' * down}")
        labels = {n: data[n].attrs.get("geomm_name", n) for n in names}
        arrays = {labels[n]: Stored((), lambda n=n: data[n].transpose(*dims).values) for n in names}  # type: ignore[misc]
        grid = _joined(arrays, letters)
        mapping = numbers[names[0]].attrs.get("grid_mapping")
        attributes = file.attrs | (file[mapping].attrs if mapping in file.variables else {})
    # Those of a turned grid run along it from an origin, which nlmod and FloPy name as well.
    offset = attributes.get("geomm_offset", [attributes.get(f"{a}origin", 0) for a in "xy"])
    angle = float(attributes.get("geomm_angle", attributes.get("angrot", 0)))
    unit = units.get("x") or units.get("z") or ""
    unit = unit if unit in METRES else ""
    rise = 1.0
    if unit and units.get("z", "") in METRES and units["z"] != unit:
        rise = METRES[units["z"]] / METRES[unit]
        notes.append(f"z is converted from {units['z']} to {unit}")
    turned = Place(tuple(map(float, offset)), (1, 1), angle)
    plan = turned.to_world(np.array([[corner["y"], corner["x"]]]))
    return dataclasses.replace(
        grid,
        origin=(*plan[0], rise * corner["z"])[: grid.ndim],
        spacing=(cell["x"], cell["y"], rise * cell["z"])[: grid.ndim],
        angle=angle,
        crs=str(next((attributes[key] for key in _CRS_KEYS if key in attributes), "")),
        notes=tuple(notes) or grid.notes,
        unit=unit,
    ).placed(bool(notes))


_RESERVED = ("x", "y", "z", "realization", "spatial_ref", "easting", "northing")


def _identifiers(names: Sequence[str]) -> list[str]:
    identifiers: list[str] = []
    for number, name in enumerate(names, 1):
        plain = re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_")[:200]
        usable = plain[:1].isalpha() and plain not in (*_RESERVED, *identifiers)
        identifiers.append(plain if usable else f"_variable_{number}")
    return identifiers


def _mapping(grid: Grid) -> dict[str, Any]:
    """CF's grid mapping, with the affine map that GDAL takes for a grid that is turned."""
    attributes: dict[str, Any] = {"crs": grid.crs, "spatial_ref": grid.crs} if grid.crs else {}
    if grid.crs and importlib.util.find_spec("pyproj"):
        pyproj = require("pyproj")
        with contextlib.suppress(pyproj.exceptions.CRSError):
            attributes |= pyproj.CRS(grid.crs).to_cf()
            attributes["spatial_ref"] = attributes["crs_wkt"]
    if grid.angle:
        plan = Place(grid.origin[:2], grid.spacing[:2], grid.angle)
        (a, b), (d, e) = plan.rotation * plan.spacing
        c, f = plan.origin
        # GDAL ignores a mapping without a CRS.
        attributes = attributes or {"crs": "", "spatial_ref": 'LOCAL_CS["unknown"]'}
        attributes["GeoTransform"] = " ".join(repr(float(n)) for n in (c, a, b, f, d, e))
    return attributes


def _describe(file: Any, grid: Grid) -> dict[str, str]:
    """Write the dimensions and the place, and give the attributes that point to them."""
    file.Conventions = "CF-1.8"
    coordinates = []
    origin = list(grid.origin)
    unit = grid.unit or unit_of_crs(grid.crs)
    if grid.angle:  # x and y then run along the grid from its corner.
        file.geomm_angle = grid.angle
        file.geomm_offset = origin[:2]
        origin[:2] = (0, 0)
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
        plan = Place(grid.origin[:2], grid.spacing[:2], grid.angle)
        coordinates = ["easting", "northing"]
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
            pointers = _describe(file, grid)
            chunks = [min(n, 512) for n in grid.shape]
            chunks[:-2] = [min(n, 16) for n in chunks[:-2]]
            if ensemble is not None:
                file.createDimension("realization", len(ensemble))
                file.createVariable("realization", "i4", ("realization",))[:] = range(len(ensemble))
                dims = ("realization", *dims)
                chunks = [1, *chunks]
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
