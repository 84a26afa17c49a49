"""What a study's keys stand for: its files read, and laid on its grid."""

import dataclasses
import functools
import inspect
import itertools
from typing import Any

from geomm import devices
from geomm.conditioning.request import Request
from geomm.config import ENCODERS
from geomm.drawing.bodies import KINDS, Bodies
from geomm.errors import GeommError, check_choice
from geomm.evidence import Allowed, Block, Connection, Seismic
from geomm.evidence.protocol import Evidence
from geomm.exemplars.exemplar import Exemplar, load_exemplar
from geomm.exemplars.sections import NAMES, Sections, load_sections
from geomm.field.target import Target, require_zones
from geomm.grid import Shape, Size
from geomm.io.fields.geometry import Field
from geomm.io.fields.reading import are_horizons, read_field
from geomm.io.files import exists
from geomm.io.maps import read_hard_data
from geomm.io.points import Points
from geomm.model.model import Spec
from geomm.place import Place
from geomm.runs.saving import load_model
from geomm.study import keys, kinds, records
from geomm.training.train import axes_to_draw

_EVIDENCE = {"allowed": Allowed, "block": Block, "connection": Connection, "seismic": Seismic}
_OF_REQUEST = ("proportions", "curve", "rotation", "scale")
_OF_EXEMPLAR = ("exemplar", "exemplar_spacing", "bodies")


def _evidence(kind: str, table: Any) -> Evidence:
    check_choice("A kind of evidence", kind, _EVIDENCE)
    if not isinstance(table, dict):
        raise GeommError(f"The evidence {kind} is a table of settings, or a list of tables.")
    parameters = inspect.signature(_EVIDENCE[kind]).parameters
    for key in table:
        check_choice(f"A key of the evidence {kind}", key, parameters)
    needed = [name for name, each in parameters.items() if each.default is each.empty]
    if lacking := [name for name in needed if name not in table]:
        raise GeommError(f"The evidence {kind} needs {' and '.join(lacking)}.")
    return _EVIDENCE[kind](**table)


def _name(source: Any) -> str:
    """A source's files with a space before them, for a message."""
    files = source if isinstance(source, list) else [source]
    return f" {','.join(files)}" if all(isinstance(file, str) for file in files) else ""


@dataclasses.dataclass
class Inputs:
    """Each file is read once. With `progress`, it prints how."""

    study: keys.Keys
    progress: bool

    def __post_init__(self) -> None:
        self.progress = self.progress and devices.is_writer()
        self.said: list[str] = []
        self._exemplars: dict[str, Exemplar | Bodies] = {}
        for name, table in (self.study.zone or {}).items():
            if not isinstance(table, dict):
                raise GeommError(f"The zone {name} is a table of settings, not {table!r}.")
            for key in table:
                check_choice("A setting of a zone", key, (*_OF_REQUEST, *_OF_EXEMPLAR))

    def say(self, message: str) -> None:
        """Print a line, on one host, and keep it for the report."""
        self.said.append(message)
        if self.progress:
            print(message, flush=True)

    def settings(self, *groups: type) -> dict[str, Any]:
        """The settings of these groups that are given, with the model of any run as encoder."""
        given = self.study.given(*groups)
        if (encoder := self.study.encoder) and encoder not in ENCODERS and exists(encoder):
            given["encoder"] = load_model(encoder)
        return given

    @property
    def reading(self) -> dict[str, Any]:
        """The keywords of `load_exemplar`."""
        given = self.study.given(keys.Reading)
        if len(given.get("kind", ())) == 1:
            given["kind"] = given["kind"][0]
        return {name.removeprefix("exemplar_"): value for name, value in given.items()}

    @property
    def well_reading(self) -> dict[str, Any]:
        """The keywords of `read_points`."""
        return {"legend": self.study.legend, "columns": self.study.columns or ()}

    def _wells(self) -> Any:
        if (source := self.study.hard_data) is None:
            return None
        wells = read_hard_data(source, **self.well_reading)
        notes = "\n  ".join(["a grid", *getattr(wells, "notes", ())])
        described = wells.describe() if isinstance(wells, Points) else notes
        self.say(f"Hard data{_name(source)}: {described}")
        return wells

    def _horizons(self) -> Field | None:
        study = self.study
        if not isinstance(study.like, str | list) or not are_horizons(study.like):
            if study.layers or study.layering:
                raise GeommError("layers and layering go with two or more horizons in like.")
            return None
        if study.centred:
            raise GeommError("Horizons take the origin as a corner, and cannot be centred.")
        layers: Any = [int(n) if n % 1 == 0 else n for n in study.layers or ()]
        return read_field(
            study.like,
            spacing=study.spacing or (),
            layers=layers,
            layering=study.layering or "proportional",
            origin=study.origin or (),
            angle=study.angle,
            size=study.size,
        )

    @functools.cached_property
    def request(self) -> Request:
        """What the study asks of the realizations, without the tables of its zones."""
        names = [field.name for field in dataclasses.fields(Request)]
        given = {name: value for name, value in self.study.given().items() if name in names}
        given["hard_data"] = self._wells()
        if self.study.evidence:
            given["evidence"] = [
                _evidence(kind, table)
                for kind, tables in self.study.evidence.items()
                for table in (tables if isinstance(tables, list) else [tables])
            ]
        if field := self._horizons():
            given |= {"like": field, "origin": (), "spacing": (), "angle": None}
        return Request(**Request(**given).keywords)

    def target(self, default: Shape, place: Place | None, size: Size | None = None) -> Target:
        """The grid. Its size is the study's, or that of `like`, or `size`, or the default shape."""
        grid = self.request.grid
        if isinstance(grid, Field) and grid.kind == "horizons":
            return self.request.target(None, default, place)
        return self.request.target(self.study.size or (None if grid else size), default, place)

    def _zone_tables(self, target: Target) -> dict[str, dict[str, Any]]:
        """The settings of every zone by its name, or nothing if no zone has any."""
        if not self.study.zone:
            return {}
        zones = require_zones(self.request.zones_on(target), "key zone")
        return dict(zip(zones.names, zones.each(self.study.zone, {}), strict=True))

    def request_on(self, target: Target) -> Request:
        """The request with the settings of each zone. A zone without one keeps the study's."""
        tables = self._zone_tables(target)
        changes: dict[str, Any] = {}
        for key in _OF_REQUEST:
            if any(key in table for table in tables.values()):
                shared = getattr(self.request, key)
                each = {name: table.get(key, shared) for name, table in tables.items()}
                changes[key] = {name: value for name, value in each.items() if value is not None}
        return dataclasses.replace(self.request, **changes)

    def for_model(self, spec: Spec, run: str) -> tuple[Target, Request]:
        """The grid and the request for a run's model, in which each zone keeps its exemplar."""
        target = self.target(spec.shape, spec.place)
        request = self.request_on(target)
        if request.exemplar_map is None:
            request = dataclasses.replace(request, exemplar_map=records.exemplar_by_zone(run))
        return target, request

    def _exemplar(self, table: dict[str, Any]) -> Exemplar | Bodies:
        """That of a zone's table, or else the study's. Equal tables give the same object."""
        shared = "synthetic" if self.study.exemplar is None else self.study.exemplar
        source = table.get("exemplar", shared)
        dimensions = table.get("bodies", {})
        is_named = isinstance(table.get("exemplar", ""), str | list)
        if not is_named or not isinstance(dimensions, dict):
            raise GeommError("A zone's exemplar is a name or a list, and its bodies are a table.")
        if _name(source) == _name(shared):
            dimensions = (self.study.bodies or {}) | dimensions
        if (label := f"{_name(source)} {dimensions}") in self._exemplars:
            return self._exemplars[label]
        if isinstance(source, str) and source in KINDS and not exists(source):
            self._exemplars[label] = Bodies.of(source, dimensions)
        elif dimensions:
            raise GeommError(
                f"Bodies go with one of the exemplars {', '.join(KINDS)}, not{_name(source)}."
            )
        else:
            exemplar = load_exemplar(kinds.sources(source), **self.reading)
            self.say(f"Exemplar{_name(source)}: {exemplar.describe()}")
            self._exemplars[label] = exemplar
        return self._exemplars[label]

    def _sections(self) -> Sections:
        study = self.study
        by_zone = any({"exemplar", "bodies"} & set(table) for table in (study.zone or {}).values())
        if study.exemplar is not None:
            raise GeommError("Give an exemplar or sections, not both.")
        if study.bodies or by_zone:
            raise GeommError("Sections take no bodies, and no exemplars by zone.")
        if study.size is None and study.like is None:
            raise GeommError("Sections need a 3D size, such as 100x100x50.")
        sources = [getattr(study, name) for name in NAMES]
        sections = load_sections(sources, **self.reading)
        for plane in itertools.chain(*sections.sets):
            self.say(f"{NAMES[plane.normal]}{_name(sources[plane.normal])}: {plane.describe()}")
        return sections

    def to_learn(self) -> tuple[Any, Any, Target]:
        """The sections or exemplars and their spacing, as `Training` takes them, and the grid."""
        study = self.study
        spacing = study.exemplar_spacing or ()
        if study.given(keys.Sections):
            return self._sections(), spacing, self.target((1, 1, 1), None)
        naming = [table for table in (study.zone or {}).values() if "exemplar" in table]
        first = self._exemplar(naming[0] if naming and study.exemplar is None else {})
        if isinstance(first, Exemplar):
            target = self.target(first.grid.shape, first.place, 256)
        else:
            target = self.target((1,) * axes_to_draw(self.request, study.size), None, 256)
        tables = self._zone_tables(target)
        if not any(key in table for table in tables.values() for key in _OF_EXEMPLAR):
            return first, spacing, target
        for name, table in tables.items():
            if "exemplar" not in table and study.exemplar is None:
                raise GeommError(f"The zone {name} has no exemplar. Give it or the study one.")
        sources = {name: self._exemplar(table) for name, table in tables.items()}
        spacings = {name: table.get("exemplar_spacing", spacing) for name, table in tables.items()}
        return sources, spacings, target
