"""The training image, checked and described."""

import dataclasses
import functools
import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from geomm.drawing import bodies
from geomm.drawing.drawings import draw_exemplar
from geomm.errors import GeommError, check_choice, warn
from geomm.exemplars.built_in import NAMED
from geomm.exemplars.variables import (
    KINDS,
    Variables,
    channel_count,
    infer_variable,
    labelled,
    to_channels,
    with_one_legend,
)
from geomm.grid import Grid, Shape, Size, describe_size, select
from geomm.io.arrays import grid_from_array
from geomm.io.files import PathLike, exists
from geomm.io.grids import Reading, read_as
from geomm.io.maps import is_axis
from geomm.io.nodata import lone_value
from geomm.io.pictures import RGB
from geomm.place import Place, flattened

MAX_CHANNEL_VALUES = 400_000_000
MAX_CHANNELS = 128
MIN_SIDE = 8
# The cells without data between several exemplars, which is the longest lag of any statistic.
_GUTTER = 64


def side_by_side(arrays: Sequence[np.ndarray], gutter: int, ndim: int) -> np.ndarray:
    """Grids in one array, along x, with NaN between and beside them."""
    sides = np.max([array.shape for array in arrays], axis=0)
    sides[ndim - 1] = sum(array.shape[ndim - 1] + gutter for array in arrays) - gutter
    whole = np.full(sides, np.nan, np.result_type(np.float32, *{a.dtype for a in arrays}))
    for window, array in zip(
        _windows([a.shape[:ndim] for a in arrays], gutter), arrays, strict=True
    ):
        whole[window] = array
    return whole


def _windows(shapes: Sequence[Shape], gutter: int) -> list[tuple[slice, ...]]:
    starts = np.cumsum([0, *(shape[-1] + gutter for shape in shapes)]).tolist()
    pieces = zip(shapes, starts, strict=False)
    return [(*map(slice, shape[:-1]), slice(start, start + shape[-1])) for shape, start in pieces]


@dataclasses.dataclass(frozen=True, eq=False)
class Exemplar:
    """A grid whose variables are each known as categorical or continuous. See `load_exemplar`.

    `place` is where its realizations lie by default, if it has one to give them. Several exemplars
    lie side by side in the grid, with no data between them, and `parts` has their shapes
    and `spacings` their cells.
    """

    grid: Grid
    variables: Variables
    place: Place | None = None
    parts: tuple[Shape, ...] = ()
    spacings: tuple[tuple[float, ...], ...] = ()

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

    @property
    def windows(self) -> list[tuple[slice, ...]]:
        """Where each exemplar lies in the grid."""
        return _windows(self.parts or [self.grid.shape], _GUTTER)

    @property
    def pieces(self) -> list[np.ndarray]:
        """The channels of each exemplar."""
        return [self.channels[window] for window in self.windows]

    @property
    def grids(self) -> list[Grid]:
        """Each exemplar by itself."""
        windows = self.windows
        cells = self.spacings or [self.grid.spacing] * len(windows)
        pairs = zip(windows, cells, strict=True)
        return [dataclasses.replace(self.grid, values=self.values[w], spacing=c) for w, c in pairs]

    def describe(self) -> str:
        """The size and place, each variable's kind and how it was read, for the user."""
        lines = [f"  {variable.describe()}" for variable in self.variables]
        place = self.place or Place.of(self.grid)
        shape = self.grid.shape
        first = f"{describe_size(shape)} cells" if place.is_plain else place.describe(shape)
        first = f"{' and '.join(map(describe_size, self.parts))} cells" if self.parts else first
        gaps = sum(np.count_nonzero(np.isnan(piece[..., 0])) for piece in self.pieces)
        notes = [f"no data in {gaps:,} cells"] * bool(gaps) + list(self.grid.notes)
        return "\n".join([first, *lines, *(f"  {note}" for note in notes)])


def split_trend(exemplar: Exemplar, trend: Any) -> tuple[Exemplar, Any]:
    """A trend that names a variable of the exemplar becomes its maps, and leaves the exemplar."""
    grid = exemplar.grid
    if (
        not isinstance(trend, str)
        or is_axis(trend)
        or trend not in grid.names
        or len(grid.names) < 2
    ):
        return exemplar, trend
    values = grid.values[..., grid.names.index(trend)]
    rest = tuple(variable for variable in exemplar.variables if variable.name != trend)
    grid = select(grid, [variable.name for variable in rest], "The exemplar")
    maps = [values[window] for window in exemplar.windows]
    return dataclasses.replace(exemplar, grid=grid, variables=rest), maps


Source = Exemplar | Grid | np.ndarray | PathLike


def is_several(source: Source | Sequence[Source], few_layers: int = 4) -> bool:
    """A list of arrays of one shape is the layers of a volume, as it is to NumPy."""
    if not isinstance(source, list | tuple):
        return False
    if any(isinstance(item, Exemplar | Grid | str | os.PathLike) for item in source):
        return True
    shapes = [item.shape for item in source if isinstance(item, np.ndarray) and item.ndim > 1]
    if 1 < len(shapes) <= few_layers and len(set(shapes)) == 1:
        warn(
            f"The list of {len(shapes)} arrays is read as one array. For several exemplars, make "
            "each a geomm.Grid."
        )
    return len(set(shapes)) > 1


def _read(source: Source, how: Reading) -> Grid:
    if isinstance(source, Exemplar):
        return source.grid
    if isinstance(source, Grid):
        return how.finish(source)
    if isinstance(source, str) and source in NAMED:
        return how.finish(NAMED[source]())
    if isinstance(source, str | os.PathLike):
        if source in bodies.KINDS and not exists(source):
            return how.finish(draw_exemplar(str(source)))
        if not exists(source):
            raise GeommError(
                f"The exemplar {source} is neither a file nor one of "
                f"{', '.join([*NAMED, *bodies.KINDS])}."
            )
        return read_as(source, how)
    return how.finish(dataclasses.replace(grid_from_array(source, how.axes), notes=()))


def _placed(source: Source, how: Reading, wanted: list[str | int]) -> tuple[Grid, Place | None]:
    """One exemplar's chosen variables, and the place that it gives its realizations."""
    grid = _read(source, how)
    place = source.place if isinstance(source, Exemplar) else None
    if wanted:
        grid = select(grid, wanted, "The exemplar")
    if grid.axes_guessed:
        raise GeommError(
            f"The last axis of the exemplar's shape {grid.values.shape} could hold layers or "
            "variables. Name the stored axes with `axes`: yxz or xyz for layers, yxv for "
            "variables, or zyx."
        )
    if (stated := Place.of(grid, 2)).section:
        grid = flattened(grid).noting(f"a vertical {stated.section} section, taken as 2D")
    if sorted(grid.shape)[-2] < MIN_SIDE or min(grid.shape) < 2:
        raise GeommError(
            f"The exemplar is {describe_size(grid.shape)} cells. It needs at least {MIN_SIDE} "
            "along two axes, and 2 along a third."
        )
    has_place = stated.section or grid.georeferenced or grid.crs or grid.angle
    return grid, place or (stated if has_place else None)


def several(grids: Sequence[Grid]) -> tuple[Grid, tuple[Shape, ...]]:
    """The `grid` and `parts` of an exemplar."""
    if len(grids) == 1:
        return grids[0], ()
    kinds = list(dict.fromkeys(f"{g.ndim}D with {len(g.names)} variable(s)" for g in grids))
    if len(kinds) > 1:
        raise GeommError(f"Several exemplars must be alike, not {' and '.join(kinds)}.")
    grids = with_one_legend(grids)
    palettes = {grid.colours for grid in grids}
    if len({row for rows in palettes for row in rows}) > max(map(len, palettes)):
        raise GeommError(
            "These pictures have different colours, so their facies are numbered differently. "
            "Give them one palette, or save them as grids of codes."
        )
    joint = side_by_side([grid.values for grid in grids], _GUTTER, grids[0].ndim)
    all_notes = tuple(dict.fromkeys(note for grid in grids for note in grid.notes))
    palette = max(palettes, key=len)
    joined = dataclasses.replace(grids[0], values=joint, colours=palette, notes=all_notes)
    return joined, tuple(grid.shape for grid in grids)


def load_exemplar(
    source: Source | Sequence[Source] = "synthetic",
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
            A list of those is several exemplars, which share their codes and units.
        kind: "auto", "categorical" or "continuous": one for all variables, or one for each.
        variable: The variables to use, by name or by number from 1. All by default.
        size, axes, nodata, flip, colours, dtype: As in `read_grid`.
    """
    # None and the empty string choose nothing, and the number 0 is a mistake.
    wanted = [v for v in np.ravel(np.array(variable, object)) if v not in (None, "")]
    colours = "exact" if colours == "auto" and "continuous" in np.ravel(kind) else colours
    how = Reading(size, axes, nodata, flip, colours, dtype, tuple(map(str, wanted)))
    if isinstance(source, Exemplar) and kind == "auto" and not wanted:
        return source
    sources: Any = source if is_several(source) else [source]
    grids, (place, *_) = zip(*(_placed(each, how, wanted) for each in sources), strict=True)
    grid, parts = several(grids)
    spacings = tuple(each.spacing for each in grids)
    if isinstance(source, Exemplar):
        parts, spacings = source.parts, source.spacings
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
    legends = [grid.legend(index) for index in range(len(kinds))]
    stated = zip(kinds, legends, strict=True)
    kinds = ["categorical" if k == "auto" and legend else k for k, legend in stated]
    variables = tuple(map(labelled, map(infer_variable, grid.names, columns, kinds), legends))
    _check_limits(grid, channel_count(variables))
    from_files = all(isinstance(each, str | os.PathLike) for each in sources)
    for each, column in zip(variables, columns, strict=True):
        if nodata is None and (doubt := lone_value(each.name, column)):
            if from_files and not each.codes:
                raise GeommError(doubt)
            warn(doubt)
    return Exemplar(grid, variables, place, parts, spacings)


def _check_limits(grid: Grid, channels: int) -> None:
    if channels > MAX_CHANNELS or math.prod(grid.shape) * channels > MAX_CHANNEL_VALUES:
        raise GeommError(
            f"The exemplar has {math.prod(grid.shape):,} cells and {channels} channels (one for "
            f"each facies or continuous variable). The limits are {MAX_CHANNELS} channels and "
            f"{MAX_CHANNEL_VALUES:,} cells × channels. Crop it, or pick fewer variables."
        )


def as_ensemble(exemplar: Exemplar, realizations: np.ndarray) -> np.ndarray:
    """The realizations, checked, as (n, *space, variables)."""
    ensemble = np.asarray(realizations)
    grid = exemplar.grid
    tail = grid.values.shape[grid.ndim :]
    if (
        ensemble.ndim != grid.values.ndim + 1
        or ensemble.shape[1 + grid.ndim :] != tail
        or not ensemble.size
    ):
        axes = ", ".join(["n", *"zyx"[-grid.ndim :], *map(str, tail)])
        raise GeommError(
            f"Realizations of this exemplar are shaped ({axes}), not {ensemble.shape}."
        )
    return ensemble if tail else ensemble[..., None]
