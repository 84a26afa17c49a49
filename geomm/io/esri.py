"""ESRI ASCII grids. GDAL reads a word among the values as 0, so these are parsed here."""

import dataclasses
import re
from pathlib import Path

import numpy as np

from geomm.errors import GeommError
from geomm.grid import Grid, check_value_count
from geomm.io.rasters import projection_beside
from geomm.io.text import parse_body, to_number

_KEY = re.compile(
    r"\s*(ncols|nrows|[xy]llcorner|[xy]llcent(?:er|re)|cellsize|d[xy]|nodata_value)"
    r"[ \t;,]+(\S+?)[ \t;,]*\n",
    re.IGNORECASE,
)


def is_esri(text: str) -> bool:
    """Whether the text opens with ESRI's header."""
    return bool(_KEY.match(text[:1000]))


def parse_esri(text: str, path: Path) -> Grid:
    """The grid, north row first in the file, with the CRS of a .prj file beside it."""
    header, end = {}, 0
    while match := _KEY.match(text, end, end + 1000):
        value = to_number(match[2])
        if value is None or not (np.isfinite(value) or match[1].lower() == "nodata_value"):
            raise GeommError(f"its {match[1]} is {match[2][:40]!r}, which is no number.")
        header[match[1].lower().replace("centre", "center")], end = value, match.end()
    shape = tuple(int(header.get(key, 0)) for key in ("nrows", "ncols"))
    check_value_count(shape)
    values = parse_body(text, end, shape[0] * shape[1])
    if len(values) != shape[0] * shape[1]:
        raise GeommError(f"expected {shape[0] * shape[1]:,} values but found {len(values):,}.")
    values[values == header.get("nodata_value")] = np.nan
    spacing = tuple(header.get(f"d{axis}", header.get("cellsize", 1)) for axis in "xy")
    origin = tuple(
        header.get(f"{axis}llcorner", header.get(f"{axis}llcenter", cell / 2) - cell / 2)
        for axis, cell in zip("xy", spacing, strict=True)
    )
    grid = Grid(values.reshape(shape)[::-1], origin=origin, spacing=spacing)
    grid = dataclasses.replace(grid, crs=projection_beside(path))
    return grid.placed().noting("an ESRI grid, whose first row is the northern one")
