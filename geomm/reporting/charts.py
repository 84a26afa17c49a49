"""A report's curves and histograms: of an ensemble's statistics, its properties and training."""

import functools
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.patches import Patch

from geomm import stats
from geomm.reporting import plots
from geomm.reporting.checks import Histogram
from geomm.reporting.evaluation import Comparison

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
        keys = [key(hatch="//", label="exemplar"), key(label="realizations")]
        axes.legend(handles=keys, fontsize=7)
    else:
        for values, line in ((comparison.real, "k--"), (comparison.ensemble, "C0")):
            ends = variable.quantiles[0], variable.quantiles[-1]
            counts, edges = np.histogram(values, 32, ends)
            axes.plot((edges[1:] + edges[:-1]) / 2, counts / max(counts.sum(), 1), line)
    axes.set_title("Histogram", fontsize=10)


def draw_statistics(comparison: Comparison, colours: list[Any], figure: FigureBase) -> None:
    """The histogram, and a row for each function of the lag with a panel for each axis."""
    ndim = comparison.real.ndim - 1
    table = figure.subplots(len(comparison.curves), 1 + ndim, squeeze=False)
    _draw_histogram(table[0, 0], comparison, colours)
    for axes in table[1:, 0]:
        axes.set_axis_off()
    for slots, (name, curves) in zip(table[:, 1:], comparison.curves.items(), strict=True):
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
    caption = "Dashed: the exemplar. Solid and band: mean and 10-90% of the realizations."
    figure.supxlabel(caption, fontsize=9)


def draw_properties(histograms: Sequence[Histogram], figure: FigureBase) -> None:
    """One property in each facies, beside its logs."""
    slots = figure.subplots(1, len(histograms), squeeze=False)[0]
    for axes, (name, facies, *both) in zip(slots, histograms, strict=True):
        low, middle, high = np.quantile(np.concatenate(both), [0, 0.5, 1])
        if plots.is_skewed(low, middle, high):
            axes.set_xscale("log")
            bins: Any = np.geomspace(low, high, 21)
        else:
            bins = np.histogram_bin_edges([low, high], 20)
        for values, label, kind in zip(both, ("logs", "realized"), ("step", "bar"), strict=True):
            weights = np.full(len(values), 1 / len(values))
            options: Any = {"histtype": kind, "color": "k" if kind == "step" else "C0", "lw": 1.5}
            axes.hist(values, bins, weights=weights, label=label, **options)
        axes.set_title(f"{name} of {facies}", fontsize=10, **plots.LITERAL)
    slots[0].legend(loc="best", fontsize=8)


def draw_history(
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
