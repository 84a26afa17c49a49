"""ROFF, the grid format of RMS, written with roffio."""

from typing import IO

import numpy as np

from geomm.grid import Grid, as_volume
from geomm.io.extras import require
from geomm.place import Place

_UNDEFINED = -999


def write_roff(file: IO[bytes], grid: Grid) -> None:
    """The geometry and each variable. ROFF lists K fastest and upward, and its z scale is −1."""
    roffio, (values, origin, spacing) = require("roffio"), as_volume(grid)
    nz, ny, nx, _ = values.shape
    southward = grid.j_runs == "southward"
    values = values[:, ::-1] if southward else values
    # Its coordinates have 32 bits, so they count from a whole number near the origin.
    offset = np.array(origin[:2], np.float32)
    corners = np.argwhere(np.ones((nx + 1, ny + 1)))[:, ::-1]
    corners[:, 0] = ny - corners[:, 0] if southward else corners[:, 0]
    x, y = (Place(origin[:2], spacing[:2], grid.angle).to_world(corners) - offset).T
    heights = origin[2] + spacing[2] * np.arange(nz + 1)
    lines = np.stack(np.broadcast_arrays(x, y, heights[0], x, y, heights[-1]), axis=1)
    cells = values.transpose(3, 2, 1, 0).reshape(len(grid.names), -1)
    tags = [
        ("filedata", {"filetype": "grid"} | ({"crs": grid.crs} if grid.crs else {})),
        ("dimensions", {"nX": nx, "nY": ny, "nZ": nz}),
        ("translate", {"xoffset": offset[0], "yoffset": offset[1], "zoffset": np.float32(0)}),
        ("scale", {f"{a}scale": np.float32(s) for a, s in zip("xyz", (1, 1, -1), strict=True)}),
        ("cornerLines", {"data": lines.astype(np.float32).ravel()}),
        (
            "zvalues",
            {
                "splitEnz": bytes([1]) * (len(corners) * (nz + 1)),
                "data": np.tile(heights, len(corners)).astype(np.float32),
            },
        ),
        ("active", {"data": ~np.isnan(cells).any(axis=0)}),
    ]
    for name, column in zip(grid.names, cells, strict=True):
        column = np.nan_to_num(column, nan=_UNDEFINED) if column.dtype.kind == "f" else column
        whole = np.abs(column.astype(float)).max() < 2**31 and not (column % 1).any()
        label = name.encode("ascii", "backslashreplace").decode().replace("\0", " ")
        tags.append(
            ("parameter", {"name": label, "data": column.astype(np.int32 if whole else np.float32)})
        )
    roffio.write(file, tags)
