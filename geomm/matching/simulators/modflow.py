"""A user's MODFLOW 6 simulation, as a template that takes each realization's arrays."""

import csv
import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from geomm.errors import GeommError
from geomm.field import wells
from geomm.field.target import Target
from geomm.grid import describe_size
from geomm.io.extras import require
from geomm.io.fields.modflow import loaded, write_array
from geomm.io.points import Points
from geomm.io.text import reading
from geomm.io.units import stated, unit_of
from geomm.matching.simulators import process
from geomm.matching.simulators.table import Observed, Series

_PACKAGES = {"K": "npf", "K22": "npf", "K33": "npf", "SS": "sto", "SY": "sto"}
# The packages that change those arrays in time.
_IN_TIME = {"npf": "tvk", "sto": "tvs"}
# The kinds of observation that are levels. The others are flows, which hold for a whole step.
_LEVELS = (b"HEAD", b"DRAWDOWN", b"STAGE", b"CONCENTRATION", b"TEMPERATURE")
_HEADS = "geomm_heads.hds"
# A path after one of these words is written to, and so may not lead out of a run's folder.
_OUTPUT = re.compile(rb"""(?im)(\bFILEOUT[ \t]+|^[ \t]*LIST[ \t]+)(["'][^"'\n]*["']|\S+)""")


def _local(match: re.Match) -> bytes:
    return match[1] + re.sub(rb"[^\w.]+", b"_", match[2].strip(b"\"'"))


def _cells(observed: Observed, target: Target) -> dict[str, tuple[int, ...]]:
    """The layer, row and column of each head, which is a row that has a place."""
    cells: dict[str, tuple[int, ...]] = {}
    nz, ny, _ = (1, *target.shape)[-3:]
    for name, *_, place, _ in observed.rows:
        if name not in cells and not np.isnan(place[:2]).any():
            if len(target.shape) == 3 and np.isnan(place[2]):
                raise GeommError(f"The head {name} needs a z, since the model has layers.")
            point = Points(np.array([place[: len(target.shape)]]), np.zeros(1))
            cell = wells.pieces_of(point, np.arange(1), target, False, f"The head {name}").cells[0]
            z, y, x = (0, *cell.tolist())[-3:]
            cells[name] = (nz - 1 - z, ny - 1 - y, x)
    return cells


def _as_ratio(npf: Any, name: str) -> None:
    """Let a conductivity that the model states by itself follow K, in its own ratio."""
    array = getattr(npf, name)
    if array.has_data() and not getattr(npf, f"{name}overk").get_data():
        with np.errstate(all="ignore"):
            ratio = array.array / npf.k.array
        array.set_record({"data": np.where(np.isfinite(ratio), ratio, 1), "factor": 1.0})
        setattr(npf, f"{name}overk", True)


def _prepare(model: Any, names: Sequence[str], shape: tuple[int, ...]) -> None:
    """Make room for these arrays, let the others follow them, and have it save its heads."""
    if model.get_grid_type().name != "DIS" or model.modelgrid.shape != shape:
        raise GeommError(f"its grid is not of {describe_size(shape)} cells. Give it as `like`.")
    for name in names:
        if model.get_package(_PACKAGES[name]) is None:
            raise GeommError(f"it has no {_PACKAGES[name].upper()} package for {name}.")
        varying = _IN_TIME[_PACKAGES[name]]
        if any(package.package_type == varying for package in model.packagelist):
            raise GeommError(
                f"its {varying.upper()} package would override the realization's {name}."
            )
    for name in {"K22", "K33"} - set(names) if "K" in names else ():
        _as_ratio(model.get_package("npf"), name.lower())
    for name in names:
        package = model.get_package(_PACKAGES[name])
        if name in ("K22", "K33"):
            setattr(package, f"{name.lower()}overk", False)
        getattr(package, name.lower()).set_record({"data": np.ones(shape), "factor": 1.0})
    if model.get_package("oc"):
        model.remove_package(model.get_package("oc"))
    require("flopy").mf6.ModflowGwfoc(model, head_filerecord=_HEADS, saverecord=[("HEAD", "ALL")])


def _files(simulation: Any, model: Any, names: Sequence[str]) -> dict[str, bytes]:
    """The simulation as FloPy writes it again, within one folder, with these arrays in files."""
    with process.scratch({}) as folder:
        simulation.set_sim_path(folder)
        simulation.write_simulation(silent=True)
        written = {f.name: f.read_bytes() for f in sorted(folder.iterdir()) if f.is_file()}
    for name in names:
        file = model.get_package(_PACKAGES[name]).filename
        listed = (
            rb"(?ims)^\s*%s( +LAYERED)?\s*$(\s*((INTERNAL|CONSTANT|[-+.\d])[^\n]*))+"
            % name.encode()
        )
        external = f"  {name}\n    OPEN/CLOSE geomm_{name}.txt".encode()
        written[file], count = re.subn(listed, external, written[file])
        if count != 1:
            raise GeommError(f"geomm finds no place for {name} in its {file}.")
    return {n: re.sub(rb"\A#.*\n", b"", _OUTPUT.sub(_local, t)) for n, t in written.items()}


class _Periods(NamedTuple):
    """The end of each stress period, and whether it is steady."""

    ends: list[float]
    steady: list[bool]

    @classmethod
    def of(cls, simulation: Any, model: Any) -> "_Periods":
        ends = np.cumsum(simulation.tdis.perioddata.get_data()["perlen"]).tolist()
        storage = model.get_package("sto")
        steady = [storage is None]
        for period in range(len(ends)):
            is_steady = storage and storage.steady_state.get_data(period)
            is_transient = storage and storage.transient.get_data(period)
            steady.append(bool(is_steady) or steady[-1] and not is_transient)
        return cls(ends, steady[1:])

    def are_steady(self, times: np.ndarray) -> np.ndarray:
        return np.take(self.steady, np.searchsorted(self.ends, times * (1 - 1e-9)), mode="clip")


@dataclasses.dataclass(frozen=True)
class Modflow:
    """A simulation's files, and what is observed in it.

    Attributes:
        cells, first_heads: The cell of each head, and its value at the start.
        kinds: That of each of the model's own observations, such as HEAD or CHD.
        units: Those of length and of time, as far as the model states them.
    """

    files: Mapping[str, bytes]
    cells: Mapping[str, tuple[int, ...]]
    first_heads: Mapping[str, float]
    kinds: Mapping[str, bytes]
    observed: Observed
    times: tuple[float, ...]
    periods: _Periods
    units: tuple[str, str]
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
        if not (used := [array for array in arrays if array in _PACKAGES]):
            raise GeommError(f"Give one of {', '.join(_PACKAGES)} in `properties` or `rock`.")
        cells = _cells(observed, target)
        with reading(source), loaded(source) as simulation:
            named = [n for n in simulation.model_names if n.lower() == (name or n).lower()]
            models = [m for m in map(simulation.get_model, named) if m.model_type.startswith("gwf")]
            if len(models) != 1:
                raise GeommError(
                    f"it has {len(models)} flow models. Name one, as in {source}:NAME."
                )
            (model,) = models
            simulation.set_all_data_internal()
            simulation.name_file.continue_ = None  # A step that does not converge is a failure.
            _prepare(model, used, (1, *target.shape)[-3:])
            periods = _Periods.of(simulation, model)
            first_heads = {head: float(model.ic.strt.array[cell]) for head, cell in cells.items()}
            length, time = model.dis.length_units.get_data(), simulation.tdis.time_units.get_data()
            files = _files(simulation, model, used)
        words = b" ".join(files.values()).upper().split()
        kinds = {}
        for own in (own for own in observed.names if own not in cells):
            if own.upper().encode() not in words:
                raise GeommError(
                    f"{own} needs an x and a y, or is the name of an observation in the model."
                )
            kinds[own] = words[words.index(own.upper().encode()) + 1]
        units = unit_of(length or ""), stated(time or "")
        for row in (
            row for row in observed.rows if row.unit and not all(units[: 1 + ("/" in row.unit)])
        ):
            raise GeommError(f"{row.name} is in {row.unit}, and the model states no units.")
        times = observed.times(None, periods.ends[-1], units[1])
        return cls(files, cells, first_heads, kinds, observed, times, periods, units, timeout)

    def _series(self, name: str, times: np.ndarray, values: np.ndarray) -> Series:
        """The marks of a dry or inactive cell become NaN."""
        values = np.where(np.abs(values) < 1e29, values, np.nan)
        length, time = self.units
        if self.kinds.get(name, b"HEAD") not in _LEVELS:
            return Series(times, values, f"{length}3/{time}" if length and time else "", held=True)
        if name in self.first_heads and not self.periods.steady[0]:
            times, values = np.r_[0, times], np.r_[self.first_heads[name], values]
        is_length = self.kinds.get(name, b"HEAD") in _LEVELS[:3]
        return Series(times, values, length if is_length else "", self.periods.are_steady(times))

    def _output(self, folder: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """The name, the times and the values of each observation."""
        wanted = {name.upper(): name for name in self.kinds}
        for file in (f for f in sorted(folder.iterdir()) if f.name not in self.files):
            with file.open(encoding="latin-1") as text:
                if text.read(5) == "time,":
                    names = next(csv.reader([text.readline()]))
                    times, *columns = np.loadtxt(text, delimiter=",", ndmin=2).T
                    pairs = zip(map(str.upper, names), columns, strict=True)
                    yield from ((wanted[n], times, column) for n, column in pairs if n in wanted)
        if self.cells:
            with require("flopy").utils.HeadFile(folder / _HEADS) as heads:
                times, *columns = heads.get_ts(list(self.cells.values())).T
            yield from ((n, times, column) for n, column in zip(self.cells, columns, strict=True))

    def __call__(self, grid: np.ndarray, properties: Mapping[str, np.ndarray]) -> np.ndarray:
        with process.scratch(self.files) as folder:
            for name in (name for name in properties if name in _PACKAGES):
                with (folder / f"geomm_{name}.txt").open("wb") as file:
                    write_array(file, properties[name])
            process.run(["mf6"], folder, self.timeout)
            series = {name: self._series(name, *output) for name, *output in self._output(folder)}
            values = self.observed.results(series, self.times)
            if np.isnan(values).any():
                name = self.observed.rows[np.isnan(values).argmax()].name
                raise GeommError(f"the cell of {name} is dry or inactive.")
            return values
