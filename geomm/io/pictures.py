"""PNG, JPEG and TIFF. A picture's top row is the grid's northern one, on the way in and out."""

import contextlib
import dataclasses
import json
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import matplotlib
import numpy as np
import tifffile
from PIL import Image, ImageOps, PngImagePlugin

from geomm.errors import GeommError
from geomm.grid import Grid, as_volume, check_value_count, from_volume
from geomm.io.arrays import grid_from_array

_MAX_COLOURS = 64
_KEY = "geomm"
_GDAL_NODATA = 42113
RGB = ("R", "G", "B")


@contextlib.contextmanager
def _decoding() -> Iterator[None]:
    """The image libraries raise many types for a damaged file."""
    try:
        yield
    except (GeommError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        raise GeommError(f"it is no picture that can be decoded ({error}).") from None


def _from_colours(rgba: np.ndarray) -> Grid:
    """Grey levels, facies for a few colours, or else three variables. Transparent is no data."""
    rgb = rgba[..., :3].astype(np.int64)
    seen = rgba[..., 3] > 0 if rgba.shape[-1] == 4 else np.ones(rgb.shape[:-1], bool)
    packed, index = np.unique((rgb[seen] @ [65536, 256, 1]).astype(np.int64), return_inverse=True)
    colours = np.stack([packed >> 16, packed >> 8 & 255, packed & 255], axis=-1)
    few = len(colours) <= _MAX_COLOURS
    if not few and np.ptp(colours, axis=1).any():
        return Grid(rgb if seen.all() else np.where(seen[..., None], rgb, np.nan), RGB)
    # A colour's code is its grey level, so that a picture gives the same facies in every mode.
    codes = (colours @ [19595, 38470, 7471] + 32768) >> 16
    if len(set(codes)) < len(codes):
        codes = np.argsort(np.argsort(codes, kind="stable"))
    values = np.zeros(seen.shape, np.int64) if seen.all() else np.full(seen.shape, np.nan)
    values[seen] = codes[index]
    table = np.column_stack([codes, colours]).tolist() if few else []
    return Grid(values, colours=tuple(sorted(tuple(row) for row in table)))


def _notes(grid: Grid) -> dict[str, Any]:
    values, origin, spacing = as_volume(grid)
    return {"shape": values.shape, "names": grid.names, "origin": origin, "spacing": spacing}


def _from_notes(volume: np.ndarray, notes: dict[str, Any]) -> Grid:
    return from_volume(volume, notes["names"], notes["origin"], notes["spacing"])


def read_picture(path: Path) -> Grid:
    """Any picture that Pillow opens."""
    with _decoding(), Image.open(path, formats=["PNG", "JPEG", "BMP", "GIF"]) as image:
        notes = json.loads(image.info.get(_KEY, "{}"))
        if notes and image.size == (notes["shape"][2], notes["shape"][0] * notes["shape"][1]):
            pixels = np.asarray(image)[::-1]
            if "codes" in notes:
                pixels = np.array(notes["codes"])[pixels]
            elif "range" in notes:
                pixels = np.interp(pixels, [1, 65535], notes["range"], left=np.nan)
            elif image.mode == "RGBA":
                pixels = np.where(pixels[..., 3:] > 0, pixels[..., :3], np.nan)
            grid = _from_notes(pixels.reshape(notes["shape"]), notes)
            return dataclasses.replace(grid, colours=tuple(map(tuple, notes["colours"])))
        upright = ImageOps.exif_transpose(image)
        if upright.mode.startswith(("I", "F")):
            return Grid(np.array(upright)[::-1])
        return _from_colours(np.asarray(upright.convert("RGBA"))[::-1])


def read_tiff(path: Path, axes: str | None) -> Grid:
    """A TIFF, or a stack whose first page is the lowest layer."""
    with _decoding(), tifffile.TiffFile(path) as tiff:
        series, page = tiff.series[0], tiff.pages[0]
        paged = len(tiff.series) > 1 and all(s.shape == series.shape for s in tiff.series)
        check_value_count((len(tiff.series) if paged else 1, *series.shape))
        array = np.stack([s.asarray() for s in tiff.series]) if paged else series.asarray()
        notes = (tiff.shaped_metadata or [{}])[0].get(_KEY)
        if notes and not axes:
            return _from_notes(array.reshape(notes["shape"])[:, ::-1], notes)
        if series.axes[-3:] == "SYX" and page.photometric == tifffile.PHOTOMETRIC.RGB and not axes:
            # tifffile stores a plain array of three or four layers as colour planes.
            array = array if tiff.is_shaped else np.moveaxis(array, -3, -1)
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE and not axes:
            return _from_colours(np.flip(page.colormap.T[array] >> 8, -3))
        in_colour = page.photometric == tifffile.PHOTOMETRIC.RGB and array.shape[-1] in (3, 4)
        if in_colour and array.dtype == np.uint8 and not axes:
            return _from_colours(np.flip(array, -3))
        if _GDAL_NODATA in page.tags:
            array = np.where(array == float(page.tags[_GDAL_NODATA].value), np.nan, array)
    grid = grid_from_array(array, axes)
    return dataclasses.replace(grid, values=np.flip(grid.values, grid.ndim - 2))


def write_tiff(file: IO[bytes], grid: Grid) -> None:
    """One page for each layer, with the values unchanged."""
    values = as_volume(grid)[0][:, ::-1].reshape(grid.values.shape)
    layout = {"planarconfig": "contig"} if len(grid.names) > 1 else {}
    tifffile.imwrite(
        file, values, photometric="minisblack", metadata={_KEY: _notes(grid)}, **layout
    )


def check_png_variables(names: tuple[str, ...]) -> None:
    """Refuse variables that a PNG cannot hold."""
    if len(names) > 1 and tuple(name.upper() for name in names) != RGB:
        raise GeommError(
            f"A PNG holds one variable or R, G and B, not {', '.join(names)}. Use TIFF."
        )


def write_png(file: IO[bytes], grid: Grid) -> None:
    """Facies as a palette, colour as 8 bits, and other values as 16-bit grey over their range.

    The layers of a 3D grid stand one above another.
    """
    check_png_variables(grid.names)
    pixels = grid.values.reshape(-1, grid.shape[-1], len(grid.names))[::-1]
    seen = ~np.isnan(pixels).any(axis=-1)
    codes = np.unique(pixels[seen])
    notes = _notes(grid) | {"colours": grid.colours}
    options = {}
    if len(grid.names) > 1:
        rgb = np.nan_to_num(pixels).round().clip(0, 255)
        image = Image.fromarray((rgb if seen.all() else np.dstack([rgb, 255 * seen])).astype("u1"))
    elif len(codes) < 256:
        shades = matplotlib.colormaps["viridis"](np.linspace(0, 1, len(codes)), bytes=True)
        given = {code: colour for code, *colour in grid.colours}
        palette = [given.get(code, shade[:3]) for code, shade in zip(codes, shades, strict=True)]
        image = Image.fromarray(np.searchsorted(codes, pixels[..., 0]).astype(np.uint8))
        image.putpalette(np.array([*palette, (255, 255, 255)], np.uint8).tobytes())
        notes["codes"] = codes.tolist() + [np.nan] * (not seen.all())
        options = {} if seen.all() else {"transparency": len(codes)}
    else:
        notes["range"] = [float(codes[0]), float(codes[-1])]
        grey = np.interp(pixels[..., 0], notes["range"], [1, 65535])
        image = Image.fromarray(np.nan_to_num(grey).round().astype(np.uint16))
    info = PngImagePlugin.PngInfo()
    info.add_text(_KEY, json.dumps(notes))
    image.save(file, format="PNG", pnginfo=info, **options)
