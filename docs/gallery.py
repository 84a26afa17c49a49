"""The gallery, from the benchmark's folders: python docs/gallery.py OUT.png FOLDER..."""

import sys
from pathlib import Path

import numpy as np

from geomm.data.variables import Variable
from geomm.reporting import plots

ACROSS, THIN = 2, 8


def main(out, *folders):
    figure = plots.Picture(2 * 4 * ACROSS, 2.15 * -(-len(folders) // ACROSS))
    slots = figure.subplots(-(-len(folders) // ACROSS), 4 * ACROSS).reshape(-1, 4)
    for axes in slots.flat:
        axes.set_axis_off()
    for row, folder in zip(slots, map(Path, folders), strict=False):
        with np.load(folder / "geology.npz") as stored:
            ours = [("geomm", grid) for grid in stored["geomm"]]
            theirs = [("DeeSse", grid) for grid in stored.get("DeeSse", ())]
            codes, colour = stored["codes"], stored["colour"]
        for axes, (name, grid) in zip(row, ours[: 4 - len(theirs[:2])] + theirs, strict=False):
            if colour:
                grid = (grid / 255).clip(0, 1)
            elif grid.ndim == 3:
                grid = grid[0] if len(grid) < THIN else grid
            style = plots.style(Variable("", tuple(codes))) if len(codes) else {}
            if grid.ndim == 3 and not colour:
                plots.show_block(axes, plots.Panel("", grid, style))
            else:
                axes.imshow(grid, origin="lower", interpolation="nearest", **style)
            axes.set_title(f"{folder.name}: {name}", fontsize=9)
    plots.save_figure(out, figure, 130)


if __name__ == "__main__":
    main(*sys.argv[1:])
