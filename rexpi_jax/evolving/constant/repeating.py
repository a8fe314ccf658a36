"""Repeat one step, and write the outputs that lie in each. The series and the approximant differ in the step alone.

The record of a run is a centre, a length and a count, so a derivative needs no tape.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...runtime.loops import combined_if_shared
from ...runtime.progress import Pacing
from ...runtime.tracing import AnyArray, Scalar, held_fixed, namespace, static
from ..plan import Outcome
from ..request import Request
from ..times import NOWHERE, Side, Stops
from .events import Chain, Event, Sink, Writer, follow_events


class Steps(NamedTuple):
    centre: AnyArray  # the energy that is taken out of H
    length: AnyArray
    total: AnyArray  # their count
    error: AnyArray  # that is foreseen for each column. It is infinite if they will not reach the end.
    cause: AnyArray  # the `RunStatus` if that misses tol


class Taken(NamedTuple):
    end: Array
    states: Array
    error: Array | float  # that was not foreseen, for each column


class Step(Protocol):
    def __call__(self, state: Array, parts: Array, has_outputs: Array, /) -> Taken:
        """The states are at all but the last of these parts of the step. That is 1, or 0 if the end is not needed."""
        ...


class Method(Protocol):
    @property
    def steps(self) -> Steps: ...

    @property
    def width(self) -> int | None:
        """The outputs that are formed at once within a step, or None if each lies at the end of one."""
        ...

    def step(self, sign: AnyArray) -> Step: ...

    def verdict(self, error: AnyArray) -> tuple[AnyArray, AnyArray]:
        """From the sum of what the steps reported: the part of it that counts, and the cause if tol is missed."""
        ...


class Course(NamedTuple):
    """What a run is to do, by any method."""

    v: AnyArray
    sides: list[Side]
    span: Scalar  # the longest time from the start, with no derivative
    writer: Writer

    @classmethod
    def of(cls, request: Request, stops: Stops) -> "Course":
        writer, real = Writer.of(request), request.settings.dtype

        def padded(side: Side) -> Side:
            xp, padding = namespace(side), (0, writer.times.size - side.slots.size)
            durations, slots = xp.pad(side.durations, padding), xp.pad(side.slots, padding, constant_values=NOWHERE)
            return Side(side.sign.astype(real), durations.astype(real), slots)

        return cls(request.block, [*map(padded, stops.sides)], span_of(request), writer)


def span_of(request: Request) -> Scalar:
    elapsed = held_fixed(request.timeline.times - request.timeline.start)
    return namespace(elapsed).abs(elapsed).max().astype(request.settings.dtype)


def shared_count(count: AnyArray, span: Scalar) -> AnyArray:
    """Members of a batch that share their span take the most steps of any, so that their outputs lie in the same steps.

    The others keep their own, since many tiny steps would drown a derivative in time in rounding.
    """
    if namespace(count) is np:
        return count
    return combined_if_shared(lambda counts: counts.max(axis=0, initial=np.int32(0)), count, span)


def repeated(method: Method, course: Course, pacing: Pacing | None = None, sink: Sink | None = None) -> Outcome:
    """Its outputs are by their slots, unless another sink takes the writer's place."""
    steps, chains = method.steps, [_chain(method, course.v, side) for side in course.sides]
    outputs, error = follow_events(chains, (sink or course.writer).about(steps.centre), course.v, pacing)
    (error, cause), xp = method.verdict(error), namespace(error, steps)
    has_run = xp.isfinite(steps.error).all()
    count, stopped_at = xp.where(has_run, steps.total, 0), xp.where(has_run, np.inf, course.writer.start)
    return Outcome(outputs, steps.error + error, xp.where(has_run, cause, steps.cause), count, stopped_at)


class _Position(NamedTuple):
    state: AnyArray
    taken: Scalar  # the steps so far
    done: Scalar  # the outputs so far


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Stepper:
    """An event is one step with its next few outputs. A step that has more of them is taken again."""

    step: Step
    step_of_output: AnyArray  # the one that it lies in, or at the end of
    parts: AnyArray  # of those steps
    slots: AnyArray
    width: int = static()

    def __call__(self, position: _Position, _: Array) -> Event:
        state, places = jnp.asarray(position.state), position.done + np.arange(self.width + 1, dtype=np.int32)
        coming = jnp.asarray(self.step_of_output).at[places].get(mode="fill", fill_value=NOWHERE)
        is_within = coming == position.taken
        places, is_due, has_more = places[:-1], is_within[:-1], is_within[-1]
        parts = jnp.where(is_due, jnp.asarray(self.parts).at[places].get(mode="clip"), 0)
        slots = jnp.where(is_due, jnp.asarray(self.slots).at[places].get(mode="clip"), NOWHERE)

        due = is_due.sum(dtype=np.int32)
        goes_on = ~has_more & (coming[due] != NOWHERE)
        end, states, error = self.step(state, jnp.append(parts, goes_on.astype(parts.dtype)), is_due[0])
        moved = _Position(
            jnp.where(goes_on, end, state), position.taken + goes_on.astype(np.int32), position.done + due
        )
        return Event(moved, states, slots, jnp.where(coming[0] == NOWHERE, 0, error))


def _chain(method: Method, v: AnyArray, side: Side) -> Chain:
    """NumPy does this arithmetic where the steps are concrete, since it compiles nothing."""
    steps, width = method.steps, method.width or 1
    xp, lengths = namespace(steps, side), side.durations / steps.length
    in_step = xp.floor(lengths) if method.width else xp.round(lengths) - 1
    in_step = xp.clip(in_step.astype(np.int32), 0, steps.total - 1)
    parts, in_step = lengths - in_step.astype(lengths.dtype), xp.where(side.slots == NOWHERE, NOWHERE, in_step)
    stepper = _Stepper(method.step(side.sign), in_step, parts, side.slots, width)
    return Chain(stepper, _Position(v, np.int32(0), np.int32(0)), _event_count(in_step, width))


def _event_count(in_step: AnyArray, width: int) -> AnyArray:
    """One for each step up to the last output's, and one more whenever `width` outputs of a step have been written."""
    xp, places, is_output = namespace(in_step), np.arange(in_step.size, dtype=np.int32), in_step != NOWHERE
    firsts = xp.where(in_step != xp.roll(in_step, 1), places, 0)
    rank = places - (np.maximum.accumulate(firsts) if xp is np else lax.cummax(firsts))
    repeats = (is_output & (rank > 0) & (rank % width == 0)).sum(dtype=np.int32)
    return xp.where(is_output, in_step, -1).max() + 1 + repeats
