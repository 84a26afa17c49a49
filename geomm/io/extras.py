"""The libraries that only some formats and places need."""

import contextlib
import importlib
from collections.abc import Iterator
from typing import Any

from geomm.errors import GeommError

EXTRAS = {
    "gcsfs": "gcs",
    "upath": "gcs",
    "xarray": "netcdf",
    "netCDF4": "netcdf",
    "pyproj": "netcdf",
    "h5py": "hdf5",
    "openpyxl": "excel",
    "lasio": "las",
    "resfo": "opm",
    "roffio": "roff",
    "vtkmodules": "vtk",
    "xtgeo": "field",
    "flopy": "modflow",
    "distributed": "dask",
    "huggingface_hub": "hub",
    "resmill": "rivers",
}


def require(module: str, what: str = "this format") -> Any:
    """The module, or an error that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise GeommError(
            f'{what} needs {package}. In geomm\'s folder, run: pip install ".[{EXTRAS[package]}]"'
        ) from None


@contextlib.contextmanager
def decoding(what: str) -> Iterator[None]:
    """Other libraries raise many types for a damaged file."""
    try:
        yield
    except (GeommError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        cause = (str(error).strip() or type(error).__name__).splitlines()[0][:200]
        raise GeommError(f"it is no {what} that can be decoded ({cause}).") from None
