"""The files that the commands write: realizations, metrics and the report."""

import dataclasses
import math
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from etils import epath

from experiments.cli import Values, say, say_figures
from experiments.options import data_of
from geomm import devices
from geomm.conditioning.conditions import Conditions, gather_conditions
from geomm.conditioning.tally import Tally
from geomm.data.exemplar import Exemplar
from geomm.data.variables import Variables
from geomm.errors import GeommError, check_choice, check_whole
from geomm.grid import Colours, Grid, Shape, centre, describe_size, placement
from geomm.io.files import write_json, write_npy_stream
from geomm.io.grids import write_grid
from geomm.io.pictures import check_png_variables
from geomm.reporting import evaluation, plots, reports
from geomm.reporting.advice import advice
from geomm.resources import check_disk
from geomm.runs import folders
from geomm.sampling import realization_bytes

_SUFFIXES = {
    "npy": "",
    "gslib": "gslib",
    "vtk": "vti",
    "grdecl": "grdecl",
    "tiff": "tiff",
    "png": "png",
}
_RECORD = "realizations.json"
_ADVICE = " For other realizations of a trained model, use python -m experiments.sample."


@dataclasses.dataclass
class Ensemble:
    """The realizations that a command is to write, checked before any long work."""

    values: Values
    variables: Variables
    shape: Shape
    colours: Colours

    def __post_init__(self) -> None:
        check_whole("--samples", self.values.samples, 1)
        check_whole("--seed", self.values.seed, 0)
        if not self.values.out:
            raise GeommError("--out needs the name of a folder.")
        data = data_of(self.values)
        self.conditions = gather_conditions(self.variables, self.shape, data)
        self._placement = placement(data.origin, data.spacing, len(self.shape))
        self._names = tuple(variable.name for variable in self.variables)
        formats = [name.lower() for name in self.values.format or ()]
        for name in formats:
            check_choice("--format", name, _SUFFIXES)
        if "png" in formats:
            check_png_variables(self._names)
        self._suffixes = [_SUFFIXES[name] for name in formats if name != "npy"]
        self._request: dict[str, Any] = {}
        self.first: list[np.ndarray] = []

    def reserve(self, folder: epath.Path, source: str, copies: int = 1) -> None:
        """Refuse a folder that holds other realizations, or has no room for `copies` of these."""
        self._request = {
            "source": source,
            "size": describe_size(self.shape),
            "samples": self.values.samples,
            "seed": self.values.seed,
            "conditions": folders.digest(self.conditions),
            "placement": self._placement,
            "passes": self.values.passes if "passes" in self.values else None,
        }
        folders.check_same(folder / _RECORD, self._request, _ADVICE)
        if (
            devices.is_writer()
            and (folder / "realizations.npy").exists()
            and not (folder / _RECORD).exists()
        ):
            raise GeommError(
                f"{folder} holds a realizations.npy of unknown origin. Choose another folder."
            )
        each = realization_bytes(self.variables, self.shape, self.conditions)
        extras = len(self._suffixes) * (3 * each + 4096)
        check_disk(self.values.samples * (copies * each + extras), folder)

    def _passing(self, folder: epath.Path, grids: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Write each realization's own files as it passes, and keep the first for the report."""
        # Wells may lie anywhere, but otherwise the centre of a large grid is enough.
        window = () if self.conditions.has_data else centre(self.shape, evaluation.WINDOW_CELLS)
        digits = max(4, len(str(self.values.samples - 1)))
        for index, values in enumerate(grids):
            if not index:
                folders.write_record(folder / _RECORD, self._request)
            if index < max(4, evaluation.MAX_CELLS // math.prod(self.shape)):
                self.first.append(values[window].copy())
            for suffix in self._suffixes:
                grid = Grid(values, self._names, *self._placement, self.colours)
                write_grid(folder / suffix / f"realization_{index:0{digits}}.{suffix}", grid)
            yield values

    def write(self, folder: epath.Path, grids: Iterable[np.ndarray]) -> None:
        """Stream the realizations to disk. Other hosts only take their part in making them."""
        if devices.is_writer():
            write_npy_stream(
                folder / "realizations.npy", self.values.samples, self._passing(folder, grids)
            )
            say(
                f"Wrote {self.values.samples} realization(s) of {describe_size(self.shape)} cells "
                f"to {folder / 'realizations.npy'}"
            )
        else:
            for _ in grids:
                pass


def corrections(tally: Tally | None) -> dict[str, float]:
    """The share of the facies data that needed a correction after the last pass, if any."""
    share = tally.corrected_share if tally else None
    return {} if share is None else {"wells_corrected": share}


def write_report(
    folder: epath.Path,
    exemplar: Exemplar,
    realizations: np.ndarray | list[np.ndarray],
    conditions: Conditions | None = None,
    history: dict[str, np.ndarray] | None = None,
    tally: Tally | None = None,
) -> None:
    """Write metrics.json and report.png, and print the scores."""
    if not devices.is_writer():
        return
    ensemble = np.asarray(realizations)
    comparisons = evaluation.compare(exemplar, ensemble)
    metrics = evaluation.scores_of(comparisons)
    if conditions and conditions.cells is not None and conditions.values is not None:
        found = evaluation.as_ensemble(exemplar, ensemble)[:, *conditions.cells.T]
        measured = ~np.isnan(conditions.values)
        rounding = np.array([0 if variable.codes else 1e-6 for variable in exemplar.variables])
        met = np.abs(found - conditions.values) <= rounding * np.abs(conditions.values)
        metrics["wells_honoured"] = float(met[:, measured].mean())
    metrics |= corrections(tally)
    write_json(folder / "metrics.json", metrics)
    plots.save_figure(
        folder / "report.png",
        reports.draw_report(exemplar, ensemble, comparisons, conditions, history),
    )
    say_figures(metrics)
    for comparison in () if conditions and conditions.has_data else comparisons:
        if lines := advice(comparison):
            warnings.warn("\n  ".join([f"{comparison.variable.name}:", *lines]), stacklevel=1)
    say(f"Wrote {folder / 'report.png'} and metrics.json")
