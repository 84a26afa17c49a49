"""TIFF, stacks of pages, and GeoTIFF."""

import dataclasses
import importlib.util
import json
import math
from pathlib import Path
from typing import IO, Any

import numpy as np
import tifffile

from geomm.errors import GeommError
from geomm.grid import Grid, as_volume, check_value_count
from geomm.io.arrays import grid_from_array
from geomm.io.colours import from_colours
from geomm.io.extras import decoding, require
from geomm.io.pictures import KEY, NORTH_UP, from_description, to_description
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


def _georeferenced(grid: Grid, matrix: np.ndarray, crs: str) -> Grid:
    """A grid whose rows are as the file has them, put in its place."""
    along, down, corner = matrix.T
    if abs(along @ down) > 1e-6 * np.linalg.norm(along) * np.linalg.norm(down):
        raise GeommError("its cells are sheared, and geomm's are rectangles.")
    values, north_first = grid.values, np.linalg.det(matrix[:, :2]) < 0
    if north_first:
        values, corner = np.flip(values, grid.ndim - 2), corner + grid.shape[-2] * down
    return (
        dataclasses.replace(
            grid,
            values=values,
            origin=(*corner, *grid.origin[2:]),
            spacing=(
                *(float(f"{math.hypot(*side):.14g}") for side in (along, down)),
                *grid.spacing[2:],
            ),
            angle=round(math.degrees(math.atan2(along[1], along[0])), 10),
            crs=crs,
        )
        .placed()
        .noting(f"a GeoTIFF whose first row is the {'northern' if north_first else 'southern'} one")
    )


def _gdal_description(page: Any) -> dict[str, Any] | None:
    """What `write_geotiff` noted. It is in hexadecimal, so that no name can be taken for markup."""
    _, found, rest = str(page.tags.valueof(_GDAL_METADATA, "")).partition(f'name="{KEY}">')
    return json.loads(bytes.fromhex(rest.partition("<")[0])) if found else None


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
            "--colours=indices takes the palette's indices"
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
        if (own := _gdal_description(page)) and not axes:
            bands = np.moveaxis(array, 0, -1) if series[0].axes == "SYX" else array
            nz, ny, nx, count = own["shape"]
            return from_description(
                np.moveaxis(bands.reshape(ny, nx, nz, count), 2, 0)[:, ::-1], own
            ).placed()
        matrix = _transform(page)
        grid = _as_stored(array, tiff, axes, colours, matrix is not None)
        if masks and grid.ndim == 2 and masks[0].shape == grid.shape:
            valid = masks[0].asarray().reshape(*grid.shape, *[1] * (grid.values.ndim - 2)) > 0
            grid = dataclasses.replace(grid, values=np.where(valid, grid.values, np.nan))
            grid = grid.noting("its mask marks the cells without data")
        if matrix is not None:
            crs, notes = _crs(path, page)
            return _georeferenced(grid, matrix, crs).noting(*notes)
    return dataclasses.replace(grid, values=np.flip(grid.values, grid.ndim - 2)).noting(NORTH_UP)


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
