"""The training image, checked and described."""

import dataclasses
import functools
import math
import os
from collections.abc import Sequence

import numpy as np

from geomm.data.datasets import NAMED
from geomm.data.variables import KINDS, Variables, channel_count, infer_variable, to_channels
from geomm.errors import GeommError, check_choice
from geomm.grid import Grid, Size, describe_size
from geomm.io.arrays import grid_from_array
from geomm.io.colours import RGB
from geomm.io.files import PathLike
from geomm.io.grids import Reading, read_as
from geomm.io.nodata import warn_of_lone_values
from geomm.place import Place, flattened

MAX_CHANNEL_VALUES = 400_000_000
MAX_CHANNELS = 128
MIN_SIDE = 8


@dataclasses.dataclass(frozen=True, eq=False)
class Exemplar:
    """A grid whose variables are each known as categorical or continuous. See `load_exemplar`.

    `place` is where its realizations lie by default, if it has one to give them.
    """

    grid: Grid
    variables: Variables
    place: Place | None = None

    @property
    def values(self) -> np.ndarray:
        """The grid's values, in its own codes and units."""
        return self.grid.values

    @functools.cached_property
    def channels(self) -> np.ndarray:
        """(*space, channels) in [−1, 1], and NaN wherever any variable has no data."""
        channels = to_channels(self.variables, self.values.reshape(*self.grid.shape, -1))
        channels[np.isnan(channels).any(axis=-1)] = np.nan
        return channels

    def describe(self) -> str:
        """The size and place, each variable's kind and how it was read, for the user."""
        lines = [f"  {variable.describe()}" for variable in self.variables]
        place, shape = self.place or Place.of(self.grid), self.grid.shape
        first = f"{describe_size(shape)} cells" if place.is_plain else place.describe(shape)
        gaps = np.count_nonzero(np.isnan(self.channels[..., 0]))
        notes = [f"no data in {gaps:,} cells"] * bool(gaps) + list(self.grid.notes)
        return "\n".join([first, *lines, *(f"  {note}" for note in notes)])


Source = Exemplar | Grid | np.ndarray | PathLike


def _select(grid: Grid, wanted: Sequence[str | int]) -> Grid:
    columns = []
    for given in wanted:
        name = str(given)
        if isinstance(given, str) and name in grid.names:
            columns.append(grid.names.index(name))
        elif name.isdecimal() and 1 <= int(name) <= len(grid.names):
            columns.append(int(name) - 1)
        else:
            raise GeommError(
                f"The exemplar has no variable {name!r}, only {', '.join(grid.names)}, "
                "which are numbered from 1."
            )
    values = grid.values.reshape(*grid.shape, -1)[..., columns if len(columns) > 1 else columns[0]]
    names = tuple(grid.names[column] for column in columns)
    return dataclasses.replace(grid, values=values, names=names, axes_guessed=False)


def load_exemplar(
    source: Source = "synthetic",
    *,
    kind: str | Sequence[str] = "auto",
    variable: str | int | Sequence[str | int] = (),
    size: Size | None = None,
    axes: str | None = None,
    nodata: float | None = None,
    flip: str = "",
    colours: str = "auto",
    dtype: str | None = None,
) -> Exemplar:
    """Load a training image and infer what its variables are.

    Args:
        source: "synthetic" or "meanders" (built in), "strebelle", a file, a `Grid` or an array.
        kind: "auto", "categorical" or "continuous": one for all variables, or one for each.
        variable: The variables to use, by name or by number from 1. All by default.
        size, axes, nodata, flip, colours, dtype: As in `read_grid`.
    """
    # None and the empty string choose nothing, and the number 0 is a mistake.
    wanted = [v for v in np.ravel(np.array(variable, object)) if v not in (None, "")]
    colours = "exact" if colours == "auto" and "continuous" in np.ravel(kind) else colours
    how, place = Reading(size, axes, nodata, flip, colours, dtype, tuple(map(str, wanted))), None
    if isinstance(source, Exemplar):
        if kind == "auto" and not wanted:
            return source
        grid, place = source.grid, source.place
    elif isinstance(source, Grid):
        grid = how.finish(source)
    elif isinstance(source, str) and source in NAMED:
        grid = how.finish(NAMED[source]())
    elif isinstance(source, str | os.PathLike):
        if not os.path.exists(os.path.expanduser(source)):
            raise GeommError(
                f"The exemplar {source} is neither a file nor one of {', '.join(NAMED)}."
            )
        grid = read_as(source, how)
    else:
        grid = how.finish(dataclasses.replace(grid_from_array(source, axes), notes=()))
    if wanted:
        grid = _select(grid, wanted)
    if grid.axes_guessed:
        raise GeommError(
            f"The last axis of the exemplar's shape {grid.values.shape} could hold layers or "
            "variables. Name the stored axes with axes (--axes): yxz or xyz for layers, yxv for "
            "variables, or zyx."
        )
    if (own := Place.of(grid, 2)).section:
        grid = flattened(grid).noting(f"a vertical {own.section} section, taken as 2D")
    place = place or (own if own.section or grid.georeferenced or grid.crs or grid.angle else None)
    if sorted(grid.shape)[-2] < MIN_SIDE or min(grid.shape) < 2:
        raise GeommError(
            f"The exemplar is {describe_size(grid.shape)} cells. It needs at least {MIN_SIDE} "
            "along two axes, and 2 along a third."
        )
    kinds = [kind] if isinstance(kind, str) else list(kind)
    if kinds == ["auto"] and tuple(name.upper() for name in grid.names) == RGB:
        kinds = ["continuous"]
    kinds *= len(grid.names) if len(kinds) == 1 else 1
    if len(kinds) != len(grid.names):
        raise GeommError(f"Give one kind, or one for each of {', '.join(grid.names)}.")
    for name in kinds:
        check_choice("kind", name, KINDS)
    _check_limits(grid, len(grid.names))
    if np.isinf(grid.values).any():
        raise GeommError("The exemplar holds infinite values. Mark no data with NaN.")
    columns = np.moveaxis(grid.values.reshape(*grid.shape, -1), -1, 0)
    variables = tuple(map(infer_variable, grid.names, columns, kinds))
    _check_limits(grid, channel_count(variables))
    for name, column in zip(grid.names, columns, strict=True):
        warn_of_lone_values(name, column)
    return Exemplar(grid, variables, place)


def _check_limits(grid: Grid, channels: int) -> None:
    if channels > MAX_CHANNELS or math.prod(grid.shape) * channels > MAX_CHANNEL_VALUES:
        raise GeommError(
            f"The exemplar has {math.prod(grid.shape):,} cells and {channels} channels (one for "
            f"each facies or continuous variable). The limits are {MAX_CHANNELS} channels and "
            f"{MAX_CHANNEL_VALUES:,} cells × channels. Crop it, or pick fewer variables."
        )
