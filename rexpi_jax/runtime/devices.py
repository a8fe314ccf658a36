"""All that depends on the hardware: lanes, chunks, threads, limits, and the forms that each compiler needs.

Choices go by the platform that a program is lowered for, never by the default backend. So a CPU host
lowers a GPU's real program. Nothing here was tuned on a GPU.
"""

import math
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from operator import attrgetter
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import costs
from .tracing import is_placed

T = TypeVar("T")

LONGEST_SECONDS = 2 * 86400  # work that would take longer on a CPU is refused
_GPU_SPEEDUP = 100  # no measurement, but generous: it only decides what is refused
_UNKNOWN_MEMORY = 2**36
_GPU_POINTS = 2**20  # that are solved for at once. With their derivatives they take under 1 GB.
_GPU_LEAST_CHUNK = 256
_GPU_LANES_OVER_CPU = 256
# The sources that a pairwise sum takes at once. The CPU's compiler vectorises a reduction only if it is short enough
# to unroll, and a GPU's writes out the terms that several sums share.
PAIRWISE_BLOCK = 6
_SECONDS_PER_WORKER = 5e-4  # less work does not repay a thread


def device_of(*values: Any) -> Any:
    """Where a computation on these values would run."""
    for leaf in jax.tree.leaves(values):
        if is_placed(leaf):
            return min(leaf.sharding.addressable_devices or leaf.sharding.device_set, key=attrgetter("id"))
    return default_device()


def default_device() -> Any:
    default = jax.default_device.value
    return default if isinstance(default, jax.Device) else _first_device(default)


@cache
def _first_device(backend: str | None) -> Any:
    return jax.local_devices(backend=backend)[0]


def memory_limit(device: Any) -> float:
    """The bytes that one call may plan to use: three quarters of the device's memory."""
    if device.platform != "cpu":
        return 0.75 * (device.memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY)
    return 0.75 * _host_memory()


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


def time_limit(device: Any) -> float:
    """The most work that one call may plan to do, in seconds of a CPU."""
    return LONGEST_SECONDS * (1 if device.platform == "cpu" else _GPU_SPEEDUP)


def duration(seconds: float) -> str:
    """A long time, in words."""
    units = ((365 * 86400, "years"), (86400, "days"), (3600, "hours"), (1, "seconds"))
    size, unit = next((size, unit) for size, unit in units if seconds >= 2 * size or size == 1)
    return f"{float(f'{seconds / size:.2g}'):g} {unit}"


def solve_seconds(degree: Any) -> Any:
    """About what one problem takes on one core of a CPU, at the default `tol`."""
    return costs.SOLVER_PER_NODE * (degree + 1.0) + costs.SOLVER_PER_PAIR_OF_NODES * (degree + 1.0) ** 2


def lane_count(platform: str, capacity: int) -> int:
    """How many problems to solve side by side."""
    if platform != "cpu":
        return 2 ** (_GPU_POINTS // (capacity + 2)).bit_length() // 2
    # Enough to fill the vector registers while the arrays stay in the cache. A large problem fills them alone.
    return 64 if capacity <= 16 else 32 if capacity <= 128 else 1


def solves_in_one_kernel(capacity: int) -> bool:
    """Whether the solver's kernels are too small for a CPU to gain by sharing each among its cores."""
    return capacity <= 1024


def member_count(platform: str, on_cpu: int | None) -> int:
    """How many members of a batch of runs to take at once."""
    return sys.maxsize if on_cpu is None else on_cpu * (1 if platform == "cpu" else _GPU_LANES_OVER_CPU)


def chunk_size(platform: str, capacity: int, share: int) -> int:
    """The problems that a device takes in one call of a sweep, if it has `share` of them to do."""
    lanes = lane_count(platform, capacity)
    if platform != "cpu":
        return min(lanes, max(_GPU_LEAST_CHUNK, 2 ** (share - 1).bit_length()))
    return lanes * max(1, min(2048, 2**20 // (capacity + 1) ** 2) // lanes)  # some milliseconds, so one size serves


def elimination_unroll(platform: str) -> int:
    """The steps of an elimination in one turn of its loop. With two, a GPU does not copy the matrix after each."""
    return 1 if platform == "cpu" else 2


def slices_by_mask(platform: str) -> bool:
    """Whether a row that is needed beside some sums should be a masked sum too. A GPU then takes one kernel for all."""
    return platform != "cpu"


def reduces_jointly(platform: str) -> bool:
    """Whether several reductions should be one operation.

    Only then does the CPU's compiler share their common factors. The GPU's compiler finds those by itself, and gives
    a joint reduction more shared memory than a card has.
    """
    return platform == "cpu"


def factors_in_turn(platform: str) -> bool:
    """Whether the matrices of a batch must be factored one by one, for the reason that `linear/batching.py` gives."""
    return platform == "cpu"


def solves_side_by_side(platform: str) -> bool:
    """Whether a banded solve should loop over the rows. On a GPU each row would be a kernel."""
    return platform == "cpu"


def scatters_complex_numbers(platform: str) -> bool:
    """Whether a batch may write complex128 at an index for each member. A GPU would take one member at a time."""
    return platform == "cpu"


def worker_count(device: Any, seconds: float) -> int:
    """The threads that should share this much work. One program keeps only one core of a CPU busy."""
    if device.platform != "cpu":
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return int(max(1, min(cores, seconds // _SECONDS_PER_WORKER)))


def by_platform(choose: Callable[[str], T], function: Callable[[T], Any], platform: str | None) -> Any:
    """`function(choose(platform))`. With None, the platform is the one that the program is lowered for."""
    on_cpu, elsewhere = choose(platform or "cpu"), choose(platform or "gpu")
    if on_cpu == elsewhere:
        return function(on_cpu)
    return lax.platform_dependent(cpu=partial(function, on_cpu), default=partial(function, elsewhere))


def reductions(
    terms: tuple[Array, ...], identity: float, combine: Callable[[Array, Array], Array]
) -> tuple[Array, ...]:
    """Each array reduced over axis 0, in one sweep that computes their common factors once."""

    def reduce(jointly: bool) -> tuple[Array, ...]:
        if not jointly:
            return tuple(lax.reduce(term, np.array(identity, term.dtype), combine, (0,)) for term in terms)
        # XLA's CPU compiler writes a lone operand out in full before it reduces it, but it fuses a pair.
        operands = terms * 2 if len(terms) == 1 else terms
        starts = tuple(np.array(identity, term.dtype) for term in operands)
        results = lax.reduce(operands, starts, lambda a, b: tuple(map(combine, a, b)), (0,))
        return (jnp.maximum(*results),) if len(terms) == 1 else results

    return by_platform(reduces_jointly, reduce, None)


def unfused(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, in kernels of its own on a CPU, and so are its derivatives.

    That compiler fuses nothing across a conditional. On a GPU one would wait for the host, so there the compiler
    may see that its condition always holds.
    """

    def nothing(*arguments: Any) -> T:
        return jax.tree.map(jnp.zeros_like, function(*arguments))

    always = lax.platform_dependent(cpu=lambda: lax.optimization_barrier(np.True_), default=lambda: np.True_)
    return lax.cond(always, function, nothing, *arguments)
