"""The files that the commands write: realizations, metrics and the report."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from experiments.cli import Values, say
from experiments.formats import Writer
from experiments.rock import Properties
from geomm import devices
from geomm.conditioning.request import Request
from geomm.conditioning.wells import Tally
from geomm.errors import GeommError, check_whole
from geomm.exemplars.legends import net_codes
from geomm.exemplars.variables import Variables
from geomm.field.target import FieldPlace, Target
from geomm.field.wells import well_cells
from geomm.grid import Colours, centre, describe_size
from geomm.io.files import atomic_write, check_disk, open_npy, write_npy_stream
from geomm.reporting import evaluation, volumes
from geomm.reporting.summary import Summary
from geomm.runs import folders
from geomm.sampling import realization_bytes

# It changes a realization's properties, given its number and its grid.
Adjust = Callable[[int, np.ndarray, Any], Any]
_ADVICE = " For other realizations of a trained model, use python -m experiments.sample."


@dataclasses.dataclass
class Ensemble:
    """The realizations that a command is to write, checked before any long work.

    Their numbers are those `wanted`, or else as many as --samples says.
    """

    values: Values
    variables: Variables
    colours: Colours
    request: Request
    target: Target
    wanted: dataclasses.InitVar[range | None] = None

    def __post_init__(self, wanted: range | None) -> None:
        if wanted is None:
            check_whole("--samples", self.values.samples, 1)
        self.numbers = wanted or range(self.values.samples)
        check_whole("--seed", self.values.seed, 0)
        if not self.values.out:
            raise GeommError("--out needs the name of a folder.")
        values, variables, target = self.values, self.variables, self.target
        self.shape, self.place = target.shape, target.place
        if not self.place.is_plain:
            say(f"Grid: {self.place.describe(self.shape)}")
        self.writer = Writer(values.format or [], variables, self.place, self.colours)
        self.properties = Properties(values, self.request, variables, target)
        self.conditions = self.properties.for_facies.conditions(variables, target)
        if isinstance(self.place, FieldPlace):
            self._say_of_field()
        self.properties.estimate(self.conditions)
        self._summary, self._volumes = Summary(variables, len(self.numbers)), None
        self._facies, self._net = [i for i, v in enumerate(variables) if v.codes], []
        if self._facies:
            self._net = net_codes(values.net or (), variables[self._facies[0]])
            wells = values.connected_to
            starts = well_cells(wells, self.request.wells, target) if wells else None
            self._volumes = volumes.Volumes(target, self._net, starts, self.numbers.start)
        elif values.net or values.connected_to:
            raise GeommError("--net and --connected_to need an exemplar of facies.")
        self._formats = self.writer.requests(self.properties.constants)
        self._request: dict[str, Any] = {}
        self.first: list[np.ndarray] = []

    def _say_of_field(self) -> None:
        lines, zones = list(self.place.field.notes), self.request.zones_on(self.target)  # type: ignore[attr-defined]
        if zones and len(zones.names) > 1:
            crossed = "cross" if self.conditions.apart is None else "do not cross"
            lines.append(f"bodies {crossed} the boundaries of its zones: {', '.join(zones.names)}")
        if self.conditions.cells is not None:
            lines.append(f"the hard data lie in {len(self.conditions.cells):,} cells")
        for line in lines:
            say(f"  {line}")

    def reserve(self, folder: Path, source: str, copies: int = 1) -> None:
        """Refuse a folder that holds other realizations, or has no room for `copies` of these."""
        self._request = {
            "source": source,
            "size": describe_size(self.shape),
            "samples": len(self.numbers),
            "first": self.numbers.start or None,
            "seed": self.values.seed,
            "conditions": folders.digest(self.conditions.arrays),
            "placement": (self.place.origin, self.place.spacing),
            "angle": self.place.angle or None,
            "passes": self.values.passes if "passes" in self.values else None,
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
            if self._volumes:
                facies = values.reshape(*self.shape, -1)[..., self._facies[0]]
                self._volumes.add(facies, constant | varying)
            del constant, varying  # The next realization needs the room.
            yield values

    def _summarize(self, folder: Path) -> None:
        for statistic in self._summary.statistics():
            self.writer.write_statistic(folder / "summary", statistic)
        if self._volumes:
            with atomic_write(folder / "volumes.csv") as file:
                file.write(self._volumes.table().encode())
            cases = ", ".join(f"{k} is realization {i}" for k, i in self._volumes.cases.items())
            net = ", ".join(f"{code:.12g}" for code in self._net)
            say(
                f"Wrote volumes.csv, with the facies {net} as net. "
                f"By {self._volumes.ranked_by}, {cases}."
            )

    def field_rows(self) -> list[Any]:
        """The part of the report that shows a field in its own coordinates."""
        if not isinstance(self.place, FieldPlace) or not self.first:
            return []
        from geomm.reporting.fields import FieldReport  # Matplotlib takes half a second.

        wells, rock = self.properties.for_facies.wells, self.properties.rock
        given = (self.conditions, wells, self.first[0], self._summary.counts.get(0))
        return FieldReport(self.variables, self.colours, *given).rows(
            self._net, rock.logs if rock else {}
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
            say(
                f"Wrote {len(self.numbers)} realization(s) of {describe_size(self.shape)} cells "
                f"to {folder / 'realizations.npy'}"
            )
            self._summarize(folder)
        else:
            for _ in grids:
                pass


def reporting(values: Values, *inputs: Any) -> contextlib.AbstractContextManager[Path]:
    """The folder for the report of a command, which it knows by its flags and its inputs."""
    request = {name: values[name].value for name in values if name != "out"}
    return folders.reporting(values.out, request | {"inputs": folders.digest(inputs)})


def corrections(tally: Tally | None) -> dict[str, float]:
    """The share of the facies data that needed a correction after the last pass, if any."""
    share = tally.corrected_share if tally else None
    return {} if share is None else {"wells_corrected": share}
