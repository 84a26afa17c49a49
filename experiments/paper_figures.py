"""Drawing the figures of Chan and Elsheikh's paper, from grids with values in [−1, 1]."""

import functools

import numpy as np
from matplotlib.figure import FigureBase

from geomm import stats
from geomm.reporting import plots
from geomm.reporting.plots import Panel, Row

_STYLE = {"cmap": "viridis", "vmin": -1, "vmax": 1}
PaddedCurves = tuple[np.ndarray, np.ndarray]


def picture_row(
    title: str, grids: np.ndarray | list[np.ndarray], labels: list[str] | None = None
) -> Row:
    """Grids side by side, without thresholding."""
    labels = labels or [""] * len(grids)
    panels = [Panel(label, grid, _STYLE) for label, grid in zip(labels, grids, strict=True)]
    return plots.grid_row(panels, 2, title)


def histogram_row(exemplar: np.ndarray, grids: np.ndarray) -> Row:
    """The exemplar's histogram, then those of nine realizations without thresholding."""
    rows = 1 + (len(grids) > 4)

    def draw(figure: FigureBase) -> None:
        slots = figure.subplots(rows, 5, sharex=True, sharey=True).ravel()
        for index, (axes, grid) in enumerate(zip(slots, [exemplar, *grids[:9]], strict=False)):
            weights = np.full(grid.size, 1 / grid.size)
            axes.hist(
                grid.ravel(), 20, range=(-1, 1), weights=weights, color="C0" if index else "k"
            )
            axes.set_title(f"realization {index - 1}" if index else "exemplar", fontsize=9)
        for axes in slots[1 + len(grids) :]:
            axes.set_axis_off()

    return Row(0.4 + 1.4 * rows, draw, "Histograms, without thresholding")


def pad_and_crop(
    grid: np.ndarray, shape: tuple[int, ...], patch: int, rng: np.random.Generator
) -> np.ndarray:
    """The paper's rule: pad by half a patch, then crop the exemplar's size at random."""
    padded = np.pad(grid, patch // 2, mode="reflect")
    room = np.subtract(padded.shape, shape).clip(0)
    corner = [rng.integers(spare + 1) for spare in room]
    return padded[tuple(slice(c, c + side) for c, side in zip(corner, shape, strict=True))]


def two_point_curves(exemplar: np.ndarray, grids: np.ndarray, patch: int) -> PaddedCurves:
    """Thresholded, along x and y: the exemplar's (2, lags) and the grids' (n, 2, lags)."""
    rng = np.random.default_rng(0)
    crops = [exemplar, *(pad_and_crop(grid, exemplar.shape, patch, rng) for grid in grids)]
    lags = min(min(crop.shape) for crop in crops) // 2
    curves = np.array(
        [[stats.two_point(crop > 0, 1, axis, lags) for axis in (1, 0)] for crop in crops]
    )
    return curves[0], curves[1:]


def _draw_curves(curves: PaddedCurves, figure: FigureBase) -> None:
    for axis, axes in enumerate(figure.subplots(1, 2, sharey=True)):
        axes.plot(curves[1][:, axis].T, ":", color="C0", lw=0.7)
        axes.plot(curves[0][axis], "k--", lw=2, label="exemplar")
        axes.set_xlabel(f"lag along {'xy'[axis]} (cells)")
        axes.legend()


def two_point_row(curves: PaddedCurves) -> Row:
    """Every realization's function beside the exemplar's."""
    title = f"Two-point probability of {len(curves[1])} realization(s)"
    return Row(3.2, functools.partial(_draw_curves, curves), title)


def caption_row(text: str) -> Row:
    """A line of text."""
    return Row(0.35, lambda figure: figure.text(0.5, 0.4, text, ha="center", fontsize=11))
