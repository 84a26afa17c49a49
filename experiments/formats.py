"""The formats of --format: what each needs, how large it is, and its files."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from geomm.conditioning.conditions import facies_variable
from geomm.data.variables import Variables
from geomm.errors import GeommError, check_choice
from geomm.grid import Colours, Grid, Shape
from geomm.io import eclipse, tiff
from geomm.io.extras import require
from geomm.io.files import atomic_write
from geomm.io.grids import write_grid
from geomm.io.netcdf import write_netcdf
from geomm.io.pictures import check_png_variables
from geomm.place import Place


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
    "tiff": Format("tiff", (4, 4, 0, 0)),
    "geotiff": Format("tif", (4, 4, 0, 0), "rasterio"),
    "png": Format("png", (1, 2, 0, 0)),
    "netcdf": Format("", (4, 4, 0, 0), "netCDF4"),
}
_HEADER_BYTES = 4096
_PROPERTY_BYTES = 12


def parse_properties(words: list[str]) -> dict[str, list[float]]:
    """["PERMX=1", "100", "PORO=0.1", "0.25"] as each keyword's values."""
    found: dict[str, list[float]] = {}
    try:
        for word in words:
            keyword, equals, value = word.rpartition("=")
            values = (
                found.setdefault(keyword.strip().upper(), [])
                if equals
                else list(found.values())[-1]
            )
            values.append(float(value))
    except (ValueError, IndexError):
        raise GeommError(
            "--properties lists a value for each facies, as in PERMX=1,100,PORO=0.1,0.25, not "
            f"{','.join(words)}."
        ) from None
    return found


class Writer:
    """The files beside realizations.npy, checked before any long work."""

    def __init__(
        self,
        names: list[str],
        properties: list[str],
        variables: Variables,
        place: Place,
        colours: Colours,
    ) -> None:
        self._names = list(dict.fromkeys(name.lower() for name in names))
        self._variables, self._place, self._colours = variables, place, colours
        for name in self._names:
            check_choice("--format", name, FORMATS)
            try:
                if library := FORMATS[name].library:
                    require(library)
                if name == "geotiff" or (name == "tiff" and place.crs):
                    tiff.check_crs(place.crs)
            except GeommError as error:
                raise GeommError(f"Cannot write --format={name}: {error}") from None
        if "png" in self._names:
            check_png_variables(tuple(variable.name for variable in variables))
        self._properties = parse_properties(properties)
        if self._properties:
            if "grdecl" not in self._names:
                raise GeommError("--properties goes with --format=grdecl.")
            eclipse.check_properties(
                self._properties, facies_variable(variables, "Properties")[0].codes
            )

    @property
    def requests(self) -> dict[str, dict]:
        """For each format, what its files depend on beside the realizations."""
        place = {"crs": self._place.crs, "unit": self._place.unit, "j_runs": self._place.j_runs}
        own = {"grdecl": {"properties": list(self._properties.items())}}
        return {name: place | own.get(name, {}) for name in self._names if name != "npy"}

    def size(self, shape: Shape) -> int:
        """About the most bytes that one realization's files take."""
        facies, cells = sum(bool(v.codes) for v in self._variables), math.prod(shape)
        pillars = math.prod(n + 1 for n in shape[-2:]) + 2 * shape[-1] * bool(self._place.section)
        counts = (facies * cells, (len(self._variables) - facies) * cells, cells, pillars)
        own = sum(int(np.dot(FORMATS[name].sizes, counts)) + _HEADER_BYTES for name in self._names)
        return own + _PROPERTY_BYTES * len(self._properties) * cells

    def _grid(self, values: np.ndarray) -> Grid:
        return self._place.grid(values, tuple(v.name for v in self._variables), self._colours)

    def _write_grdecl(self, stem: Path, grid: Grid) -> None:
        """The facies number FLUXNUM from 1. The keywords of REGIONS get a file of their own."""
        facies = [i for i, variable in enumerate(self._variables) if variable.codes]
        codes = self._variables[facies[0]].codes if facies else ()
        given = {"FLUXNUM": list(range(1, len(codes) + 1))} | self._properties if facies else {}
        regions = {key: given.pop(key) for key in eclipse.REGION_KEYWORDS if key in given}
        write_grid(
            f"{stem}.grdecl",
            eclipse.with_properties(grid, facies[0], codes, given) if facies else grid,
        )
        if regions:
            both = eclipse.with_properties(grid, facies[0], codes, regions)
            own = both.values[..., : len(regions)] if len(regions) > 1 else both.values[..., 0]
            with atomic_write(f"{stem}_regions.inc") as file:
                eclipse.write_keywords(
                    file, Grid(own, tuple(regions), j_runs=grid.j_runs), eclipse.REGION_KEYWORDS
                )

    def write_one(self, folder: Path, stem: str, values: np.ndarray) -> None:
        """One realization's own files."""
        for name in self._names:
            suffix, grid = FORMATS[name].suffix, self._grid(values)
            if name == "grdecl":
                self._write_grdecl(folder / suffix / stem, grid)
            elif name == "geotiff":
                with atomic_write(folder / name / f"{stem}.{suffix}") as file:
                    tiff.write_geotiff(file, grid)
            elif suffix:
                write_grid(folder / suffix / f"{stem}.{suffix}", grid)

    def write_all(self, folder: Path, grids: Callable[[], np.ndarray]) -> None:
        """The formats that hold the whole ensemble in one file."""
        if "netcdf" in self._names:
            ensemble = grids()
            with atomic_write(folder / "realizations.nc") as file:
                write_netcdf(file, self._grid(np.array(ensemble[0])), ensemble)
