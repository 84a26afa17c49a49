"""Running many steps: progress, the check that the loss is finite, and when to save."""

import time
from collections.abc import Callable
from typing import Any, Protocol, Self, runtime_checkable

import jax
import numpy as np
from tqdm.auto import tqdm

from geomm.errors import GeommError

SAVE_SECONDS = 20.0
QUIET_SECONDS = 2.0
MAX_BURST = 256
Step = Callable[[Any, int], tuple[Any, Any]]
Steps = Callable[[Any, int, int], tuple[Any, Any]]


def bar(
    title: str, total: int, unit: str, progress: bool, items: Any = None, at_once: bool = False
) -> Any:
    """A progress bar, perhaps over some items. Work that ends quickly shows none."""
    return tqdm(
        items, title, total, unit=unit, delay=QUIET_SECONDS * (not at_once), disable=not progress
    )


def ignoring_index(step: Callable[[Any, Any], Any], fixed: Any) -> Step:
    """A `train_step` as a loop's step. Its state has its own count."""
    return lambda state, _: step(fixed, state)


@runtime_checkable
class Checkpointing(Protocol):
    """Somewhere to keep a loop's state."""

    def save(self, step: int, state: Any, history: np.ndarray) -> None:
        """Keep the state after `step` steps, with the figures of each step so far."""

    def latest(self) -> tuple[int, Callable[[Any], Any], np.ndarray] | None:
        """The last step kept, a function that fills a fresh state from it, and the history."""


class Loop:
    """`total` steps, resumed from and saved to `saved` if that is given.

    The host waits on the device about once a second, and not at every step.
    """

    def __init__(self, total: int, label: str, progress: bool, saved: Checkpointing | None) -> None:
        self.total, self._saved = total, saved
        latest = saved.latest() if saved else None
        self.done = latest[0] if latest else 0
        self._fill = latest[1] if latest else None
        self._history = [latest[2]] if latest else []
        self._last_save = time.monotonic()
        self._bar = tqdm(
            total=total,
            initial=self.done,
            desc=label,
            unit="step",
            disable=not progress or self.done == total,
            mininterval=1,
            postfix="compiling",
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._bar.close()

    @property
    def history(self) -> np.ndarray:
        """(steps, figures) so far."""
        return np.concatenate(self._history)

    def show(self, text: str) -> None:
        """Put this beside the progress bar."""
        self._bar.set_postfix_str(text, refresh=False)

    def say(self, text: str) -> None:
        """Print this above the progress bar, if there is one."""
        if not self._bar.disable and jax.process_index() == 0:
            self._bar.write(text)

    def restore(self, fresh: Any) -> Any:
        """The saved state in the form of `fresh` the first time, if there is one. Else `fresh`."""
        fill = self._fill
        self._fill = None
        return fill(fresh) if fill else fresh

    def run(self, step: Step, state: Any, until: int | None = None) -> Any:
        """Call `step(state, index) -> (state, figures)` up to step `until`, or to the end."""

        def steps(state: Any, first: int, count: int) -> tuple[Any, Any]:
            figures = []
            for index in range(first, first + count):
                state, info = step(state, index)
                figures.append(info)
            return state, figures

        return self.run_bursts(steps, state, until)

    def run_bursts(
        self, steps: Steps, state: Any, until: int | None = None, wait_seconds: float = 1.0
    ) -> Any:
        """The same by `steps(state, first, count)`, whose figures have a row for each step."""
        until = until or self.total
        burst = 1
        while self.done < until:
            began = time.monotonic()
            count = min(burst, until - self.done)
            state, figures = steps(state, self.done, count)
            rows = np.array(jax.device_get(figures), np.float32)[:count].reshape(count, -1)
            if not np.isfinite(rows).all():
                self._stop(self.done + 1 + int(np.isfinite(rows).all(axis=1).argmin()))
            self._history.append(rows)
            self._advance(len(rows))
            seconds = time.monotonic() - began + 1e-6
            burst = int(np.clip(count * wait_seconds / seconds, 2, MAX_BURST))
            if self.done == self.total or time.monotonic() - self._last_save >= SAVE_SECONDS:
                self._save(state)
        return state

    def _advance(self, steps: int) -> None:
        first = len(self._history) <= 2 and steps == 1
        self.done = self.done + steps
        if first:  # Compilation would spoil the estimate of the time to go.
            self.show("")
            self._bar.n = self._bar.last_print_n = self._bar.initial = self.done
            self._last_save = time.monotonic()
            self._bar.start_t = self._bar.last_print_t = time.time()
        else:
            self._bar.update(steps)

    def _save(self, state: Any) -> None:
        is_kept = self._saved or self.done == self.total
        arrays = jax.device_get(jax.tree.leaves(state)) if is_kept else []
        if not all(np.isfinite(array).all() for array in arrays):
            self._stop(self.done)
        self._last_save = time.monotonic()
        if self._saved:
            self._saved.save(self.done, state, self.history)

    def _stop(self, step: int) -> None:
        kept = " Any earlier checkpoint is kept." if self._saved else ""
        raise GeommError(
            f"The loss is not finite at step {step}.{kept} Start a new run with a lower "
            "learning_rate or temperature."
        )
