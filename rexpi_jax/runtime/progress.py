"""Long work on the host: its progress bar, and the stretches between which it pauses."""

import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

_SECONDS_PER_STRETCH = 0.2


def progress_bar(progress: bool | None, total: float, unit: str, **options: Any) -> Any:
    """Shown if `progress`, or with None after a second on a terminal. Only the first process shows it."""
    from tqdm import tqdm

    quiet = True if jax.process_index() or sys.stderr is None else None if progress is None else not progress
    return tqdm(total=total, unit=unit, disable=quiet, delay=0 if progress else 1, **options)


class Pacing(NamedTuple):
    show_bar: bool | None
    seconds: float  # of one step, by the cost model


def in_stretches(advance: Callable[[int], float | None], total: float, pacing: Pacing) -> None:
    """Call `advance(steps)` until it gives None. Otherwise it gives how much of the total is done.

    The clock decides only how many steps to take before the next pause, which changes no result.
    """
    steps = int(min(max(_SECONDS_PER_STRETCH / pacing.seconds, 1), 2**20))
    with progress_bar(pacing.show_bar, total, "", bar_format="{l_bar}{bar}| [{elapsed}<{remaining}]") as bar:
        began = time.perf_counter()
        while (done := advance(steps)) is not None:
            bar.update(max(done - bar.n, 0))
            seconds, began = time.perf_counter() - began, time.perf_counter()
            if jax.process_count() == 1:  # several must all pause alike
                steps = int(min(max(steps * min(16, _SECONDS_PER_STRETCH / seconds), 1), 2**30))
        bar.update(total - bar.n)
