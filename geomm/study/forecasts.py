"""Each row of the observations beside what the prior and the matched members give for it."""

import csv
import io
import math
import warnings
from pathlib import Path

import numpy as np

from geomm.io.files import atomic_write
from geomm.matching.result import Match
from geomm.matching.simulators.table import Observed
from geomm.reporting import plots
from geomm.reporting.volumes import CASES


def write_table(file: Path, observed: Observed, match: Match) -> None:
    """The quantiles before and after, and then every member."""
    with warnings.catch_warnings(action="ignore"):  # Every run may have failed.
        parts = [
            np.nanquantile(a, [*CASES.values()], 0)
            for a in (match.prior_predicted, match.predicted)
        ]
    names = [*(f"prior_{case}" for case in CASES), *CASES, *range(len(match.misfit))]
    rows = csv.writer(text := io.StringIO(), lineterminator="\n")
    rows.writerow(["name", "time", "value", "error", *names])
    for row, found in zip(observed.rows, np.concatenate([*parts, match.predicted]).T, strict=True):
        figures = ("" if math.isnan(v) else f"{v:.7g}" for v in (row.value, row.error, *found))
        rows.writerow([row.name, row.time, *figures])
    with atomic_write(file) as stream:
        stream.write(text.getvalue().encode())


def draw(
    file: Path,
    observed: Observed,
    match: Match,
    most_series: int = 24,
    most_columns: int = 4,
    most_lines: int = 64,
) -> None:
    """The series that have several times. Without any, the report's data say it all."""
    series = {
        name: [
            i for i, row in enumerate(observed.rows) if row.name == name and row.time is not None
        ]
        for name in observed.names
    }
    kinds = {name: {type(observed.rows[i].time) for i in rows} for name, rows in series.items()}
    shown = [n for n, rows in series.items() if len(rows) > 1 and len(kinds[n]) == 1][:most_series]
    if not shown:
        return
    lines, columns = math.ceil(len(shown) / most_columns), min(len(shown), most_columns)
    figure = plots.Picture(3.4 * columns + 0.4, 2.7 * lines)
    for place, name in enumerate(shown, 1):
        axes, rows = figure.add_subplot(lines, columns, place), np.array(series[name])
        rows = rows[np.argsort(observed.column("time")[rows])]
        times, values, errors = (
            observed.column(c)[rows].tolist() for c in ("time", "value", "error")
        )
        for label, colour, members in (
            ("prior", "0.75", match.prior_predicted),
            ("matched", "C0", match.predicted),
        ):
            axes.plot(times, members[:most_lines, rows].T, color=colour, lw=0.8)[0].set_label(label)
        axes.errorbar(times, values, np.abs(errors), fmt="k.", lw=1, label="observed", zorder=3)
        axes.set_title(name, **plots.LITERAL)
        axes.tick_params("x", labelrotation=30 * (float not in kinds[name]))
    figure.axes[0].legend(loc="best", fontsize=8)
    plots.save_figure(file, figure)
