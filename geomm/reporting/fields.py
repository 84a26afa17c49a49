"""A field and its wells in their own coordinates: maps, sections in depth, and curves."""

import dataclasses
import math
import warnings
from typing import Any

import numpy as np
import scipy
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import FigureBase
from matplotlib.patches import Patch

from geomm.exemplars.variables import Variable, infer_variable
from geomm.field.target import FieldPlace, Target
from geomm.field.wells import logs_of, pieces_of, well_numbers
from geomm.io.points import Points
from geomm.reporting import plots
from geomm.reporting.outcome import Outcome
from geomm.reporting.plots import LITERAL, Row

# Wells within so many cells of a section are drawn on it.
_NEAR = 2


@dataclasses.dataclass
class Well:
    """Its `Pieces` with (z, y, x) cells, and their logged values. On a box it has no `points`."""

    name: str
    cells: np.ndarray
    rows: Any
    lengths: Any
    points: Any
    values: np.ndarray


def _plain_axes(axes: Axes, title: str) -> None:
    axes.set_title(title, fontsize=10, **LITERAL)
    axes.tick_params(labelsize=7)
    axes.ticklabel_format(useOffset=False, style="plain")


def wells_of(outcome: Outcome, most_rows: int = 10**6) -> list[Well]:
    """Those of hard data that are points, with the logs of the first variable."""
    wells = outcome.wells
    if not isinstance(wells, Points) or len(wells.values) > most_rows:
        return []
    with warnings.catch_warnings(action="ignore"):
        values = logs_of(wells, outcome.variables)[:, 0]
        if not len(logged := np.flatnonzero(~np.isnan(values))):
            return []
        pieces = pieces_of(wells, logged, outcome.conditions.target, True, "")
    cells = np.pad(pieces.cells, [(0, 0), (3 - pieces.cells.shape[1], 0)])
    listed = []
    for (own,) in scipy.ndimage.value_indices(well_numbers(wells)[pieces.rows]).values():
        rows, lengths, points = (None if part is None else part[own] for part in pieces[1:])
        name = wells.wells[pieces.rows[own[0]]] if wells.wells else ""
        listed.append(Well(name, cells[own], rows, lengths, points, values[rows]))
    return listed


class FieldReport:
    """The first variable of a realization, and for facies its counts over the ensemble."""

    def __init__(self, outcome: Outcome, wells: list[Well]) -> None:
        conditions = outcome.conditions
        place = conditions.target.place
        assert isinstance(place, FieldPlace)
        shape = place.field.shape
        self.outcome = outcome
        self.field = place.field
        self.wells = wells
        self.variable = outcome.variables[0]
        self.style = plots.style(self.variable, outcome.colours)
        self.colours = plots.facies_colours(self.variable, outcome.colours)
        self.grid = outcome.grids[0, ..., 0].reshape(shape)
        counts = outcome.counts if self.variable.codes else None
        self.counts = None if counts is None else counts.reshape(-1, *shape)
        self.known = np.full(shape, np.nan, np.float32)
        if conditions.cells is not None:
            self.known.reshape(place.shape)[*conditions.cells.T] = conditions.values[:, 0]

    def _map(
        self,
        axes: Axes,
        values: np.ndarray,
        title: str,
        style: dict[str, Any],
        most_columns: int = 40_000,
        most_names: int = 40,
    ) -> Any:
        step = math.ceil(math.sqrt(values.size / most_columns))
        y, x = step * np.array(np.nonzero(~np.isnan(values[::step, ::step])))
        far = np.minimum([y + step - 1, x + step - 1], np.array(values.shape)[:, None] - 1)
        corners = [
            self.field.corner(dx, dy, (-1, far[0] if dy else y, far[1] if dx else x))[:, :2]
            for dx, dy in ((0, 0), (1, 0), (1, 1), (0, 1))
        ]
        cells = PolyCollection(np.stack(corners, 1), array=values[y, x], ec="face", lw=0.2, **style)  # type: ignore[arg-type]
        axes.add_collection(cells)
        for well in self.wells:
            axes.plot(*well.points[:, :2].T, "w", lw=1)
            axes.plot(*well.points[0, :2], "o", ms=4, mfc="w", mec="k")
            if len(self.wells) <= most_names:
                box = {"fc": "w", "alpha": 0.7, "lw": 0, "pad": 1}
                where: Any = {"xytext": (4, 4), "textcoords": "offset points"}
                where["xy"] = well.points[0, :2]
                axes.annotate(well.name, **where, size=7, bbox=box, **LITERAL)
        axes.set_aspect("equal")
        axes.autoscale_view()
        axes.locator_params(nbins=5)
        _plain_axes(axes, title)
        return cells

    def _line(self) -> tuple[int, int]:
        """The axis across the section and its place on it, where it passes the most data."""
        data = 1.0 * ~np.isnan(self.known) if self.wells else self.field.active
        sums = [data.sum(axis=(0, 3 - axis)) for axis in (1, 2)]
        near = [np.convolve(s, np.ones(2 * _NEAR + 1))[_NEAR:-_NEAR] + s / 2 for s in sums]
        axis = int(near[1].max() > near[0].max())
        return axis + 1, int(near[axis].argmax())

    def _faces(self) -> tuple[np.ndarray, np.ndarray]:
        """The section's (z + 1, columns, 2 sides, 3) corners and its cells' values."""
        axis, level = self._line()
        where = (slice(None),) * axis + (level,)
        pairs = [[(side, i) if axis == 1 else (i, side) for i in (0, 1)] for side in (0, 1)]
        sides = [np.mean([self.field.corner(*c, where) for c in pair], axis=0) for pair in pairs]
        return np.stack(sides, axis=2), self.grid[where]

    def maps(self, figure: FigureBase) -> None:
        """A layer of the realization, the ensemble's share of net facies, and the top's depth."""
        active = ~np.isnan(self.grid)
        slots = figure.subplots(1, 2 + (self.counts is not None))
        z = int(np.argmax(active.sum(axis=(1, 2)) - np.abs(np.linspace(-0.5, 0.5, len(active)))))
        layer_title = f"the first realization, layer {len(active) - z}"
        layer = self._map(slots[0], self.grid[z], layer_title, self.style)
        if not self.variable.codes:
            figure.colorbar(layer, ax=slots[0], shrink=0.7)
        used = np.where(active.any(axis=0), 1, np.nan)
        title = "depth of the top" + ", and the section" * (len(active) > 1)
        maps = {title: (used * self.field.depths(0, 0)[-1], "GnBu")}
        if self.counts is not None and self.outcome.volumes:
            totals = self.counts.sum(axis=1)
            net_cells = totals[np.isin(self.variable.codes, self.outcome.volumes.net)].sum(axis=0)
            share = net_cells / totals.sum(axis=0).clip(1)
            maps = {"net share of each column, in the ensemble": (used * share, "magma")} | maps
        for axes, (title, (values, colours)) in zip(slots[1:], maps.items(), strict=True):
            figure.colorbar(self._map(axes, values, title, {"cmap": colours}), ax=axes, shrink=0.7)
        if len(active) > 1:
            slots[-1].plot(*self._faces()[0][-1].reshape(-1, 3)[:, :2].T, "r", lw=1)

    def section(self, figure: FigureBase) -> None:
        """With the wells near it, as they were logged."""
        corners, values = self._faces()
        axis, level = self._line()
        axes = figure.subplots()
        start = corners[-1, 0, 0, :2]
        way = corners[-1, -1, 1, :2] - corners[-1, 0, 0, :2]

        def seen(points: np.ndarray) -> np.ndarray:
            along = (points[..., :2] - start) @ way / np.linalg.norm(way)
            return np.stack([along, -points[..., 2]], axis=-1)

        step = self.field.step
        rings = np.concatenate([seen(corners[:-1:step]), seen(corners[1::step, :, ::-1])], axis=2)
        on = ~np.isnan(values)
        polygons = PolyCollection(rings[on], array=values[on], ec="face", lw=0.2, **self.style)
        axes.add_collection(polygons)
        axes.autoscale_view()
        for well in self.wells:
            if well.points.shape[1] == 3 and np.abs(well.cells[:, axis] - level).min() <= _NEAR:
                path = seen(well.points)
                axes.plot(*path.T, "k", lw=7)
                axes.plot(*path.T, "w", lw=6)
                ticks: Any = {"marker": "_", "lw": 1, "zorder": 3} | self.style
                axes.scatter(path[:, 0], path[:, 1], 16, well.values, **ticks)
                where: Any = {"xytext": (0, 8), "textcoords": "offset points", "ha": "center"}
                axes.annotate(well.name, path[path[:, 1].argmin()], **where, size=8, **LITERAL)
        axes.margins(0.02, 0.1)
        axes.invert_yaxis()
        axes.set(xlabel=f"distance along {'IJ'[axis - 1]}", ylabel="depth")
        _plain_axes(axes, f"the first realization, with the wells within {_NEAR} cells")
        labelled = zip(self.colours, self.variable.titles, strict=True)
        keys = [Patch(fc=colour, label=label) for colour, label in labelled]
        # Unless "best" is named, Matplotlib warns where the search among the cells is slow.
        for text in axes.legend(handles=keys, loc="best").get_texts() if keys else ():
            text.set(**LITERAL)

    def curves(self, figure: FigureBase) -> None:
        """The vertical proportion curves."""
        assert self.counts is not None
        logged = np.array([(self.known == code).sum(axis=(1, 2)) for code in self.variable.codes])
        tables = {"the wells' cells": logged} if logged.any() else {}
        tables["the ensemble"] = self.counts.sum(axis=(2, 3))
        slots = figure.subplots(1, len(tables), sharey=True, squeeze=False)[0]
        for axes, (title, table) in zip(slots, tables.items(), strict=True):
            shares = table / table.sum(axis=0).clip(1)
            layers = np.arange(table.shape[1], 0, -1)
            for share, end, colour in zip(shares, shares.cumsum(axis=0), self.colours, strict=True):
                axes.barh(layers, share, 1, left=end - share, color=colour)
            axes.set(xlim=(0, 1), ylim=(len(layers) + 0.5, 0.5), ylabel="layer")
            _plain_axes(axes, f"Vertical proportion curve of {title}")

    def logs(self, figure: FigureBase, most_logs: int = 8, most_samples: int = 2000) -> None:
        """Each well's samples beside its cells: by depth, or by length if it lies nearly level."""
        wells = self.wells[:most_logs]
        shown = list(self.outcome.rock.logs.values())[:1] if self.outcome.rock else []
        fields = [np.full(self.grid.shape, np.nan, np.float32) for _ in shown]
        for field, log in zip(fields, shown, strict=True):
            field[*log.cells.T] = log.values
        parts = figure.subfigures(1, len(wells), squeeze=False)[0]
        for part, well in zip(parts, wells, strict=True):
            axes, *others = part.subplots(1, 1 + len(shown), sharey=True, squeeze=False)[0]
            level = np.ptp(well.points[:, 2]) < well.lengths.sum() / 2
            along = np.cumsum(well.lengths) if level else -well.points[:, 2]
            order = np.argsort(along)[:: len(along) // most_samples + 1]
            along = along[order]
            cells = tuple(well.cells[order].T)
            edges = np.r_[along[0] - 0.1, (along[1:] + along[:-1]) / 2, along[-1] + 0.1]
            both = np.column_stack([well.values[order], np.nan * along, self.known[cells]])
            axes.pcolormesh([0, 1, 1.1, 2.1], edges, both, **self.style)
            axes.invert_yaxis()
            _plain_axes(axes, well.name + ", by length" * bool(level))
            axes.set_xticks([0.5, 1.6], ["raw", "blocked"], rotation=90)
            for other, log, field in zip(others, shown, fields, strict=True):
                other.plot(log.samples[well.rows[order]], along, "0.5", lw=0.7)
                other.plot(field[cells], along, "C3", lw=1)
                other.set_xlabel(log.name, fontsize=7, **LITERAL)
                other.tick_params(labelsize=6)
                other.locator_params(axis="x", nbins=2)

    def well_rows(self) -> list[Row]:
        """The proportion curves and the logs, as far as there are data for them."""
        rows = [Row(3, self.curves)] * (self.counts is not None and self.field.shape[0] > 1)
        if self.wells and self.wells[0].points.shape[1] == 3:
            rows.append(Row(4.5, self.logs, "Each well's log, beside its cells"))
        return rows


def shown_log(points: Points, most_facies: int = 16) -> tuple[Variable, np.ndarray]:
    """The log of facies, or else the first."""
    names = [name.lower() for name in points.names]
    index = next((i for i, name in enumerate(names) if "faci" in name or "lith" in name), 0)
    values = points.values.reshape(len(points.values), -1)[:, index]
    name = (*points.names, "")[index]
    levels = np.unique(values[np.isfinite(values)])
    if len(levels) < 2 or (len(levels) <= most_facies and not (levels % 1).any()):
        return Variable(name, tuple(levels.tolist()) or (0.0,)), values
    return infer_variable(name, np.where(np.isfinite(values), values, np.nan), "continuous"), values


def wells_row(
    title: str,
    points: Points,
    target: Target | None,
    most_names: int = 60,
    most_points: int = 50_000,
) -> plots.Row:
    """The section looks across the wells' longer extent. Rows without a value are grey."""
    variable, values = shown_log(points)
    step = -(-len(values) // most_points)
    style = plots.style(variable)
    tops = points.coordinates[::step]
    bases = points.bases[::step]
    values = values[::step]
    views = [(0, 1), (int(np.ptp(tops[:, :2], axis=0).argmax()), 2)][: tops.shape[1] - 1]
    known = np.isfinite(values)
    box = None if target is None else target.place.outline(target.shape)
    names, lasts = np.unique(points.wells[::-1], return_index=True)

    def draw(figure: FigureBase) -> None:
        for axes, (a, b) in zip(
            figure.subplots(1, len(views), squeeze=False)[0], views, strict=True
        ):
            axes.plot(*tops[~known][:, [a, b]].T, ".", color="0.75", ms=1)
            colouring: Any = {"array": values[known], "linewidths": 6} | style
            lines = axes.vlines(tops[known, a], bases[known, b], tops[known, b], **colouring)
            dots = known & (tops[:, b] == bases[:, b])
            axes.scatter(*tops[dots][:, [a, b]].T, 24, values[dots], lw=0, zorder=3, **style)
            if box is not None and b < box.shape[1]:
                low, high = box[:, [a, b]].min(axis=0), box[:, [a, b]].max(axis=0)
                frame = np.array([low, (high[0], low[1]), high, (low[0], high[1])])
                ring = box[:4, :2] if b == 1 else frame
                axes.fill(*ring.T, fill=False, ec="k", lw=0.8, ls="--")
            for name, last in zip(names, lasts, strict=True) if len(names) <= most_names else ():
                at = points.bases[-1 - last, [a, b]]
                axes.annotate(name, at, (4, 4), textcoords="offset points", size=7, **plots.LITERAL)
            if b == 2 and known.any():  # The long way down to the logs is left out.
                of_grid: Any = [] if box is None else box[:, 2:].ravel()
                heights = np.r_[tops[known, 2], bases[known, 2], of_grid]
                rim = 0.1 * np.ptp(heights) or 1
                axes.set_ylim(heights.min() - rim, heights.max() + rim)
            kind = "map" if b == 1 else "section"
            heading = f"{kind}, with the grid dashed" if target else kind
            axes.set(xlabel="xy"[a], ylabel="xyz"[b], title=heading)
            axes.set_aspect("equal" if b == 1 else "auto", "datalim")
            axes.ticklabel_format(useOffset=False, style="plain")
            axes.tick_params(labelsize=7)
            axes.locator_params(axis="x", nbins=5)
        if not variable.codes:
            figure.colorbar(lines, ax=axes).set_label(variable.name, **plots.LITERAL)
            return
        legend = (points.legends or {}).get(variable.name, {})
        pairs = zip(variable.codes, plots.facies_colours(variable), strict=True)
        keys = [Patch(fc=colour, label=f"{c:.12g} {legend.get(c, '')}") for c, colour in pairs]
        for text in axes.legend(handles=keys, loc="upper left", bbox_to_anchor=(1, 1)).get_texts():
            text.set(**plots.LITERAL)

    return plots.Row(5, draw, f"{title}: {variable.name}")
