"""Refuse work that would take days, or most of the memory."""

import math
from typing import TypeAlias

import jax

from ..operators.observers import States
from ..runtime import hardware
from ..runtime.meshes import placement
from ..runtime.tracing import AnyArray
from .request import Request

Block: TypeAlias = AnyArray | jax.ShapeDtypeStruct
"""States as columns, or only their shape."""


class Unsuited(Exception):
    """Why a method cannot do it, and the remedy."""


def state_bytes(v: Block) -> int:
    """On one device."""
    layout = placement(v)
    return math.prod(v.shape if layout is None else layout.shard_shape(v.shape)) * v.dtype.itemsize


def output_bytes(request: Request) -> int:
    """Of the states that a run keeps. What is observed in their place is taken to be small."""
    return request.timeline.times.size * state_bytes(request.v) if isinstance(request.observer, States) else 0


def require_affordable(seconds: float, memory: float, v: Block) -> None:
    device = hardware.device_of(v)
    memory += 8 * state_bytes(v)
    if memory > (limit := hardware.memory_limit(device)):
        raise Unsuited(
            f"It would need {memory / 1e9:.3g} GB, above the limit of {limit / 1e9:.3g} GB, which is three quarters "
            "of the device's memory. Ask for fewer times or columns at once, keep less with observe, or use a smaller "
            "or sparser H."
        )
    if seconds > hardware.time_limit(device):
        raise Unsuited(
            f"It would take about {hardware.duration(seconds)} on a CPU. Take a shorter time or a coarser grid, "
            "or evolve piece by piece with t0."
        )
