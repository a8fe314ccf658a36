"""Time many calls on one GPU in a few minutes. Each compiles in a process of its own, and they take turns on the card.

A script hands its cells to `main`. Its arguments are patterns of names, and options that apply to all of those:

    --trace    also count the kernels that ran, and name the dearest
    --cpu      run on two cores of the host instead

With no card, either of these takes the place of the timing:

    --forms    run a GPU's forms on the CPU, for their results
    --count    compile for an H100, and count the kernels and the waits, with one turn for each loop of unknown length

The last line lists the cells that are slower than their limit, or whose result is not the recorded one.
"""

import fcntl
import glob
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from fnmatch import fnmatch
from functools import partial
from typing import NamedTuple

import gpu_compiler
import jax
import numpy as np

from rexpi_jax.runtime.machine import GPU, standing_in

ON_CPU, FORMS, COUNT, TRACE = (option in sys.argv for option in ("--cpu", "--forms", "--count", "--trace"))
IS_TIMED = not FORMS and not COUNT
TURN, PATIENCE = 12, 150 if IS_TIMED else 900  # seconds on the card, and for a whole cell
CORES = sorted(os.sched_getaffinity(0))
COMPILING, TIMING = CORES[:-2] or CORES, CORES[-2:]  # a compiler on the same core would slow the launching of kernels


class Cell(NamedTuple):
    make: Callable  # gives a call and its arguments
    limit: float = np.inf  # in warm milliseconds
    mark: float | None = None  # the `mark_of` a right result


class Row(NamedTuple):
    ms: float = np.nan
    wait: float = np.nan  # for the compiler, in seconds
    mark: float = np.nan
    note: str = ""
    has_failed: bool = False


def mark_of(result):
    """A weighted mean of the sizes of the entries of its first array."""
    flat = np.asarray(jax.tree.leaves(result)[0]).ravel()
    return float(np.nansum(abs(flat.real + flat.imag / 2) * np.linspace(1, 2, flat.size)) / flat.size)


def move_to(cores):
    for thread in os.listdir("/proc/self/task"):
        with suppress(OSError):
            os.sched_setaffinity(int(thread), cores)


def timed(call, *arguments):
    start = time.perf_counter()
    return jax.block_until_ready(call(*arguments)), time.perf_counter() - start


def kernels_of(run):
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            run()
        planes = jax.profiler.ProfileData.from_file(glob.glob(f"{folder}/**/*.xplane.pb", recursive=True)[0]).planes
    counts, times = Counter(), Counter()
    for line in (line for plane in planes if "GPU" in plane.name for line in plane.lines if "Stream" in line.name):
        for event in line.events:
            counts[event.name] += 1
            times[event.name] += event.duration_ns / 1e6
    dearest = ", ".join(f"{counts[name]} × {name[:36]} {ms:.2g}" for name, ms in times.most_common(6))
    return f"{counts.total()} kernels in {times.total():.3g} ms: {dearest}"


def measured(cell, lock_file):
    """Cells share the lock while they compile, which uses the card too. Then each holds it alone until it exits."""
    lock = os.open(lock_file, os.O_RDWR)
    fcntl.flock(lock, fcntl.LOCK_SH)
    move_to(TIMING if ON_CPU else COMPILING)
    call, arguments = cell.make()
    if hasattr(call, "lower"):
        call, wait = timed(lambda: call.lower(*arguments).compile())
    else:
        wait = timed(call, *arguments)[1]
    fcntl.flock(lock, fcntl.LOCK_UN)
    fcntl.flock(lock, fcntl.LOCK_EX)
    move_to(TIMING)
    signal.alarm(0 if ON_CPU else TURN)
    times = []
    while not times or (len(times) < 20 and sum(times) + min(times) < (0.6 if len(times) > 1 else 3)):
        result, seconds = timed(call, *arguments)
        times.append(seconds)
    signal.alarm(0)
    return Row(1e3 * min(times), wait, mark_of(result), kernels_of(partial(timed, call, *arguments)) if TRACE else "")


def in_forms_of_gpu(cell):
    call, arguments = cell.make()
    with standing_in(GPU):
        return Row(mark=mark_of(call(*arguments)))


def counted(cell):
    call, arguments = cell.make()
    if not hasattr(call, "lower"):
        return Row(note="it is not one program")
    card = jax.sharding.SingleDeviceSharding(gpu_compiler.devices("H100")[0])
    shapes = [jax.ShapeDtypeStruct(given.shape, given.dtype, sharding=card) for given in arguments]
    with standing_in(GPU):  # for the choice of a method
        program, wait = timed(lambda: call.lower(*shapes).compile())
    work, serial = gpu_compiler.work(program), gpu_compiler.serial_parts(program)
    megabytes = program.memory_analysis().temp_size_in_bytes / 1e6
    note = ", ".join([f"{work.kernels} kernels", f"{work.waits} waits", f"{megabytes:.3g} MB", *serial])
    return Row(wait=wait, note=note, has_failed=bool(serial))


def in_new_process(lock_file, name):
    env = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    env |= {"JAX_PLATFORMS": "cpu"} if ON_CPU or not IS_TIMED else {}
    command = [sys.executable, sys.argv[0], "--cell", name, lock_file, *sys.argv[1:]]
    try:
        done = subprocess.run(command, env=env, text=True, capture_output=True, timeout=PATIENCE)
    except subprocess.TimeoutExpired:
        return Row(note=f"not done in {PATIENCE} s", has_failed=True)
    if done.returncode:
        note = f"over {TURN} s" if done.returncode == -signal.SIGALRM else " ".join(done.stderr.split())[-300:]
        return Row(note=note, has_failed=True)
    return Row(*json.loads(done.stdout.splitlines()[-1]))


def main(cells):
    if sys.argv[1:2] == ["--cell"]:
        cell = cells[sys.argv[2]]
        row = measured(cell, sys.argv[3]) if IS_TIMED else counted(cell) if COUNT else in_forms_of_gpu(cell)
        return print(json.dumps(row))
    patterns = [word for word in sys.argv[1:] if not word.startswith("--")] or ["*"]
    names, short = [name for name in cells if any(fnmatch(name, pattern) for pattern in patterns)], []
    print("cell | warm ms | limit | s to compile, beside the others | mark | note")
    at_once = 1 if ON_CPU else max(len(CORES) - 1, 1)
    with tempfile.NamedTemporaryFile() as lock, ThreadPoolExecutor(at_once) as pool:
        waves = (names[first : first + at_once] for first in range(0, len(names), at_once))
        rows = (row for wave in waves for row in pool.map(partial(in_new_process, lock.name), wave))
        for name, row in zip(names, rows, strict=True):
            _, limit, mark = cells[name]
            figures = (f"{row.ms:.4g}", f"{limit:g}", f"{row.wait:.1f}", f"{row.mark:.7g}")
            print(name, *(figure.replace("nan", "") for figure in figures), row.note, sep=" | ", flush=True)
            is_checked = mark is not None and not COUNT and not row.has_failed
            short += [f"{name}:wrong"] * (is_checked and not abs(row.mark - mark) <= 1e-4 * mark)
            short += [name] * (row.has_failed or row.ms > limit)
    print(f"{len(short)} fall short:", *short)
    sys.exit(bool(short))
