"""The grid of a MODFLOW 6 model, and arrays that it reads."""

import contextlib
import io
import os
import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy

from geomm.errors import GeommError
from geomm.io.extras import decoding, require
from geomm.io.fields.geometry import Field, from_corners
from geomm.io.gslib import write_rows
from geomm.io.units import stated, unit_of

NAME_FILE = "mfsim.nam"
ARRAYS = ("K", "K22", "K33", "SS", "SY", "POROSITY")


_NAMED_FILE = re.compile(
    rb"(?im)(^[ \t]*[A-Z-]+6[ \t]++(?!FILEIN)|\bFILEIN[ \t]+|\bOPEN/CLOSE[ \t]+)"
    rb"""(["'][^"'\n]*["']|\S+)"""
)


def _flatten(source: Path, folder: Path) -> None:
    """Copy a simulation into one folder. FloPy loses its way among subfolders."""
    names: dict[Path, str] = {}

    def renamed(match: re.Match) -> bytes:
        file = source / os.fsdecode(match[2].strip(b"\"'")).replace("\\", "/")
        if not file.is_file():
            return match[0]
        if file not in names:
            names[file] = f"{len(names)}_" + re.sub(r"[^\w.]+", "_", file.name, flags=re.ASCII)
            is_data = match[1].upper().startswith(b"OPEN")
            text = file.read_bytes()
            (folder / names[file]).write_bytes(text if is_data else _NAMED_FILE.sub(renamed, text))
        return match[1] + names[file].encode()

    (folder / NAME_FILE).write_bytes(_NAMED_FILE.sub(renamed, (source / NAME_FILE).read_bytes()))


@contextlib.contextmanager
def loaded(source: Path, **options: Any) -> Iterator[Any]:
    """FloPy's simulation, from a temporary copy of the files."""
    flopy = require("flopy", "a MODFLOW model")
    with (
        tempfile.TemporaryDirectory(prefix="geomm_") as folder,
        decoding("MODFLOW 6 simulation"),
        contextlib.redirect_stdout(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
    ):
        _flatten(source, Path(folder))
        yield flopy.mf6.MFSimulation.load(sim_ws=folder, verbosity_level=0, **options)


def read_modflow(folder: Path, name: str | None) -> Field:
    """The DIS package of the simulation's one flow model, or of the model with this name."""
    with loaded(folder, load_only=["dis"]) as simulation:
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
