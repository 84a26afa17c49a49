"""The files of a study's realizations, with their properties, summary and volumes."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from geomm import devices
from geomm.conditioning.request import Request
from geomm.errors import GeommError
from geomm.exemplars.legends import net_codes
from geomm.exemplars.variables import Variables
from geomm.field.target import FieldPlace, Target
from geomm.field.wells import well_cells
from geomm.grid import Colours, centre, describe_size
from geomm.io.files import atomic_write, check_disk, open_npy, write_npy_stream
from geomm.model.model import Model
from geomm.reporting import evaluation, volumes
from geomm.reporting.summary import Summary
from geomm.runs import folders
from geomm.sampling import realization_bytes
from geomm.study.formats import Writer
from geomm.study.inputs import Inputs
from geomm.study.properties import Properties
from geomm.study.results import Results

# It changes a realization's properties, given its number and its grid.
Adjust = Callable[[int, np.ndarray, Any], Any]
_ADVICE = " For other realizations of a trained model, sample its run."


@dataclasses.dataclass
class Ensemble:
    """The realizations that a study is to write, checked before any long work."""

    inputs: Inputs
    variables: Variables
    colours: Colours
    request: Request
    target: Target
    numbers: range

    def __post_init__(self) -> None:
        self.study = self.inputs.study
        self.shape = self.target.shape
        self.place = self.target.place
        if not self.place.is_plain:
            self.inputs.say(f"Grid: {self.place.describe(self.shape)}")
        self.writer = Writer(self.study.format or [], self.variables, self.place, self.colours)
        self.properties = Properties(self.study, self.request, self.variables, self.target)
        self.conditions = self.properties.for_facies.conditions(self.variables, self.target)
        if isinstance(self.place, FieldPlace):
            self._say_of_field(self.place)
        self.properties.estimate(self.conditions)
        if self.properties.rock:
            self.inputs.say(self.properties.rock.describe())
        self._summary = Summary(self.variables, len(self.numbers))
        self._facies = [index for index, variable in enumerate(self.variables) if variable.codes]
        self.volumes = self._no_volumes_yet()
        self._formats = self.writer.requests(self.properties.constants)
        self._request: dict[str, Any] = {}
        self.first: list[np.ndarray] = []

    def _no_volumes_yet(self) -> volumes.Volumes | None:
        wells = self.study.connected_to
        if not self._facies:
            if self.study.net or wells:
                raise GeommError("net and connected_to need an exemplar of facies.")
            return None
        net = net_codes(self.study.net or (), self.variables[self._facies[0]])
        starts = well_cells(wells, self.request.wells, self.target) if wells else None
        return volumes.Volumes(self.target, net, starts, self.numbers.start)

    def _say_of_field(self, place: FieldPlace) -> None:
        lines = list(place.field.notes)
        zones = self.request.zones_on(self.target)
        if zones and len(zones.names) > 1:
            crossed = "cross" if self.conditions.apart is None else "do not cross"
            lines.append(f"bodies {crossed} the boundaries of its zones: {', '.join(zones.names)}")
        if self.conditions.cells is not None:
            lines.append(f"the hard data lie in {len(self.conditions.cells):,} cells")
        for line in lines:
            self.inputs.say(f"  {line}")

    def reserve(self, folder: Path, source: str, copies: int = 1) -> None:
        """Refuse a folder that holds other realizations, or has no room for `copies` of these."""
        self._request = {
            "source": source,
            "size": describe_size(self.shape),
            "samples": len(self.numbers),
            "first": self.numbers.start or None,
            "seed": self.study.seed,
            "conditions": folders.digest(self.conditions.arrays),
            "placement": (self.place.origin, self.place.spacing),
            "angle": self.place.angle or None,
            "passes": self.request.passes,
            "rock": repr(self.properties.tables) if self.properties.tables else None,
            "logs": self.properties.digest,
        }
        folders.check_owner(folder, "realizations")
        folders.check_same(folder / folders.ENSEMBLE_FILE, self._request, _ADVICE)
        for name, request in self._formats.items():
            folders.check_same(folder / f".{name}.json", request)
        each = realization_bytes(self.variables, self.conditions.target)
        count = len(self.properties.constants) + len(self.properties.tables)
        check_disk(
            len(self.numbers) * (copies * each + self.writer.size(self.shape, count)), folder
        )

    def _passing(
        self, folder: Path, grids: Iterable[np.ndarray], adjust: Adjust | None
    ) -> Iterator[np.ndarray]:
        """Write each realization's own files as it passes, and keep the first for the report."""
        # Wells may lie anywhere, but otherwise the centre of a large grid is enough.
        whole = self.conditions.has_data or isinstance(self.place, FieldPlace)
        window = () if whole else centre(self.shape, evaluation.WINDOW_CELLS)
        digits = max(4, len(str(self.numbers[-1])))
        for index, values in enumerate(grids, self.numbers.start):
            if not self.first:
                folders.write_record(folder / folders.ENSEMBLE_FILE, self._request)
                for name, request in self._formats.items():
                    folders.write_record(folder / f".{name}.json", request)
            if len(self.first) < max(4, evaluation.MAX_CELLS // math.prod(self.shape)):
                self.first.append(values[window].copy())
            constant, varying = self.properties.of(values, index)
            if adjust:
                constant, varying = (adjust(index, values, own) for own in (constant, varying))
            self.writer.write_one(
                folder, f"realization_{index:0{digits}}", values, constant, varying
            )
            if len(self.numbers) > 1:
                self._summary.add(values, varying)
            if self.volumes:
                facies = values.reshape(*self.shape, -1)[..., self._facies[0]]
                self.volumes.add(facies, constant | varying)
            del constant, varying  # The next realization needs the room.
            yield values

    def _summarize(self, folder: Path) -> None:
        for statistic in self._summary.statistics():
            self.writer.write_statistic(folder / "summary", statistic)
        if self.volumes:
            with atomic_write(folder / "volumes.csv") as file:
                file.write(self.volumes.table().encode())
            cases = ", ".join(f"{k} is realization {i}" for k, i in self.volumes.cases.items())
            net = ", ".join(f"{code:.12g}" for code in self.volumes.net)
            self.inputs.say(
                f"Wrote volumes.csv, with the facies {net} as net. "
                f"By {self.volumes.ranked_by}, {cases}."
            )

    def field_rows(self) -> list[Any]:
        """The part of the report that shows a field in its own coordinates."""
        if not isinstance(self.place, FieldPlace) or not self.first:
            return []
        from geomm.reporting.fields import FieldReport  # Matplotlib takes half a second.

        wells, rock = self.properties.for_facies.wells, self.properties.rock
        given = (self.conditions, wells, self.first[0], self._summary.counts.get(0))
        return FieldReport(self.variables, self.colours, *given).rows(
            self.volumes.net if self.volumes else [], rock.logs if rock else {}
        )

    def write(
        self, folder: Path, grids: Iterable[np.ndarray], adjust: Adjust | None = None
    ) -> None:
        """Stream the realizations to disk. Other hosts only take their part in making them."""
        if devices.is_writer():
            write_npy_stream(
                folder / "realizations.npy", len(self.numbers), self._passing(folder, grids, adjust)
            )
            self.writer.write_all(folder, lambda: open_npy(folder / "realizations.npy"))
            self.inputs.say(
                f"Wrote {len(self.numbers)} realization(s) of {describe_size(self.shape)} cells "
                f"to {folder / 'realizations.npy'}"
            )
            self._summarize(folder)
        else:
            for _ in grids:
                pass

    def results(self, folder: Path, metrics: dict[str, Any], model: Model | None = None) -> Results:
        """Those that were written."""
        cases = self.volumes.cases if self.volumes and self.volumes.rows else {}
        return Results(folder, metrics, cases, model)

    def with_bar(self, grids: Iterable[np.ndarray]) -> Iterable[np.ndarray]:
        """The realizations under a progress bar, if they take long."""
        quiet = not self.inputs.progress
        return tqdm(grids, "sampling", len(self.numbers), unit="grid", delay=3, disable=quiet)
