"""The times of a run: as the user gave them, and in the order in which every method that steps meets them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from ..runtime.devices import machine_for
from ..runtime.tracing import AnyArray, Scalar, is_placed, is_traced, namespace

NOWHERE = np.iinfo(np.int32).max  # the slot of a state that is not an output


class Timeline(NamedTuple):
    """When the run starts, when its states are wanted, and when H(t) may jump."""

    start: AnyArray
    times: AnyArray
    breaks: AnyArray

    @property
    def is_known(self) -> bool:
        return not is_traced(self.start, self.times)

    @property
    def span(self) -> float:
        """The longest time from the start, or NaN if it is traced."""
        return float(np.abs(self.times - self.start).max(initial=0)) if self.is_known else math.nan

    def astype(self, dtype: np.dtype) -> "Timeline":
        """With flat times."""
        return Timeline(self.start.astype(dtype), self.times.ravel().astype(dtype), self.breaks.astype(dtype))


def nearby_origin(start: AnyArray, others: list[AnyArray], real: np.dtype) -> float:
    """The time to count from. It is the start, if the other times lie much closer to it than to 0."""
    if is_traced(start) or any(
        (np.abs(part - start) > np.abs(start) / 2).any() for part in others if not is_traced(part)
    ):
        return 0.0
    return float(start.astype(real))


class Side(NamedTuple):
    """The stops in one direction, from the start outwards."""

    sign: AnyArray
    durations: AnyArray
    slots: AnyArray


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Stops:
    """The output times in the order of the run: forwards from the start, and then backwards from it.

    A known time that is asked for twice is one stop.
    """

    start: AnyArray
    times: AnyArray
    slots: AnyArray  # the place of each among the outputs
    total: Scalar  # the rest is padding
    forwards: Scalar | None  # the count of those that come first, or None if all are known to
    earliest: Scalar  # of these and the start
    latest: Scalar
    sources: np.ndarray | None  # for each output, the slot that holds its time, if any times repeat

    @classmethod
    def of(cls, timeline: Timeline) -> Self:
        xp = namespace(timeline.start, timeline.times)
        start, times = xp.asarray(timeline.start), xp.ravel(timeline.times)
        slots, sources = xp.arange(times.size, dtype=np.int32), None
        if xp is np:
            times, slots, places = np.unique(times, return_index=True, return_inverse=True)
            sources = slots[places].astype(np.int32) if times.size < places.size else None
        is_behind = times < start
        order = xp.lexsort((xp.where(is_behind, -times, times), is_behind))
        forwards = None if xp is np and not is_behind.any() else (~is_behind).sum(dtype=np.int32)
        ends = xp.minimum(times.min(initial=np.inf), start), xp.maximum(times.max(initial=-np.inf), start)
        return cls(start, times[order], slots[order].astype(np.int32), np.int32(times.size), forwards, *ends, sources)

    def padded(self, room: int) -> Self:
        """For a program that serves any count of outputs up to this one. Only the original can give `as_asked`."""
        xp, padding = namespace(self.times), (0, room - self.times.size)
        times, slots = xp.pad(self.times, padding, "edge"), xp.pad(self.slots, padding, constant_values=NOWHERE)
        return replace(self, times=times, slots=slots, sources=None)

    def as_asked(self, outputs: Any) -> Any:
        """From the outputs in their slots."""
        if self.sources is None:
            return leading(outputs, self.times.size)
        return jax.tree.map(itemgetter(self.sources), outputs)

    @cached_property
    def sides(self) -> list[Side]:
        """Known stops make one for each direction that has any. Traced ones make two, each padded to hold them all."""
        xp, elapsed = namespace(self.times), self.times - self.start
        if xp is np:
            chosen = [(sign, sign * elapsed > 0) for sign in (1, -1)]
            return [Side(np.array(sign), abs(elapsed[on]), self.slots[on]) for sign, on in chosen if on.any()]
        assert self.forwards is not None
        places, sides = np.arange(self.times.size, dtype=np.int32), []
        for sign, first, end in ((1, 0, self.forwards), (-1, self.forwards, self.total)):
            is_on, (durations, slots) = places < end - first, (xp.roll(row, -first) for row in (elapsed, self.slots))
            sides.append(Side(np.array(sign), xp.where(is_on, sign * durations, 0), xp.where(is_on, slots, NOWHERE)))
        return sides

    @cached_property
    def span(self) -> float:
        """The longest time from the start to a known stop."""
        return float(max(self.latest - self.start, self.start - self.earliest))

    @cached_property
    def even_parts(self) -> int | None:
        """The fewest equal parts of the span that end on every known stop, to its own rounding, if there are such."""
        durations = np.unique(np.concatenate([side.durations for side in self.sides]))
        parts = np.round(self.span / max(np.diff(durations, prepend=0).min(), self.span / 1e9))
        part = self.span / parts
        is_even = np.abs(durations - np.round(durations / part) * part) <= 3 * np.finfo(float).eps * durations
        is_distinct = all((np.diff(np.round(side.durations / part)) != 0).all() for side in self.sides)
        return int(parts) if is_even.all() and is_distinct else None


def leading(outputs: Any, count: int) -> Any:
    """Without the padding. On a CPU, NumPy shares the memory and compiles nothing."""

    def cut(leaf: AnyArray) -> AnyArray:
        on_host = not is_traced(leaf) and not is_placed(leaf) and machine_for(leaf).is_host
        return leaf if len(leaf) == count else np.asarray(leaf)[:count] if on_host else leaf[:count]

    return jax.tree.map(cut, outputs)
