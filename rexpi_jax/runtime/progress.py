"""Long work on the host: its progress bar, and the stretches between which it pauses."""

import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .meshes import gathered, on_device
from .tracing import R, T

_SECONDS_PER_STRETCH = 0.2


def progress_bar(progress: bool | None, total: float, unit: str, **options: Any) -> Any:
    """Shown if `progress`, or with None after a second on a terminal. Only the first process shows it."""
    from tqdm import tqdm

    quiet = True if jax.process_index() or sys.stderr is None else None if progress is None else not progress
    return tqdm(total=total, unit=unit, disable=quiet, delay=0 if progress else 1, **options)


class Pacing(NamedTuple):
    show_bar: bool | None
    seconds: float  # an estimate for one iteration


def in_stretches(
    advance: Callable[[Any, T, np.int32], tuple[T, Array, R]], fixed: Any, state: T, pacing: Pacing
) -> tuple[T, R]:
    """Run a loop on the device, and pause it a few times a second for the progress bar and for Ctrl-C.

    `advance(fixed, state, iterations)` returns the state, the fraction of the work that is done, and a report. The
    clock decides only when to pause, which changes no result.
    """
    iterations, began = _SECONDS_PER_STRETCH / pacing.seconds, time.perf_counter()
    with progress_bar(pacing.show_bar, 1, "", bar_format="{l_bar}{bar}| [{elapsed}<{remaining}]") as bar:
        while True:
            iterations = min(max(iterations, 1), 2**20)
            state, done, report = advance(fixed, state, np.int32(iterations))
            fraction = float(gathered(done))
            bar.update(max(fraction - bar.n, 0))
            if fraction == 1:
                return state, report
            fixed, seconds, began = on_device(fixed), time.perf_counter() - began, time.perf_counter()
            if jax.process_count() == 1:  # several must all pause alike
                iterations *= min(16, _SECONDS_PER_STRETCH / seconds)


def fraction_of(done: Array, total: Array, goes_on: Array | None = None) -> Array:
    """Return the fraction for `in_stretches`, which rounding does not take to 1 while the work goes on."""
    fraction = jnp.nan_to_num(done.astype(np.float32) / total.astype(np.float32))
    return jnp.where(done < total if goes_on is None else goes_on, jnp.minimum(fraction, 0.999), 1)
