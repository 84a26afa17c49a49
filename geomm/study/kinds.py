"""The kinds of value that a study's keys take.

Each is a function from a flag's text, a TOML value or a Python value to one plain form. It raises
ValueError or TypeError for a value that it cannot take.
"""

import os
import tomllib
from collections.abc import Mapping
from typing import Any

import numpy as np

from geomm.io.files import exists
from geomm.io.maps import file_and_names
from geomm.io.text import to_number


def text(value: Any) -> str:
    """A word, or a path."""
    if isinstance(value, Mapping | list | tuple | bool):
        raise TypeError("it is one word")
    return str(value)


def whole(value: Any) -> int:
    """A whole number."""
    return int(str(value))


def number(value: Any) -> float:
    """Any number."""
    return float(str(value))


def truth(value: Any) -> bool:
    """True or false."""
    return bool(["false", "true"].index(str(value).lower()))


def size(value: Any) -> Any:
    """As `parse_size` takes it, which checks it once the axes are known."""
    return tuple(value) if isinstance(value, list | tuple) else str(value)


def words(value: Any) -> list[str]:
    """A list, or text with commas. A table gives a NAME=VALUE for each entry."""
    if isinstance(value, Mapping):
        listed = {name: words(item) or [""] for name, item in value.items()}
        return [w for name, (first, *rest) in listed.items() for w in (f"{name}={first}", *rest)]
    if isinstance(value, str):
        return [word.strip() for word in value.split(",")]
    return [str(item) for item in np.ravel(np.array(value, object))]


def numbers(value: Any) -> list[float]:
    """One or several, or rows of them."""
    return [float(word) for word in words(value)]


def table(value: Any) -> dict[Any, Any]:
    """A mapping, or the text that stands between the braces of one in TOML."""
    if isinstance(value, str):
        return tomllib.loads(f"_={{{value}}}")["_"]
    if not isinstance(value, Mapping):
        raise TypeError("it is a table")
    return dict(value)


def named_numbers(value: Any) -> dict[str, float]:
    """A table of numbers, or text as in sand=1,shale=0."""
    pairs = [word.rpartition("=") for word in words(value)]
    if not all(name for name, _, _ in pairs):
        raise ValueError("it is written NAME=NUMBER,NAME=NUMBER")
    return {name: float(word) for name, _, word in pairs}


def number_or_table(value: Any) -> float | dict[str, float]:
    """One number, or named ones."""
    first, *others = words(value)
    return named_numbers(value) if others or "=" in first else float(first)


def source(value: Any) -> Any:
    """A path, or a value that stands for the content of a file."""
    if isinstance(value, Mapping | bool):
        raise TypeError("it is a file. What differs by zone goes into the key zone")
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def sources(value: Any) -> Any:
    """One source, or a list. Commas part several, unless a file has that very name."""
    if isinstance(value, str) and "," in value and not exists(file_and_names(value)[0]):
        value = value.split(",")
    if not isinstance(value, list | tuple):
        return source(value)
    return source(value[0]) if len(value) == 1 else [source(item) for item in value]


def control(value: Any) -> Any:
    """A number, an axis or a map, or a list of those."""
    value = sources(value)
    if isinstance(value, list):
        return [control(item) for item in value]
    if isinstance(value, str) and value and to_number(value) is not None:
        return to_number(value)
    return value
