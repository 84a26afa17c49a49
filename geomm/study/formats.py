"""The formats that a study writes: what each needs, how large it is, and its files."""

import copy
import dataclasses
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from geomm.errors import GeommError, check_choice
from geomm.exemplars.variables import Variables
from geomm.field.target import FieldPlace
from geomm.grid import Colours, Grid, Shape
from geomm.io import grdecl, roff, tiff
from geomm.io.containers import write_netcdf
from geomm.io.extras import require
from geomm.io.fields import geometry, modflow
from geomm.io.files import atomic_write
from geomm.io.grids import write_grid
from geomm.io.pictures import check_png_variables
from geomm.place import Place
from geomm.reporting.summary import Statistic


class Format(NamedTuple):
    """A suffix, the most bytes for a facies, another value, a cell and a pillar, and a library."""

    suffix: str
    sizes: tuple[int, int, int, int]
    library: str = ""


FORMATS = {
    "npy": Format("", (0, 0, 0, 0)),
    "gslib": Format("gslib", (5, 16, 0, 0)),
    "vtk": Format("vti", (6, 6, 0, 0)),
    "grdecl": Format("grdecl", (5, 20, 6, 110)),
    "roff": Format("roff", (4, 4, 6, 30), "roffio"),
    "modflow": Format("txt", (5, 16, 0, 0)),
    "tiff": Format("tiff", (4, 4, 0, 0)),
    "geotiff": Format("tif", (4, 4, 0, 0)),
    "png": Format("png", (1, 2, 0, 0)),
    "netcdf": Format("", (4, 4, 0, 0), "netCDF4"),
}
# The formats that hold any property, and those that also hold the ones that vary within a facies.
SIMULATORS = ("grdecl", "roff", "modflow")
_CARRIERS = (*SIMULATORS, "gslib", "vtk")
Arrays = Mapping[str, np.ndarray]


def _joined(grid: Grid, more: Arrays, first: bool = False) -> Grid:
    """The grid with further variables."""
    if not more:
        return grid
    variables = np.moveaxis(grid.values.reshape(*grid.shape, -1), -1, 0)
    parts = [list(zip(grid.names, variables, strict=True)), list(more.items())]
    names, columns = zip(*parts[first], *parts[not first], strict=True)
    values = np.stack([column.reshape(grid.shape) for column in columns], axis=-1)
    return dataclasses.replace(grid, values=values, names=names)


def _legends(variables: Variables, names: tuple[str, ...]) -> dict[str, dict[float, str]]:
    legends = {}
    for name, v in zip(names, variables, strict=True):
        labels = zip(v.codes, v.labels or [""] * len(v.codes), strict=True)
        legends[name] = {code: label or f"{code:.12g}" for code, label in labels}
    return {name: legend for name, legend in legends.items() if legend}


class Writer:
    """The files beside realizations.npy, checked before any long work."""

    def __init__(
        self, names: list[str], variables: Variables, place: Place, colours: Colours
    ) -> None:
        self.names = list(dict.fromkeys(name.lower() for name in names))
        self._variables, self._place, self._colours = variables, place, colours
        self._field = place.field if isinstance(place, FieldPlace) else None
        for name in self.names:
            check_choice("format", name, FORMATS)
            try:
                if library := FORMATS[name].library:
                    require(library)
                if name == "geotiff" and self._field:
                    raise GeommError("a field's cells are no raster.")
                if name == "geotiff" or (name == "tiff" and place.crs):
                    tiff.check_crs(place.crs)
            except GeommError as error:
                raise GeommError(f"Cannot write the format {name}: {error}") from None
        if "png" in self.names:
            check_png_variables(tuple(variable.name for variable in variables))

    def requests(self, constants: Mapping[str, list[float]]) -> dict[str, dict]:
        """For each format, what its files depend on beside the realizations."""
        place = {"crs": self._place.crs, "unit": self._place.unit, "j_runs": self._place.j_runs}
        extras = dict.fromkeys(SIMULATORS, {"properties": list(constants.items())})
        return {name: place | extras.get(name, {}) for name in self.names if name != "npy"}

    def size(self, shape: Shape, properties: int, header_bytes: int = 4096) -> int:
        """About the most bytes that one realization's files take."""
        facies = sum(bool(v.codes) for v in self._variables)
        cells = math.prod(shape)
        pillars = math.prod(n + 1 for n in shape[-2:]) + 2 * shape[-1] * bool(self._place.section)
        others = len(self._variables) - facies + properties
        counts = (facies * cells, others * cells, *np.multiply((cells, pillars), not self._field))
        total = sum(int(np.dot(FORMATS[name].sizes, counts)) + header_bytes for name in self.names)
        return total + 4 * properties * cells * (not set(SIMULATORS) & set(self.names))

    def _grid(self, values: np.ndarray) -> Grid:
        grid = self._place.grid(values, tuple(v.name for v in self._variables), self._colours)
        return dataclasses.replace(grid, legends=_legends(self._variables, grid.names))

    def _write(self, name: str, file: Path, grid: Grid) -> None:
        """A field's geometry is the user's, and is not written again."""
        writers: dict[str, Callable[[IO[bytes], Grid], None]] = {"geotiff": tiff.write_geotiff}
        writers["modflow"] = lambda stream, grid: modflow.write_array(stream, grid.values)
        if self._field:
            writers |= {"grdecl": grdecl.write_properties, "roff": roff.write_parameters}
        if name not in writers:
            return write_grid(file, grid)
        with atomic_write(file) as stream:
            writers[name](stream, grid)

    def _write_grdecl(self, stem: Path, grid: Grid, properties: Arrays) -> None:
        """On a box, FLUXNUM numbers the facies from 1. Keywords of REGIONS get their own file."""
        given = dict(properties)
        columns = np.moveaxis(grid.values.reshape(*grid.shape, -1), -1, 0)
        pairs = zip(self._variables, columns, strict=True)
        facies = [(variable.codes, column) for variable, column in pairs if variable.codes]
        if facies and not self._field:
            given = {"FLUXNUM": np.searchsorted(*facies[0]) + 1.0 + 0 * facies[0][1]} | given
        regions = {key: given.pop(key) for key in grdecl.REGION_KEYWORDS if key in given}
        joined = grdecl.valid_first(_joined(grid, given, first=True))
        self._write("grdecl", stem.with_suffix(".grdecl"), joined)
        if regions:
            values = np.stack([column.reshape(grid.shape) for column in regions.values()], axis=-1)
            values = values if len(regions) > 1 else values[..., 0]
            column = Grid(values, tuple(regions), j_runs=grid.j_runs)
            with atomic_write(f"{stem}_regions.inc") as file:
                grdecl.write_keywords(file, column, grdecl.REGION_KEYWORDS)

    def write_one(
        self, folder: Path, stem: str, values: np.ndarray, constant: Arrays, varying: Arrays
    ) -> None:
        """One realization's own files, with its properties of both sorts."""
        grid = self._grid(values)
        properties = {**constant, **varying}
        for name in self.names:
            suffix = FORMATS[name].suffix
            carried = properties if name in SIMULATORS else varying if name in _CARRIERS else {}
            if name == "grdecl":
                self._write_grdecl(folder / name / stem, grid, carried)
            elif name == "modflow":
                whole = _joined(grid, carried, first=True)
                columns = np.moveaxis(whole.values.reshape(*whole.shape, -1), -1, 0)
                for title, column in zip(modflow.array_names(whole.names), columns, strict=True):
                    self._write(name, folder / name / stem / f"{title}.{suffix}", Grid(column))
            elif suffix:
                inner = folder / (name if name == "geotiff" else suffix)
                self._write(name, inner / f"{stem}.{suffix}", _joined(grid, carried))
        rest = {} if set(_CARRIERS) & set(self.names) else dict(varying)
        rest |= {} if set(SIMULATORS) & set(self.names) else constant
        if rest:
            with atomic_write(folder / "properties" / f"{stem}.npz") as file:
                np.savez(file, **rest)  # type: ignore[arg-type]

    def write_alone(self, folder: Path, values: np.ndarray, properties: Arrays) -> Path:
        """One realization in the first format, and its file. An array has properties beside it."""
        name = self.names[0]
        if not (suffix := FORMATS[name].suffix):
            for stem, array in {"grid": values, **properties}.items():
                np.save(folder / f"{stem}.npy", array)
            return folder / "grid.npy"
        (writer := copy.copy(self)).names = [name]
        writer.write_one(folder, "grid", values, {}, properties)
        inner = folder / (name if name in ("geotiff", "modflow") else suffix)
        return inner / ("grid" if name == "modflow" else f"grid.{suffix}")

    def write_statistic(self, folder: Path, statistic: Statistic) -> None:
        """As an array, and in each format."""
        colours = self._colours if statistic.facies else ()
        grid = self._place.grid(statistic.values, (statistic.keyword,), colours)
        legends = _legends((statistic.facies,), grid.names) if statistic.facies else {}
        grid = dataclasses.replace(grid, legends=legends)
        write_grid(folder / f"{statistic.title}.npy", Grid(statistic.values))
        for name in self.names:
            if suffix := "nc" if name == "netcdf" else FORMATS[name].suffix:
                self._write(name, folder / f"{statistic.title}.{suffix}", grid)

    def write_all(self, folder: Path, grids: Callable[[], np.ndarray]) -> None:
        """The files that there is one of: the whole ensemble, and a grid that geomm has made."""
        if "netcdf" in self.names:
            ensemble = grids()
            with atomic_write(folder / "realizations.nc") as file:
                write_netcdf(file, self._grid(np.array(ensemble[0])), ensemble)
        for name in {"grdecl", "roff"} & set(self.names):
            if self._field and self._field.kind != "corner-point":
                with atomic_write(folder / f"grid.{name}") as file:
                    geometry.write_geometry(file, self._field, name)
