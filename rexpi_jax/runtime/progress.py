"""Long work on the host: its progress bar, and the stretches between which it pauses."""

import time
from typing import Any

import jax

_SECONDS_PER_STRETCH = 0.2


def progress_bar(progress: bool | None, total: float, unit: str, **options: Any) -> Any:
    """Shown if `progress`, or with None after a second on a terminal. Only the first process shows it."""
    from tqdm import tqdm

    quiet = True if jax.process_index() else None if progress is None else not progress
    return tqdm(total=total, unit=unit, disable=quiet, delay=0 if progress else 1, **options)


class Stretches:
    """How many steps to take before the next pause. The clock decides only that, which changes no result."""

    def __init__(self, step_seconds: float) -> None:
        self.size = int(min(max(_SECONDS_PER_STRETCH / step_seconds, 1), 2**20))
        self._began: float | None = None

    def next_size(self) -> int:
        now = time.perf_counter()
        if self._began is not None and jax.process_count() == 1:  # several must all pause alike
            self.size = int(min(max(self.size * min(16, _SECONDS_PER_STRETCH / (now - self._began)), 1), 2**30))
        self._began = now
        return self.size
