"""Spreading a batch over the devices. State is replicated, and one device is no special case."""

import collections
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from geomm.resources import total_memory

# Each holds a tile in memory.
_MAX_THREADS = 8


def batch_sharding(batch: int) -> NamedSharding:
    """Split a leading axis of this length over as many devices as divide it. The rest repeat it."""
    devices = np.array(jax.devices())
    mesh = Mesh(devices.reshape(math.gcd(batch, len(devices)), -1), ("batch", "spare"))
    return NamedSharding(mesh, PartitionSpec("batch"))


def replicated(sharding: NamedSharding) -> NamedSharding:
    """A whole copy on each of the same devices."""
    return NamedSharding(sharding.mesh, PartitionSpec())


def place(tree: Any, sharding: jax.sharding.Sharding) -> Any:
    """Put arrays that every process holds whole on the devices."""

    def put(leaf: Any) -> jax.Array:
        array = np.asarray(leaf)
        return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])

    return jax.tree.map(put, tree)


def usable_cores() -> int:
    """Those that this process may run on."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return usable or 1


def cores() -> int:
    """How many programs to run at a time. XLA hardly spreads a small one over a CPU's cores."""
    if jax.default_backend() != "cpu" or jax.device_count() > 1:
        return 1
    return min(usable_cores(), _MAX_THREADS)


def memory() -> int:
    """The bytes of one device. Those of a CPU share the machine's."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    return limit or total_memory() // jax.local_device_count()


def on_each_core(
    function: Callable[[Any], Any], items: Sequence, most: int | None = None
) -> Iterator:
    """`map`, with an item on each core of a CPU, or on at `most` so many."""
    threads = min(cores(), len(items[:most]))
    if threads < 2:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        running: collections.deque[Future] = collections.deque()
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def describe_split(batch: int) -> str:
    """What to tell the user if the devices do not divide the batch, and else nothing."""
    count = jax.device_count()
    if batch % count == 0:
        return ""
    return (
        f"The {count} devices do not divide the batch of {batch}. It is split "
        f"{math.gcd(batch, count)} way(s) and the other devices repeat that work, so the result "
        f"is that of one device. A batch of {batch + -batch % count} would give each its own share."
    )


def is_writer() -> bool:
    """Whether this process is the one that writes files."""
    return jax.process_index() == 0


def meet(name: str) -> None:
    """Wait until every process has come this far."""
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices(name)


def from_each_host(number: int) -> list[int]:
    """Every process's number, once all have come this far."""
    if jax.process_count() == 1:
        return [number]
    return np.ravel(multihost_utils.process_allgather(np.int32(number))).tolist()


def fetch(tree: Any, sharding: NamedSharding) -> Any:
    """Split arrays, whole, in every process's memory."""
    if not sharding.is_fully_addressable:
        tree = jax.jit(_same, out_shardings=replicated(sharding))(tree)
    return jax.device_get(tree)


def _same(tree: Any) -> Any:
    return tree
