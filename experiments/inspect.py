"""Say how each file is read, and draw it, before any training.

    python -m experiments.inspect channels.tif wells.csv

The first grid is taken as the exemplar, unless it holds a field's geometry alone. Wells are drawn
on a map and in a section, with that field or the grid of --size, --like, --origin and --spacing.
Put commas between tables that belong together, as in collars.csv,surveys.csv,lithology.csv. It
writes inspect.png.
"""

import contextlib
import sys
from collections.abc import Sequence

import numpy as np

from experiments import cli
from experiments.cli import Flag
from geomm import Grid, Study, load_exemplar, read_grid, read_points
from geomm.errors import GeommError
from geomm.exemplars.built_in import NAMED
from geomm.exemplars.exemplar import Exemplar
from geomm.field.target import Target
from geomm.field.wells import locate
from geomm.grid import parse_size
from geomm.io.fields.geometry import Field
from geomm.io.fields.reading import read_like
from geomm.io.files import as_path, exists
from geomm.io.points import Points
from geomm.reporting import fields, plots
from geomm.study import keys, kinds
from geomm.study.inputs import Inputs

FLAGS = cli.study_flags(
    [Flag("out", str, "runs/inspect", "The folder to write.")],
    *(keys.Reading, keys.WellReading, keys.Layout),
)


def _read(inputs: Inputs, file: str) -> Exemplar | Points:
    """A table of cells reads both ways, and is a grid."""
    if isinstance(tables := kinds.sources(file), list):
        return read_points(tables, **inputs.well_reading)
    try:
        return load_exemplar(file, **inputs.reading)
    except GeommError as error:
        if file in NAMED or not exists(file):
            raise
        try:
            return read_points(file, **inputs.well_reading)
        except GeommError as other:
            if as_path(file).suffix.lower() in (".png", ".jpg", ".tif", ".tiff", ".npy", ".nc"):
                raise error from None
            cause = str(other).partition(f"{file}: ")[2] or other
            raise GeommError(f"{error} As wells: {cause}") from None


def _is_geometry(file: str) -> bool:
    """Whether it is a field's grid, with no values that could be an exemplar's."""
    with contextlib.suppress(GeommError):
        if read_grid(file).names != ("ACTNUM",):
            return False
    with contextlib.suppress(GeommError):
        return isinstance(read_like(file), Field | Grid)
    return False


def _target(study: Study, exemplar: Exemplar | None) -> Target | None:
    """The grid, if an exemplar or the flags give one."""
    inputs = Inputs(study, progress=False)
    if exemplar:
        return inputs.target(exemplar.grid.shape, exemplar.place)
    grid = inputs.request.grid
    shape = grid.shape if grid else study.size and parse_size(study.size)
    return inputs.target(shape, None) if shape else None


def _say_where(
    values: cli.Values, points: Points, target: Target, exemplar: Exemplar | None
) -> None:
    box = target.place.outline(target.shape)
    if min(box.shape[1], points.coordinates.shape[1]) == 3:
        logged = ~np.isnan(fields.shown_log(points)[1])
        low = points.bases[logged, 2].min(initial=np.inf)
        high = points.coordinates[logged, 2].max(initial=-np.inf)
        of_grid = f"{box[:, 2].min():.8g} to {box[:, 2].max():.8g}"
        cli.say(f"  z of the log: {low:.8g} to {high:.8g}. z of the grid: {of_grid}.")
    if exemplar:
        cells = locate(points, exemplar.variables, target, bool(values.skip_outside)).cells
        cli.say(f"  in {len(cells):,} cell(s) of the grid: {target.describe()}")


def _inspect(values: cli.Values, files: Sequence[str]) -> None:
    if not files:
        raise GeommError("Name one or more files, as in: inspect channels.tif wells.csv")
    study = Study(**cli.given_keys(values))
    if grids := [file for file in files if _is_geometry(file)]:
        study = study.replace(like=study.like or grids[0])
        files = [file for file in files if file not in grids]
    readings, rows, errors = {}, [], []
    for file in files:
        try:
            readings[file] = _read(Inputs(study, progress=False), file)
        except GeommError as error:
            errors.append(str(error))
    exemplar = next((item for item in readings.values() if isinstance(item, Exemplar)), None)
    if study.like and (target := _target(study, exemplar)):
        cli.say(f"Grid: {target.describe()}")
    for file, item in readings.items():
        cli.say(f"{file}: {item.describe()}")
        if isinstance(item, Exemplar):
            rows.append(plots.exemplar_row(item, file))
            continue
        target = _target(study.replace(hard_data=item), exemplar)
        rows.append(fields.wells_row(file, item, target))
        try:
            if target:
                _say_where(values, item, target, exemplar)
        except GeommError as error:
            errors.append(str(error))
    if rows:
        path = as_path(values.out) / "inspect.png"
        plots.stack_rows([row._replace(height=max(row.height, 5)) for row in rows], path, 11)
        cli.say(f"Wrote {path}")
    if errors:
        raise GeommError("\n".join(errors))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command."""
    arguments = sys.argv[1:] if arguments is None else arguments
    files = [word for word in arguments if not word.startswith("-")]
    flags = [word for word in arguments if word.startswith("-")]
    return cli.run(__doc__, FLAGS, lambda values: _inspect(values, files), flags)


if __name__ == "__main__":
    sys.exit(main())
