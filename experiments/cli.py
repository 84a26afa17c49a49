"""What every command shares: flags in groups, a readable --help, and errors without tracebacks.

Each command has its own set of flags, so that they can be imported together.
"""

import contextlib
import dataclasses
import functools
import io
import os
import platform
import sys
import textwrap
import tomllib
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import platformdirs
from absl import flags
from tqdm.auto import tqdm

from geomm.errors import GeommError
from geomm.resources import keep_freed_memory


class _Table(flags.ArgumentParser):
    """What stands between the braces of a TOML table."""

    def parse(self, argument: Any) -> Any:
        return argument if isinstance(argument, dict) else tomllib.loads(f"_={{{argument}}}")["_"]


_DEFINE: dict[type, Any] = {
    str: flags.DEFINE_string,
    int: flags.DEFINE_integer,
    float: flags.DEFINE_float,
    bool: flags.DEFINE_boolean,
    list: flags.DEFINE_list,
    dict: functools.partial(flags.DEFINE, _Table()),
}
_CACHE_BYTES, _WORTH_KEEPING = 2**29, 0.1
Values = flags.FlagValues


@dataclasses.dataclass(frozen=True)
class Flag:
    """One option of a command."""

    name: str
    kind: type
    default: Any
    help: str
    required: bool = False


Groups = dict[str, Sequence[Flag]]

HOSTS = (
    Flag("distributed", bool, False, "Join the other hosts of a TPU pod or cluster, found by JAX."),
    Flag(
        "coordinator",
        str,
        None,
        "Join hosts by hand instead: HOST:PORT, on which process 0 listens.",
    ),
    Flag("processes", int, None, "With --coordinator, the number of processes."),
    Flag("process_id", int, None, "With --coordinator, this process's number from 0."),
)


def numbers(values: Values, name: str) -> list[float]:
    """A list flag's numbers."""
    try:
        return [float(word) for word in values[name].value or ()]
    except ValueError:
        raise GeommError(
            f"--{name} takes numbers with commas between, not {values[name].value}."
        ) from None


def say(message: str) -> None:
    """Print once, however many hosts there are."""
    if jax.process_index() == 0:
        print(message, flush=True)


def say_figures(figures: dict[str, Any]) -> None:
    """Print numbers by name, or each variable's on a line."""
    for name, value in figures.items():
        parts = value.items() if isinstance(value, dict) else [("", value)]
        say(f"  {name:<20}" + ", ".join(f"{key} {number:.4f}".strip() for key, number in parts))


def progress(items: Iterable[Any], total: int) -> Iterable[Any]:
    """A progress bar over realizations, if they take long."""
    return tqdm(items, "sampling", total, unit="grid", delay=3, disable=jax.process_index() != 0)


def _help(description: str, groups: Groups) -> str:
    lines = [description.strip()]
    for title, group in groups.items():
        lines.append(f"\n{title}:")
        for flag in group:
            default = (
                "" if flag.default is None or flag.kind is bool else f" Default: {flag.default}."
            )
            start = f"  --{flag.name}".ljust(22)
            lines.append(
                textwrap.fill(
                    flag.help + default, 96, initial_indent=start, subsequent_indent=" " * 22
                )
            )
    return "\n".join(lines)


def parse(groups: Groups, arguments: Sequence[str]) -> Values:
    """The flags' values."""
    values, every = flags.FlagValues(), [flag for group in groups.values() for flag in group]
    for flag in every:
        _DEFINE[flag.kind](flag.name, flag.default, flag.help, flag_values=values)
    try:
        _, *rest = values(["geomm", *arguments])
    except flags.Error as error:
        raise GeommError(f"{error} (see --help)") from None
    if rest:
        raise GeommError(f"Unexpected {rest[0]!r}. Options are written --name=value (see --help).")
    if "study" in values and values.study:
        from experiments import study  # It knows the flags of every command.

        study.apply(values)
    for flag in every:
        if flag.required and not values[flag.name].value:
            raise GeommError(f"--{flag.name} is required. {flag.help}")
    return values


def _join_hosts(values: Values) -> None:
    by_hand = (values.coordinator, values.processes, values.process_id)
    if by_hand != (None, None, None):
        if (
            None in by_hand
            or not 0 <= values.process_id < values.processes
            or ":" not in values.coordinator
        ):
            raise GeommError(
                "Give --coordinator=HOST:PORT, --processes=N and --process_id=0..N-1 together."
            )
        jax.distributed.initialize(
            *by_hand,
            cluster_detection_method="deactivate",
            coordinator_bind_address=values.coordinator,
        )
    elif values.distributed:
        try:
            jax.distributed.initialize()
        except ValueError as error:
            raise GeommError(
                f"JAX found no cluster to join ({error}). Try --coordinator."
            ) from None


def _keep_compilations() -> None:
    """Let the next command on this machine start without compiling, unless the user has a say."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ or jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    with contextlib.suppress(OSError):
        folder = platformdirs.user_cache_path("geomm") / f"compiled-{platform.node()}"
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
            jax.config.update("jax_persistent_cache_min_compile_time_secs", _WORTH_KEEPING)


def _show_warning(message: Warning | str, *details: Any, **options: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def run(
    description: str | None,
    groups: Groups,
    work: Callable[[Values], None],
    arguments: Sequence[str] | None,
    *,
    trains: bool = False,
) -> int:
    """Parse the arguments, do the work, and return the exit status.

    A command that `trains` a generator has a flag for its preset.
    """
    arguments = sys.argv[1:] if arguments is None else arguments
    if isinstance(sys.stdout, io.TextIOWrapper):  # A Windows console lacks many characters.
        sys.stdout.reconfigure(errors="backslashreplace")
    if {"--help", "-help", "-h", "--helpfull"} & set(arguments):
        with contextlib.suppress(BrokenPipeError):
            print(_help(description or "", groups), flush=True)
        return 0
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            values = parse(groups, arguments)
            keep_freed_memory(one_heap=not trains or values.preset == "paper")
            _keep_compilations()
            if "coordinator" in values:
                _join_hosts(values)
            work(values)
    except (GeommError, OSError, MemoryError) as error:
        print(f"Error: {error or 'Out of memory.'}", file=sys.stderr, flush=True)
        if jax.distributed.is_initialized():
            os._exit(1)  # A normal exit would wait for the other hosts, which wait for this one.
        return 1
    except KeyboardInterrupt:
        print("\nInterrupted. The same command goes on from the last checkpoint.", file=sys.stderr)
        return 130
    return 0
