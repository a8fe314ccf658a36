"""The times of a run: as the user gave them, and in the order in which every method that steps meets them."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..runtime.arrays import xp
from ..runtime.tracing import AnyArray, Scalar, detached, is_traced

NOWHERE = np.iinfo(np.int32).max  # the row of a state that is not an output
NEVER = np.iinfo(np.int32).max  # a count of steps


class Timeline(NamedTuple):
    """When the run starts, when its states are wanted, and when H(t) may jump."""

    start: AnyArray
    times: AnyArray
    breaks: AnyArray

    @property
    def is_known(self) -> bool:
        return not is_traced(self.start, self.times)

    def between(self, parts: AnyArray, real: np.dtype) -> Any:
        """Return the times at these parts of the way from the earliest to the latest, with no derivative."""
        start, times = (part.astype(real) for part in detached(self[:2]))
        first, last = xp.minimum(times.min(initial=np.inf), start), xp.maximum(times.max(initial=-np.inf), start)
        return first + (last - first) * parts.astype(real)

    @property
    def longest(self) -> Any:
        """The longest time from the start, with no derivative."""
        return xp.abs(detached(self.times - self.start)).max(initial=0)

    @property
    def span(self) -> float:
        """The longest time as a number, or NaN if it is traced."""
        return float(self.longest) if self.is_known else math.nan


def nearby_origin(start: AnyArray, others: list[AnyArray], real: np.dtype) -> float:
    """The time to count from. It is the start, if the other times lie much closer to it than to 0."""
    if is_traced(start) or any(
        (np.abs(part - start) > np.abs(start) / 2).any() for part in others if not is_traced(part)
    ):
        return 0.0
    return float(start.astype(real))


class Stops(NamedTuple):
    """The output times of a run in one direction, from the start outwards, at the working precision."""

    start: Any
    times: Any
    total: Scalar  # the rest is padding, which repeats the last
    sign: Scalar  # of the direction
