"""All that depends on the hardware."""

import os
from operator import attrgetter
from typing import Any

import jax

LONGEST_SECONDS = 2 * 86400  # work that would take longer on a CPU is refused
_GPU_SPEEDUP = 100  # no measurement, but generous: it only decides what is refused
_UNKNOWN_MEMORY = 2**36


def device_of(*values: Any) -> Any:
    """Where a computation on these values would run."""
    for leaf in jax.tree.leaves(values):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            return min(leaf.sharding.device_set, key=attrgetter("id"))
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    return default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0]


def memory_limit(device: Any) -> float:
    """The bytes that one call may plan to use: three quarters of the device's memory."""
    if device.platform != "cpu":
        return 0.75 * (device.memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY)
    try:
        return 0.75 * os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows
        return _UNKNOWN_MEMORY


def time_limit(device: Any) -> float:
    """The most work that one call may plan to do, in seconds of a CPU."""
    return LONGEST_SECONDS * (1 if device.platform == "cpu" else _GPU_SPEEDUP)


def duration(seconds: float) -> str:
    """A long time, in words."""
    units = ((365 * 86400, "years"), (86400, "days"), (3600, "hours"), (1, "seconds"))
    size, unit = next((size, unit) for size, unit in units if seconds >= 2 * size or size == 1)
    return f"{float(f'{seconds / size:.2g}'):g} {unit}"
