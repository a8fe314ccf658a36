"""Compile for an NVIDIA GPU with none attached, and count what the program would do.

It needs `pip install "jax[cuda12]"` at the installed JAX's version. The count of bytes is a model: each kernel reads
all of its operands and writes its result, with no cache.
"""

import math
import re
from functools import cache
from typing import NamedTuple

import jax
from jax.experimental import topologies


class Card(NamedTuple):
    """From NVIDIA's data sheets."""

    major: int
    minor: int
    multiprocessors: int
    shared_memory: int


CARDS = {"T4": Card(7, 5, 40, 65536), "A100": Card(8, 0, 108, 167936), "H100": Card(9, 0, 132, 233472)}
BYTES = {"pred": 1, "s8": 1, "u8": 1, "s32": 4, "u32": 4, "f32": 4, "s64": 8, "u64": 8, "f64": 8, "c64": 8, "c128": 16}


@cache
def devices(name, count=1):
    """Devices that can be compiled for, but run nothing."""
    card = CARDS[name]
    description = f"""
        gpu_device_info {{
          cuda_compute_capability {{ major: {card.major} minor: {card.minor} }}
          core_count: {card.multiprocessors} fpus_per_core: 64
          threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
          shared_memory_per_block: 49152 shared_memory_per_core: {card.shared_memory}
          shared_memory_per_block_optin: {card.shared_memory - 1024}
          registers_per_core_limit: 65536 registers_per_block_limit: 65536
          block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
          memory_bandwidth: 2039000000000 l2_cache_size: 41943040 clock_rate_ghz: 1.41 device_memory_size: 85000000000
        }}
        platform_name: "CUDA" dnn_version_info {{ major: 9 minor: 7 }} device_description_str: "{name}"
    """
    return tuple(topologies.get_topology_desc(name, "cuda", target_config=description, topology=f"1x1x{count}").devices)


def lowered(function, shape, dtype, card):
    """`function` of one array of this shape."""
    placement = jax.sharding.SingleDeviceSharding(devices(card)[0])
    return jax.jit(function).lower(jax.ShapeDtypeStruct(shape, dtype, sharding=placement))


class Work(NamedTuple):
    kernels: int
    bytes: int


class Instruction(NamedTuple):
    types: str
    operation: str
    rest: str


def computations_of(program):
    """The instructions of each computation, both by name."""
    computations, current = {}, None
    for line in program.as_text().splitlines():
        if match := re.match(r"(ENTRY )?%?([\w.\-]+) \(.*\{$", line):
            current = computations.setdefault("ENTRY" if match[1] else match[2], {})
        elif match := re.match(r"\s+(?:ROOT )?%?([\w.\-]+) = (.*?) ([a-z][\w\-]*)\((.*)", line):
            current[match[1]] = Instruction(*match.groups()[1:])
    return computations


def size_of(types):
    arrays = re.findall(r"(\w+)\[([\d,]*)\]", types)
    return sum(BYTES.get(kind, 0) * math.prod(int(n) for n in shape.split(",") if n) for kind, shape in arrays)


def work(program, passes):
    """An outermost loop of unknown length runs `passes` times, and such a loop inside it once. A conditional takes
    its dearest branch, but in the last pass its cheapest."""
    computations = computations_of(program)

    def count(name, pick=None):
        instructions, parts = computations[name], []
        for types, operation, rest in instructions.values():
            if operation in ("fusion", "custom-call", "copy", "sort"):
                operands = re.findall(r"%([\w.\-]+)", rest.split(")")[0])
                parts.append(Work(1, size_of(types) + sum(size_of(instructions[key].types) for key in operands)))
            elif operation == "while":
                body = re.search(r"body=%?([\w.\-]+)", rest)[1]
                trips = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
                if trips or pick:
                    parts += [count(body, pick or max)] * (int(trips[1]) if trips else 1)
                else:
                    parts += [count(body, max)] * (passes - 1) + [count(body, min)]
            elif operation == "conditional":
                lists = re.findall(r"(?:branch_computations=\{|_computation=)(%[\w.\-]+(?:, %[\w.\-]+)*)", rest)
                branches = re.findall(r"%([\w.\-]+)", " ".join(lists))
                parts.append((pick or min)(count(branch, pick) for branch in branches))
            elif operation == "call":
                parts.append(count(re.search(r"to_apply=%?([\w.\-]+)", rest)[1], pick))
        return Work(sum(part.kernels for part in parts), sum(part.bytes for part in parts))

    return count("ENTRY")
