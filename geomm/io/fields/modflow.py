"""The grid of a MODFLOW 6 model, and arrays that it reads."""

import contextlib
import io
import re
import warnings
from pathlib import Path
from typing import IO

import numpy as np
import scipy

from geomm.errors import GeommError
from geomm.io.extras import decoding, require
from geomm.io.fields.geometry import Field, from_corners
from geomm.io.gslib import write_rows
from geomm.io.units import stated, unit_of

NAME_FILE = "mfsim.nam"
ARRAYS = ("K", "K22", "K33", "SS", "SY", "POROSITY")


def read_modflow(folder: Path, name: str | None) -> Field:
    """The DIS package of the simulation's one flow model, or of the model with this name."""
    flopy = require("flopy", "a MODFLOW model")
    quiet = contextlib.redirect_stdout(io.StringIO())
    with decoding("MODFLOW 6 simulation"), quiet, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        load = flopy.mf6.MFSimulation.load
        simulation = load(sim_ws=folder, verbosity_level=0, load_only=["dis"])
        models = {n.lower(): simulation.get_model(n) for n in simulation.model_names}
        chosen = [m for n, m in models.items() if n == (name or n).lower()]
        chosen = [m for m in chosen if name or m.model_type.startswith("gwf")]
        if len(chosen) != 1:
            raise GeommError(
                f"it has the models {', '.join(models)}. geomm models in one grid, without local "
                f"refinements: name one, as in {folder}:{next(iter(models), 'NAME')}."
            )
        if (kind := chosen[0].get_grid_type().name) != "DIS":
            raise GeommError(f"its {kind} grid is unstructured, and geomm needs DIS.")
        cells = chosen[0].modelgrid
        unit = chosen[0].dis.length_units.get_data() or ""
        domain = np.ones(cells.shape) if cells.idomain is None else np.asarray(cells.idomain)
        heights = np.concatenate([cells.top[None], cells.botm])
        if (unset := ~(np.abs(heights) < 1e15)).any():  # As in the cells outside the model.
            if (unset[:-1] | unset[1:])[domain > 0].any():
                raise GeommError("an active cell has no top or no bottom.")
            heights = heights[
                *scipy.ndimage.distance_transform_edt(unset, (1e6, 1, 1), False, True)
            ]
        time_unit = simulation.tdis.time_units.get_data() or ""
        pillars = np.dstack([cells.xvertices, cells.yvertices]).swapaxes(0, 1)
        grid = from_corners(pillars, -heights.T[..., None, None], domain.T > 0)
        crs = cells.crs.to_string() if cells.crs else ""
    passing = domain[::-1, ::-1] < 0
    return Field(grid, "modflow", unit_of(unit), crs, passing=passing, time_unit=stated(time_unit))


def array_names(names: tuple[str, ...]) -> list[str]:
    """Distinct names for the variables' files."""
    usable: list[str] = []
    for number, name in enumerate(names, 1):
        plain = re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_").upper()[:40]
        usable.append(plain if plain and plain not in usable else f"_VARIABLE_{number}")
    return usable


def write_array(file: IO[bytes], values: np.ndarray) -> None:
    """For OPEN/CLOSE: the top layer and the northern row first, and 0 in inactive cells."""
    rows = np.nan_to_num(values.reshape(-1, *values.shape[-2:])[::-1, ::-1]).reshape(-1, 1)
    whole = np.abs(rows).max() < 2**31 and not (rows % 1).any()
    write_rows(file, rows.astype(np.int64) if whole else rows)
