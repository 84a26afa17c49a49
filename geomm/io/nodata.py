"""The values by which tools mark a cell without data."""

import dataclasses

import numpy as np

from geomm.grid import Grid

_ALWAYS = (-997799, -9966699, -9999, -9999999, 2_000_000_000)
# These could be measurements, such as depths, so they count only where they stand apart.
_IF_APART = (
    -9999999999,
    -2147483648,
    -2147483647,
    -999999999,
    -99999999,
    -999999,
    -99999,
    -32768,
    -32767,
    -9999.25,
    -999.99,
    -999.25,
    -999,
    -99.99,
    -99,
)
_HUGE = 1e21


def _lowest_stands_apart(levels: np.ndarray) -> bool:
    """Whether its gap is larger than any among the other levels, and no mere step between them."""
    gaps = np.diff(levels)
    if len(levels) < 3:
        return True
    return gaps[0] > 5 * np.median(gaps[1:]) and (levels[1] >= 0 or gaps[0] > gaps[1:].max())


def marks(values: np.ndarray, nodata: float | None = None) -> list[float]:
    """The marks of no data that one variable holds. With `nodata` NaN, there are none."""
    if nodata is not None and np.isnan(nodata):
        return []
    kind = values.dtype.type if values.dtype.kind == "f" else float
    listed = _ALWAYS if nodata is None else (*_ALWAYS, nodata)
    used: list[float] = [mark for mark in listed if np.any(values == kind(mark))]
    if values.dtype.kind == "f":
        huge = np.isfinite(values) & (np.abs(values) >= np.float64(_HUGE))
        used += np.unique(values[huge]).tolist()
    if (values <= max(_IF_APART)).any():
        levels = np.setdiff1d(values[np.isfinite(values)], np.array(used, values.dtype))
        while (
            len(levels)
            and np.isclose(levels[0], _IF_APART, 1e-7).any()
            and _lowest_stands_apart(levels)
        ):
            used = [*used, levels[0].item()]
            levels = levels[1:]
    return used


def mark_no_data(values: np.ndarray, nodata: float | None = None) -> np.ndarray:
    """One variable's values, with NaN for the marks of the common tools and for `nodata`."""
    used_marks = marks(values, nodata)
    if not used_marks:
        return values
    return np.where(np.isin(values, np.array(used_marks, values.dtype)), np.nan, values)


def without_marks(grid: Grid, nodata: float | None = None) -> Grid:
    """The grid with NaN for every mark, and a note of each."""
    columns = grid.values.reshape(*grid.shape, -1)
    notes = []
    values = None
    for index, name in enumerate(grid.names):
        column = columns[..., index]
        used_marks = marks(column, nodata)
        used_marks += [-1] * bool(name.lower() == "idomain" and (column == -1).any())
        if used_marks:
            if values is None:
                values = columns + np.zeros((), np.result_type(columns, np.nan))
            missing = np.isin(column, np.array(used_marks, column.dtype))
            values[missing, index] = np.nan
            listed = ", ".join(f"{mark:.12g}" for mark in used_marks[:3])
            notes.append(f"{name}: {listed} taken as no data, in {missing.sum():,} cells")
    if values is None:
        return grid
    return dataclasses.replace(grid, values=values.reshape(grid.values.shape)).noting(*notes)


def lone_value(name: str, values: np.ndarray, gap: int = 20, fewest: int = 2) -> str:
    """A message on any value far from all others, which is likely a mark that is on no list.

    It is `gap` times the others' range away from them, in the `fewest` cells or more.
    """
    levels, counts = np.unique(values[np.isfinite(values)].astype(float), return_counts=True)
    for end, rest in ((0, levels[1:]), (-1, levels[:-1])) if len(levels) > 2 else ():
        if np.abs(rest - levels[end]).min() > gap * np.ptp(rest) and counts[end] >= fewest:
            return (
                f"{name} has {levels[end]:.12g} in {counts[end]:,} cells, far from its other "
                f"values ({rest[0]:.12g} to {rest[-1]:.12g}). If it marks no data, give "
                f"nodata={levels[end]:.12g}, and otherwise nodata=nan."
            )
    return ""
