"""A user's MODFLOW 6 simulation, as a template that takes each realization's arrays."""

import contextlib
import csv
import dataclasses
import datetime
import io
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from geomm.errors import GeommError
from geomm.field import wells
from geomm.field.target import Target
from geomm.grid import describe_size
from geomm.io.extras import decoding, require
from geomm.io.fields.modflow import write_array
from geomm.io.points import Points
from geomm.io.text import reading
from geomm.matching.simulators import process
from geomm.matching.simulators.table import Observed

_PACKAGES = {"K": "npf", "K22": "npf", "K33": "npf", "SS": "sto", "SY": "sto"}
_HEADS = "geomm_heads.hds"
# A path after one of these words is written to, and so may not lead out of a run's folder.
_OUTPUT = re.compile(rb"""(?im)(\bFILEOUT[ \t]+|^[ \t]*LIST[ \t]+)(["'][^"'\n]*["']|\S+)""")


def _local(match: re.Match) -> bytes:
    return match[1] + re.sub(rb"[^\w.]+", b"_", match[2].strip(b"\"'"))


def _packages(simulation: Any) -> Iterator[Any]:
    yield from simulation.sim_package_list
    for name in simulation.model_names:
        yield simulation.get_model(name).name_file
        yield from simulation.get_model(name).packagelist


def _cells(observed: Observed, target: Target) -> dict[str, tuple[int, ...]]:
    """The layer, row and column of each head, which is a row that has a place."""
    cells: dict[str, tuple[int, ...]] = {}
    nz, ny, _ = (1, *target.shape)[-3:]
    for name, *_, place in observed.rows:
        if name not in cells and not np.isnan(place[:2]).any():
            if len(target.shape) == 3 and np.isnan(place[2]):
                raise GeommError(f"The head {name} needs a z, since the model has layers.")
            point = Points(np.array([place[: len(target.shape)]]), np.zeros(1))
            cell = wells.pieces_of(point, np.arange(1), target, False, f"The head {name}").cells[0]
            z, y, x = (0, *cell.tolist())[-3:]
            cells[name] = (nz - 1 - z, ny - 1 - y, x)
    return cells


def _prepare(model: Any, names: Sequence[str], shape: tuple[int, ...]) -> None:
    """Let it read these arrays from their files, and save its heads."""
    if model.get_grid_type().name != "DIS" or model.modelgrid.shape != shape:
        raise GeommError(f"its grid is not of {describe_size(shape)} cells. Give it as `like`.")
    for name in names:
        if (package := model.get_package(_PACKAGES[name])) is None:
            raise GeommError(f"it has no {_PACKAGES[name].upper()} package for {name}.")
        if name in ("K22", "K33"):
            setattr(package, f"{name.lower()}overk", False)
        array = getattr(package, name.lower())
        array.set_record({"filename": f"geomm_{name}.txt", "data": np.ones(shape), "factor": 1.0})
    if model.get_package("oc"):
        model.remove_package(model.get_package("oc"))
    require("flopy").mf6.ModflowGwfoc(model, head_filerecord=_HEADS, saverecord=[("HEAD", "ALL")])


@dataclasses.dataclass(frozen=True)
class Modflow:
    """`files` is the simulation as FloPy writes it again, with every path within its folder."""

    files: Mapping[str, bytes]
    cells: Mapping[str, tuple[int, ...]]
    observed: Observed
    timeout: float | None = dataclasses.field(repr=False)

    @classmethod
    def read(
        cls,
        source: Path,
        name: str | None,
        arrays: Sequence[str],
        observed: Observed,
        target: Target,
        timeout: float | None,
    ) -> "Modflow":
        """The simulation's one flow model, or that of this name."""
        if dated := [row for row in observed.rows if isinstance(row.time, datetime.datetime)]:
            raise GeommError(f"{dated[0].name} has a date. Give MODFLOW's times in its own unit.")
        if not (used := [array for array in arrays if array in _PACKAGES]):
            raise GeommError(f"Give one of {', '.join(_PACKAGES)} in `properties` or `rock`.")
        flopy = require("flopy", "a MODFLOW model")
        cells = _cells(observed, target)
        quiet = contextlib.redirect_stdout(io.StringIO())
        with (
            reading(source),
            decoding("MODFLOW 6 simulation"),
            quiet,
            warnings.catch_warnings(),
            process.scratch({}) as folder,
        ):
            warnings.simplefilter("ignore")
            simulation = flopy.mf6.MFSimulation.load(sim_ws=source, verbosity_level=0)
            named = [n for n in simulation.model_names if n.lower() == (name or n).lower()]
            models = list(map(simulation.get_model, named))
            if len(models := [m for m in models if m.model_type.startswith("gwf")]) != 1:
                raise GeommError(
                    f"it has {len(models)} flow models. Name one, as in {source}:NAME."
                )
            simulation.set_all_data_internal()
            simulation.set_sim_path(folder)
            for number, package in enumerate(_packages(simulation)):
                if Path(package.filename).name != package.filename or "\\" in package.filename:
                    package.filename = f"{number}_" + re.sub(r"[^\w.]+", "_", package.filename)
            _prepare(models[0], used, (1, *target.shape)[-3:])
            simulation.write_simulation(silent=True)
            written = {f.name: f.read_bytes() for f in sorted(folder.iterdir()) if f.is_file()}
            files = {
                n: re.sub(rb"\A#.*\n", b"", _OUTPUT.sub(_local, t)) for n, t in written.items()
            }
        stated = b" ".join(files.values()).upper().split()
        for row in (
            n for n in observed.names if n not in cells and n.upper().encode() not in stated
        ):
            raise GeommError(
                f"{row} needs an x and a y, or is the name of an observation in the model."
            )
        return cls(files, cells, observed, timeout)

    def _series(self, folder: Path) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        series: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        wanted = {name.upper(): name for name in self.observed.names}
        for file in (f for f in sorted(folder.iterdir()) if f.name not in self.files):
            with file.open(encoding="latin-1") as text:
                if text.read(5) == "time,":
                    names = next(csv.reader([text.readline()]))
                    times, *columns = np.loadtxt(text, delimiter=",", ndmin=2).T
                    pairs = zip(map(str.upper, names), columns, strict=True)
                    series |= {wanted[n]: (times, column) for n, column in pairs if n in wanted}
        if self.cells:
            with require("flopy").utils.HeadFile(folder / _HEADS) as heads:
                times, *columns = heads.get_ts(list(self.cells.values())).T
            series |= {n: (times, column) for n, column in zip(self.cells, columns, strict=True)}
        return series

    def __call__(self, grid: np.ndarray, properties: Mapping[str, np.ndarray]) -> np.ndarray:
        with process.scratch(self.files) as folder:
            for name in (name for name in properties if name in _PACKAGES):
                with (folder / f"geomm_{name}.txt").open("wb") as file:
                    write_array(file, properties[name])
            process.run(["mf6"], folder, self.timeout)
            return self.observed.at_times(self._series(folder), None)
