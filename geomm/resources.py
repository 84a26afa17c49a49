"""Memory: refusing at once what cannot fit, and keeping what a step will need again."""

import ctypes
import os
import platform
from pathlib import Path

import psutil

from geomm.errors import GeommError

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
# glibc's M_ARENA_MAX, M_MMAP_MAX and M_TRIM_THRESHOLD.
_HEAP_SETTINGS = {-8: 1, -4: 0, -1: 2**30}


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


def keep_freed_memory() -> None:
    """Have glibc reuse large buffers, unless the user has set it up. This is for a whole process.

    By default it hands each back to the system, and every step on a CPU faults its pages in anew.
    """
    own = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if platform.libc_ver()[0] == "glibc" and not own:
        for setting, value in _HEAP_SETTINGS.items():
            ctypes.CDLL(None).mallopt(setting, value)
