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
    kernels: int = 0
    bytes: int = 0
    waits: int = 0  # for the host: the turns of loops, and the conditionals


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


def work(program, passes=None):
    """An outermost loop of unknown length runs `passes` times, and such a loop inside it once. A conditional takes
    its dearest branch, but in the last pass and outside the loop its cheapest. With no `passes`, each such loop runs
    once, and every conditional takes its dearest branch."""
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
                turns = int(trips[1]) if trips else 1 if pick else passes
                if trips or pick:
                    parts += [count(body, pick or max)] * turns
                else:
                    parts += [count(body, max)] * (turns - 1) + [count(body, min)]
                parts.append(Work(waits=turns))
            elif operation == "conditional":
                lists = re.findall(r"(?:branch_computations=\{|_computation=)(%[\w.\-]+(?:, %[\w.\-]+)*)", rest)
                branches = re.findall(r"%([\w.\-]+)", " ".join(lists))
                parts.append((pick or min)(count(branch, pick) for branch in branches))
                parts.append(Work(waits=1))
            elif operation == "call":
                parts.append(count(re.search(r"to_apply=%?([\w.\-]+)", rest)[1], pick))
        return Work(*map(sum, zip(*parts, strict=True)))

    return count("ENTRY", None if passes else max)


def serial_parts(program):
    """What takes the members of a batch one by one: the loops that XLA makes of a scatter, and some libraries."""
    text, found = program.as_text(), []
    for line in re.findall(r".* while\(.*", text):
        source = re.search(r'op_name="([^"]*)', line)
        if not source or re.search(r"scatter|dynamic_update_slice", source[1].rpartition("/")[2]):
            trips = re.search(r'known_trip_count":\{"n":"(\d+)', line)
            found.append(f"a loop of {trips[1] if trips else 'some'} turns for {source[1] if source else 'a scatter'}")
    for shape, name in re.findall(r'= \(?\w+\[([\d,]*)\].* custom_call_target="(\w+)"', text):
        *batch, _, _ = [1, 1, *map(int, filter(None, shape.split(",")))]
        if "gtsv2" in name or (re.search(r"orgqr|gesvd", name) and math.prod(batch) > 1):
            found.append(f"calls of {name}")
    return found
