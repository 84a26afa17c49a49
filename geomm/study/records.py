"""A study on disk, in a TOML file or in its run's folder, from which its paths count."""

import hashlib
import os
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from geomm.conditioning.proportions import WELLS
from geomm.config import ENCODERS
from geomm.drawing.bodies import KINDS
from geomm.errors import GeommError, check_choice
from geomm.exemplars.built_in import NAMED
from geomm.exemplars.sections import NAMES as SECTIONS
from geomm.io.extras import decoding
from geomm.io.fields.modflow import NAME_FILE
from geomm.io.files import PathLike, as_path, exists, is_remote, local, write_json
from geomm.io.maps import AXES, file_and_names
from geomm.io.text import read_text, reading, to_number
from geomm.legacy import migrations
from geomm.paper.pretrained import is_model_name
from geomm.runs import folders, values
from geomm.study import keys, kinds
from geomm.study.keys import KEYS, Keys, plain

# The words that are no paths, even beside a file of their name.
_WORDS = {
    **dict.fromkeys(("exemplar", *SECTIONS), tuple(NAMED)),
    **dict.fromkeys(("zones", "regions", "trend", "exemplar_map", "exemplar_trend"), AXES),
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
        return text in KINDS
    if key == "exemplar_trend" and "." not in text:
        return True
    if key == "encoder_weights":
        return is_model_name(text)
    is_control = key in KEYS and KEYS[key].metadata["kind"] is kinds.control
    return key in _REGIONS or (is_control and to_number(text) is not None)


def _changed_text(keys: tuple[str, ...], text: str, folder: Path, change: Change) -> Any:
    key = keys[-1]
    if text in ("", "none") or text in _WORDS.get(key, ()) or (len(keys) > 1 and key not in _INNER):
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
    paths = [name for name in values if KEYS[name].metadata["path"]]
    return values | {name: _changed((name,), values[name], folder, change) for name in paths}


# The keys whose files sampling reads again.
_SAMPLED = keys.names_of(keys.Layout, keys.Data, keys.Controls, keys.RockProperties)
_OF_ONE_GRID = ("size", "layers", "layering", "origin", "spacing", "centred", "angle", "crs")


def read_toml(path: PathLike) -> tuple[dict[str, Any], str | None]:
    """A file's keys with whole paths, and the trained run that it names."""
    with local(path) as file, reading(file):
        try:
            table = tomllib.loads(read_text(file))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise GeommError(f"it is no TOML ({error}).") from None
        for name in table:
            check_choice("A key of a study", name, [*KEYS, "run"])
        for name in ("size", "exemplar_size"):
            if isinstance(table.get(name), list):
                table[name] = "x".join(map(str, table[name]))
        folder = as_path(path).parent
        run = with_paths({"out": table.pop("run", table.get("out"))}, folder)["out"]
        table = with_paths(table, folder)
        return {name: plain(name, value) for name, value in table.items()}, plain("out", run)


def _digest(path: str) -> str | None:
    """That of a file or of a folder's files, or None. Of a MODFLOW model only the grid counts."""
    source = file_and_names(path)[0]
    if not exists(source):
        return None
    with local(source) as given, reading(given):
        pattern = "*.dis" if (given / NAME_FILE).is_file() else "[!.]*"
        files = sorted(given.glob(pattern)) if given.is_dir() else [given]
        digest = hashlib.sha256()
        for file in filter(Path.is_file, files):
            with file.open("rb") as stream:
                digest.update(hashlib.file_digest(stream, "sha256").digest())
        return digest.hexdigest()


def _relative(path: str, run: Path) -> str:
    """The path from the run's folder, if there is a way from one to the other."""
    if is_remote(path) or is_remote(run) or Path(path).drive != run.drive:
        return path
    return Path(os.path.relpath(path, run)).as_posix()


def store(run: Path, study: Keys, exemplar_by_zone: dict[str, int] | None = None) -> None:
    """Keep the study in its run's folder, with the digest of each file that it names."""
    digests = {}
    arrays = values.Arrays()

    def noted(names: tuple[str, ...], path: str) -> str:
        digests[_relative(path, run)] = _digest(path)
        return _relative(path, run)

    given = study.given()
    given.pop("out", None)
    record = {
        "format_version": folders.FORMAT_VERSION,
        "request": values.encoded(with_paths(given, Path.cwd(), noted), arrays),
        "digests": digests,
        "study_file": study.study_file and _relative(study.study_file, run),
        "from_file": study.from_file,
        "exemplar_by_zone": exemplar_by_zone,
    }
    if arrays:
        values.write_arrays(run / folders.STUDY_ARRAYS, arrays)
    write_json(run / folders.STUDY_FILE, record)


def _record(run: Path) -> dict[str, Any]:
    """The run's study. A model that was saved without one has a study of no keys."""
    names = (folders.STUDY_FILE, migrations.GRID_FILE)
    files = [run / name for name in names if exists(run / name)]
    return folders.read_record(files[0]) if files else {"request": {}}


def exemplar_by_zone(run: PathLike) -> dict[str, int] | None:
    """The number of the exemplar that the run's model learnt for each zone, if it has several."""
    return _record(as_path(run)).get("exemplar_by_zone")


def _outdated(stored: dict[str, Any], changes: dict[str, Any], run: Path) -> set[str]:
    """The stored keys that the changes replace, or take the meaning from."""
    names = set(changes)
    if "like" in changes:
        before = with_paths({"like": stored.get("like")}, run)
        after = with_paths({"like": changes["like"]}, Path.cwd())
        if values.encoded(before, {}) != values.encoded(after, {}):
            names |= set(_OF_ONE_GRID)
    if "origin" in changes:
        names.add("centred")
    if "hard_data" in changes and not all("=" in word for word in stored.get("columns", ())):
        names.add("columns")
    # The model has the maps of its controls, and stretches them over any grid.
    if not stored.get("zone"):
        names |= set(keys.names_of(keys.Controls))
    return names


def inherited(path: PathLike, changes: dict[str, Any], study_file: str | None) -> dict[str, Any]:
    """The keys that a run keeps under these changes, with whole paths.

    It refuses an input of the sampling that is gone, or is no longer what the run read.
    """
    run = as_path(path)
    record = _record(run)
    arrays_file = run / folders.STUDY_ARRAYS
    arrays = values.read_arrays(arrays_file) if exists(arrays_file) else {}
    with reading(run / folders.STUDY_FILE), decoding("study"):
        stored = {k: plain(k, v) for k, v in values.decoded(record["request"], arrays).items()}
        first_file = record.get("study_file") and os.path.abspath(run / record["study_file"])
        digests = dict(record.get("digests", {}))
    dropped = _outdated(stored, changes, run)
    if study_file and study_file == first_file:  # A key that was deleted there stays deleted.
        dropped |= set(record["from_file"])

    def checked(names: tuple[str, ...], path: str) -> str:
        if names[0] in _SAMPLED and names[-1] != "exemplar":
            now = _digest(path)
            if now is None or now != digests.get(_relative(path, run), now):
                change = "is not there" if now is None else "has changed since"
                raise GeommError(
                    f"The run {run} took its {names[0]} from {path}, which {change}. Give "
                    f"{names[0]} again, or none to go without."
                )
        return path

    kept = with_paths({k: v for k, v in stored.items() if k not in dropped}, run, checked)
    return kept | {"study_file": study_file or first_file}
