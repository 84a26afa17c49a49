"""A field's cells as xtgeo holds them, in geomm's order of axes, and their files."""

import dataclasses
import functools
import importlib.util
import itertools
import math
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from geomm.errors import GeommError
from geomm.grid import Shape
from geomm.io import grdecl
from geomm.io.extras import decoding, require
from geomm.io.units import unit_of

# Where xtgeo keeps the depth of a cell's corner (di, dj) among the four at its pillar.
_QUADRANTS = {(0, 0): 3, (1, 0): 2, (0, 1): 1, (1, 1): 0}
# A cell that is thinner than this is pinched out.
PINCHED = 1e-3
# xtgeo's geometry takes up to 300 bytes a cell, so it is given so many at a time.
_PATCH_CELLS = 2**18


def has_xtgeo() -> bool:
    """Whether the extra is installed."""
    return importlib.util.find_spec("xtgeo") is not None


def xtgeo() -> Any:
    """The library."""
    return require("xtgeo", "a field's grid")


@dataclasses.dataclass(frozen=True, eq=False)
class Field:
    """A field's grid, from `read_field`. Its arrays are (z, y, x) as a `Grid`'s are.

    So x is I, z runs against K, and y runs along J or against it, whichever is no mirror image.

    Attributes:
        grid: xtgeo's, in the file's own order.
        kind: "corner-point", "horizons" or "modflow".
        time_unit: That of a MODFLOW model, if it states one.
        zones: The layers of each subgrid, from the top.
        passing: Inactive cells through which those above and below meet, if not the pinched ones.
        step: 2 if its layers have gaps between them, for which `grid` has inactive layers.
    """

    grid: Any
    kind: str = "corner-point"
    unit: str = ""
    crs: str = ""
    zones: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()
    passing: np.ndarray | None = None
    step: int = 1
    time_unit: str = ""

    def __post_init__(self) -> None:
        if not (np.abs(self.pillars) < 1e15).all() or not np.isfinite(self.grid._zcornsv).all():
            raise GeommError("its corners are not all finite numbers.")
        if not self.active.any():
            raise GeommError("it has no active cell.")
        if not (self.thickness[self.active] > 0).mean() > (self.thickness[self.active] < 0).mean():
            raise GeommError("its cells have no thickness, or its K runs upward.")
        if not min(self.spacing) > 0:
            raise GeommError("its cells have no width.")

    @property
    def shape(self) -> Shape:
        nx, ny, layers = self.grid.dimensions
        return -(-layers // self.step), ny, nx

    @property
    def pillars(self) -> np.ndarray:
        """(nx + 1, ny + 1, 2 ends, 3) as x, y and depth, in the file's order."""
        return self.grid._coordsv.reshape(*self.grid._coordsv.shape[:2], 2, 3)

    @functools.cached_property
    def _steps(self) -> tuple[np.ndarray, np.ndarray]:
        """The steps along I and J on the map, for each column with an active cell."""
        heads = self.pillars[..., :2].mean(axis=2)
        used = self.grid.actnum_array.any(axis=2)
        return np.diff(heads, axis=0)[:, :-1][used], np.diff(heads, axis=1)[:-1][used]

    @functools.cached_property
    def southward(self) -> bool:
        """Whether J runs clockwise of I, seen from above."""
        (ax, ay), (bx, by) = (step.T for step in self._steps)
        return bool(np.median(ax * by - ay * bx) < 0)

    @property
    def angle(self) -> float:
        """The mean direction of I, in degrees anticlockwise from east."""
        x, y = self._steps[0].mean(axis=0)
        return float(np.degrees(np.arctan2(y, x)))

    def in_geomm_order(self, values: Any) -> np.ndarray:
        """A view of xtgeo's (i, j, k, ...) values as (z, y, x, ...)."""
        return np.ma.getdata(values).swapaxes(0, 2)[::-1, :: -1 if self.southward else 1]

    @functools.cached_property
    def active(self) -> np.ndarray:
        return self.in_geomm_order(self.grid.actnum_array > 0)[:: self.step].copy()

    @functools.cached_property
    def thickness(self) -> np.ndarray:
        falls = (np.diff(self.depths(*corner), axis=0) for corner in _QUADRANTS)
        return functools.reduce(np.add, falls)[:: self.step] / -4

    def _patches(self) -> Iterator[tuple[slice, slice]]:
        """The I and J of each few columns."""
        _, ny, nx = self.shape
        side = math.isqrt(_PATCH_CELLS // self.shape[0]) + 1
        for i, j in itertools.product(range(0, nx, side), range(0, ny, side)):
            yield slice(i, i + side), slice(j, j + side)

    def _patch(self, columns: tuple[slice, slice]) -> Any:
        grid = self.grid
        nodes = tuple(slice(part.start, part.stop + 1) for part in columns)
        arrays = grid._coordsv[nodes], grid._zcornsv[nodes], grid._actnumsv[columns]
        return xtgeo().Grid(*(array.copy() for array in arrays))

    @functools.cached_property
    def volumes(self) -> np.ndarray:
        volumes = np.empty(self.grid.dimensions, np.float32)
        for columns in self._patches():
            volumes[columns] = np.abs(self._patch(columns).get_bulk_volume(asmasked=False).values)
        return np.ascontiguousarray(self.in_geomm_order(volumes)[:: self.step])

    @functools.cached_property
    def centres(self) -> np.ndarray:
        """(z, y, x, 3) as x, y and height."""
        centres = np.empty((*self.grid.dimensions, 3))
        for columns in self._patches():
            x, y, depth = (p.values for p in self._patch(columns).get_xyz(asmasked=False))
            centres[columns] = np.stack([x, y, -depth], axis=-1)
        return np.ascontiguousarray(self.in_geomm_order(centres)[:: self.step])

    def cell_size(self, cells: np.ndarray) -> tuple[float, ...]:
        """The usual dx and dy, and the mean dz of these cells, less those that are pinched out."""
        thickness = self.thickness[cells & (self.thickness > PINCHED)]
        sides = [np.median(np.linalg.norm(step, axis=1)) for step in self._steps]
        dz = thickness.mean(dtype=float) if thickness.size else PINCHED
        return tuple(float(f"{side:.4g}") for side in (*sides, dz))

    @functools.cached_property
    def spacing(self) -> tuple[float, ...]:
        return self.cell_size(self.active)

    def depths(self, dx: int, dy: int) -> np.ndarray:
        """(levels, y, x) depths of one corner of each column, from the base up.

        The cells' bases are [:-1:step] of them, and their tops [1::step].
        """
        _, ny, nx = self.shape
        dj = 1 - dy if self.southward else dy
        depths = self.grid._zcornsv[dx : nx + dx, dj : ny + dj, :, _QUADRANTS[dx, dj]]
        return self.in_geomm_order(depths)

    def corner(self, dx: int, dy: int, where: tuple) -> np.ndarray:
        """x, y and height, in the last axis, of some of `depths`."""
        nx, ny, nz = self.grid.dimensions
        depth = self.depths(dx, dy)[where][..., None]
        pillars = self.in_geomm_order(self.pillars[:, :, None])[:, dy : ny + dy, dx : nx + dx]
        top, base = np.moveaxis(np.broadcast_to(pillars, (nz + 1, ny, nx, 2, 3))[where], -2, 0)
        length = (base - top)[..., 2:]
        along = (depth - top[..., 2:]) / np.where(length, length, np.inf)
        return np.concatenate([(top + along * (base - top))[..., :2], -depth], axis=-1)

    @functools.cached_property
    def bounds(self) -> np.ndarray:
        """The lowest and highest x, y and height of the columns that have an active cell."""
        used = self.active.any(axis=0)
        ends = [self.corner(*c, (z,))[used] for c in _QUADRANTS for z in (0, -1)]
        return np.stack([np.min(ends, axis=(0, 1)), np.max(ends, axis=(0, 1))])

    @functools.cached_property
    def _plan(self) -> "Field":
        """Its columns as one layer between the depths 0 and 1."""
        heads = self.pillars[..., :2].mean(axis=2)
        depths = np.arange(2.0).reshape(1, 1, 2, 1, 1)
        return Field(from_corners(heads, depths, self.grid.actnum_array.any(axis=2, keepdims=True)))

    def locate(self, points: np.ndarray) -> np.ndarray:
        """The (n, 3) active cells of points, or −1. Without a height, z is 0."""
        if points.shape[1] == 2:
            return self._plan.locate(np.column_stack([points, np.full(len(points), -0.5)]))
        nz, ny, _ = self.shape
        cells = np.full((len(points), 3), -1)
        ends = np.array([self.corner(*c, (z,)) for c in _QUADRANTS for z in (0, -1)])
        ends = ends[:, :: -1 if self.southward else 1].transpose(2, 1, 0, 3)
        options = {"zerobased": True, "includepoints": False, "method": "spatial"}
        for columns in self._patches():
            corners = ends[columns][self.grid._actnumsv[columns].any(axis=2)].reshape(-1, 3)
            low, high = corners.min(axis=0, initial=np.inf), corners.max(axis=0, initial=-np.inf)
            near = ((points >= low) & (points <= high)).all(axis=1) & (cells[:, 0] < 0)
            if near.any():
                given = xtgeo().Points(points[near] * (1, 1, -1))
                local = self._patch(columns).get_ijk_from_points(given, **options).to_numpy()
                i, j, k = (local + (columns[0].start, columns[1].start, 0)).T
                indices = [nz - 1 - k // self.step, ny - 1 - j if self.southward else j, i]
                cells[near] = np.where(local[:, 0] >= 0, indices, -1).T
        return cells


def from_corners(pillars: np.ndarray, depths: np.ndarray, active: np.ndarray) -> Any:
    """xtgeo's grid from arrays in a file's own order.

    Args:
        pillars: As `Field.pillars`, or (nx + 1, ny + 1, 2) for vertical ones.
        depths: They broadcast to (nx, ny, nz + 1, 2, 2), with a cell's corners (di, dj) last.
        active: (nx, ny, nz).
    """
    nx, ny, nz = active.shape
    depths = np.broadcast_to(depths, (nx, ny, nz + 1, 2, 2))
    if pillars.ndim == 3:
        levels = np.min(depths), np.max(depths)
        ends = [np.dstack([pillars, np.full((nx + 1, ny + 1), level)]) for level in levels]
        pillars = np.stack(ends, axis=2)
    corners = np.empty((nx + 1, ny + 1, nz + 1, 4), np.float32)
    for di, dj in itertools.product((0, 1), repeat=2):
        rims = [(di, 1 - di), (dj, 1 - dj), (0, 0)]
        corners[..., _QUADRANTS[di, dj]] = np.pad(depths[..., di, dj], rims, "edge")
    lines = pillars.reshape(nx + 1, ny + 1, 6).astype(float)
    return xtgeo().Grid(lines, corners, active.astype(np.int32))


def read_roff_grid(path: Path) -> Field:
    """The geometry of a ROFF file, which has one."""
    library = xtgeo()
    with decoding("ROFF grid"):
        grid = library.grid_from_file(path, fformat="roff")
        zones = tuple(map(len, (grid.subgrids or {}).values()))
        return Field(grid, unit=unit_of(grid.units.name) if grid.units else "", zones=zones)


def read_egrid(path: Path) -> Field:
    """An EGRID or FEGRID file."""
    xtgeo()
    with decoding("EGRID file"):
        arrays = {name.strip(): array for name, array in require("resfo").read(path)}
        file_head, head = arrays["FILEHEAD"], arrays["GRIDHEAD"]
        nx, ny, nz = head[1:4].tolist()
        if "LGR" in arrays:
            raise GeommError("it has local grid refinements, and geomm models in one (i, j, k).")
        if file_head[4]:
            raise GeommError("it is an unstructured grid, and geomm models in (i, j, k).")
        if np.any(head[26:27]):
            raise GeommError("it is a radial grid, and geomm's cells lie in rows and columns.")
        if file_head[5]:
            raise GeommError("it has dual porosity. Give the grid of the matrix alone.")
        stated: dict[str, Any] = {"MAPAXES": arrays.get("MAPAXES", ())}
        for name in {"GRIDUNIT", "MAPUNITS"} & set(arrays):
            stated[name] = np.char.strip(arrays[name].astype(str)).tolist()
        pillars = arrays["COORD"].reshape(ny + 1, nx + 1, 2, 3).astype(float)
        depths = arrays["ZCORN"].reshape(nz, 2, ny, 2, nx, 2).astype(np.float32)
        active = arrays["ACTNUM"].reshape(nz, ny, nx) > 0 if "ACTNUM" in arrays else None
    return corner_point(grdecl.Corners.on_map(pillars, depths, stated), active)


def write_geometry(file: IO[bytes], field: Field, form: str) -> None:
    """As "roff" or "grdecl"."""
    if field.unit in (names := {"m": "METRES", "ft": "FEET", "cm": "CM"}):
        field.grid.units = xtgeo().Units[names[field.unit]]
    with tempfile.TemporaryDirectory() as folder:
        field.grid.to_file(path := Path(folder, f"grid.{form}"), fformat=form)
        with path.open("rb") as written:
            shutil.copyfileobj(written, file)


def corner_point(
    corners: grdecl.Corners, active: np.ndarray | None, crs: str = "", least_gap: float = 0.01
) -> Field:
    """The grid of these corners and (k, j, i) active cells. Gaps between its layers are kept."""
    if (depths := corners.depths) is None:
        raise GeommError("its ZCORN does not have eight values for each cell.")
    nz, _, ny, _, nx, _ = depths.shape
    active = np.ones((nz, ny, nx), bool) if active is None else active
    gaps = np.abs(depths[1:, 0] - depths[:-1, 1]).max(axis=(2, 4))[active[:-1]] > least_gap
    step = 2 if gaps.any() else 1
    faces = depths.reshape(2 * nz, ny, 2, nx, 2)
    levels = faces if gaps.any() else np.concatenate([depths[:, 0], depths[-1:, 1]])
    layers = np.zeros((len(levels) - 1, ny, nx), bool)
    layers[::step] = active
    grid = from_corners(corners.pillars.swapaxes(0, 1), levels.transpose(3, 1, 0, 4, 2), layers.T)
    notes = [f"{gaps.sum():,} cells have a gap below them"] if gaps.any() else []
    return Field(grid, unit=corners.unit, crs=crs, notes=(*corners.notes, *notes), step=step)
