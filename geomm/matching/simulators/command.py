"""Any other simulator: a program that reads a grid's file and writes a table."""

import dataclasses
import os
import shlex
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from geomm.errors import GeommError
from geomm.io.text import reading
from geomm.matching.simulators import process
from geomm.matching.simulators.table import Observed, read_rows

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
    return (process.find(first), *rest)


@dataclasses.dataclass(frozen=True)
class Command:
    """`write` puts a grid and its properties into a folder, and gives the grid's file."""

    words: tuple[str, ...]
    write: Callable[..., Path] = dataclasses.field(repr=False)
    observed: Observed
    timeout: float | None = dataclasses.field(repr=False)

    def __call__(self, grid: np.ndarray, properties: Mapping[str, np.ndarray]) -> np.ndarray:
        with process.scratch({}) as folder:
            file, table = self.write(folder, grid, properties), folder / "table.csv"
            words = [w.replace(GRID, str(file)).replace(TABLE, str(table)) for w in self.words]
            process.run(words, folder, self.timeout)
            if not table.is_file():
                raise GeommError(f"the command wrote no {TABLE}.")
            with reading("the command's table"):
                found = {row[:2]: row.value for row in read_rows(table, ("name", "value"))}
            for name, time, *_ in (row for row in self.observed.rows if row[:2] not in found):
                raise GeommError(
                    f"the command's table has no {name}{f' at {time}' * (time is not None)}."
                )
            return np.array([found[row[:2]] for row in self.observed.rows])
