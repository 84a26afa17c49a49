"""Running the user's forward model: in an executor, through failures, and no run twice."""

import contextlib
import copy
import io
import threading
import traceback
import zipfile
from collections.abc import Callable, Iterator
from concurrent import futures
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from geomm import devices
from geomm.errors import GeommError, warn
from geomm.io.files import atomic_write
from geomm.runs import folders

Function = Callable[..., Any]
# How often to look for futures that were cancelled, which wakes nobody.
_POLL_SECONDS = 0.5


class Case(NamedTuple):
    """The arguments of one run. `keywords` has any rock properties and parameters."""

    grid: np.ndarray
    keywords: dict[str, Any]

    def given_to(self, function: Function) -> Any:
        """Each function has its own copy, which it may change."""
        return function(self.grid.copy(), **copy.deepcopy(self.keywords))


class Run(NamedTuple):
    """The data of one grid, and their (data, *grid) derivatives if there are any."""

    data: np.ndarray
    jacobian: np.ndarray | None = None


def _call(forward: Function, jacobian: Function | None, timeout: float | None, case: Case) -> Run:
    """What a worker does.

    Python cannot stop a function, so one that passes its timeout is left to end by itself.
    """
    if timeout is None:
        data = np.asarray(case.given_to(forward), float)
        return Run(data, jacobian and np.asarray(case.given_to(jacobian), np.float32))  # type: ignore[arg-type]
    outcome: futures.Future = futures.Future()

    def work() -> None:
        try:
            outcome.set_result(_call(forward, jacobian, None, case))
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    if not futures.wait([outcome], timeout).done:
        raise TimeoutError(f"it took more than {timeout:g} s")
    return outcome.result()


def automatic_jacobian(forward: Function, case: Case) -> Function | None:
    """The derivatives of a function that JAX can differentiate, and that has any. Else None."""
    try:
        derivatives = np.asarray(case.given_to(jacobian := _Compiled(forward)))
    except Exception:  # Code that is not JAX's fails on a tracer in many ways.
        return None
    return jacobian if derivatives.any() and np.isfinite(derivatives).all() else None


class _Compiled:
    """A Jacobian that a worker process compiles for itself."""

    def __init__(self, forward: Function) -> None:
        self._forward = forward
        self._jacobian = jax.jit(jax.jacrev(forward))

    def __call__(self, grid: np.ndarray, /, **keywords: Any) -> Any:
        return self._jacobian(grid.astype(np.float32), **keywords)

    def __reduce__(self) -> tuple:
        return _Compiled, (self._forward,)


class Simulator:
    """The runs of one match. With a `folder`, each is kept there as it ends, or else its log."""

    def __init__(
        self,
        forward: Function,
        jacobian: Function | None,
        shape: tuple[int, ...],
        executor: futures.Executor | None,
        folder: Path | None,
        timeout: float | None = None,
    ) -> None:
        self.forward, self.jacobian, self._shape = forward, jacobian, shape
        self._executor = executor
        self._folder = folder and folder / "runs"
        self._timeout = timeout
        self._logs = folder and folder / "failures"
        self._failures = self._in_a_row = 0
        self.cause = ""

    def _file(self, turn: int, member: int, case: Case) -> Path | None:
        return self._folder and self._folder / f"{turn}_{member}_{folders.digest(case)[:12]}.npz"

    def forget_before(self, turn: int) -> None:
        """Delete the runs that a checkpoint has made needless."""
        for file in list(self._folder.glob("*_*.npz")) if self._folder else ():
            if file.name[0] != "." and int(file.name.split("_")[0]) < turn:
                file.unlink()

    def _outcomes(
        self, cases: dict[int, Case], jacobian: Function | None
    ) -> Iterator[tuple[int, Run | BaseException]]:
        if self._executor is None:
            for member, case in cases.items():
                try:
                    outcome: Run | BaseException = _call(
                        self.forward, jacobian, self._timeout, case
                    )
                except Exception as error:
                    outcome = error
                yield member, outcome
            return
        running: dict[futures.Future, int] = {}
        try:
            for member, case in cases.items():
                arguments = self.forward, jacobian, self._timeout, case
                running[self._executor.submit(_call, *arguments)] = member
            while running:
                futures.wait(running, _POLL_SECONDS, futures.FIRST_COMPLETED)
                for future in [future for future in running if future.done()]:
                    failure = futures.CancelledError() if future.cancelled() else future.exception()
                    if isinstance(failure, futures.BrokenExecutor | KeyboardInterrupt):
                        raise failure
                    yield running.pop(future), failure or future.result()
        except futures.BrokenExecutor as error:
            raise GeommError(f"The executor has stopped working ({error}).{self._kept}") from None
        finally:
            for future in running:
                future.cancel()

    @property
    def _kept(self) -> str:
        return " The finished runs are kept, so the same call resumes." * bool(self._folder)

    def _checked(self, run: Run, grid: np.ndarray) -> Run | BaseException:
        if not all(np.isfinite(part).all() for part in run if part is not None):
            return FloatingPointError("its result is not finite")
        if run.data.shape != self._shape:
            return ValueError(f"it gave the shape {run.data.shape}, and observed has {self._shape}")
        if run.jacobian is None:
            return Run(run.data.ravel())
        wanted = (*self._shape, *grid.shape)
        if run.jacobian.shape not in (wanted, (run.data.size, grid.size)):
            raise GeommError(f"jacobian must give the shape {wanted}, not {run.jacobian.shape}.")
        return Run(run.data.ravel(), run.jacobian.reshape(-1, *grid.shape))

    def fail(
        self, turn: int, member: int, error: BaseException, hopeless: int = 40, warned: int = 3
    ) -> None:
        """Count a run that failed, and stop if that is no bad luck.

        So many failures in a row are `hopeless`. Only the first few are `warned` of.
        """
        self._failures = self._failures + 1
        self._in_a_row = self._in_a_row + 1
        self.cause = f"{type(error).__name__}: {error}".strip(": .\n")[:500]
        if self._logs and devices.is_writer():
            with atomic_write(log := self._logs / f"round_{turn}_member_{member}.log") as file:
                file.write("".join(traceback.format_exception(error)).encode(errors="replace"))
            self.cause += f" (see {log})"
        if self._in_a_row >= hopeless:
            raise GeommError(
                f"forward failed {hopeless} times in a row, last with {self.cause}.{self._kept}"
            ) from error
        if self._failures <= warned:
            more = " Further failures are only counted." * (self._failures == warned)
            warn(
                f"forward failed for member {member}, which sits out round {turn}: "
                f"{self.cause}.{more}"
            )

    def run(self, turn: int, cases: dict[int, Case], derivatives: bool) -> dict[int, Run]:
        """The runs of these members in one round, in order, less those that failed."""
        files = {member: self._file(turn, member, case) for member, case in cases.items()}
        stored = {i: _read(file) for i, file in files.items() if file and file.exists()}
        runs = {i: run for i, run in stored.items() if run}
        wanted = {member: case for member, case in cases.items() if member not in runs}
        outcomes = self._outcomes(wanted, self.jacobian if derivatives else None)
        with contextlib.closing(outcomes):  # type: ignore[type-var]
            for member, outcome in outcomes:
                if isinstance(outcome, Run):
                    outcome = self._checked(outcome, cases[member].grid)
                if not isinstance(outcome, Run):
                    self.fail(turn, member, outcome)
                    continue
                runs[member] = outcome
                self._in_a_row = 0
                if (file := files[member]) and devices.is_writer():
                    with atomic_write(file) as stream:
                        np.savez(stream, *(part for part in outcome if part is not None))
        return dict(sorted(runs.items()))


def _read(file: Path) -> Run | None:
    try:
        with np.load(io.BytesIO(file.read_bytes())) as arrays:
            return Run(*arrays.values())
    except (zipfile.BadZipFile, ValueError, EOFError, TypeError):
        warn(f"{file} is damaged, so that run is made again.")
        return None
