"""The progress bar of long work on the host."""

from typing import Any

import jax


def progress_bar(progress: bool | None, total: float, unit: str, **options: Any) -> Any:
    """Shown if `progress`, or with None after a second on a terminal. Only the first process shows it."""
    from tqdm import tqdm

    quiet = True if jax.process_index() else None if progress is None else not progress
    return tqdm(total=total, unit=unit, disable=quiet, delay=0 if progress else 1, **options)
