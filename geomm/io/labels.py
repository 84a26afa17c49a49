"""The row and column labels that R, pandas and pivot tables put round a matrix."""

import numpy as np

from geomm.errors import GeommError
from geomm.io.delimited import Row
from geomm.io.lattices import regular_axis
from geomm.io.text import to_number


def _numbers(cells: list[str]) -> np.ndarray:
    return np.array([np.nan if (n := to_number(cell)) is None else n for cell in cells])


def _is_even(numbers: np.ndarray) -> bool:
    """Whether they rise or fall in equal steps."""
    found = regular_axis(numbers) if len(numbers) > 1 else None
    return found is not None and set(np.diff(found[0]).tolist()) in ({1}, {-1})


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
            return (
                inner[1:],
                axes,
                f"its first row and column are {'x and y' if axes else 'labels'}",
            )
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
