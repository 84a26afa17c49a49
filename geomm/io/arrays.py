"""Grids without a header: arrays, raw bytes and tables, whose first row is the southern one."""

import contextlib
import dataclasses
import math
from pathlib import Path

import numpy as np

from geomm.errors import GeommError
from geomm.grid import Grid, Shape, check_value_count, describe_size, from_volume, unmasked
from geomm.io.delimited import Row
from geomm.io.lattices import from_cells, is_cell_list, regular_axis, role
from geomm.io.text import to_number


def _numbers(cells: list[str]) -> np.ndarray:
    return np.array([np.nan if (n := to_number(cell)) is None else n for cell in cells])


def _is_even(numbers: np.ndarray) -> bool:
    """Whether they rise or fall in equal steps."""
    axis = regular_axis(numbers) if len(numbers) > 1 else None
    return axis is not None and set(np.diff(axis[0]).tolist()) in ({1}, {-1})


def _counts(numbers: np.ndarray) -> bool:
    return any(np.array_equal(numbers, np.arange(len(numbers)) + first) for first in (0, 1))


def without_labels(
    header: list[str], rows: list[Row], shortest_run: int = 5
) -> tuple[list[Row], list[np.ndarray], str]:
    """The rows of a matrix, the x and y of its columns and rows if it gives those, and a note.

    `header` is the row of text above them, if there is one.
    A run of fewer numbers than `shortest_run` could be chance.
    """
    if len(rows) < 2 or min(len(cells) for _, cells in rows[:2]) < 3:
        return rows, [], ""
    first, second = (_numbers(cells) for _, cells in rows[:2])
    down = _numbers([cells[0] for _, cells in rows])
    inner = [(number, cells[1:]) for number, cells in rows]
    if np.isnan(first[0]) and _is_even(first[1:]):
        if _counts(first[1:]) and not _is_even(down[1:]):
            return inner[1:], [], "its first row and column are labels"
        if _is_even(down[1:]):
            axes = [] if _counts(first[1:]) and _counts(down[1:]) else [first[1:], down[1:]]
            meaning = "x and y" if axes else "labels"
            return inner[1:], axes, f"its first row and column are {meaning}"
    steady = (np.abs(np.sign(np.diff(line[1:])).sum()) == len(line) - 2 for line in (first, down))
    if (
        np.isnan(first[0])
        and not header
        and len(first) > 3
        and (all(steady) or to_number(rows[0][1][0]) is None)
    ):
        raise GeommError("its first row and column look like labels, but are no equal steps.")
    if header and (not header[0] or len(header) == len(first) - 1) and _is_even(down):
        return inner, [], "its first column is labels"
    across = _counts(first) and len(first) >= shortest_run and not _is_even(second)
    if across:
        return rows[1:], [], "its first row is labels"
    beside = _numbers([cells[1] if len(cells) > 1 else "" for _, cells in rows])
    if _counts(down) and min(len(down), len(first)) >= shortest_run and not _is_even(beside):
        return inner, [], "its first column is labels"
    return rows, [], ""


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
    array = unmasked(array)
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
    note = f"stored as {axes}, with its first row as the southern one; flip=y turns it"
    return dataclasses.replace(from_volume(volume, names), axes_guessed=guessed).noting(note)


def read_raw(path: Path, shape: Shape | None, dtype: str | None, axes: str | None) -> Grid:
    """Bare values, with x fastest unless `axes` says otherwise."""
    if shape is None:
        raise GeommError("raw bytes have no header. Give their size with `exemplar_size`.")
    check_value_count(shape)
    each, rest = divmod(path.stat().st_size, math.prod(shape))
    if dtype is None and (each, rest) != (1, 0):
        raise GeommError(
            f"it has {path.stat().st_size / math.prod(shape):.6g} bytes for each of "
            f"{describe_size(shape)} cells. Check the size, and give their type with `dtype`, "
            "such as uint16 or float32."
        )
    try:
        kind = np.dtype(dtype or "uint8")
    except (TypeError, ValueError, SyntaxError):
        raise GeommError(f"{dtype!r} is no type of number, such as uint16 or >f4.") from None
    if kind.kind not in "biuf" or (each, rest) != (kind.itemsize, 0):
        raise GeommError(
            f"its {path.stat().st_size:,} bytes are not {describe_size(shape)} of {kind}."
        )
    sides = dict(zip("xyz", shape[::-1], strict=False))
    stored = [sides.get(axis, 1) for axis in axes.lower()] if axes else shape
    if math.prod(stored) != math.prod(shape):
        raise GeommError(f"axes {axes!r} do not fit the size {describe_size(shape)}.")
    values = np.fromfile(path, kind).astype(kind.newbyteorder("=")).reshape(stored)
    return grid_from_array(values, axes or "zyx"[-len(shape) :]).noting(f"raw {kind}")


def from_rows(rows: list[Row], axes: str | None, shape: Shape | None) -> Grid:
    """A table as a list of cells, as a matrix, or as one column of a given shape."""
    names: list[str] = []
    while rows and all(not cell or to_number(cell) is None for cell in rows[0][1]):
        cells = rows.pop(0)[1]
        names = cells if any(map(role, cells)) or not any(map(role, names)) else names
    while rows and all(cells and not cells[-1] for _, cells in rows):
        spare = min(len(c) - max((i + 1 for i, x in enumerate(c) if x), default=0) for _, c in rows)
        rows = [(number, cells[:-spare]) for number, cells in rows]
    roles = set(map(role, names))
    if {"x", "y"} <= roles and any(
        to_number(cell) is None for _, cells in rows[:1] for cell in cells
    ):
        raise GeommError("it has columns x and y beside text, so it holds points and not a grid.")
    if {"x", "y"} <= roles or {"i", "j"} <= roles:
        table = _matrix(rows)
        if len(names) == table.shape[1] - 1 and (table[:, 0] == np.arange(len(table)) + 1).all():
            names = ["", *names]  # R leaves the column of its row labels out of the header.
        if len(names) < table.shape[1] or not (grid := from_cells(names[: table.shape[1]], table)):
            raise GeommError("it names coordinates, but no column of values.")
        return grid
    rows, places, note = without_labels(names, rows)
    table = _matrix(rows)
    if places and table.shape == (len(places[1]), len(places[0])):
        listed = np.column_stack([a.ravel() for a in (*np.meshgrid(*places), table)])
        return from_cells(["x", "y", "value"], listed).noting(note)  # type: ignore[union-attr]
    if not axes and is_cell_list(table):
        with contextlib.suppress(GeommError):
            grid = from_cells([*"xyz"[: table.shape[1] - 1], "value"], table)
            return grid.noting("axes=yx reads it as a matrix")  # type: ignore[union-attr]
    if shape and table.shape != shape:
        if len(table) != math.prod(shape) and table.size != math.prod(shape):
            raise GeommError(
                f"its {len(table):,} rows of {table.shape[1]} are not {describe_size(shape)} cells."
            )
        if table.size > math.prod(shape):
            raise GeommError("it has several unnamed columns. Name them, as in x,y,z,facies.")
        table = table.reshape(shape)
    grid = grid_from_array(table, axes or "zyx"[-table.ndim :]).noting(*[note] * bool(note))
    return dataclasses.replace(grid, is_bare=not axes)


def _matrix(rows: list[Row]) -> np.ndarray:
    """A table of numbers, in which a gap is no data."""
    if not rows:
        raise GeommError("it holds no numbers.")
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
    if not matrix or not matrix[0]:
        raise GeommError("it holds no numbers.")
    return np.array(matrix, dtype=np.float64)
