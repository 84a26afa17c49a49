"""The one exception that geomm raises for causes the user can mend, and the checks behind it."""

import numbers
import warnings
from collections.abc import Collection


class GeommError(ValueError):
    """Bad input, or a run that cannot go on. The message gives the cause and the remedy."""


def check_whole(name: str, value: object, least: int, most: int = 2**31 - 1) -> None:
    """Refuse anything but a whole number from `least` to `most`."""
    if not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise GeommError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is not among `choices`."""
    if value not in choices:
        raise GeommError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")


def warn(message: str) -> None:
    """Tell the user of something doubtful, without stopping."""
    warnings.warn(message, stacklevel=3)
