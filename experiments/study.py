"""A study in one TOML file, whose keys are the flags. Its paths count from the file's folder."""

import tomllib
from pathlib import Path
from typing import Any

from absl import flags

from experiments import options
from experiments.cli import Values
from geomm.conditioning.curves import WELLS
from geomm.config import ENCODERS
from geomm.errors import GeommError, check_choice
from geomm.exemplars.bodies import FACIES
from geomm.exemplars.built_in import NAMED
from geomm.exemplars.sections import NAMES
from geomm.io.files import as_path, exists, local
from geomm.io.maps import AXES, file_and_names
from geomm.io.text import read_text, reading, to_number
from geomm.io.weights import is_model_name

# The keys that may hold paths, and the words that are none there.
_PATHS = {
    **dict.fromkeys(("like", "hard_data", "soft_data", "mask", "vgg_weights", *NAMES), ()),
    **dict.fromkeys(
        ("zones", "rotation", "scale", "trend", "exemplar_map", "exemplar_trend"), AXES
    ),
    **dict.fromkeys(("out", "run", "runs", "observations", "deck", "modflow"), ()),
    "exemplar": tuple(NAMED),
    "curve": (WELLS,),
    "encoder": ENCODERS,
    "encoder_weights": (),
}
_REGIONS = ("where", "first", "second", "amplitudes")
_OTHER_KEYS = ("out", "run", "runs", "size", "preset", "despeckle", "folds", "fold_column", *NAMES)


def _of_evidence(key: str, value: Any, folder: Path) -> Any:
    """A region is a file if there is one of its name, and else a well."""
    if isinstance(value, dict):
        return {name: _of_evidence(name, own, folder) for name, own in value.items()}
    if isinstance(value, list):
        return [_of_evidence(key, own, folder) for own in value]
    if key not in _REGIONS or not isinstance(value, str) or "://" in value:
        return value
    path = str(folder / Path(value).expanduser())
    return path if key == "amplitudes" or exists(file_and_names(path)[0]) else value


def _resolved(key: str, value: Any, folder: Path) -> Any:
    if key == "zone" and isinstance(value, dict):
        return {name: _resolved("", own, folder) for name, own in value.items()}
    if key == "evidence":
        return _of_evidence("", value, folder)
    if not key and isinstance(value, dict):
        return {name: _resolved(name, own, folder) for name, own in value.items()}
    if key in _PATHS and isinstance(value, list):
        return [_resolved(key, item, folder) for item in value]
    if key not in _PATHS or not isinstance(value, str) or value in _PATHS[key] or "://" in value:
        return value
    path = folder / Path(value).expanduser()
    # The name of built-in bodies or of a variable yields to a file.
    word = (key == "exemplar" and value in FACIES) or (key == "exemplar_trend" and "." not in value)
    word = word or (_PATHS[key] == AXES and to_number(value) is not None)
    word = word or (key == "encoder_weights" and is_model_name(value))
    return value if word and not exists(path) else str(path)


def _set(values: Values, key: str, value: Any) -> None:
    flag = values[key]
    if isinstance(flag.parser, flags.ListParser):
        items = [f"{k}={v}" for k, v in value.items()] if isinstance(value, dict) else value
        rows = items if isinstance(items, list) else [items]
        value = [str(item) for row in rows for item in (row if isinstance(row, list) else [row])]
        value = ",".join(value) if len(value) == 1 and key not in _PATHS else value
    elif isinstance(value, list):
        value = ("x" if key.endswith("size") else ",").join(map(str, value))
    try:
        flag.parse(value if isinstance(value, list | dict | bool) else str(value))
    except (flags.Error, TypeError, AttributeError) as error:
        raise GeommError(f"its {key} cannot be {value!r} ({error}).") from None


def apply(values: Values) -> None:
    """Give each of the command's flags the study's value, unless the command line has one.

    The study's `out` is where it trains, and so the run of the commands that take one.
    """
    known = [*(flag.name for flag in options.SHARED), *_OTHER_KEYS]
    with local(values.study) as file, reading(file):
        try:
            study = tomllib.loads(read_text(file))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise GeommError(f"it is no TOML ({error}).") from None
        for key in study:
            check_choice("A key of a study", key, known)
        study = _resolved("", study, as_path(values.study).parent)
        run = next((key for key in ("run", "runs") if key in values), None)
        if (run or "preset" not in values) and (out := study.pop("out", None)) and run:
            study.setdefault(run, out)
        for key, value in study.items():
            if key in values and not values[key].present:
                _set(values, key, value)
