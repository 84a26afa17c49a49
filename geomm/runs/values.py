"""Values as JSON, with their arrays beside it. Nothing is pickled, so a folder runs no code."""

import dataclasses
import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from geomm.exemplars.exemplar import Exemplar
from geomm.exemplars.variables import Variable
from geomm.grid import Grid, unmasked
from geomm.io.extras import decoding
from geomm.io.files import atomic_write
from geomm.io.points import Points
from geomm.io.text import reading
from geomm.place import Place

_CLASSES = {kind.__name__: kind for kind in (Exemplar, Variable, Place, Grid, Points)}
Arrays = dict[str, np.ndarray]


def encoded(value: Any, arrays: Arrays) -> Any:
    """The value in JSON's types, where "$" marks any other. Its arrays are added to `arrays`."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, np.ndarray) and value.dtype != object:
        name = f"array_{len(arrays)}"
        arrays[name] = unmasked(value)
        return {"$": "array", "of": name}
    if isinstance(value, list | tuple):
        items = [encoded(item, arrays) for item in value]
        return items if isinstance(value, list) else {"$": "tuple", "of": items}
    if isinstance(value, Mapping):
        if all(isinstance(key, str) and key != "$" for key in value):
            return {key: encoded(item, arrays) for key, item in value.items()}
        return {"$": "dict", "of": encoded([list(pair) for pair in value.items()], arrays)}
    if type(value) in _CLASSES.values():
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"$": type(value).__name__, "of": encoded(fields, arrays)}
    raise TypeError(f"a folder cannot store a {type(value).__name__}")


def decoded(value: Any, arrays: Arrays) -> Any:
    """The inverse of `encoded`."""
    if isinstance(value, list):
        return [decoded(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if "$" not in value:
        return {key: decoded(item, arrays) for key, item in value.items()}
    kind = value["$"]
    parts = decoded(value["of"], arrays)
    if kind in _CLASSES:
        return _CLASSES[kind](**parts)
    return arrays[parts] if kind == "array" else {"tuple": tuple, "dict": dict}[kind](parts)


def write_arrays(file: Path, arrays: Arrays) -> None:
    """As a compressed .npz file."""
    with atomic_write(file) as stream:
        np.savez_compressed(stream, **arrays)  # type: ignore[arg-type]


def read_arrays(file: Path) -> Arrays:
    """Those that `write_arrays` wrote."""
    with reading(file), decoding("file of arrays"), np.load(io.BytesIO(file.read_bytes())) as saved:
        return dict(saved)


def write_value(file: Path, value: Any) -> None:
    """One value in one .npz file."""
    arrays: Arrays = {}
    description = json.dumps(encoded(value, arrays))
    write_arrays(file, arrays | {"description": np.array(description)})


def read_value(file: Path) -> Any:
    """The one that `write_value` wrote."""
    arrays = read_arrays(file)
    with reading(file), decoding("stored value"):
        return decoded(json.loads(str(arrays["description"])), arrays)
