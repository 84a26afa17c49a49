"""Match the well rates of a waterflood in OPM Flow, and forecast those that were held out.

    python -m experiments.waterflood --run=runs/gen

A hidden truth gives the rates. It needs the program flow and the `opm` extra. It writes
forecast.png and forecast.json beside the match's own files, and the same command resumes.
"""

import functools
import os
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from matplotlib.figure import FigureBase

import geomm
from experiments import cli, options
from experiments.cli import Flag
from experiments.simulators import opm
from experiments.truths import hidden_truth, plain_model
from experiments.waterflood import simulator
from geomm.errors import check_whole
from geomm.io.files import as_path, write_json
from geomm.model.model import shape_for
from geomm.reporting import forecasts, plots

HISTORY, FORECAST = 6, 8
# The data are ln(rate + FLOOR), so the noise is a share of a large rate, and fixed for a small one.
NOISE, FLOOR = 0.1, 10.0
_LEAST_SIDE = 10
FLAGS: cli.Groups = {
    "Options": (
        options.FACIES_RUN,
        Flag("size", str, "48", "Cells of the field: N or NXxNY."),
        options.TRUTH,
        Flag("members", int, 16, "The size of the ensemble."),
        Flag("budget", int, 800, "The runs of the simulator for the match."),
        Flag("workers", int, None, "Simulations at a time. By default one for each core."),
        options.SEED,
        Flag("out", str, "runs/waterflood", "The folder to write."),
    )
}
_TITLES = {"WWIR": "water injected", "WOPR": "oil", "WWPR": "water produced"}


def _data(rates: np.ndarray) -> np.ndarray:
    return np.log(rates + FLOOR)


def _draw(true: np.ndarray, ensembles: dict[str, np.ndarray], figure: FigureBase) -> None:
    days, slots = simulator.DAYS * np.arange(1, len(true) + 1), figure.subplots(3, 4).ravel()
    used = np.delete(slots, len(simulator.INJECTORS))
    for column, (axes, (rate, well)) in enumerate(zip(used, simulator.SERIES, strict=True)):
        for (name, rates), colour in zip(ensembles.items(), ("0.75", "C0"), strict=True):
            axes.plot(days, rates[..., column].T, color=colour, lw=0.8)[0].set_label(name)
        axes.plot(days, true[:, column], "k", lw=2, label="truth")
        axes.axvline(days[HISTORY - 1], color="C3", ls="--", label="end of the history")
        axes.set(title=f"{well}, {_TITLES[rate]}", xlabel="days", ylabel="m³ a day")
    slots[len(simulator.INJECTORS)].set_axis_off()
    slots[len(simulator.INJECTORS)].legend(*used[0].get_legend_handles_labels(), loc="center")


def _scores(true: np.ndarray, rates: np.ndarray) -> dict[str, float]:
    """Of the held-out period, in the units of the data."""
    members, wanted = _data(rates[:, HISTORY:]), _data(true[HISTORY:])
    within = (members.min(axis=0) - NOISE <= wanted) & (wanted <= members.max(axis=0) + NOISE)
    return {
        "crps": forecasts.crps(members.reshape(len(members), -1), wanted.ravel()),
        "deviation": float(members.std(axis=0, ddof=1).mean()),
        "within_range": float(within.mean()),
    }


def _flood(values: cli.Values) -> None:
    opm.check_installed()
    model, workers = plain_model(values.run), values.workers or os.cpu_count()
    shape, codes = shape_for(model, values.size), model.spec.variables[0].codes
    check_whole("Each side of --size", min(shape), _LEAST_SIDE)
    check_whole("--members", values.members, 2)
    check_whole("--workers", workers, 1)
    quality = np.linspace(0, 1, len(codes))
    truth = hidden_truth(values, model, shape)
    cells = np.array(list(simulator.well_cells(shape).values()))
    known = np.full(shape, np.nan)
    known[*cells.T] = truth[*cells.T]

    def whole_life(grid: np.ndarray) -> np.ndarray:
        return simulator.rates(HISTORY + FORECAST, quality[np.searchsorted(codes, grid)])

    true = whole_life(truth)
    noise = NOISE * np.random.default_rng(values.seed).standard_normal(true[:HISTORY].shape)
    # Each simulation is a process of its own, so threads are enough to run several.
    with ThreadPoolExecutor(workers) as pool:
        match = geomm.history_match(
            model,
            lambda grid: _data(simulator.rates(HISTORY, grid)),
            _data(true[:HISTORY]) + noise,
            NOISE,
            values.members,
            shape,
            budget=values.budget,
            jacobian=False,
            facies_values=quality.tolist(),
            hard_data=known,
            executor=pool,
            out=values.out,
            seed=values.seed,
        )
        cli.say(repr(match))
        grids = {"prior": match.prior, "posterior": match.realizations}
        ensembles = {name: np.array(list(pool.map(whole_life, g))) for name, g in grids.items()}
    folder, style = as_path(values.out), plots.style(model.spec.variables[0])
    scores = {name: _scores(true, rates) for name, rates in ensembles.items()}
    write_json(folder / "forecast.json", scores)
    panels = [plots.Panel("truth", truth, style, cells)]
    panels += plots.realization_panels(match.realizations, style, cells=cells)
    rows = [plots.grid_row(panels, 2), plots.Row(8, functools.partial(_draw, true, ensembles))]
    plots.stack_rows(rows, folder / "forecast.png")
    for name, figures in scores.items():
        cli.say(f"{name:<11}" + "  ".join(f"{key} {value:.3f}" for key, value in figures.items()))
    cli.say(f"Wrote {folder / 'forecast.png'}, forecast.json and report.png")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command."""
    return cli.run(__doc__, FLAGS, _flood, arguments)


if __name__ == "__main__":
    sys.exit(main())
