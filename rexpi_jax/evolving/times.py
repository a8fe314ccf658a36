"""The times of a run: as the user gave them, and in the order in which every method that steps meets them."""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.arrays import xp
from ..runtime.tracing import AnyArray, Scalar, held_fixed, is_traced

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

    def between(self, parts: AnyArray, real: np.dtype) -> AnyArray:
        """Return the times at these parts of the way from the earliest to the latest, with no derivative."""
        times = held_fixed(xp.append(self.times, self.start)).astype(real)
        return times.min() + (times.max() - times.min()) * parts.astype(real)

    @property
    def span(self) -> float:
        """The longest time from the start, or NaN if it is traced."""
        return float(np.abs(self.times - self.start).max(initial=0)) if self.is_known else math.nan


def nearby_origin(start: AnyArray, others: list[AnyArray], real: np.dtype) -> float:
    """The time to count from. It is the start, if the other times lie much closer to it than to 0."""
    if is_traced(start) or any(
        (np.abs(part - start) > np.abs(start) / 2).any() for part in others if not is_traced(part)
    ):
        return 0.0
    return float(start.astype(real))


class Stops(NamedTuple):
    """The output times of a run in one direction, from the start outwards, at the working precision."""

    start: AnyArray
    times: AnyArray
    total: Scalar  # the rest is padding, which repeats the last
    sign: Scalar  # of the direction
