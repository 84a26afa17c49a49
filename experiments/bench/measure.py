"""Timing, peak memory, and tables."""

import concurrent.futures
import multiprocessing
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import psutil

from geomm.resources import keep_freed_memory

Table = dict[str, dict[str, float]]


def seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    """The median time of the work, after one call that compiles it."""
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - began)
    return float(np.median(times[1:]))


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """The result and time of one call."""
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def _with_peak(work: Callable[..., Any], arguments: tuple, trains: bool) -> tuple[Any, float]:
    keep_freed_memory(one_heap=not trains)
    result = work(*arguments)
    status = Path("/proc/self/status")
    if status.exists():  # Linux's rusage would count the parent's memory too.
        peak = 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    elif sys.platform == "win32":
        peak = psutil.Process().memory_info().peak_wset
    else:
        import resource

        unit = 1 if sys.platform == "darwin" else 1024
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return result, peak / 1e9


def isolated(work: Callable[..., Any], *arguments: Any, trains: bool = False) -> tuple[Any, float]:
    """The result of the work in a fresh process, and that process's peak memory in GB."""
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, work, arguments, trains).result()


def markdown(table: Table) -> str:
    """The table in Markdown."""
    columns = list(dict.fromkeys(column for row in table.values() for column in row))
    lines = [["", *columns], ["---"] * (1 + len(columns))]
    for name, row in table.items():
        texts = {c: f"{v:.3g}" if v < 1000 else f"{v:,.0f}" for c, v in row.items()}
        lines.append([name, *(texts.get(column, "") for column in columns)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
