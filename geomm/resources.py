"""Memory: refusing at once what cannot fit, and keeping what a step will need again."""

import ctypes
import os
import platform
from pathlib import Path

import psutil

from geomm.errors import GeommError

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
# glibc's M_MMAP_MAX, M_TRIM_THRESHOLD and M_TOP_PAD, and its M_ARENA_MAX.
_HEAP_SETTINGS, _ONE_HEAP = {-4: 0, -1: 2**30, -2: 2**26}, {-8: 1}


def _within_container(size: int) -> int:
    limit = _CONTAINER_LIMIT.read_text().strip() if _CONTAINER_LIMIT.is_file() else ""
    return min(size, int(limit)) if limit.isdecimal() else size


def total_memory() -> int:
    """The bytes of the machine or its container, which do not change from run to run."""
    return _within_container(psutil.virtual_memory().total)


def available_memory() -> int:
    """The bytes that this process could still take, within its container's limit if it has one."""
    return _within_container(psutil.virtual_memory().available)


def check_memory(needed: int, what: str, remedy: str = "", free: int | None = None) -> None:
    """Refuse work that needs more bytes than are free, by default on the host."""
    free = available_memory() if free is None else free
    if needed > free:
        sizes = f"needs about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free"
        raise GeommError(f"{what} {sizes}. {remedy}".strip())


def keep_freed_memory(one_heap: bool = True) -> None:
    """Have glibc reuse large buffers, unless the user has set it up. This is for a whole process.

    By default it hands each back to the system, and every step on a CPU faults its pages in anew.
    A thread's own heap keeps no buffer over 64 MB. But compiling a long program leaves a heap full
    of holes, so for the small generators, training on `one_heap` is a third slower.
    """
    set_by_user = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if platform.libc_ver()[0] == "glibc" and not set_by_user:
        for setting, value in (_HEAP_SETTINGS | (_ONE_HEAP if one_heap else {})).items():
            ctypes.CDLL(None).mallopt(setting, value)
