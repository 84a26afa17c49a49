"""Grids from coordinates: lists of cells, and arrays whose axes have coordinates."""

import re
from collections.abc import Sequence

import numpy as np

from geomm.errors import GeommError
from geomm.grid import Grid, check_value_count, from_volume

# How far a coordinate may be from its cell's centre, in cells. Files round them.
_TOLERANCE = 0.05
# A list with fewer than this share of its lattice's cells is of scattered points.
_LEAST_FILLED = 0.2
_FEWEST_CELLS = 4
_LABEL = r"|id|index|unnamed\d*"
_COORDINATE = "coord(inate)?|location|loc|m|c|pos|centre|center"
_NAMES = {
    "x": rf"x|x({_COORDINATE}|utme)|east(ing)?|utm[xe]|lon(gitude)?",
    "y": rf"y|y({_COORDINATE}|utmn)|north(ing)?|utm[yn]|lat(itude)?",
    "z": rf"z|z({_COORDINATE})|elev(ation)?|altitude|rl|kb",
    "depth": r"depth|dept|(z)?tvd(ss|msl)?|md|zdepth",
    "i": r"i|i(index|x)|col(umn)?",
    "j": r"j|j(index|y)|iy|row",
    "k": r"k(index|z)|iz|layer",
}


def plain_name(name: str) -> str:
    """A column's name without case, punctuation or unit."""
    bare = re.sub(
        r"[(\[,].*|\s+(in\s+)?(m|ft|feet|km|cm|met(er|re)s|unit\d.*)$|/(m|ft)$|_(m|ft|feet|km|cm|deg)$",
        "",
        name.lower().strip(),
    )
    return re.sub(r"[\W_]", "", bare)


def role(name: str) -> str:
    """What a column or an axis of this name is: x, y, z, depth, i, j, k, or nothing known."""
    return next((key for key, names in _NAMES.items() if re.fullmatch(names, plain_name(name))), "")


def regular_axis(coordinates: np.ndarray) -> tuple[np.ndarray, float, float] | None:
    """The cell of each centre, the lower corner and the spacing, or None if they are irregular."""
    levels = np.unique(coordinates)
    if not np.isfinite(levels).all() or not np.abs(levels).max() < 1e15:
        return None
    if len(levels) == 1:
        return np.zeros(len(coordinates), int), float(levels[0]) - 0.5, 1.0
    steps = np.diff(levels)
    if steps.min() < 1e-9 * np.ptp(levels):
        return None
    spacing = float(f"{np.ptp(levels) / np.rint(steps / steps.min()).sum():.12g}")
    cells = (coordinates - levels[0]) / spacing
    if np.abs(cells - cells.round()).max() > _TOLERANCE:
        return None
    return cells.round().astype(int), float(levels[0]) - spacing / 2, spacing


def from_cells(names: Sequence[str], table: np.ndarray) -> Grid | None:
    """The grid of a table with a row for each cell, or None if its columns name no place."""
    roles = [role(name) for name in names]
    if {"i", "j"} <= set(roles):  # Beside those, and only there, a column k is no permeability.
        named = zip(names, roles, strict=True)
        roles = ["k" if plain_name(n) == "k" and len(names) > 3 else r for n, r in named]
    indexed = {"i", "j"} <= set(roles)
    wanted = "ijk" if indexed else ("x", "y", "z" if "z" in roles else "depth")
    if not indexed and len(roles) == 3 and roles[2] in ("z", "depth"):  # A surface.
        roles[2] = ""
    used = [roles.index(each) for each in wanted if each in roles]
    measured = [i for i, each in enumerate(roles) if not each or each in "ijk" and i not in used]
    labels = [i for i in measured if re.fullmatch(_LABEL, plain_name(names[i]))]
    measured = [i for i in measured if i not in labels] or labels[1:] or labels
    if not set(wanted[:2]) <= set(roles) or not measured or not len(table):
        return None
    downward = len(used) == 3 and roles[used[2]] != "z"
    axes = [regular_axis(table[:, c] * (-1 if downward and c == used[-1] else 1)) for c in used]
    regular = [axis for axis in axes if axis is not None]
    shape = [int(cells.max()) + 1 for cells, _, _ in regular]
    if len(regular) < len(axes) or len(table) < max(
        _FEWEST_CELLS, _LEAST_FILLED * np.prod(shape, dtype=float)
    ):
        raise GeommError(
            "its coordinates are on no regular lattice, so it holds points and not a grid."
        )
    check_value_count((*shape, len(measured)))
    cells = np.ravel_multi_index([axis[0] for axis in regular[::-1]], shape[::-1])
    if len(np.unique(cells)) < len(cells):
        raise GeommError("it lists a cell twice, so it holds points and not a grid.")
    volume = np.full((np.prod(shape), len(measured)), np.nan)
    volume[cells] = table[:, measured]
    _, origin, spacing = ((), (), ()) if indexed else zip(*regular, strict=True)
    titles = [re.sub(r" +unit\d+ +scale\d+$", "", names[i]) for i in measured]
    volume = volume.reshape(-1, shape[1], shape[0], len(measured))
    grid = from_volume(volume, titles, origin, spacing)
    note = f"a list of cells, placed by {', '.join(plain_name(names[c]) for c in used)}"
    others = (n or i + 1 for i, n in enumerate(names) if i not in used + measured)
    unused = [f"the column {other} is not used" for other in others]
    return grid.placed(not indexed).noting(note + "; the last counts downward" * downward, *unused)


def is_cell_list(table: np.ndarray) -> bool:
    """Whether a table without names is x y [z] value, and not a narrow matrix."""
    if table.shape[1] not in (3, 4) or len(table) < _FEWEST_CELLS**2:
        return False
    places = table[:, :-1]
    count = np.prod([len(np.unique(column)) for column in places.T], dtype=float)
    return bool(len(np.unique(places, axis=0)) == len(table) >= _LEAST_FILLED * count)
