"""Say how each file is read, and draw it, before any training.

    python -m experiments.inspect channels.tif wells.csv

The first grid is taken as the exemplar. Wells are drawn on the grid that --size, --like, --origin
and --spacing give. It writes inspect.png.
"""

import dataclasses
import sys
from collections.abc import Sequence

import numpy as np

from experiments import cli, options
from experiments.cli import Flag
from geomm.data.datasets import NAMED
from geomm.data.exemplar import Exemplar
from geomm.errors import GeommError
from geomm.geometry.wells import locate
from geomm.io.files import as_path, exists
from geomm.io.points import Points
from geomm.reporting import plots

FLAGS: cli.Groups = {
    "Main options": (
        Flag("size", str, None, f"{options.SIZE_HELP} The exemplar's by default."),
        Flag("out", str, "runs/inspect", "The folder to write."),
    ),
    "Reading grids": options.READING,
    "Reading wells": options.WELL_READING,
    "The grid's place": options.PLACEMENT,
}


def _read(values: cli.Values, file: str) -> Exemplar | Points:
    """A table of cells reads both ways, and is a grid."""
    try:
        return options.exemplar_of(values, file)
    except GeommError as error:
        if file in NAMED or not exists(file):
            raise
        try:
            return options.points_of(values, file)
        except GeommError as other:
            if as_path(file).suffix.lower() in (".png", ".jpg", ".tif", ".tiff", ".npy", ".nc"):
                raise error from None
            cause = str(other).partition(f"{file}: ")[2] or other
            raise GeommError(f"{error} As wells: {cause}") from None


def _wells_row(
    values: cli.Values, file: str, points: Points, exemplar: Exemplar | None
) -> plots.Row:
    if exemplar is None:
        return plots.points_row(file, points)
    request = dataclasses.replace(options.request_of(values), hard_data=points)
    target = options.target_of(values, request, exemplar.grid.shape, exemplar.place)
    (cells, found, *_), shape = (
        locate(points, exemplar.variables, target, values.skip_outside),
        target.shape,
    )
    cli.say(f"  in {len(cells):,} cell(s) of the grid: {target.describe()}")
    style = plots.style(exemplar.variables[0], exemplar.grid.colours)
    blank = np.broadcast_to(np.float32("nan"), shape)
    return plots.grid_row(
        [plots.Panel("wells", blank, style, cells, found[:, 0], dark=True)], len(shape), file
    )


def _inspect(values: cli.Values, files: Sequence[str]) -> None:
    if not files:
        raise GeommError("Name one or more files, as in: inspect channels.tif wells.csv")
    found, rows, faults = {}, [], []
    for file in files:
        try:
            found[file] = _read(values, file)
        except GeommError as error:
            faults.append(str(error))
    exemplar = next((item for item in found.values() if isinstance(item, Exemplar)), None)
    for file, item in found.items():
        cli.say(f"{file}: {item.describe()}")
        if isinstance(item, Exemplar):
            rows.append(plots.exemplar_row(item, file))
            continue
        try:
            rows.append(_wells_row(values, file, item, exemplar))
        except GeommError as error:
            faults.append(str(error))
            rows.append(plots.points_row(file, item))
    if rows:
        plots.stack_rows(
            [row._replace(height=max(row.height, 5)) for row in rows],
            path := as_path(values.out) / "inspect.png",
            8,
        )
        cli.say(f"Wrote {path}")
    if faults:
        raise GeommError("\n".join(faults))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command."""
    arguments = sys.argv[1:] if arguments is None else arguments
    files = [word for word in arguments if not word.startswith("-")]
    flags = [word for word in arguments if word.startswith("-")]
    return cli.run(__doc__, FLAGS, lambda values: _inspect(values, files), flags)


if __name__ == "__main__":
    sys.exit(main())
