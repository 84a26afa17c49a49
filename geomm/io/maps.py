"""Files that are given as maps or as data. `FILE:NAME` takes one variable of a file."""

import contextlib
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from geomm.errors import GeommError
from geomm.grid import Grid, Shape, select
from geomm.io.files import PathLike, exists
from geomm.io.grids import Reading, read_as
from geomm.io.points import Points, read_points

Map = Grid | np.ndarray | PathLike
HardData = Points | Map | Sequence[PathLike]
AXES = ("x", "y", "z", "-x", "-y", "-z")


def is_axis(value: Any) -> bool:
    """Whether a map is given as the name of an axis."""
    return isinstance(value, str) and value in AXES


def file_and_names(path: PathLike) -> tuple[PathLike, list[str]]:
    """The parts of FILE:NAME."""
    parts = path.split(":") if isinstance(path, str) else []
    for count in range(len(parts), 0, -1):
        if parts[count - 1] and exists(file := ":".join(parts[:count])):
            return file, parts[count:]
    return path, []


def read_map(source: Any, shape: Shape | None = None) -> Any:
    """The grid of a file. Anything else stays as it is. A deck's bare keyword has this `shape`."""
    if not isinstance(source, str | os.PathLike):
        return source
    file, names = file_and_names(source)
    grid = read_as(file, Reading(wanted=names, target=shape))
    return select(grid, names, str(file)) if names else grid


def read_control(value: Any, what: str) -> Any:
    """A number, an axis, a map or a list of those, with any file read."""
    if isinstance(value, list | tuple):
        return [read_control(item, what) for item in value]
    if is_axis(value) or not isinstance(value, str | os.PathLike):
        return value
    if not exists(file_and_names(value)[0]):
        raise GeommError(f"The {what} {value} is neither a number, an axis nor a file.")
    return read_map(value)


def read_soft_data(source: Any, shape: Shape) -> list[Any]:
    """Each source: probability maps, or else points with a probability for each facies."""
    kinds = str | os.PathLike | Grid | Points
    if isinstance(source, list | tuple) and any(isinstance(each, kinds) for each in source):
        return [one for each in source for one in read_soft_data(each, shape)]
    try:
        grid = read_map(source, shape)
    except GeommError as error:
        try:
            return [read_points(source)]
        except GeommError:
            raise error from None
    if grid is not source and grid.ndim > len(shape):  # Points at several heights, on a map.
        with contextlib.suppress(GeommError):
            return [read_points(source)]
    return [grid]


def read_hard_data(source: Any, **options: Any) -> Any:
    """A file of points, or else of a grid with no data where it is not known."""
    if isinstance(source, list | tuple) and source and isinstance(source[0], str | os.PathLike):
        return read_points(source, **options)
    if not isinstance(source, str | os.PathLike) or file_and_names(source)[1]:
        return read_map(source)
    try:
        return read_points(source, **options)
    except GeommError as error:
        try:
            grid = read_map(source)
        except GeommError:
            raise error from None
        if not np.isnan(grid.values).any():  # Far more likely a table of points without names.
            raise
        return grid
