"""What every command shares: flags in groups, a readable --help, and errors without tracebacks.

Each command has its own set of flags, so that they can be imported together.
"""

import contextlib
import dataclasses
import io
import os
import platform
import sys
import textwrap
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import platformdirs
from absl import flags

from geomm.errors import GeommError
from geomm.resources import keep_freed_memory
from geomm.runs import folders
from geomm.study import kinds
from geomm.study.keys import KEYS, names_of
from geomm.study.study import Study

_DEFINE: dict[type, Any] = {
    str: flags.DEFINE_string,
    int: flags.DEFINE_integer,
    float: flags.DEFINE_float,
    bool: flags.DEFINE_boolean,
    list: flags.DEFINE_list,
}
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


def key_flag(name: str) -> Flag:
    """The flag for a key of a study, which the study itself parses."""
    field = KEYS[name]
    kind = bool if field.metadata["kind"] is kinds.truth else str
    return Flag(name, kind, str(field.default) if field.default else None, field.metadata["about"])


def study_flags(main: Sequence[str | Flag], *groups: type) -> Groups:
    """The main flags of a command, and then the other keys of these groups."""
    first = [key_flag(flag) if isinstance(flag, str) else flag for flag in main]
    taken = [flag.name for flag in first]
    return {"Main options": first} | {
        str(group.__doc__): [key_flag(name) for name in names_of(group) if name not in taken]
        for group in groups
    }


def other_flags(*names: str, hosts: bool = False) -> Groups:
    """The last groups of a command: single keys, and any flags for several hosts."""
    return {"Other options": [*map(key_flag, names)]} | ({"Several hosts": HOSTS} if hosts else {})


def out_flag(default: str) -> Flag:
    """The folder that a command writes."""
    return Flag("out", str, default, "The folder to write, local or gs://.")


STUDY = Flag("study", str, None, "A TOML file of these options. Its paths count from its folder.")
RUN = Flag(
    "run",
    str,
    None,
    "The folder that gen wrote. Its study holds, unless a flag says otherwise. With none, as "
    "in --hard_data=none, it goes without.",
)


def given_keys(values: Values) -> dict[str, Any]:
    """The keys of a study that the command line has."""
    return {name: values[name].value for name in values if name in KEYS and values[name].present}


def study_to_train(values: Values) -> Study:
    """That of the flags, over any file's."""
    keys = given_keys(values)
    return Study.read(values.study, **keys) if values.study else Study(**keys)


def study_of_run(values: Values, run: str | None) -> Study:
    """That of the flags, over any file's and the run's. The flag `out` is the command's own."""
    keys = given_keys(values)
    keys.pop("out", None)
    return Study.of_run(run, values.study, **keys)


def reporting(values: Values, *inputs: Any) -> contextlib.AbstractContextManager[Path]:
    """The folder for the report of a command, which it knows by its flags and its inputs."""
    request = {name: values[name].value for name in values if name != "out"}
    return folders.reporting(values.out, request | {"inputs": folders.digest(inputs)})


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


def _help(description: str, groups: Groups) -> str:
    lines = [description.strip()]
    for title, group in groups.items():
        lines.append(f"\n{title}:")
        for flag in group:
            has_default = flag.default is not None and flag.kind is not bool
            default = f" Default: {flag.default}." if has_default else ""
            start = f"  --{flag.name}".ljust(22)
            wrapper = textwrap.TextWrapper(96, initial_indent=start, subsequent_indent=" " * 22)
            lines.append(wrapper.fill(flag.help + default))
    return "\n".join(lines)


def parse(groups: Groups, arguments: Sequence[str]) -> Values:
    """The flags' values."""
    values = flags.FlagValues()
    every = [flag for group in groups.values() for flag in group]
    for flag in every:
        _DEFINE[flag.kind](flag.name, flag.default, flag.help, flag_values=values)
    try:
        _, *rest = values(["geomm", *arguments])
    except flags.Error as error:
        raise GeommError(f"{error} (see --help)") from None
    if rest:
        raise GeommError(f"Unexpected {rest[0]!r}. Options are written --name=value (see --help).")
    for flag in every:
        if (flag.required or flag.name == "out") and not values[flag.name].value:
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


def _keep_compilations(most_bytes: int = 2**29, least_seconds: float = 0.1) -> None:
    """Let the next command on this machine start without compiling, unless the user has a say.

    Of several hosts JAX lets only the first write programs, so all look in one folder.
    """
    if "JAX_COMPILATION_CACHE_DIR" in os.environ or jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    with contextlib.suppress(OSError):
        owner = "hosts" if jax.distributed.is_initialized() else platform.node()
        folder = platformdirs.user_cache_path("geomm") / f"compiled-{owner}"
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_compilation_cache_max_size", most_bytes)
            jax.config.update("jax_persistent_cache_min_compile_time_secs", least_seconds)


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
            # JAX would take three quarters of a GPU at once, and leave none to a second process.
            os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
            if "coordinator" in values:
                _join_hosts(values)
            _keep_compilations()
            work(values)
    except (GeommError, OSError, MemoryError, jax.errors.JaxRuntimeError) as error:
        if isinstance(error, jax.errors.JaxRuntimeError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        print(f"Error: {error or 'Out of memory.'}", file=sys.stderr, flush=True)
        if jax.distributed.is_initialized():
            os._exit(1)  # A normal exit would wait for the other hosts, which wait for this one.
        return 1
    except KeyboardInterrupt:
        print("\nInterrupted. The same command goes on from the last checkpoint.", file=sys.stderr)
        return 130
    return 0
