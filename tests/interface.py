"""The public interface as plain values. Run it to record a release's."""

import importlib
import inspect
import json

import geomm

COMMANDS = (
    "gen",
    "sample",
    "optimize",
    "evaluate",
    "history_match",
    "cross_validate",
    "inspect",
    "check_device",
    "paper",
    "bench.__main__",
    "waterflood.__main__",
    "match.__main__",
    "reek.__main__",
)
METHODS = ("latents", "shifts", "decode", "with_passes", "with_controls")
# Users are given these, and never make them.
OPAQUE = ("Model", "GeommError")


def find(name):
    found = geomm
    for part in name.split("."):
        found = getattr(found, part)
    return found


def public_names():
    for name in geomm.__all__:
        inner = getattr(find(name), "__all__", None)
        yield from [f"{name}.{part}" for part in inner] if inner else [name]
    yield from (f"Model.{name}" for name in METHODS)


def parameters(name):
    """Each argument as "name KIND[=default]"."""
    return [
        f"{p.name} {p.kind.name}"
        + ("" if p.default is p.empty else f"={getattr(p.default, '__name__', repr(p.default))}")
        for p in ([] if name in OPAQUE else inspect.signature(find(name)).parameters.values())
    ]


def flags(command):
    """Each flag as "type=default", with a ! if it is required."""
    groups = importlib.import_module(f"experiments.{command}").FLAGS.values()
    return {
        flag.name: f"{flag.kind.__name__}={flag.default!r}{'!' * flag.required}"
        for group in groups
        for flag in group
    }


if __name__ == "__main__":
    interface = {
        "python": {name: parameters(name) for name in public_names()},
        "commands": {command: flags(command) for command in COMMANDS},
    }
    print(json.dumps(interface, indent=1))
