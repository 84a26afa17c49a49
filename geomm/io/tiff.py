"""TIFF, stacks of pages, and GeoTIFF."""

import dataclasses
import importlib.util
import json
import re
import warnings
from pathlib import Path
from typing import IO, Any

import numpy as np
import tifffile

from geomm.grid import Grid, as_volume, check_value_count
from geomm.io.arrays import grid_from_array
from geomm.io.colours import from_colours
from geomm.io.extras import decoding, require
from geomm.io.pictures import KEY, NORTH_UP, from_description, to_description
from geomm.io.rasters import georeferenced, read_raster, with_world_file
from geomm.place import Place
from geomm.resources import check_memory

_GDAL_NODATA, _GDAL_METADATA = 42113, 42112
_PIXEL_SCALE, _TIE_POINT, _TRANSFORMATION = 33550, 33922, 34264
_PIXEL_IS_POINT, _USER_DEFINED = 2, 32767
_ALPHA = (tifffile.EXTRASAMPLE.ASSOCALPHA, tifffile.EXTRASAMPLE.UNASSALPHA)


def _transform(page: Any) -> np.ndarray | None:
    """The 2×3 matrix from a pixel's corner (column, row, 1) to the world."""
    tags = {code: page.tags.valueof(code) for code in (_PIXEL_SCALE, _TIE_POINT, _TRANSFORMATION)}
    if tags[_TRANSFORMATION] is not None:
        matrix = np.reshape(tags[_TRANSFORMATION], (4, 4))[:2, [0, 1, 3]]
    elif tags[_PIXEL_SCALE] is not None and tags[_TIE_POINT] is not None:
        (dx, dy), (column, row, _, x, y) = tags[_PIXEL_SCALE][:2], tags[_TIE_POINT][:5]
        matrix = np.array([[dx, 0, x - column * dx], [0, -dy, y + row * dy]])
    else:
        return None
    if (page.geotiff_tags or {}).get("GTRasterTypeGeoKey") == _PIXEL_IS_POINT:
        matrix[:, 2] = matrix @ (-0.5, -0.5, 1)
    return matrix


def _crs(path: Path, page: Any) -> tuple[str, list[str]]:
    """The CRS, or else a note of why it is lost."""
    keys = page.geotiff_tags or {}
    code = int(keys.get("ProjectedCSTypeGeoKey") or keys.get("GeographicTypeGeoKey") or 0)
    if code != _USER_DEFINED and "ProjCoordTransGeoKey" not in keys:
        return f"EPSG:{code}" * bool(code), []
    if not importlib.util.find_spec("rasterio"):
        return "", ['its CRS has no EPSG code, and is dropped. To keep it: pip install ".[gis]"']
    with require("rasterio").open(path, driver="GTiff") as file:
        return file.crs.to_wkt(), []


def _gdal_description(page: Any) -> dict[str, Any] | None:
    """What `write_geotiff` noted. It is in hexadecimal, so that no name can be taken for markup."""
    _, found, rest = str(page.tags.valueof(_GDAL_METADATA, "")).partition(f'name="{KEY}">')
    return json.loads(bytes.fromhex(rest.partition("<")[0])) if found else None


def _unpacked(grid: Grid, page: Any) -> Grid:
    """With the scale and offset that GDAL notes for each band."""
    factors = {"scale": np.ones(page.samplesperpixel), "offset": np.zeros(page.samplesperpixel)}
    items = re.findall(r"<Item ([^>]*)>([^<]*)<", str(page.tags.valueof(_GDAL_METADATA, "")))
    for attributes, value in items:
        own = dict(re.findall(r'(\w+)="([^"]*)"', attributes))
        if own.get("role") in factors:
            factors[own["role"]][int(own.get("sample", 0))] = float(value)
    if (factors["scale"] == 1).all() and not factors["offset"].any():
        return grid
    volume = as_volume(grid)[0]
    scale, offset = (
        np.resize(each, (len(volume), 1, 1, len(grid.names))) for each in factors.values()
    )
    values = (volume * scale + offset).reshape(grid.values.shape)
    return dataclasses.replace(grid, values=values).noting("its scale and offset are applied")


def _as_stored(array: np.ndarray, tiff: Any, axes: str | None, colours: str, geo: bool) -> Grid:
    """The grid with its rows in the file's order."""
    page, stored = tiff.pages[0], tiff.series[0].axes
    rgb = page.photometric == tifffile.PHOTOMETRIC.RGB
    # tifffile stores a plain array of three or four layers as colour planes.
    if stored[-3:] == "SYX" and not axes and (geo or (rgb and not tiff.is_shaped)):
        array, stored = np.moveaxis(array, -3, -1), "YXS"
    if (
        page.photometric == tifffile.PHOTOMETRIC.PALETTE
        and not axes
        and colours != "indices"
        and not geo
    ):
        return from_colours(page.colormap.T[array] >> 8, exact=True).noting(
            "colours=indices takes the palette's indices"
        )
    if rgb and array.shape[-1] in (3, 4) and array.dtype == np.uint8 and not axes:
        return from_colours(array, lossy="JPEG" in page.compression.name, exact=colours == "exact")
    if stored == "YXS" and not axes and page.extrasamples[-1:] and page.extrasamples[-1] in _ALPHA:
        array = np.where(array[..., -1:] > 0, array[..., :-1], np.nan)
    if (mark := page.tags.valueof(_GDAL_NODATA)) is not None and (array == float(mark)).any():
        array = np.where(array == float(mark), np.nan, array)
    grid = grid_from_array(array, axes or ("yxv" if geo and stored == "YXS" else None))
    return dataclasses.replace(grid, notes=())


def read_tiff(path: Path, axes: str | None, colours: str) -> Grid:
    """A TIFF, a stack whose first page is the lowest layer, or a GeoTIFF with its mask."""
    beside = path.with_name(f"{path.name}.aux.xml")
    if beside.is_file() and re.search(
        b"<(GeoTransform|Scale|Offset|NoDataValue)", beside.read_bytes()
    ):
        if importlib.util.find_spec("rasterio"):
            return read_raster(path, "GTiff")
        warnings.warn(f'{beside.name} is not applied. It needs: pip install ".[gis]"', stacklevel=2)
    with decoding("picture"), tifffile.TiffFile(path) as tiff:
        masks = [s for s in tiff.series if s.keyframe.is_mask and not s.keyframe.is_reduced]
        series = [s for s in tiff.series if not s.keyframe.is_mask and not s.keyframe.is_reduced]
        series = series if all(s.shape == series[0].shape for s in series) else series[:1]
        check_value_count((len(series), *series[0].shape))
        check_memory(3 * len(series) * series[0].nbytes, "reading it")
        array = np.stack([s.asarray() for s in series]) if len(series) > 1 else series[0].asarray()
        page = tiff.pages[0]
        own = (tiff.shaped_metadata or [{}])[0].get(KEY)
        if own and not axes:
            return from_description(array.reshape(own["shape"])[:, ::-1], own)
        matrix, own = _transform(page), _gdal_description(page)
        bands = page.samplesperpixel
        if own and not axes and matrix is not None and bands == own["shape"][0] * own["shape"][3]:
            # GDAL may have moved or cropped it since, so only its layers and names are geomm's.
            array = np.moveaxis(array, 0, -1) if series[0].axes == "SYX" else array
            volume = array.reshape(*array.shape[:2], own["shape"][0], -1)
            grid = from_description(np.moveaxis(volume, 2, 0), own)
        else:
            grid = _as_stored(array, tiff, axes, colours, matrix is not None)
        grid = _unpacked(grid, page)
        if masks and grid.ndim == 2 and masks[0].shape == grid.shape:
            valid = masks[0].asarray().reshape(*grid.shape, *[1] * (grid.values.ndim - 2)) > 0
            grid = dataclasses.replace(grid, values=np.where(valid, grid.values, np.nan))
            grid = grid.noting("its mask marks the cells without data")
        if matrix is not None:
            crs, notes = _crs(path, page)
            return georeferenced(grid, matrix, crs, "a GeoTIFF").noting(*notes)
    grid = dataclasses.replace(grid, values=np.flip(grid.values, grid.ndim - 2))
    return with_world_file(grid.noting(NORTH_UP), path)


def write_tiff(file: IO[bytes], grid: Grid) -> None:
    """One page for each layer, with the values unchanged. A grid with a CRS gives a GeoTIFF."""
    if grid.crs:
        return write_geotiff(file, grid)
    values = as_volume(grid)[0][:, ::-1].reshape(grid.values.shape)
    layout = {"planarconfig": "contig"} if len(grid.names) > 1 else {}
    tifffile.imwrite(
        file, values, photometric="minisblack", metadata={KEY: to_description(grid)}, **layout
    )


def check_crs(crs: str) -> Any:
    """The CRS as rasterio has it."""
    rasterio = require("rasterio")
    with decoding("CRS, such as EPSG:32632 or WKT,"):
        if not crs or "[" in crs:
            return rasterio.CRS.from_wkt(crs) if crs else None
        return (
            rasterio.CRS.from_proj4(crs)
            if "+proj" in crs
            else rasterio.CRS.from_authority(*crs.split(":"))
        )


def write_geotiff(file: IO[bytes], grid: Grid) -> None:
    """North row first, with a band for each variable of each layer, the lowest layer first."""
    rasterio, (volume, origin, spacing) = require("rasterio"), as_volume(grid)
    bands = np.moveaxis(volume[:, ::-1], -1, 1).reshape(-1, *volume.shape[1:3])
    plan = Place(origin[:2], spacing[:2], grid.angle)
    (a, b), (d, e) = plan.rotation * (spacing[0], -spacing[1])
    ((c, f),) = plan.to_world(np.array([[bands.shape[1], 0]]))
    profile = {
        "count": len(bands),
        "height": bands.shape[1],
        "width": bands.shape[2],
        "dtype": bands.dtype,
    }
    profile |= {"nodata": np.nan} if bands.dtype.kind == "f" else {}
    place = {"transform": rasterio.Affine(a, b, c, d, e, f), "crs": check_crs(grid.crs)}
    with rasterio.MemoryFile() as memory:
        with memory.open(
            driver="GTiff", compress="deflate", photometric="minisblack", **profile, **place
        ) as out:
            out.write(bands)
            out.update_tags(**{KEY: json.dumps(to_description(grid)).encode().hex()})
        file.write(memory.read())
