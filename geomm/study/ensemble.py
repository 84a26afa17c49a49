"""The files of a study's realizations, with their properties, summary and volumes."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from geomm import devices
from geomm.conditioning.request import Request, zones_in
from geomm.errors import GeommError
from geomm.exemplars.exemplar import Exemplar
from geomm.exemplars.variables import Variables, net_codes
from geomm.field.target import FieldPlace, Target
from geomm.field.wells import well_cells
from geomm.grid import Colours, centre, describe_size
from geomm.io.files import check_disk, open_npy, write_csv, write_npy_stream
from geomm.model.model import Model
from geomm.properties.logs import is_porosity
from geomm.reporting import evaluation
from geomm.reporting.outcome import Outcome, asked_shares, facies_index, thinning
from geomm.reporting.summary import Summary
from geomm.reporting.volumes import Volumes, above_contact
from geomm.runs import folders
from geomm.sampling import realization_bytes, with_bar
from geomm.study.formats import Writer
from geomm.study.inputs import Inputs
from geomm.study.properties import Properties

if TYPE_CHECKING:
    from geomm.reporting.checks import Check


@dataclasses.dataclass(frozen=True)
class Results:
    """The results of `Study.generate`, `Study.sample` or `Study.optimize`.

    Attributes:
        folder: Where their files are.
        metrics: The scores of docs/metrics.md, as far as they were taken.
        cases: The number of the realization that is each of P90, P50 and P10, if there are facies.
        model: The generator that made them, if one did.
        checks: Those of any report. Each has `topic` and `passed`, and prints as a sentence.
    """

    folder: Path
    metrics: dict[str, Any]
    cases: dict[str, int]
    model: Model | None = None
    checks: Sequence["Check"] = ()

    @property
    def realizations(self) -> np.ndarray:
        """All of them, as `sample` gives them. They are read from the disk as they are used."""
        return open_npy(self.folder / "realizations.npy")


# It changes a realization's properties, given its number and its grid.
Adjust = Callable[[int, np.ndarray, Any], Any]
_ADVICE = " For other realizations of a trained model, sample its run."


@dataclasses.dataclass
class Ensemble:
    """The realizations that a study is to write, checked before any long work.

    Any `model` is under the study's controls. It need not have been trained yet.
    """

    inputs: Inputs
    variables: Variables
    colours: Colours
    request: Request
    target: Target
    numbers: range
    model: Model | None = None

    def __post_init__(self) -> None:
        self.study = self.inputs.study
        self.variables = self.request.named(self.variables)
        self.shape = self.target.shape
        self.place = self.target.place
        if not self.place.is_plain:
            self.inputs.say(f"Grid: {self.place.describe(self.shape)}")
        self.writer = Writer(self.study.format or [], self.variables, self.place, self.colours)
        self.properties = Properties(self.study, self.request, self.variables, self.target)
        self.conditions = self.properties.for_facies.conditions(self.variables, self.target)
        self.zones = self.request.zones_on(self.target)
        if isinstance(self.place, FieldPlace):
            self._say_of_field(self.place)
        self._asked = asked_shares(self.variables, self.conditions, self.zones, self.model)
        self.properties.estimate(self.conditions, self.zones)
        if self.properties.rock:
            self.inputs.say(self.properties.rock.describe(self._asked and self._asked.shares))
        self.notes = list(self.inputs.said)
        self._summary = Summary(self.variables, len(self.numbers))
        self._formats = self.writer.requests(self.properties.constants)
        self._facies = facies_index(self.variables)
        self.volumes: Volumes | None = None
        self.channel: float | None = None
        if self._facies is not None:
            variable = self.variables[self._facies]
            self.volumes = self._no_volumes_yet(net_codes(self.study.net or (), variable))
            self.channel = evaluation.channel_code(variable, self.study.channel, self.volumes.net)
        elif idle := set(self.study.given()) & {
            "net",
            "channel",
            "connected_to",
            "regions",
            "contact",
        }:
            raise GeommError(f"{min(idle)} needs an exemplar of facies.")
        self._request: dict[str, Any] = {}
        self._first: list[np.ndarray] = []
        self._first_properties: list[dict[str, np.ndarray]] = []

    def _no_volumes_yet(self, net: list[float]) -> Volumes:
        study = self.study
        wells = study.connected_to
        starts = well_cells(wells, self.request.wells, self.target) if wells else None
        divisions = {"zone": self.zones} if self.zones else {}
        if study.regions is not None:
            divisions["region"] = zones_in(study.regions, self.target, "region")
        above = None
        if study.contact is not None:
            above = above_contact(self.target, study.contact, divisions.get("region", self.zones))
        constants = self.properties.constants.items()
        self._formats["volumes"] = {
            "net": net,
            "connected_to": wells,
            "properties": [(k, v) for k, v in constants if is_porosity(k) or k == "NTG"],
            "regions": folders.digest(divisions["region"].cells) if "region" in divisions else None,
            "contact": None if study.contact is None else repr(study.contact),
        }
        return Volumes(self.target, net, starts, divisions, above, self.numbers.start)

    def _say_of_field(self, place: FieldPlace) -> None:
        lines = list(place.field.notes)
        if self.zones and len(self.zones.names) > 1:
            crossed = "cross" if self.conditions.apart is None else "do not cross"
            names = ", ".join(self.zones.names)
            lines.append(f"bodies {crossed} the boundaries of its zones: {names}")
        if self.conditions.cells is not None:
            lines.append(f"the hard data lie in {len(self.conditions.cells):,} cells")
        for line in lines:
            self.inputs.say(f"  {line}")

    @property
    def is_placed(self) -> bool:
        """Whether data, zones or a field make one part of the grid unlike another."""
        return bool(self.conditions.has_data or self.zones or isinstance(self.place, FieldPlace))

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
        in_formats = self.writer.size(self.shape, count)
        check_disk(len(self.numbers) * (copies * each + in_formats), folder)

    def _keep(
        self, values: np.ndarray, properties: Mapping[str, np.ndarray], most: int = 12
    ) -> None:
        """The report shows the first realizations, and the properties of the `most` first."""
        if len(self._first) >= max(4, evaluation.MAX_CELLS // math.prod(self.shape)):
            return
        self._first.append(values.reshape(*values.shape[: len(self.shape)], -1).copy())
        if len(self._first) <= most:
            picks = thinning(self._first[0].shape[:-1])
            own = [name for name in properties if "copy" not in self.properties.tables[name]]
            self._first_properties.append({name: properties[name][picks].copy() for name in own})

    def _passing(
        self, folder: Path, grids: Iterable[np.ndarray], adjust: Adjust | None
    ) -> Iterator[np.ndarray]:
        """Write each realization's own files as it passes, and keep the first for the report."""
        # Wells may lie anywhere, but otherwise the centre of a large grid is enough.
        whole = self.is_placed or (self.model and self.model.controls)
        window = () if whole else centre(self.shape, evaluation.WINDOW_CELLS)
        digits = max(4, len(str(self.numbers[-1])))
        for index, values in enumerate(grids, self.numbers.start):
            if not self._first:
                folders.write_record(folder / folders.ENSEMBLE_FILE, self._request)
                for name, request in self._formats.items():
                    folders.write_record(folder / f".{name}.json", request)
            constant, varying = self.properties.of(values, index)
            if adjust:
                constant, varying = (adjust(index, values, part) for part in (constant, varying))
            self._keep(values[window], {name: each[window] for name, each in varying.items()})
            stem = f"realization_{index:0{digits}}"
            self.writer.write_one(folder, stem, values, constant, varying)
            if len(self.numbers) > 1:
                self._summary.add(values, varying)
            if self.volumes:
                facies = values.reshape(*self.shape, -1)[..., self._facies]
                self.volumes.add(facies, constant | varying)
            del constant, varying  # The next realization needs the room.
            yield values

    def _summarize(self, folder: Path) -> None:
        for statistic in self._summary.statistics():
            self.writer.write_statistic(folder / "summary", statistic)
        if self.volumes:
            write_csv(folder / "volumes.csv", self.volumes.rows())
            if self.volumes.divisions:
                write_csv(folder / "volumes_by_part.csv", self.volumes.rows_by_part())
            cases = ", ".join(f"{k} is realization {i}" for k, i in self.volumes.cases.items())
            net = ", ".join(f"{code:.12g}" for code in self.volumes.net)
            ranking = f"By {self.volumes.ranked_by}, {cases}."
            self.inputs.say(f"Wrote volumes.csv, with the facies {net} as net. {ranking}")

    def outcome(self, exemplar: Exemplar | None, **known: Any) -> Outcome:
        """That of the realizations that were written, with what else is `known` of them."""
        return Outcome(
            self.variables,
            self.colours,
            np.array(self._first),
            self.conditions,
            exemplar,
            self.zones,
            asked=self._asked,
            controls=list(self.model.controls or ()) if self.model else [],
            wells=self.properties.for_facies.wells,
            rock=self.properties.rock,
            properties=self._first_properties,
            volumes=self.volumes,
            counts=self._summary.counts.get(self._facies or 0),
            **known,
        )

    def write(
        self,
        folder: Path,
        grids: Iterable[np.ndarray],
        adjust: Adjust | None = None,
        counted: bool = True,
    ) -> None:
        """Stream the realizations to disk, under a bar if they are to be `counted` here.

        Other hosts only take their part in making them.
        """
        grids = with_bar(grids, len(self.numbers), self.target, self.inputs.progress and counted)
        if devices.is_writer():
            passing = self._passing(folder, grids, adjust)
            write_npy_stream(folder / "realizations.npy", len(self.numbers), passing)
            self.writer.write_all(folder, lambda: open_npy(folder / "realizations.npy"))
            what = f"{len(self.numbers)} realization(s) of {describe_size(self.shape)} cells"
            self.inputs.say(f"Wrote {what} to {folder / 'realizations.npy'}")
            self._summarize(folder)
        else:
            for _ in grids:
                pass

    def results(self, folder: Path, metrics: dict[str, Any], checks: Sequence["Check"]) -> Results:
        """Those that were written."""
        cases = self.volumes.cases if self.volumes and self._first else {}
        return Results(folder, metrics, cases, self.model, checks)
