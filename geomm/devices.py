"""What differs between devices, and spreading a batch over them.

State is replicated, and one device is no special case.
"""

import collections
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from geomm import resources


def on_cpu() -> bool:
    """Whether JAX computes there, and not on an accelerator."""
    return jax.default_backend() == "cpu"


def network_dtype() -> Any:
    """bfloat16 on an accelerator, unless JAX's own setting for products asks for more."""
    precision = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    is_rounded = not on_cpu() and precision in (None, "default", "bfloat16")
    return jnp.bfloat16 if is_rounded else jnp.float32


def batched(function: Callable[[Any], Any], items: Any) -> Any:
    """`vmap`, or a loop on a CPU, where XLA would repeat the work for every use of its results."""
    return jax.lax.map(function, items) if on_cpu() else jax.vmap(function)(items)


def batch_size(cells: int, cpu_cells: int, most: int = 16, larger: int = 16) -> int:
    """How many grids of so many cells the devices make at once.

    A CPU takes `cpu_cells`, in at `most` so many grids. An accelerator's batch is `larger`.
    """
    factor = 1 if on_cpu() else larger
    return jax.device_count() * int(np.clip(factor * cpu_cells // cells, 1, factor * most))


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


def cores(most: int = 8) -> int:
    """How many programs to run at a time. XLA hardly spreads a small one over a CPU's cores.

    There is a `most`, since each holds a tile in memory.
    """
    if not on_cpu() or jax.device_count() > 1:
        return 1
    return min(usable_cores(), most)


def memory() -> int:
    """The bytes of one device. Those of a CPU share the machine's."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    return limit or resources.total_memory() // jax.local_device_count()


def check_memory(needed: int, what: str, remedy: str = "") -> None:
    """Refuse work on a device that needs more bytes than are free there."""
    if on_cpu():
        return resources.check_memory(needed, what, remedy)
    device = jax.local_devices()[0]
    free = memory() - (device.memory_stats() or {}).get("bytes_in_use", 0)
    return resources.check_memory(needed, f"On the {device.device_kind}: {what}", remedy, free)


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
