"""Refusing at once what cannot fit the memory."""

from pathlib import Path

import psutil

from geomm.errors import GeommError

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def available_memory() -> int:
    """The bytes that this process could still take, within its container's limit if it has one."""
    available = psutil.virtual_memory().available
    limit = _CONTAINER_LIMIT.read_text().strip() if _CONTAINER_LIMIT.is_file() else ""
    return min(available, int(limit)) if limit.isdecimal() else available


def check_memory(needed: int, what: str, remedy: str = "") -> None:
    """Refuse work that needs more bytes than are free."""
    if needed > (free := available_memory()):
        sizes = f"needs about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free"
        raise GeommError(f"{what} {sizes}. {remedy}".strip())
