"""The report: realizations, their statistics, wells, the loss, and advice on poor figures."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure, FigureBase
from matplotlib.patches import Patch
from scipy import special

from geomm import stats
from geomm.conditioning.conditions import Conditions
from geomm.exemplars.exemplar import Exemplar, Source, as_ensemble, load_exemplar
from geomm.exemplars.sections import NAMES, Plane
from geomm.exemplars.variables import Variable, Variables
from geomm.grid import Colours
from geomm.io.files import PathLike
from geomm.model.model import Model
from geomm.reporting import plots
from geomm.reporting.cross_validation import facies_probabilities
from geomm.reporting.evaluation import Comparison, compare
from geomm.reporting.plots import Panel, Row

_LONGER = "Train with more effort or more steps, or sample with more passes."
_ALIKE = "Use a larger exemplar. With the preset fast or paper, raise the temperature."
_STATIONARY = (
    "If the exemplar has a trend, give a `trend`. If it has only a few of its largest bodies, use "
    "a larger one. Otherwise train for more steps."
)


class Limit(NamedTuple):
    """The range outside which a figure is poor, what that means, and what to try."""

    least: float
    most: float
    meaning: str
    remedy: str


# About twice what a good run gives on public training images.
LIMITS = {
    "proportion": Limit(0, 0.04, "the proportions are off", _STATIONARY),
    "two_point": Limit(0, 0.1, "bodies have other sizes or spacings", _STATIONARY),
    "connectivity": Limit(0, 0.35, "bodies connect differently", _LONGER),
    "pattern_fine": Limit(0, 0.05, "contacts have another texture", _LONGER),
    "bodies": Limit(0.4, 3, "there are too many bodies, or too few", _LONGER),
    "diversity": Limit(0.85, 2, "realizations are too alike", _ALIKE),
    "copied": Limit(0, 0.6, "much is copied", "Train for fewer steps, or on a larger exemplar."),
    "histogram_ks": Limit(0, 0.06, "the histogram is off", _STATIONARY),
    "variogram": Limit(0, 0.2, "the variogram is off", _STATIONARY),
}


def advice(
    comparison: Comparison, fewest_realizations: int = 8, fewest_cells: int = 200_000
) -> list[str]:
    """A line for each poor figure of an unconditional ensemble, then what to try.

    Below so many realizations, or cells in all, chance alone makes the figures poor.
    """
    ensemble = comparison.ensemble
    if len(ensemble) < fewest_realizations or ensemble.size < fewest_cells:
        return []
    figures = comparison.scores
    scored = {name: limit for name, limit in LIMITS.items() if name in figures}
    poor = {n: limit for n, limit in scored.items() if not limit.least <= figures[n] <= limit.most}
    lines = [f"Poor {name} ({figures[name]:.3g}): {limit.meaning}." for name, limit in poor.items()]
    return lines + list(dict.fromkeys(limit.remedy for limit in poor.values()))


_MAPS_IN_A_ROW = 5
# Marks for more data than this, as for a grid that is partly known, would hide the picture.
_MAX_DRAWN_DATA = 10_000
_STEERED = "Controls steer these realizations, so their statistics need not be the exemplar's."
_TITLES = {
    "two_point": "Two-point probability",
    "connectivity": "Connectivity",
    "variogram": "Variogram",
}


def _draw_histogram(axes: Axes, comparison: Comparison, colours: list[Any]) -> None:
    variable = comparison.variable
    if variable.codes:
        places = np.arange(len(variable.codes))
        shares = np.array([stats.histogram(grid, variable.codes) for grid in comparison.ensemble])
        bars = functools.partial(axes.bar, width=0.4, color=colours, edgecolor="k")
        bars(places - 0.2, stats.histogram(comparison.real, variable.codes), hatch="//")
        bars(places + 0.2, shares.mean(axis=0), yerr=shares.std(axis=0))
        axes.set_xticks(places, [f"{code:.12g}" for code in variable.codes], fontsize=7)
        key = functools.partial(Patch, fc="w", ec="k")
        keys = [key(hatch="//", label="real rock"), key(label="realizations")]
        axes.legend(handles=keys, fontsize=7)
    else:
        for values, line in ((comparison.real, "k--"), (comparison.ensemble, "C0")):
            ends = variable.quantiles[0], variable.quantiles[-1]
            counts, edges = np.histogram(values, 32, ends)
            axes.plot((edges[1:] + edges[:-1]) / 2, counts / max(counts.sum(), 1), line)
    axes.set_title("Histogram", fontsize=10)


def _draw_statistics(comparison: Comparison, colours: list[Any], figure: FigureBase) -> None:
    ndim = comparison.real.ndim - 1
    slots = iter(figure.subplots(1, 1 + ndim * len(comparison.curves), squeeze=False)[0])
    _draw_histogram(next(slots), comparison, colours)
    for name, curves in comparison.curves.items():
        for axis, axes in zip("xyz"[:ndim], slots, strict=False):
            for curve in (curve for curve in curves if curve.axis == axis):
                bright = matplotlib.colors.to_rgb(colours[curve.facies] if colours else "C0")
                colour = 0.85 * np.array(bright)
                low, high = np.quantile(curve.ensemble, [0.1, 0.9], axis=0)
                axes.fill_between(np.arange(len(low)), low, high, color=colour, alpha=0.2, lw=0)
                axes.plot(curve.ensemble.mean(axis=0), color=colour)
                axes.plot(curve.exemplar, "--", color=colour)
            axes.set_title(f"{_TITLES[name]}, {axis}", fontsize=10)
            if name == "connectivity":
                axes.set_ylim(-0.03, 1.03)
            axes.set_xlabel("lag (cells)", fontsize=8)
    scores = "   ".join(f"{name} {value:.3g}" for name, value in comparison.scores.items())
    caption = "Dashed: real rock. Solid and band: mean and 10-90% of the realizations."
    figure.supxlabel(f"{caption}\n{scores}", fontsize=8)


def _draw_history(
    history: dict[str, np.ndarray], figure: FigureBase, points: int = 200, log_range: int = 10
) -> None:
    """A curve that spans the ratio `log_range` gets a logarithmic scale."""
    slots = figure.subplots(1, len(history), squeeze=False)[0]
    for axes, (name, values) in zip(slots, history.items(), strict=True):
        window = max(1, len(values) // points)
        means = values[: len(values) // window * window].reshape(-1, window).mean(axis=1)
        axes.plot(window * np.arange(1, len(means) + 1), means)
        if means.max() > log_range * (usual := np.median(np.abs(means))) > 0:
            decades = 10 ** np.arange(np.round(np.log10(usual)), np.log10(means.max()) + 1)
            axes.set_yscale("symlog", linthresh=decades[0])
            ticks = np.r_[-decades, 0, decades]
            low, high = axes.get_ylim()
            axes.set_yticks(ticks[(low <= ticks) & (ticks <= high)])  # Its own crowd round 0.
        axes.set_title(name, fontsize=10)
        axes.set_xlabel("step")


def _text_row(lines: list[str], colour: str) -> Row:
    def draw(figure: FigureBase) -> None:
        text = "\n".join(lines)
        figure.text(0.02, 0.5, text, va="center", fontsize=11, color=colour, **plots.LITERAL)

    return Row(0.2 + 0.22 * len(lines), draw)


def _wells(conditions: Conditions | None, index: int) -> dict[str, np.ndarray]:
    if conditions is None or conditions.cells is None or conditions.values is None:
        return {}
    if len(conditions.cells) > _MAX_DRAWN_DATA:
        return {}
    return {"cells": conditions.cells, "values": conditions.values[:, index]}


def _moments_rows(variable: Variable, ensemble: np.ndarray, cells: np.ndarray | None) -> list[Row]:
    """Cell by cell: each facies' probability and the entropy, or the mean and spread."""
    if variable.codes:
        chances = facies_probabilities(ensemble, variable.codes)
        chances = np.where(np.isnan(ensemble[0]), np.nan, chances)
        maps = [(f"P(facies {c:.12g})", p) for c, p in zip(variable.codes, chances, strict=True)]
        maps.append(("entropy, in bits", special.entr(chances).sum(axis=0) / np.log(2)))
    else:
        spread = ensemble.std(axis=0)
        maps = [("mean", ensemble.mean(axis=0)), ("spread: standard deviation", spread)]
    cells = None if cells is None or len(cells) > _MAX_DRAWN_DATA else cells
    magma = {"cmap": "magma"}
    panels = [Panel(title, field, magma, cells, colour_bar=True) for title, field in maps]
    firsts = range(0, len(panels), _MAPS_IN_A_ROW)
    return [plots.grid_row(panels[i : i + _MAPS_IN_A_ROW], ensemble.ndim - 1) for i in firsts]


def _map_view(comparison: Comparison, style: dict[str, Any]) -> list[Row]:
    """Layers of real rock and of realizations. Sections can look right where these do not."""
    grids = {"real rock": comparison.real[0]}
    grids |= {f"realization {i}": grid for i, grid in enumerate(comparison.ensemble[:4])}
    rows = []
    for share in (0.2, 0.8):
        levels = {name: int(share * len(grid)) for name, grid in grids.items()}
        panels = [Panel(f"{name}, z = {z}", grids[name][z], style) for name, z in levels.items()]
        rows.append(plots.grid_row(panels, 2))
    return rows


def _unlike_row(maps: np.ndarray) -> Row:
    style = {"cmap": "magma", "norm": Normalize(0, np.nanmax(maps))}
    panels = plots.realization_panels(maps, style)
    panels[-1] = panels[-1]._replace(colour_bar=True)
    return plots.grid_row(panels, maps.ndim - 1, "Distance from the most similar real rock")


def conditional_rows(
    variables: Variables, colours: Colours, realizations: np.ndarray, conditions: Conditions
) -> list[Row]:
    """The part of the report that needs no exemplar."""
    ensemble = realizations if len(variables) > 1 else realizations[..., None]
    rows = []
    for index, variable in enumerate(variables[: plots.MAX_VARIABLES]):
        look = plots.style(variable, colours)
        panels = plots.realization_panels(ensemble[..., index], look, **_wells(conditions, index))
        rows.append(plots.grid_row(panels, ensemble.ndim - 2, variable.name))
        rows += _moments_rows(variable, ensemble[..., index], conditions.cells)
    return rows


def report_rows(
    exemplar: Exemplar,
    realizations: np.ndarray,
    comparisons: list[Comparison],
    conditions: Conditions | None = None,
    history: dict[str, np.ndarray] | None = None,
    steered: bool = False,
    planes: Sequence[Plane] = (),
) -> list[Row]:
    """The report, with the wells, mean and spread of a conditional run, and named curves."""
    ensemble = as_ensemble(exemplar, realizations)
    rows = plots.colour_rows(exemplar, ensemble)
    if planes:
        style = plots.style(exemplar.variables[0], exemplar.grid.colours)
        firsts = [np.atleast_3d(plane.exemplar.values)[..., 0] for plane in planes]
        panels = [Panel(NAMES[p.normal], v, style) for p, v in zip(planes, firsts, strict=True)]
        rows.insert(0, plots.grid_row(panels, 2))
    for index, comparison in enumerate(comparisons[: plots.MAX_VARIABLES]):
        rows.append(plots.variable_row(exemplar, ensemble, index, **_wells(conditions, index)))
        if exemplar.grid.ndim == 3:
            rows += _map_view(comparison, plots.style(comparison.variable, exemplar.grid.colours))
        if comparison.unlike is not None:
            rows.append(_unlike_row(comparison.unlike))
        if conditions and conditions.has_data:
            rows += _moments_rows(comparison.variable, ensemble[..., index], conditions.cells)
        colours = plots.facies_colours(comparison.variable, exemplar.grid.colours)
        rows.append(Row(3.0, functools.partial(_draw_statistics, comparison, colours)))
        if steered:
            rows.append(_text_row([_STEERED], "dimgrey"))
        elif not (conditions and conditions.has_data) and (lines := advice(comparison)):
            rows.append(_text_row(lines, "firebrick"))
    if exemplar.grid.notes:
        rows.append(_text_row([f"The exemplar: {note}" for note in exemplar.grid.notes], "dimgrey"))
    if history:
        rows.append(Row(2.4, functools.partial(_draw_history, history)))
    return rows


def report(
    exemplar: Source,
    realizations: np.ndarray,
    path: PathLike | None = None,
    *,
    unseen: np.ndarray | None = None,
    model: Model | None = None,
) -> Figure:
    """An ensemble's pictures and statistics beside its exemplar's.

    Args:
        exemplar, realizations, unseen: As in `evaluate`.
        path: A PNG file to save it in.
        model: With it, maps show where the grids are least like rock.
    """
    exemplar = load_exemplar(exemplar)
    comparisons = compare(exemplar, realizations, unseen, model)
    return plots.stack_rows(report_rows(exemplar, realizations, comparisons), path)
