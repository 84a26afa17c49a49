"""Running a program in a folder of its own, without a shell, and any such as a simulator."""

import contextlib
import dataclasses
import hashlib
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from geomm.errors import GeommError
from geomm.io.text import reading
from geomm.matching.simulators.table import Observed, read_results

# Programs on Open MPI 4 otherwise share a folder, which one may remove just as another starts.
_FOLDER = "OMPI_MCA_orte_tmpdir_base"
_LOG, _LOG_BYTES = "geomm_output.log", 2**20


def find(program: str, advice: str = "") -> str:
    """The program's absolute path."""
    if not (location := shutil.which(program)):
        raise GeommError(f"There is no program {program} on the PATH.{advice}")
    return str(Path(location).absolute())


@contextlib.contextmanager
def scratch(files: Mapping[str, bytes]) -> Iterator[Path]:
    """A temporary folder with these files. Any error within takes the program's output along."""
    with tempfile.TemporaryDirectory(prefix="geomm_", ignore_cleanup_errors=True) as name:
        for file, content in files.items():
            Path(name, file).write_bytes(content)
        try:
            yield Path(name)
        except Exception as error:
            if (log := Path(name, _LOG)).exists():
                error.add_note(log.read_bytes()[-_LOG_BYTES:].decode(errors="replace"))
            raise


def _stop(process: subprocess.Popen, folder: Path) -> None:
    """Kill it with all that it has started. Those that have left it are known by their folder."""
    others = []
    with contextlib.suppress(psutil.Error):
        others = psutil.Process(process.pid).children(recursive=True)
    process.kill()
    process.wait()
    for other in psutil.process_iter(["environ"]):
        if other in others or (other.info["environ"] or {}).get(_FOLDER) == str(folder):
            with contextlib.suppress(psutil.Error):
                other.kill()


def run(command: Sequence[str], folder: Path, timeout: float | None) -> None:
    """Until it ends, or is killed after so many seconds."""
    name = Path(command[0]).name
    folder = folder.absolute()
    options: Any = {"cwd": folder, "env": os.environ | {_FOLDER: str(folder)}}
    with (folder / _LOG).open("wb") as log:
        process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, **options
        )
        try:
            status = process.wait(timeout)
        except subprocess.TimeoutExpired:
            raise GeommError(f"{name} was stopped after {timeout:g} s.") from None
        finally:
            if process.poll() is None:
                _stop(process, folder)
    if status:
        words = (folder / _LOG).read_bytes()[-_LOG_BYTES:].decode(errors="replace").split()
        raise GeommError(f"{name} ended with status {status}: {' '.join(words)[-300:]}")


GRID, TABLE = "{grid}", "{table}"


def words_of(command: str, folder: Path) -> tuple[str, ...]:
    """Split as a shell would. A word that names a file from the folder becomes its whole path."""
    try:
        words = shlex.split(command, posix=os.name == "posix")
    except ValueError as error:
        raise GeommError(f"The command cannot be split into words ({error}).") from None
    if not all(any(mark in word for word in words[1:]) for mark in (GRID, TABLE)):
        raise GeommError(f"The command needs {GRID} and {TABLE}: python model.py {GRID} {TABLE}")
    files = [w and os.path.isfile(folder / w) and str((folder / w).absolute()) for w in words]
    first, *rest = (file or word for file, word in zip(files, words, strict=True))
    return (find(first), *rest)


@dataclasses.dataclass(frozen=True)
class Command:
    """`write` puts a grid and its properties into a folder, and gives the grid's file."""

    words: tuple[str, ...]
    write: Callable[..., Path] = dataclasses.field(repr=False)
    observed: Observed
    timeout: float | None = dataclasses.field(repr=False)
    # Those of the files among its words, so that a match notices an edited script.
    digests: list[str] = dataclasses.field(init=False, default_factory=list)

    def __post_init__(self) -> None:
        for word in filter(os.path.isfile, self.words):
            with open(word, "rb") as file:
                self.digests.append(hashlib.file_digest(file, "sha256").hexdigest())

    def __call__(self, grid: np.ndarray, properties: Mapping[str, np.ndarray]) -> np.ndarray:
        with scratch({}) as folder:
            file = self.write(folder, grid, properties)
            table = folder / "table.csv"
            words = [w.replace(GRID, str(file)).replace(TABLE, str(table)) for w in self.words]
            run(words, folder, self.timeout)
            if not table.is_file():
                raise GeommError(f"the command wrote no {TABLE}.")
            with reading("the command's table"):
                reported = {row[:2]: row.value for row in read_results(table)}
            for name, time, *_ in (row for row in self.observed.rows if row[:2] not in reported):
                raise GeommError(
                    f"the command's table has no {name}{f' at {time}' * (time is not None)}."
                )
            return np.array([reported[row[:2]] for row in self.observed.rows])
