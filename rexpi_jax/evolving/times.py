"""Times that are known before a run, and how they lie about its start."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..propagation.phases import phase_factor


@dataclass(frozen=True, eq=False)
class Times:
    """The distinct times in ascending order, and for each time that was asked for, its place among them."""

    start: float
    distinct: np.ndarray
    places: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray, start: float) -> Self:
        distinct, places = np.unique(times.astype(float).ravel(), return_inverse=True)
        return cls(start, distinct, places.reshape(times.shape))

    @cached_property
    def elapsed(self) -> np.ndarray:
        return self.distinct - self.start

    @cached_property
    def span(self) -> float:
        return float(np.abs(self.elapsed).max(initial=0))

    @cached_property
    def sides(self) -> list[tuple[int, np.ndarray]]:
        """For each direction in which there are times: its sign, and their places from the start outwards."""
        sides = [(sign, np.flatnonzero(sign * self.elapsed > 0)[::sign]) for sign in (1, -1)]
        return [(sign, slots) for sign, slots in sides if slots.size]

    def phases(self, energy: float) -> np.ndarray:
        """exp(-i (t - start) energy) at the distinct times."""
        return phase_factor(np.float64(energy), self.distinct, np.float64(self.start))
