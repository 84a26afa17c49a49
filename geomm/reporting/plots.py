"""Pictures of grids. Figures are made without pyplot, so that no backend is chosen."""

import io
import math
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure, FigureBase

from geomm.exemplars.exemplar import Exemplar, Source, as_ensemble, load_exemplar
from geomm.exemplars.variables import Variable
from geomm.grid import Colours
from geomm.io.files import PathLike, atomic_write
from geomm.io.pictures import RGB

MAX_VARIABLES = 4
_SHOWN = 4
_EARTH = ("#2f4b6e", "#f2c65b", "#c8553d", "#6fb09a", "#8d6bb1", "#d9d2c5", "#7a5232", "#e58fb5")
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


class Picture(Figure):
    """A figure that a notebook shows without pyplot."""

    def __init__(self, width: float, height: float) -> None:
        super().__init__(figsize=(width, height), layout="constrained")

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


class _FaciesNorm(BoundaryNorm):
    """One colour for each code."""

    def __init__(self, codes: tuple[float, ...]) -> None:
        middles = np.add(codes[1:], codes[:-1]) / 2
        super().__init__([codes[0] - 1, *middles, codes[-1] + 1], len(codes))
        self.codes = codes


class Panel(NamedTuple):
    """A grid to draw, with `imshow`'s options, and wells as their cells and values."""

    title: str
    grid: np.ndarray
    style: dict[str, Any]
    cells: np.ndarray | None = None
    values: np.ndarray | None = None
    colour_bar: bool = False


class Row(NamedTuple):
    """A strip of a figure, its height in inches, and what draws into it."""

    height: float
    draw: Any
    title: str = ""


def save_figure(path: PathLike, figure: Figure, dpi: int = 100) -> None:
    """Write a PNG, whole or not at all."""
    with atomic_write(path) as file:
        figure.savefig(file, format="png", dpi=dpi)


def stack_rows(rows: list[Row], path: PathLike | None = None, width: float = 15) -> Figure:
    """One figure of the rows, written to `path` if that is given."""
    heights = [row.height for row in rows]
    figure = Picture(width, sum(heights))
    for part, row in zip(
        figure.subfigures(len(rows), height_ratios=heights, squeeze=False)[:, 0], rows, strict=True
    ):
        row.draw(part)
        if row.title:
            part.suptitle(row.title, x=0.005, ha="left", weight="bold", **LITERAL)
    if path is not None:
        save_figure(path, figure)
    return figure


def facies_colours(variable: Variable, given: Colours = ()) -> list[Any]:
    """A colour for each facies: the picture's own, if the exemplar was one."""
    stated = {code: np.array(rgb) / 255 for code, *rgb in given}
    count = len(variable.codes)
    rainbow = matplotlib.colormaps["turbo"](np.linspace(0, 1, count))
    spare = _EARTH if count <= len(_EARTH) else rainbow
    return [stated.get(code, spare[i]) for i, code in enumerate(variable.codes)]


def is_skewed(low: float, middle: float, high: float) -> bool:
    """Whether values with these ends and this median need a logarithmic scale."""
    return low > 0 and high - middle > 10 * (middle - low)


def style(variable: Variable, given: Colours = ()) -> dict[str, Any]:
    """The colour map and scale of a variable."""
    if variable.codes:
        colours = ListedColormap(facies_colours(variable, given))
        return {"cmap": colours, "norm": _FaciesNorm(variable.codes)}
    low, middle, high = np.quantile(variable.quantiles, [0, 0.5, 1])
    scale = LogNorm if is_skewed(low, middle, high) else Normalize
    return {"cmap": "viridis", "norm": scale(low, high)}


def _section(panel: Panel, axis: int) -> Panel:
    """A 3D panel's slice across an axis: the one with the most wells, or else the middle one."""
    cells = panel.cells
    values = panel.values
    level = panel.grid.shape[axis] // 2
    if cells is not None:
        level = int(np.bincount(cells[:, axis]).argmax())
        within = cells[:, axis] == level
        cells = np.delete(cells[within], axis, axis=1)
        values = None if values is None else values[within]
    grid = panel.grid[(slice(None),) * axis + (level,)]
    title = f"{panel.title}, {'zyx'[axis]} = {level}"
    return panel._replace(title=title, grid=grid, cells=cells, values=values)


def show(axes: Axes, panel: Panel, most_side: int = 1024) -> None:
    """Draw a 2D panel with north up."""
    height, width = panel.grid.shape[:2]
    step = math.ceil(max(height, width) / most_side)
    shown = panel.grid[::step, ::step]
    layout: Any = {"origin": "lower", "extent": (0, width, 0, height), "interpolation": "nearest"}
    image = axes.imshow(shown, **layout, **panel.style)
    axes.set_title(panel.title, fontsize=10, **LITERAL)
    axes.tick_params(labelsize=7)
    if panel.cells is not None:
        area = float(np.clip(1500 / len(panel.cells), 1, 22))
        fill = (
            {"facecolors": "none"} if panel.values is None else {"c": panel.values, **panel.style}
        )
        y, x = panel.cells.T + 0.5
        axes.scatter(x, y, area, edgecolors="w", linewidths=area / 25, **fill)
    if panel.colour_bar:
        bar = axes.figure.colorbar(image, ax=axes, shrink=0.7)
        bar.ax.tick_params(labelsize=7)
        if isinstance(image.norm, _FaciesNorm):
            edges = image.norm.boundaries
            middles = ((edges[1:] + edges[:-1]) / 2).tolist()
            bar.set_ticks(middles, labels=[f"{c:.12g}" for c in image.norm.codes])
            bar.minorticks_off()


def grid_row(panels: list[Panel], ndim: int, title: str = "") -> Row:
    """Panels side by side. A 3D grid gets a map, and below it a stretched section each way."""

    def draw(figure: FigureBase) -> None:
        ratios = (1,) if ndim == 2 else (3, 1, 1)
        table = figure.subplots(len(ratios), len(panels), squeeze=False, height_ratios=ratios)
        for column, panel in zip(table.T, panels, strict=True):
            show(column[0], panel if ndim == 2 else _section(panel, 0))
            for axis, axes in enumerate(column[1:], 1):
                show(axes, _section(panel, axis)._replace(colour_bar=False))
                axes.set_aspect("auto")

    return Row(3.0 if ndim == 2 else 5.2, draw, title)


def realization_panels(ensemble: np.ndarray, options: dict[str, Any], **wells: Any) -> list[Panel]:
    """The first realizations of one variable."""
    shown = enumerate(ensemble[:_SHOWN])
    return [Panel(f"realization {i}", grid, options, **wells) for i, grid in shown]


def exemplar_panels(exemplar: Exemplar, index: int, most: int = 3) -> list[Panel]:
    """One variable of the exemplar, or of the first of several."""
    variable = exemplar.variables[index]
    options = style(variable, exemplar.grid.colours)
    grids = [grid.values.reshape(*grid.shape, -1)[..., index] for grid in exemplar.grids[:most]]
    titles = [f"exemplar {i}" for i in range(len(grids))] if len(grids) > 1 else ["exemplar"]
    named = zip(titles, grids, strict=True)
    return [Panel(title, grid, options, colour_bar=not variable.codes) for title, grid in named]


def variable_row(exemplar: Exemplar, ensemble: np.ndarray, index: int) -> Row:
    """One variable of the exemplar beside the realizations, which are (n, *space, variables)."""
    firsts = exemplar_panels(exemplar, index)
    others = realization_panels(ensemble[..., index], firsts[0].style)
    return grid_row([*firsts, *others], exemplar.grid.ndim, exemplar.variables[index].name)


def exemplar_row(exemplar: Exemplar, title: str) -> Row:
    """Each variable of the exemplar, with its scale."""
    grid = exemplar.grid
    columns = np.moveaxis(grid.values.reshape(*grid.shape, -1), -1, 0)[:MAX_VARIABLES]
    pairs = zip(exemplar.variables, columns, strict=False)
    panels = [Panel(v.name, column, style(v, grid.colours), colour_bar=True) for v, column in pairs]
    return grid_row(panels, grid.ndim, title)


def colour_rows(exemplar: Exemplar, ensemble: np.ndarray) -> list[Row]:
    """A row in true colour if the variables are R, G and B, and else none."""
    if tuple(v.name.upper() if v.quantiles else "" for v in exemplar.variables) != RGB:
        return []
    top = max(variable.quantiles[-1] for variable in exemplar.variables)
    panels = [Panel("exemplar", exemplar.values, {}), *realization_panels(ensemble, {})]
    scale = 1 if top <= 1 else max(top, 255)
    scaled = [p._replace(grid=np.nan_to_num(p.grid / scale, nan=1).clip(0, 1)) for p in panels]
    return [grid_row(scaled, exemplar.grid.ndim)]


def plot(exemplar: Source, realizations: np.ndarray, path: PathLike | None = None) -> Figure:
    """The exemplar beside the first four realizations.

    Args:
        exemplar, realizations: As in `evaluate`.
        path: A PNG file to save it in.
    """
    exemplar = load_exemplar(exemplar)
    ensemble = as_ensemble(exemplar, realizations)
    indices = range(min(len(exemplar.variables), MAX_VARIABLES))
    rows = colour_rows(exemplar, ensemble) or [variable_row(exemplar, ensemble, i) for i in indices]
    return stack_rows(rows, path, 3 * (1 + min(_SHOWN, len(ensemble))))
