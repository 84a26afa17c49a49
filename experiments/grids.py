"""The grid that the flags name, its zones, and the exemplar on its cells."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np

from experiments import evidence, options
from experiments.cli import Values, numbers, say
from geomm.conditioning.request import Request
from geomm.errors import GeommError, check_choice
from geomm.exemplars.bodies import FACIES, Bodies
from geomm.exemplars.exemplar import Exemplar
from geomm.field.target import FieldPlace, Target
from geomm.field.zones import require_zones
from geomm.grid import Grid, Shape, parse_size
from geomm.io.fields.geometry import Field
from geomm.io.fields.reading import are_horizons, read_field
from geomm.io.files import as_path, exists
from geomm.place import Place
from geomm.runs import folders

_OF_REQUEST = ("proportions", "curve", "rotation", "scale")
_OF_EXEMPLAR = ("exemplar", "exemplar_spacing", "bodies")
# The flags that say what a field's grid is, which its run remembers.
_GRID = ("like", "layers", "layering", "origin", "spacing", "angle", "size", "mask", "zones")
_GRID_FILE = "grid.json"


def _horizons(values: Values) -> Field | None:
    sources = options.sources_of(values.like) if values.like else ()
    if not are_horizons(sources):
        if values.layers or values.layering:
            raise GeommError("--layers and --layering go with two or more horizons in --like.")
        return None
    if values.centred:
        raise GeommError("Horizons take the --origin as a corner, and not --centred.")
    layers = [int(n) if n % 1 == 0 else n for n in numbers(values, "layers")]
    return read_field(
        sources,
        spacing=numbers(values, "spacing"),
        layers=layers,  # type: ignore[arg-type]
        layering=values.layering or "proportional",
        origin=numbers(values, "origin"),
        angle=values.angle,
        size=values.size if values["size"].present else None,
    )


def request_of(values: Values) -> Request:
    """What the command's flags ask of the realizations, but for those by zone."""
    names = [field.name for field in dataclasses.fields(Request) if field.name in values]
    given: dict[str, Any] = {name: values[name].value for name in names}
    given |= options.controls_of(values)
    given |= {name: numbers(values, name) for name in ("origin", "spacing")}
    if "hard_data" in values:
        given |= {"hard_data": options.hard_data_of(values)}
        given |= {"proportions": numbers(values, "proportions") or None}
        given |= {"evidence": evidence.evidence_of(values), "doubt": evidence.doubt_of(values)}
    if field := _horizons(values):
        given |= {"like": field, "origin": (), "spacing": (), "angle": None}
    request = Request(**{name: given[name] for name in names})
    return dataclasses.replace(request, like=request.grid)


def target_of(values: Values, request: Request, default: Shape, own: Place | None) -> Target:
    """The grid. Its size is --size if that is given, and else --like's, or a default."""
    made = isinstance(request.grid, Field) and request.grid.kind == "horizons"
    size = None if made or (values.like and not values["size"].present) else values.size
    return request.target(size, default, own, crs=values.crs, centred=values.centred)


def keywords_of(request: Request, target: Target) -> dict[str, Any]:
    """The keywords with which a verb of the library arrives at this target."""
    like = request.grid
    if not isinstance(like, Field):
        like = target.place.grid(np.broadcast_to(0, target.shape), ("value",))
    given = {field.name: getattr(request, field.name) for field in dataclasses.fields(request)}
    return given | {"like": like, "origin": (), "spacing": (), "angle": None, "mask": target.active}


def _tables(values: Values, request: Request, target: Target) -> dict[str, dict[str, Any]]:
    """The settings of every zone, by its name."""
    if not values.zone:
        return {}
    zones = require_zones(request.zones_on(target), "--zone")
    for name, own in values.zone.items():
        if not isinstance(own, dict):
            raise GeommError(f"The zone {name} is a table of settings, not {own!r}.")
        for key in own:
            check_choice("A setting of a zone", key, (*_OF_REQUEST, *_OF_EXEMPLAR))
    return dict(zip(zones.names, zones.each(values.zone, {}), strict=True))


def by_zone(values: Values, request: Request, target: Target) -> Request:
    """The request with the settings of --zone. A zone without one keeps the flag's."""
    tables, changes = _tables(values, request, target), {}
    for key in (key for key in _OF_REQUEST if any(key in own for own in tables.values())):
        each = {name: own.get(key, getattr(request, key)) for name, own in tables.items()}
        changes[key] = {name: value for name, value in each.items() if value is not None}
    return dataclasses.replace(request, **changes) if changes else request  # type: ignore[arg-type]


def _is_drawn(name: Any) -> bool:
    return isinstance(name, str) and name in FACIES and not exists(name)


def _axes(values: Values, request: Request) -> int:
    """Those of the grid, for an exemplar that is still to be drawn."""
    if isinstance(like := request.grid, Field | Grid):
        return 3 if len(like.shape) == 3 and like.shape[0] > 1 else 2
    return max(len(parse_size(values.size)), len(numbers(values, "spacing")))


def fitted(values: Values, request: Request) -> tuple[Exemplar, Target, Request, dict[str, Any]]:
    """The exemplar on the grid's cells, that grid, the request by zone, and the controls."""
    from geomm.training import fitting

    found: dict[str, Any] = {}

    def source(own: dict[str, Any]) -> Any:
        name, given = own.get("exemplar", values.exemplar), own.get("bodies", {})
        if not isinstance(name, str) or not isinstance(given, dict):
            raise GeommError("A zone's exemplar is one name, and its bodies are a table.")
        if _is_drawn(name):
            shared = (values.bodies or {}) if name == values.exemplar else {}
            return found.setdefault(repr((name, given)), Bodies.of(name, shared | given))
        if given or (values.bodies and name == values.exemplar):
            raise GeommError(f"Bodies go with the exemplar {' or '.join(FACIES)}, not {name}.")
        if name not in found:
            found[name] = options.exemplar_of(values, options.sources_of(name))
            say(f"Exemplar {name}: {found[name].describe()}")
        return found[name]

    named = [
        own for own in (values.zone or {}).values() if isinstance(own, dict) and "exemplar" in own
    ]
    first = source({} if values["exemplar"].present or not named else named[0])
    shape = first.grid.shape if isinstance(first, Exemplar) else (1,) * _axes(values, request)
    target = target_of(values, request, shape, getattr(first, "place", None))
    tables, spacing = _tables(values, request, target), numbers(values, "exemplar_spacing")
    sources, spacings = first, spacing
    if any(set(own) & set(_OF_EXEMPLAR) for own in tables.values()):
        unnamed = [name for name, own in tables.items() if "exemplar" not in own]
        if unnamed and not values["exemplar"].present:
            raise GeommError(f"The zone {unnamed[0]} has no exemplar. Give it one, or --exemplar.")
        sources = {name: source(own) for name, own in tables.items()}
        spacings = {name: own.get("exemplar_spacing", spacing) for name, own in tables.items()}  # type: ignore[assignment]
    request = by_zone(values, request, target)
    exemplar, controls = fitting.fit(sources, spacings, request, target)
    if not isinstance(first, Exemplar) or exemplar.grid.shape != first.grid.shape:
        say(f"Exemplar on the grid's cells: {exemplar.describe()}")
    return exemplar, target, request, controls


def _absolute(text: Any) -> str:
    names = options.sources_of(text)
    names = names if isinstance(names, list) else [names]
    return ",".join(
        n if "://" in n or n in "xyz" else os.path.abspath(os.path.expanduser(n)) for n in names
    )


def remember(values: Values, target: Target, folder: Path) -> None:
    """Keep the flags of a field's grid with its run."""
    if isinstance(target.place, FieldPlace):
        given = {
            name: values[name].value for name in (*_GRID, "cross_zones") if values[name].present
        }
        given |= {
            name: _absolute(given[name]) for name in ("like", "mask", "zones") if name in given
        }
        folders.write_record(folder / _GRID_FILE, given)


def recall(values: Values, run: str) -> None:
    """Take a run's field, unless the flags give another grid."""
    if exists(file := as_path(run) / _GRID_FILE) and not any(values[n].present for n in _GRID[:7]):
        for name, value in folders.read_record(file)["request"].items():
            if name in (*_GRID, "cross_zones") and not values[name].present:
                values[name].parse(value)
