"""Grids without a header: `.npy` arrays and CSV matrices, whose first row is the southern one."""

import dataclasses
from pathlib import Path

import numpy as np

from geomm.errors import GeommError
from geomm.grid import Grid, check_value_count, from_volume
from geomm.io.text import split_rows, to_number


def read_npy(path: Path) -> np.ndarray:
    """The array, mapped and not yet read. Nothing is ever unpickled."""
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, OverflowError) as error:
        raise GeommError(f"it is no whole .npy array of numbers ({error}).") from None
    if array.dtype.kind not in "biuf":
        raise GeommError(f"it holds {array.dtype}, not real numbers.")
    return array


def grid_from_array(array: np.ndarray, axes: str | None = None) -> Grid:
    """The grid for an array whose axes are named by the letters x, y, z and v (variables)."""
    check_value_count(array.shape)
    guessed = not axes and array.ndim == 3 and 1 < array.shape[2] <= min(8, *array.shape[:2]) - 2
    if not axes:
        last_is_variables = guessed or array.shape[2:] == (1,)
        axes = "yxv" if last_is_variables else {2: "yx", 3: "zyx", 4: "zyxv"}.get(array.ndim)
    if not axes:
        raise GeommError(f"an array of shape {array.shape} is no 2D or 3D grid.")
    axes = axes.lower()
    if not len(axes) == len(set(axes)) == array.ndim or not set("xy") <= set(axes) <= set("xyzv"):
        raise GeommError(
            f"axes {axes!r} do not fit the shape {array.shape}. "
            "Name each axis once with x, y, z or v (variables), as in zyx or yxv."
        )
    absent = "".join(axis for axis in "zyxv" if axis not in axes)
    volume: np.ndarray = array.reshape(array.shape + (1,) * len(absent))
    volume = np.array(volume.transpose([(axes + absent).index(axis) for axis in "zyxv"]), order="C")
    count = volume.shape[-1]
    names = ["value"] if count == 1 else [f"band{i + 1}" for i in range(count)]
    return dataclasses.replace(from_volume(volume, names), axes_guessed=guessed)


def parse_matrix(text: str) -> np.ndarray:
    """A table of numbers. Titles and column labels above it are skipped; a gap is no data."""
    rows = split_rows(text)
    while rows and all(not cell or to_number(cell) is None for cell in rows[0][1]):
        if {"x", "y"} <= {cell.lower() for cell in rows.pop(0)[1]}:
            raise GeommError("it has columns x and y, so it holds points and not a grid.")
    if not rows:
        raise GeommError("it holds no numbers.")
    first = rows[0][1]
    if len(first) > 2 and first == ["", *map(str, range(len(first) - 1))]:
        rows = [(number, cells[1:]) for number, cells in rows[1:]]  # A data frame's labels.
    while rows and all(cells and not cells[-1] for _, cells in rows):
        rows = [(number, cells[:-1]) for number, cells in rows]
    matrix = []
    for number, cells in rows:
        values = [to_number(cell) for cell in cells]
        if None in values:
            raise GeommError(
                f"line {number} holds {cells[values.index(None)]!r}, which is no number."
            )
        if len(values) != len(rows[0][1]):
            raise GeommError(
                f"expected {len(rows[0][1])} values on line {number} but found {len(values)}."
            )
        matrix.append(values)
    return np.array(matrix, dtype=np.float64)
