"""The picture of conditioning.md: python docs/forecast.py OUT.png RUN

RUN is a folder of `gen` on the built-in exemplar. The wells are drilled in another drawing of the
same geology, which the generator has never seen.
"""

import sys

import numpy as np

import geomm
from experiments.bench.forecasts import draw_wells
from geomm.exemplars.built_in import channel_network
from geomm.reporting import plots

WELLS, SAMPLES = 150, 200


def main(out, run):
    model, truth = geomm.load_model(run), channel_network(seed=1)
    known, style = draw_wells(truth, WELLS, 0), plots.style(model.spec.variables[0])
    grids, cells = geomm.sample(model, SAMPLES, hard_data=known), np.argwhere(~np.isnan(known))
    wells = {"cells": cells, "values": known[*cells.T]}
    chance = {"cmap": "cividis", "vmin": 0, "vmax": 1}
    panels = [
        plots.Panel("your exemplar", channel_network(), style),
        plots.Panel("your wells", np.full(truth.shape, np.nan), style, **wells),
        plots.Panel("one realization", grids[0], style, **wells),
        plots.Panel(f"the chance of sand, from {SAMPLES}", grids.mean(axis=0), chance),
        plots.Panel("the hidden truth", truth, style),
    ]
    figure = plots.Picture(2.6 * len(panels), 2.8)
    for axes, panel in zip(figure.subplots(1, len(panels)), panels, strict=True):
        plots.show(axes, panel)
        axes.set(xticks=[], yticks=[])
    plots.save_figure(out, figure, 120)


if __name__ == "__main__":
    main(*sys.argv[1:])
