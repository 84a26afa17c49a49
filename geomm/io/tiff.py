"""TIFF, stacks of pages, and GeoTIFF."""

import dataclasses
import json
from pathlib import Path
from typing import IO, Any

import numpy as np
import tifffile

from geomm.grid import Grid, as_volume, check_value_count
from geomm.io.arrays import grid_from_array
from geomm.io.extras import decoding
from geomm.io.pictures import KEY, NORTH_UP, from_colours, from_description, to_description
from geomm.io.rasters import read_raster, with_world_file
from geomm.place import Place
from geomm.resources import check_memory

_OF_GDAL = ("ModelTiepointTag", "ModelTransformationTag", "GDAL_NODATA", "GDAL_METADATA")
_ALPHA = (tifffile.EXTRASAMPLE.ASSOCALPHA, tifffile.EXTRASAMPLE.UNASSALPHA)


def _as_stored(array: np.ndarray, tiff: Any, axes: str | None, colours: str) -> Grid:
    """The grid with its rows in the file's order."""
    page = tiff.pages[0]
    stored = tiff.series[0].axes
    rgb = page.photometric == tifffile.PHOTOMETRIC.RGB
    if axes:
        return dataclasses.replace(grid_from_array(array, axes), notes=())
    # tifffile stores a plain array of three or four layers as colour planes.
    if stored[-3:] == "SYX" and rgb and not tiff.is_shaped:
        array = np.moveaxis(array, -3, -1)
    if page.photometric == tifffile.PHOTOMETRIC.PALETTE and colours != "indices":
        grid = from_colours(page.colormap.T[array] >> 8, exact=True)
        return grid.noting("colours=indices takes the palette's indices")
    if rgb and array.shape[-1] in (3, 4) and array.dtype == np.uint8:
        return from_colours(array, lossy="JPEG" in page.compression.name, exact=colours == "exact")
    if stored == "YXS" and page.extrasamples[-1:] and page.extrasamples[-1] in _ALPHA:
        array = np.where(array[..., -1:] > 0, array[..., :-1], np.nan)
    return dataclasses.replace(grid_from_array(array), notes=())


def read_tiff(path: Path, axes: str | None, colours: str) -> Grid:
    """A picture, or a stack whose first page is the lowest layer. A GeoTIFF goes to GDAL."""
    with decoding("picture"), tifffile.TiffFile(path) as tiff:
        by_gdal = any(name in tiff.pages[0].tags for name in _OF_GDAL)
        if by_gdal or path.with_name(f"{path.name}.aux.xml").is_file():
            return read_raster(path, "GTiff", axes, colours)
        series = [s for s in tiff.series if not s.keyframe.is_mask and not s.keyframe.is_reduced]
        series = series if all(s.shape == series[0].shape for s in series) else series[:1]
        check_value_count((len(series), *series[0].shape))
        check_memory(3 * len(series) * series[0].nbytes, "reading it")
        array = np.stack([s.asarray() for s in series]) if len(series) > 1 else series[0].asarray()
        description = (tiff.shaped_metadata or [{}])[0].get(KEY)
        if description and not axes:
            return from_description(array.reshape(description["shape"])[:, ::-1], description)
        grid = _as_stored(array, tiff, axes, colours)
    grid = dataclasses.replace(grid, values=np.flip(grid.values, grid.ndim - 2))
    return with_world_file(grid.noting(NORTH_UP), path)


def write_tiff(file: IO[bytes], grid: Grid) -> None:
    """One page for each layer, with the values unchanged. A grid with a CRS gives a GeoTIFF."""
    if grid.crs:
        return write_geotiff(file, grid)
    values = as_volume(grid)[0][:, ::-1].reshape(grid.values.shape)
    layout = {"planarconfig": "contig"} if len(grid.names) > 1 else {}
    metadata = {KEY: to_description(grid)}
    tifffile.imwrite(file, values, photometric="minisblack", metadata=metadata, **layout)


def check_crs(crs: str) -> Any:
    """The CRS as rasterio has it."""
    import rasterio

    with decoding("CRS, such as EPSG:32632 or WKT,"):
        if not crs or "[" in crs:
            return rasterio.CRS.from_wkt(crs) if crs else None
        if "+proj" in crs:
            return rasterio.CRS.from_proj4(crs)
        return rasterio.CRS.from_authority(*crs.split(":"))


def write_geotiff(file: IO[bytes], grid: Grid) -> None:
    """North row first, with a band for each variable of each layer, the lowest layer first."""
    import rasterio

    volume, origin, spacing = as_volume(grid)
    bands = np.moveaxis(volume[:, ::-1], -1, 1).reshape(-1, *volume.shape[1:3])
    plan = Place(origin[:2], spacing[:2], grid.angle)
    (a, b), (d, e) = plan.rotation * (spacing[0], -spacing[1])
    ((c, f),) = plan.to_world(np.array([[bands.shape[1], 0]]))
    count, height, width = bands.shape
    profile = {"count": count, "height": height, "width": width, "dtype": bands.dtype}
    profile |= {"nodata": np.nan} if bands.dtype.kind == "f" else {}
    place = {"transform": rasterio.Affine(a, b, c, d, e, f), "crs": check_crs(grid.crs)}
    with rasterio.MemoryFile() as memory:
        with memory.open(
            driver="GTiff", compress="deflate", photometric="minisblack", **profile, **place
        ) as out:
            out.write(bands)
            out.update_tags(**{KEY: json.dumps(to_description(grid)).encode().hex()})
        file.write(memory.read())
