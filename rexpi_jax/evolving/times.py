"""The output times of a run, and how they lie about its start."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..runtime.tracing import AnyArray

NOWHERE = np.iinfo(np.int32).max  # the slot of a state that is not an output


@dataclass(frozen=True, eq=False)
class Times:
    """Known times: the distinct ones in ascending order, and the place among them of each that was asked for."""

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

    @cached_property
    def even_parts(self) -> int | None:
        """The fewest equal parts of the span that end on every time, to its own rounding, if there are such."""
        durations = np.unique(np.abs(self.elapsed[self.elapsed != 0]))
        parts = np.round(self.span / max(np.diff(durations, prepend=0).min(), self.span / 1e9))
        part = self.span / parts
        is_even = np.abs(durations - np.round(durations / part) * part) <= 3 * np.finfo(float).eps * durations
        is_distinct = all((np.diff(np.round(self.elapsed[slots] / part)) != 0).all() for _, slots in self.sides)
        return int(parts) if is_even.all() and is_distinct else None


class Side(NamedTuple):
    """The times in one direction, from the start outwards, and then some padding."""

    sign: AnyArray
    durations: AnyArray
    slots: AnyArray


def sides_of(times: Times | tuple[AnyArray, AnyArray], room: int, dtype: np.dtype) -> list[Side]:
    """Of known times, or of a start and times that are traced. Those may lie to either side, or at the start."""
    if isinstance(times, Times):
        return [
            Side(
                np.array(sign, dtype),
                np.pad(abs(times.elapsed[slots]).astype(dtype), (0, room - slots.size)),
                np.pad(slots.astype(np.int32), (0, room - slots.size), constant_values=NOWHERE),
            )
            for sign, slots in times.sides
        ]
    elapsed, sides = jnp.ravel(times[1] - times[0]).astype(dtype), []
    for sign, is_on_side in ((1, ~(elapsed < 0)), (-1, elapsed < 0)):
        order = jnp.argsort(jnp.where(is_on_side, sign * lax.stop_gradient(elapsed), np.inf)).astype(np.int32)
        durations = jnp.where(is_on_side, sign * elapsed, 0)[order]
        sides.append(Side(np.array(sign, dtype), durations, jnp.where(is_on_side[order], order, NOWHERE)))
    return sides
