"""Running a program in a folder of its own, without a shell."""

import contextlib
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from geomm.errors import GeommError

_LOG, _LOG_BYTES = "geomm_output.log", 2**20


def find(program: str, advice: str = "") -> str:
    """The program's absolute path."""
    if not (found := shutil.which(program)):
        raise GeommError(f"There is no program {program} on the PATH.{advice}")
    return str(Path(found).absolute())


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


def run(command: Sequence[str], folder: Path, timeout: float | None) -> None:
    """Until it ends, or is killed after so many seconds."""
    name = Path(command[0]).name
    # Programs on Open MPI 4 otherwise share a folder, which one may remove just as another starts.
    own = os.environ | {"OMPI_MCA_orte_tmpdir_base": str(folder.absolute())}
    with (folder / _LOG).open("wb") as log:
        try:
            options = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log, "env": own}
            status = subprocess.run(command, cwd=folder, timeout=timeout, **options).returncode  # type: ignore[call-overload]
        except subprocess.TimeoutExpired:
            raise GeommError(f"{name} was stopped after {timeout:g} s.") from None
    if status:
        words = (folder / _LOG).read_bytes()[-_LOG_BYTES:].decode(errors="replace").split()
        raise GeommError(f"{name} ended with status {status}: {' '.join(words)[-300:]}")
