"""The report on an ensemble: its checks, and the pictures and tables behind them."""

import dataclasses
import functools
import itertools
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure, FigureBase
from scipy import special

from geomm.conditioning.conditions import Conditions
from geomm.exemplars.exemplar import Exemplar, Source, as_ensemble, load_exemplar
from geomm.exemplars.sections import NAMES, Plane
from geomm.field.target import FieldPlace
from geomm.io.files import PathLike, atomic_write
from geomm.loop import bar
from geomm.model.model import Model
from geomm.reporting import charts, page, plots, viewer
from geomm.reporting.checks import Check, Table, checks_of, histograms, rounded
from geomm.reporting.cross_validation import facies_probabilities
from geomm.reporting.evaluation import Comparison, bounded, compare
from geomm.reporting.fields import FieldReport, wells_of
from geomm.reporting.outcome import Outcome, asked_shares
from geomm.reporting.page import Part, Section
from geomm.reporting.plots import Panel, Row
from geomm.reporting.volumes import CASES, Volumes


def outcome_of(exemplar: Exemplar, realizations: np.ndarray) -> Outcome:
    """That of realizations of which nothing else is known."""
    grids = bounded(as_ensemble(exemplar, realizations))
    conditions = Conditions.none(grids.shape[1:-1])
    asked = asked_shares(exemplar.variables, conditions, None, None)
    colours = exemplar.grid.colours
    return Outcome(exemplar.variables, colours, grids, conditions, exemplar, asked=asked)


def _checks_row(checks: Sequence[Check], line: float = 0.21) -> Row:
    wrapped = [textwrap.wrap(str(check), 150, subsequent_indent="    ") for check in checks]
    firsts = np.cumsum([0.5, *map(len, wrapped)])

    def draw(figure: FigureBase) -> None:
        for check, lines, first in zip(checks, wrapped, firsts, strict=False):
            colour = {True: "darkgreen", False: "firebrick", None: "dimgrey"}[check.passed]
            options: Any = {"va": "top", "size": 10, "color": colour, **plots.LITERAL}
            figure.text(0.01, 1 - first / (firsts[-1] + 0.5), "\n".join(lines), **options)

    return Row(line * (firsts[-1] + 0.5), draw)


def _volume_parts(volumes: Volumes, unit: str) -> Iterator[Part]:
    parts = [("all", volumes.of())]
    for division in volumes.divisions:
        parts += [(f"{division} {name}", columns) for name, columns in volumes.parts(division)]
    scale = 1e6 if parts[0][1]["gross_volume"][0] >= 1e7 else 1
    cases = ", ".join(f"{case} is realization {number}" for case, number in volumes.cases.items())
    yield (
        f"Volumes are in {'millions of ' * (scale > 1)}{unit}, as P90 / P50 / P10 with the low one "
        f"first. By the {volumes.ranked_by.replace('_', ' ')}, {cases}."
    )

    def figures(name: str, column: np.ndarray) -> str:
        quantiles = np.quantile(column, [*CASES.values()], method="nearest")
        quantiles = quantiles[: 3 if np.ptp(column) else 1] / (scale if "volume" in name else 1)
        return " / ".join(map(rounded, quantiles))

    for is_above in (False, True):
        names = [name for name in parts[0][1] if ("above" in name) == is_above]
        header = [name.partition("_above")[0].replace("_", " ").capitalize() for name in names]
        rows = [[title, *(figures(n, columns[n]) for n in names)] for title, columns in parts]
        if names:
            yield Table("Above the contact" * is_above, ["Part", *header], rows)


@dataclasses.dataclass
class Report:
    """An outcome's report.

    Attributes:
        comparisons: Those of each variable with the exemplar, if they were made.
        history: The curves of the training, by name.
        planes: The sections that the exemplar was made from.
        notes: What the run said of its inputs.
    """

    outcome: Outcome
    comparisons: Sequence[Comparison] = ()
    history: dict[str, np.ndarray] | None = None
    planes: Sequence[Plane] = ()
    notes: Sequence[str] = ()

    def __post_init__(self) -> None:
        self.checks = checks_of(self.outcome, self.comparisons)
        self._wells = wells_of(self.outcome)
        on_field = isinstance(self.outcome.conditions.target.place, FieldPlace)
        self._field = FieldReport(self.outcome, self._wells) if on_field else None

    def _marks(self, index: int, most: int = 10_000) -> dict[str, np.ndarray]:
        """Those for the hard data. More, as in a partly known grid, would hide the picture."""
        conditions = self.outcome.conditions
        if conditions.cells is None or len(conditions.cells) > most:
            return {}
        return {"cells": conditions.cells, "values": conditions.values[:, index]}

    def overview(self) -> list[Row]:
        """A field in its own coordinates, or else the exemplar beside the first realizations."""
        outcome = self.outcome
        if self._field:
            has_layers = self._field.field.shape[0] > 1
            return [Row(4.6, self._field.maps), *[Row(4, self._field.section)] * has_layers]
        exemplar = outcome.exemplar
        rows = plots.colour_rows(exemplar, outcome.grids) if exemplar else []
        for index, variable in enumerate(() if rows else outcome.variables[: plots.MAX_VARIABLES]):
            style = plots.style(variable, outcome.colours)
            panels = plots.realization_panels(
                outcome.grids[..., index], style, **self._marks(index)
            )
            panels = [*plots.exemplar_panels(exemplar, index), *panels] if exemplar else panels
            rows.append(plots.grid_row(panels[:5], outcome.grids.ndim - 2, variable.name))
        return rows

    def _forecasts(self, in_a_row: int = 5) -> Iterator[Row]:
        """Cell by cell: each facies' probability and the entropy, or the mean and deviation."""
        for index, variable in enumerate(self.outcome.variables[: plots.MAX_VARIABLES]):
            grids = self.outcome.grids[..., index]
            maps = {"mean": grids.mean(axis=0), "standard deviation": grids.std(axis=0)}
            if variable.codes:
                chances = facies_probabilities(grids, variable.codes)
                maps = {f"P({t})": p for t, p in zip(variable.titles, chances, strict=True)}
                maps["entropy, in bits"] = special.entr(chances).sum(axis=0) / np.log(2)
            options: Any = {"cells": self._marks(index).get("cells"), "colour_bar": True}
            panels = [Panel(title, m, {"cmap": "magma"}, **options) for title, m in maps.items()]
            for first in range(0, len(panels), in_a_row):
                yield plots.grid_row(panels[first : first + in_a_row], grids.ndim - 1)

    def statistics(self) -> Iterator[Row]:
        """Each variable's curves, and where the realizations are least like the exemplar."""
        for comparison in self.comparisons[: plots.MAX_VARIABLES]:
            colours = plots.facies_colours(comparison.variable, self.outcome.colours)
            draw = functools.partial(charts.draw_statistics, comparison, colours)
            yield Row(0.4 + 2.4 * len(comparison.curves), draw, comparison.variable.name)
            if (maps := comparison.unlike) is not None:
                style = {"cmap": "magma", "norm": Normalize(0, np.nanmax(maps))}
                *panels, last = plots.realization_panels(maps, style)
                title = "Distance from the most similar part of the exemplar"
                yield plots.grid_row(
                    [*panels, last._replace(colour_bar=True)], maps.ndim - 1, title
                )

    def _statistics_parts(self) -> list[Part]:
        parts: list[Part] = [*self.statistics()]
        for comparison in self.comparisons:
            rows = [[name, f"{score:.3g}"] for name, score in comparison.scores.items()]
            parts.append(Table(f"Scores of {comparison.variable.name}", ["Score", "Value"], rows))
        if parts and not self.outcome.is_free:
            parts.insert(0, "Data, zones or controls steer these realizations away from it.")
        return parts

    def _input_parts(self) -> Iterator[Part]:
        outcome = self.outcome
        if self.notes:
            yield "\n".join([*self.notes, ""])
        if self.planes:
            style = plots.style(outcome.variables[0], outcome.colours)
            firsts = {NAMES[p.normal]: np.atleast_3d(p.exemplar.values) for p in self.planes}
            yield plots.grid_row([Panel(n, v[..., 0], style) for n, v in firsts.items()], 2)
        if self.history:
            yield Row(2.4, functools.partial(charts.draw_history, self.history), "Training")

    def _sections(self) -> list[Section]:
        """Those below the viewer."""
        outcome = self.outcome
        tables = [check.table for check in self.checks if check.table]
        of_properties = itertools.groupby(histograms(outcome), lambda histogram: histogram.name)
        drawn = [functools.partial(charts.draw_properties, [*each]) for _, each in of_properties]
        place = outcome.conditions.target.place
        unit = f"{place.unit or 'm'}{'²³'[len(place.spacing) - 2]}"
        unit = "cells" if set(place.spacing) == {1} else unit
        is_forecast = outcome.conditions.has_data and not self._field and len(outcome.grids) > 1
        return [
            Section("The figures behind the checks", [*tables, *(Row(2.4, d) for d in drawn)]),
            Section("Volumes", [*_volume_parts(outcome.volumes, unit)] if outcome.volumes else []),
            Section("Wells and layers", self._field.well_rows() if self._field else []),
            Section("The forecast", [*self._forecasts()] if is_forecast else []),
            Section("Statistics against the exemplar", self._statistics_parts(), folded=True),
            Section("Inputs and training", [*self._input_parts()], folded=True),
        ]

    def figure(self, *more: Row) -> Figure:
        """The checks, the overview and any further rows."""
        return plots.stack_rows([_checks_row(self.checks), *self.overview(), *more], width=12)

    def write_page(self, path: PathLike, title: str, progress: bool = False) -> None:
        """The whole report, as HTML."""
        rows = [
            [c.verdict, c.topic, c.finding, f"{c.reference} {c.remedy * (c.passed is False)}"]
            for c in self.checks
        ]
        failed = [number for number, check in enumerate(self.checks) if check.passed is False]
        checks = Table("", ["", "Check", "The realizations", "What real rock shows"], rows, failed)
        top = [Section("Checks", [checks] * bool(rows)), Section("Overview", self.overview())]
        rest = self._sections()
        grid = self.outcome.conditions.target.describe()
        subtitle = f"The checks are of {len(self.outcome.grids)} realization(s) of {grid}."
        subtitle += " A length without a unit counts as metres."
        total = sum(len(section.parts) for section in (*top, *rest))
        with bar("report", total, "part", progress) as counted:
            views = viewer.views(self.outcome, self._wells)
            text = page.render(title, subtitle, top, views, rest, counted.update)
        with atomic_write(path) as file:
            file.write(text.encode(errors="replace"))

    def write(self, folder: Path, progress: bool = False) -> None:
        """Write report.html and report.png."""
        self.write_page(folder / "report.html", f"geomm report: {folder.name}", progress)
        plots.save_figure(folder / "report.png", self.figure())


def report(
    exemplar: Source,
    realizations: np.ndarray,
    path: PathLike | None = None,
    *,
    unseen: np.ndarray | None = None,
    model: Model | None = None,
    channel: float | str | None = None,
) -> Figure:
    """An ensemble's checks, pictures and statistics beside its exemplar's.

    Args:
        exemplar, realizations, unseen, channel: As in `evaluate`.
        path: A PNG file to save it in, or an HTML file for the whole report.
        model: With it, maps show where the grids are least like the exemplar.
    """
    exemplar = load_exemplar(exemplar)
    comparisons = compare(exemplar, realizations, unseen, model, channel)
    whole = Report(outcome_of(exemplar, realizations), comparisons)
    figure = whole.figure(*whole.statistics())
    if str(path).lower().endswith(".html"):
        whole.write_page(str(path), "geomm report")
    elif path is not None:
        plots.save_figure(path, figure)
    return figure
