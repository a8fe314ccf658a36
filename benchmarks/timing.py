"""What the benchmarks share. They run on whichever device JAX finds."""

import os
import statistics
import time
from pathlib import Path

import jax

FIGURES = Path(__file__).parent.parent / "docs" / "figures"

jax.config.update("jax_enable_x64", True)


def once(function):
    """The seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def warm(*functions, seconds=1.5):
    """Each function's median time after a first call. They take turns, so that noise hits them alike."""
    for function in functions:
        once(function)
    rounds, end = [], time.perf_counter() + seconds
    while len(rounds) < 3 or time.perf_counter() < end:
        rounds.append([once(function)[0] for function in functions])
    medians = [statistics.median(times) for times in zip(*rounds, strict=True)]
    return medians if len(medians) > 1 else medians[0]


def peer(function, repeats=1):
    """A NumPy peer's best time, on the faster of 1 and 2 BLAS threads."""
    from threadpoolctl import threadpool_limits

    times = []
    for threads in (1, 2):
        with threadpool_limits(threads):
            times += [once(function)[0] for _ in range(repeats)]
    return min(times)


def duration(seconds):
    size, unit = next(
        (size, unit) for size, unit in ((1, "s"), (1e-3, "ms"), (1e-6, "µs")) if seconds >= size or unit == "µs"
    )
    return f"{float(f'{seconds / size:.3g}'):g} {unit}"


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def table(title, *columns):
    print(f"\n{title} (JAX {jax.__version__}, {jax.devices()[0].device_kind}, {os.cpu_count()} cores)\n")
    row(*columns)
    print("|" + "---|" * len(columns))
