"""The files of a study's realizations, with their properties, summary and volumes."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from geomm import devices
from geomm.conditioning.conditions import Conditions, facies_variable
from geomm.conditioning.request import Request
from geomm.errors import GeommError
from geomm.exemplars.variables import Variables, net_codes
from geomm.field.target import FieldPlace, Target
from geomm.field.wells import well_cells
from geomm.grid import Colours, centre, describe_size
from geomm.io.files import atomic_write, check_disk, open_npy, write_npy_stream
from geomm.model.model import Model
from geomm.properties import rock
from geomm.properties.logs import is_porosity
from geomm.properties.settings import by_facies, parse_constants
from geomm.reporting import ensembles, evaluation
from geomm.reporting.ensembles import Summary
from geomm.runs import folders
from geomm.sampling import realization_bytes
from geomm.study.formats import Writer
from geomm.study.inputs import Inputs
from geomm.study.keys import Keys


@dataclasses.dataclass(frozen=True)
class Results:
    """The results of `Study.generate`, `Study.sample` or `Study.optimize`.

    Attributes:
        folder: Where their files are.
        metrics: The scores of docs/metrics.md, as far as they were taken.
        cases: The number of the realization that is each of P90, P50 and P10, if there are facies.
        model: The generator that made them, if one did.
    """

    folder: Path
    metrics: dict[str, Any]
    cases: dict[str, int]
    model: Model | None = None

    @property
    def realizations(self) -> np.ndarray:
        """All of them, as `sample` gives them. They are read from the disk as they are used."""
        return open_npy(self.folder / "realizations.npy")


LOGS, NONE = "logs", "none"


@dataclasses.dataclass
class Properties:
    """On a field, those that the wells have logs of come without being asked for."""

    study: Keys
    request: Request
    variables: Variables
    target: Target

    def __post_init__(self) -> None:
        words = self.study.properties or []
        self.constants: dict[str, list[float]] = {}
        self.rock: rock.Rock | None = None
        if listed := [word for word in words if word not in (LOGS, NONE)]:
            codes = facies_variable(self.variables, "Properties")[0].codes
            self.constants = parse_constants(listed, codes)
        self.tables = self._logged_tables(words)
        if self.study.rock and NONE not in words:
            given = {name.upper(): table for name, table in self.study.rock.items()}
            self.tables = self._chosen(self.tables | given)
        taken = [*self.constants, *(variable.name.upper() for variable in self.variables)]
        if twice := [name for name in self.tables if name in taken]:
            raise GeommError(f"{twice[0]} is given twice, or is a variable of the exemplar.")

    def _chosen(self, tables: dict[str, Any] | None) -> dict[str, Any]:
        return rock.chosen(tables, self.request.wells, self.variables, self.target)

    def _logged_tables(self, words: list[str]) -> dict[str, Any]:
        """Those of the properties that come from the wells' logs without being named."""
        on_field = isinstance(self.target.place, FieldPlace)
        one_of_facies = sum(bool(variable.codes) for variable in self.variables) == 1
        by_default = on_field and one_of_facies and not words and not self.study.rock
        if LOGS not in words and not by_default:
            return {}
        logged = self._chosen(None)
        if LOGS in words and not logged:
            raise GeommError(
                "The wells have no log of porosity or permeability. Name it in `rock`."
            )
        return {name: table for name, table in logged.items() if name not in self.constants}

    @property
    def names(self) -> list[str]:
        """Those of both sorts."""
        return [*self.constants, *self.tables]

    @property
    def for_facies(self) -> Request:
        """The request without the logs that these take."""
        return rock.for_facies(self.request, self.tables)

    @property
    def digest(self) -> str | None:
        """That of the logs on the grid."""
        return folders.digest([log[2:4] for log in self.rock.logs.values()]) if self.rock else None

    def estimate(self, conditions: Conditions) -> None:
        """Find the laws of those that vary."""
        if self.tables:
            zones = self.request.zones_on(self.target)
            facies = conditions.cells, conditions.values
            wells = self.request.wells
            self.rock = rock.Rock(self.tables, self.variables, self.target, zones, wells, facies)

    def of(self, realization: np.ndarray, index: int) -> tuple[dict[str, Any], dict[str, Any]]:
        """One realization's constant properties, and the others."""
        constant = by_facies(self.constants, self.variables, realization)
        return constant, self.rock.draw(realization, self.study.seed, index) if self.rock else {}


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
        self.variables = self.request.named(self.variables)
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
        if self.volumes:
            constants = self.properties.constants.items()
            self._formats["volumes"] = {
                "net": self.volumes.net,
                "connected_to": self.study.connected_to,
                "properties": [(k, v) for k, v in constants if is_porosity(k) or k == "NTG"],
            }
        self._request: dict[str, Any] = {}
        self.first: list[np.ndarray] = []

    def _no_volumes_yet(self) -> ensembles.Volumes | None:
        wells = self.study.connected_to
        if not self._facies:
            if self.study.net or wells:
                raise GeommError("net and connected_to need an exemplar of facies.")
            return None
        net = net_codes(self.study.net or (), self.variables[self._facies[0]])
        starts = well_cells(wells, self.request.wells, self.target) if wells else None
        return ensembles.Volumes(self.target, net, starts, self.numbers.start)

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
        in_formats = self.writer.size(self.shape, count)
        check_disk(len(self.numbers) * (copies * each + in_formats), folder)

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
                constant, varying = (adjust(index, values, part) for part in (constant, varying))
            stem = f"realization_{index:0{digits}}"
            self.writer.write_one(folder, stem, values, constant, varying)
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
            ranking = f"By {self.volumes.ranked_by}, {cases}."
            self.inputs.say(f"Wrote volumes.csv, with the facies {net} as net. {ranking}")

    def field_rows(self) -> list[Any]:
        """The part of the report that shows a field in its own coordinates."""
        if not isinstance(self.place, FieldPlace) or not self.first:
            return []
        from geomm.reporting.fields import FieldReport  # Matplotlib takes half a second.

        wells = self.properties.for_facies.wells
        rock = self.properties.rock
        given = (self.conditions, wells, self.first[0], self._summary.counts.get(0))
        report = FieldReport(self.variables, self.colours, *given)
        return report.rows(self.volumes.net if self.volumes else [], rock.logs if rock else {})

    def write(
        self, folder: Path, grids: Iterable[np.ndarray], adjust: Adjust | None = None
    ) -> None:
        """Stream the realizations to disk. Other hosts only take their part in making them."""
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

    def results(self, folder: Path, metrics: dict[str, Any], model: Model | None = None) -> Results:
        """Those that were written."""
        cases = self.volumes.cases if self.volumes and self.volumes.rows else {}
        return Results(folder, metrics, cases, model)

    def with_bar(self, grids: Iterable[np.ndarray]) -> Iterable[np.ndarray]:
        """The realizations under a progress bar, if they take long."""
        quiet = not self.inputs.progress
        return tqdm(grids, "sampling", len(self.numbers), unit="grid", delay=3, disable=quiet)
