"""IRAP surfaces and SEG-Y cubes, read by xtgeo. Their values lie at nodes, which become centres."""

from pathlib import Path
from typing import Any

import numpy as np

from geomm.grid import Grid
from geomm.io.extras import decoding, require
from geomm.io.rasters import georeferenced

IRAP = (".gri", ".irap", ".irapbin", ".irapasc", ".fgr")
SEGY = (".segy", ".sgy")


def _placed(grid: Grid, nodes: Any, what: str) -> Grid:
    cos, sin = np.cos(np.radians(nodes.rotation)), np.sin(np.radians(nodes.rotation))
    steps = np.array([[cos, -sin], [sin, cos]]) * (nodes.xinc, abs(nodes.yinc) * nodes.yflip)
    corner = (nodes.xori, nodes.yori) - steps.sum(axis=1) / 2
    return georeferenced(grid, np.column_stack([steps, corner]), "", what)


def read_irap(path: Path) -> Grid:
    """Binary or text."""
    xtgeo = require("xtgeo")
    with path.open("rb") as file:
        form = "irap_ascii" if file.read(64).split()[:1] == [b"-996"] else "irap_binary"
    with decoding("IRAP surface"):
        surface = xtgeo.surface_from_file(path, fformat=form)
    return _placed(Grid(surface.values.T), surface, "an IRAP surface")


def read_segy(path: Path) -> Grid:
    """Its samples are taken as depths."""
    xtgeo = require("xtgeo")
    with decoding("SEG-Y cube"):
        cube = xtgeo.cube_from_file(path, fformat="segy")
    base = -cube.zori - (cube.nlay - 0.5) * cube.zinc
    grid = Grid(cube.values.T[::-1], origin=(0, 0, base), spacing=(1, 1, cube.zinc))
    return _placed(grid, cube, "a cube in depth")
