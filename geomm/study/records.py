"""A study on disk: in a TOML file, and in the folder of its run."""

import hashlib
import os
import tomllib
from pathlib import Path
from typing import Any

from geomm.errors import GeommError, check_choice
from geomm.io.extras import decoding
from geomm.io.fields.modflow import NAME_FILE
from geomm.io.files import PathLike, as_path, exists, local, write_json
from geomm.io.maps import file_and_names
from geomm.io.remote import is_remote
from geomm.io.text import read_text, reading
from geomm.legacy import migrations
from geomm.runs import folders, values
from geomm.study import keys
from geomm.study.keys import KEYS, Keys, plain
from geomm.study.paths import with_paths

# The keys whose files sampling reads again.
_SAMPLED = keys.names_of(keys.Layout, keys.Data, keys.Controls)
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
    digests, arrays = {}, values.Arrays()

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
                fault = "is not there" if now is None else "has changed since"
                raise GeommError(
                    f"The run {run} took its {names[0]} from {path}, which {fault}. Give "
                    f"{names[0]} again, or an empty one to go without."
                )
        return path

    kept = with_paths({k: v for k, v in stored.items() if k not in dropped}, run, checked)
    return kept | {"study_file": study_file or first_file}
