"""Where a computation runs, and how much memory, time and threads it may take there."""

import math
import os
from contextlib import suppress
from functools import cache
from operator import attrgetter
from pathlib import Path
from typing import Any

import jax

from .machine import Machine, machine_of
from .tracing import is_placed

LONGEST_SECONDS = 2 * 86400  # work that would take longer is refused
_USABLE_MEMORY = 0.75  # of the host's. JAX keeps to the same share of a GPU's, unless it is told otherwise.
_UNKNOWN_MEMORY = 2**36
_SECONDS_PER_WORKER = 5e-4  # less work does not repay a thread


def device_of(*values: Any) -> Any:
    """Where a computation on these values would run."""
    for leaf in jax.tree.leaves(values):
        if is_placed(leaf):
            return min(leaf.sharding.addressable_devices or leaf.sharding.device_set, key=attrgetter("id"))
    return default_device()


def machine_for(*values: Any) -> Machine:
    """That of `device_of`. A trace does not say what it will be lowered for, so there it is the default device's."""
    return machine_of(device_of(*values))


def default_device() -> Any:
    default = jax.default_device.value
    return default if isinstance(default, jax.Device) else _first_device(default)


@cache
def _first_device(backend: str | None) -> Any:
    return jax.local_devices(backend=backend)[0]


def memory_limit(device: Any) -> float:
    """The bytes that one call may plan to use."""
    if device.platform != "cpu":
        return (device.memory_stats() or {}).get("bytes_limit") or _UNKNOWN_MEMORY  # some allocators report 0
    return host_memory_limit()


def host_memory_limit() -> float:
    return _USABLE_MEMORY * _host_memory()


@cache
def _host_memory() -> float:
    try:
        installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows
        return _UNKNOWN_MEMORY
    return min(installed, container_memory(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")))


def container_memory(membership: Path, groups: Path) -> float:
    """The least limit among Linux's control groups of this process and their parents, in either version of those."""
    files = []
    with suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            group = Path(name.lstrip("/"))
            if not controllers:
                files += [groups / folder / "memory.max" for folder in (group, *group.parents)]
            elif "memory" in controllers.split(","):
                files += [groups / "memory" / folder / "memory.limit_in_bytes" for folder in (group, *group.parents)]
    limits = [math.inf]
    for file in files:
        with suppress(OSError, ValueError):  # a group without a limit says "max"
            limits.append(int(file.read_text()))
    return min(limits)


def worker_count(machine: Machine, seconds: float) -> int:
    """The threads that should share this much work. One program keeps only one core of a CPU busy."""
    if not machine.is_host:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return int(max(1, min(cores, seconds // _SECONDS_PER_WORKER)))
