"""The paths among a study's values, which count from its file or from its run folder."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from geomm.conditioning.curves import WELLS
from geomm.config import ENCODERS
from geomm.exemplars.bodies import FACIES
from geomm.exemplars.built_in import NAMED
from geomm.exemplars.sections import NAMES as SECTIONS
from geomm.io.files import exists
from geomm.io.maps import AXES, file_and_names
from geomm.io.text import to_number
from geomm.io.weights import is_model_name
from geomm.study import kinds
from geomm.study.keys import KEYS

# The words that are no paths, even beside a file of their name.
_WORDS = {
    **dict.fromkeys(("exemplar", *SECTIONS), tuple(NAMED)),
    **dict.fromkeys(("zones", "trend", "exemplar_map", "exemplar_trend"), AXES),
    "curve": (WELLS,),
    "encoder": ENCODERS,
}
# The keys within the tables of zones and of evidence that may name files.
_REGIONS = ("where", "first", "second")
_INNER = ("exemplar", "curve", "rotation", "scale", "amplitudes", *_REGIONS)
# It is given the keys that lead to a path, the outermost first, and the whole path.
Change = Callable[[tuple[str, ...], str], str]


def _may_be_word(key: str, text: str) -> bool:
    """Whether the text has a meaning of its own, unless there is a file of its name."""
    if key == "exemplar":
        return text in FACIES
    if key == "exemplar_trend" and "." not in text:
        return True
    if key == "encoder_weights":
        return is_model_name(text)
    is_control = key in KEYS and KEYS[key].metadata["kind"] is kinds.control
    return key in _REGIONS or (is_control and to_number(text) is not None)


def _changed_text(keys: tuple[str, ...], text: str, folder: Path, change: Change) -> Any:
    key = keys[-1]
    if not text or text in _WORDS.get(key, ()) or (len(keys) > 1 and key not in _INNER):
        return text
    path = text if "://" in text else str(folder / os.path.expanduser(text))
    if not exists(file_and_names(path)[0]):
        listing = key in KEYS and KEYS[key].metadata["kind"] in (kinds.sources, kinds.control)
        if listing and "," in text:
            return _changed(keys, text.split(","), folder, change)
        if _may_be_word(key, text):
            return text
    return change(keys, path if "://" in path else os.path.abspath(path))


def _changed(keys: tuple[str, ...], value: Any, folder: Path, change: Change) -> Any:
    if isinstance(value, dict):
        return {k: _changed((*keys, str(k)), item, folder, change) for k, item in value.items()}
    if isinstance(value, list):
        return [_changed(keys, item, folder, change) for item in value]
    if isinstance(value, str | os.PathLike):
        return _changed_text(keys, os.fspath(value), folder, change)
    return value


def with_paths(
    values: dict[str, Any], folder: Path, change: Change = lambda keys, path: path
) -> dict[str, Any]:
    """The values with each path made whole from the folder, and then changed."""
    return values | {
        name: _changed((name,), value, folder, change)
        for name, value in values.items()
        if KEYS[name].metadata["path"]
    }
