"""Wells in their own coordinates: a map and a section in depth, with the grid's outline."""

from typing import Any

import numpy as np
from matplotlib.figure import FigureBase
from matplotlib.patches import Patch

from geomm.exemplars.variables import Variable, infer_variable
from geomm.field.target import Target
from geomm.io.points import Points
from geomm.reporting import plots


def shown_log(points: Points, most_facies: int = 16) -> tuple[Variable, np.ndarray]:
    """The log of facies, or else the first."""
    names = [name.lower() for name in points.names]
    index = next((i for i, name in enumerate(names) if "faci" in name or "lith" in name), 0)
    values, name = (
        points.values.reshape(len(points.values), -1)[:, index],
        (*points.names, "")[index],
    )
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
    step, style = -(-len(values) // most_points), plots.style(variable)
    tops, bases, values = points.coordinates[::step], points.bases[::step], values[::step]
    views = [(0, 1), (int(np.ptp(tops[:, :2], axis=0).argmax()), 2)][: tops.shape[1] - 1]
    known, box = np.isfinite(values), None if target is None else target.place.outline(target.shape)
    names, lasts = np.unique(points.wells[::-1], return_index=True)

    def draw(figure: FigureBase) -> None:
        for axes, (a, b) in zip(
            figure.subplots(1, len(views), squeeze=False)[0], views, strict=True
        ):
            axes.plot(*tops[~known][:, [a, b]].T, ".", color="0.75", ms=1)
            own: Any = {"array": values[known], "linewidths": 6} | style
            lines = axes.vlines(tops[known, a], bases[known, b], tops[known, b], **own)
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
                heights = np.r_[
                    tops[known, 2], bases[known, 2], [] if box is None else box[:, 2:].ravel()
                ]
                rim = 0.1 * np.ptp(heights) or 1
                axes.set_ylim(heights.min() - rim, heights.max() + rim)
            kind = "map" if b == 1 else "section"
            axes.set(
                xlabel="xy"[a],
                ylabel="xyz"[b],
                title=kind + ", with the grid dashed" * bool(target),
            )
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
