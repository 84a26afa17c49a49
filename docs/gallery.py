"""The gallery, from the benchmark's folders: python docs/gallery.py [--unseen] OUT.png FOLDER...

With --unseen each folder has a row that starts with its unseen grids. A volume is then shown by its
layers with the most channel, in map view.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.transforms import Affine2D

from geomm.exemplars.variables import Variable
from geomm.reporting import plots

COLUMNS, THIN = 8, 8
USUAL, BESIDE_UNSEEN = {"geomm": 2, "DeeSse": 2}, {"unseen": 3, "geomm": 3, "DeeSse": 2}


def maps(volumes, code):
    """The layer of each volume with the most of a facies, then that of its other half."""
    halves = np.array_split(volumes, 2, axis=1)
    return [part[(part == code).sum(axis=(1, 2)).argmax()] for half in halves for part in half]


def show_block(axes, grid, style):
    """Draw the south, east and top faces of a volume."""
    nz, ny, nx = grid.shape[:3]
    right, up = 0.45, 0.35  # How far a cell to the north moves.
    faces = (
        (grid[:, 0], (1, 0, 0, 1, 0, 0)),
        (grid[:, :, -1], (right, up, 0, 1, nx, 0)),
        (grid[-1], (1, 0, right, up, 0, nz)),
    )
    for face, matrix in faces:
        height, width = face.shape[:2]
        place = Affine2D.from_values(*matrix) + axes.transData
        options = {"origin": "lower", "interpolation": "nearest", "transform": place, **style}
        axes.imshow(face, extent=(0, width, 0, height), **options)
        axes.plot([0, width, width, 0, 0], [0, 0, height, height, 0], "k", lw=0.6, transform=place)
    axes.set(xlim=(-1, nx + right * ny + 1), ylim=(-1, nz + up * ny + 1))
    axes.set_axis_off()


def show(axes, grid, codes, colour):
    style = plots.style(Variable("", tuple(codes))) if len(codes) else {}
    if colour:
        grid = (grid / 255).clip(0, 1)
    elif grid.ndim == 3 and len(grid) < THIN:
        grid = grid[0]
    elif grid.ndim == 3:
        return show_block(axes, grid, style)
    return axes.imshow(grid, origin="lower", interpolation="nearest", **style)


def main(out, *folders, counts):
    each = sum(counts.values())
    rows = -(-len(folders) * each // COLUMNS)
    figure = plots.Picture(2 * COLUMNS, 2.15 * rows)
    slots = figure.subplots(rows, COLUMNS).reshape(-1, each)
    for axes in slots.flat:
        axes.set_axis_off()
    for row, folder in zip(slots, map(Path, folders), strict=False):
        with np.load(folder / "geology.npz") as stored:
            found = {name: stored[name] for name in counts if name in stored}
            codes, colour = stored["codes"], stored["colour"]
        if "unseen" in found and found["unseen"].ndim == 4:
            found = {name: maps(volumes, codes[-1]) for name, volumes in found.items()}
        spare = sum(counts[name] for name in counts if name not in found)
        grids = [(name, grid) for name in found for grid in found[name][: counts[name] + spare]]
        for axes, (name, grid) in zip(row, grids, strict=False):
            show(axes, grid, codes, colour)
            axes.set_title(f"{folder.name}: {name}", fontsize=9)
    plots.save_figure(out, figure, 130)


if __name__ == "__main__":
    unseen = sys.argv[1] == "--unseen"
    main(*sys.argv[1 + unseen :], counts=BESIDE_UNSEEN if unseen else USUAL)
