"""PNG and JPEG. A picture's top row is the grid's northern one, on the way in and out."""

import dataclasses
import json
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import Image, ImageOps, PngImagePlugin

from geomm.errors import GeommError
from geomm.grid import Grid, as_volume, from_volume
from geomm.io.colours import RGB, from_colours
from geomm.io.extras import decoding

KEY = "geomm"
NORTH_UP = "its top row is the northern one"


def to_description(grid: Grid) -> dict[str, Any]:
    """What a picture's format has no place for, as JSON values."""
    values, origin, spacing = as_volume(grid)
    place = {"origin": origin, "spacing": spacing, "angle": grid.angle, "crs": grid.crs}
    return {"shape": values.shape, "names": grid.names} | place


def from_description(volume: np.ndarray, own: dict[str, Any]) -> Grid:
    """The grid of (z, y, x, variable) values that `to_description` described."""
    grid = from_volume(volume, [str(name) for name in own["names"]], own["origin"], own["spacing"])
    angle, crs = own.get("angle", 0), str(own.get("crs", ""))
    return dataclasses.replace(grid, angle=angle, crs=crs).placed(bool(angle or crs))


def read_picture(path: Path, colours: str) -> Grid:
    """Any picture that Pillow opens."""
    with decoding("picture"), Image.open(path, formats=["PNG", "JPEG", "BMP", "GIF"]) as image:
        notes = json.loads(image.info.get(KEY, "{}"))
        if notes and image.size == (notes["shape"][2], notes["shape"][0] * notes["shape"][1]):
            pixels = np.asarray(image)[::-1]
            if "codes" in notes:
                pixels = np.array(notes["codes"])[pixels]
            elif "range" in notes:
                pixels = np.interp(pixels, [1, 65535], notes["range"], left=np.nan)
            elif image.mode == "RGBA":
                pixels = np.where(pixels[..., 3:] > 0, pixels[..., :3], np.nan)
            grid = from_description(pixels.reshape(notes["shape"]), notes)
            return dataclasses.replace(grid, colours=tuple(map(tuple, notes["colours"])))
        upright = ImageOps.exif_transpose(image)
        if upright.mode.startswith(("I", "F")):
            return Grid(np.array(upright)[::-1]).noting(NORTH_UP)
        rgba = np.asarray(upright.convert("RGBA"))[::-1]
        if upright.mode == "P" and colours == "indices":
            indices = np.ma.array(np.asarray(upright)[::-1], mask=rgba[..., 3] == 0)
            used, first = np.unique(indices.data, return_index=True)
            table = np.column_stack([used, rgba.reshape(-1, 4)[first, :3]]).tolist()
            grid = Grid(indices, colours=tuple(map(tuple, table)))
            return grid.noting(NORTH_UP, "the codes are the palette's indices")
        grid = from_colours(rgba, lossy=image.format == "JPEG", exact=colours != "auto")
        return grid.noting(
            NORTH_UP, *["colours=indices takes the palette's"] * (upright.mode == "P")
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
    notes = to_description(grid) | {"colours": grid.colours}
    options = {}
    if len(grid.names) > 1:
        rgb = np.nan_to_num(pixels).round().clip(0, 255)
        image = Image.fromarray((rgb if seen.all() else np.dstack([rgb, 255 * seen])).astype("u1"))
    elif len(codes) < 256:
        import matplotlib  # Reading need not wait for it.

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
    info.add_text(KEY, json.dumps(notes))
    image.save(file, format="PNG", pnginfo=info, **options)
