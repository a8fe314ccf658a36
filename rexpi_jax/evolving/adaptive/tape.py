"""The record of a run's steps, from which its derivative replays them. A step takes 20 bytes, since the room for them
is large and each member of a batch has its own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...runtime.loops import row_of
from ..times import NOWHERE
from .attempt import Attempt
from .ivp import InitialValueProblem
from .pulses.pieces import NO_BREAK, Piece
from .step import Interval

FREE = -1  # the anchor of a step that ends at neither an output nor a break
_FLAGS = 3


class RecordedStep(NamedTuple):
    end: Array
    centre: Array
    anchor: Array  # the index of the end among the stops and then the breaks
    is_constant: Array
    reaches_earliest: Array  # time at which its piece lets H be read
    reaches_latest: Array

    def anchored_end(self, ivp: InitialValueProblem) -> Array:
        """An end at an output or a break is taken from there, so that derivatives in those flow."""
        times = ivp.stops.times if ivp.breaks is None else jnp.concatenate([ivp.stops.times, ivp.breaks])
        return jnp.where(self.anchor == FREE, self.end, times[self.anchor])

    def interval(self, ivp: InitialValueProblem, start: Array) -> Interval:
        end = self.anchored_end(ivp)
        low, high = jax.lax.stop_gradient((jnp.minimum(start, end), jnp.maximum(start, end)))
        low -= jnp.where(self.reaches_earliest, 0, 4 * ivp.resolution(low))
        high += jnp.where(self.reaches_latest, 0, 4 * ivp.resolution(high))
        return Interval(start, end, *jax.lax.stop_gradient(ivp.inside(low, high)), self.is_constant, self.centre)


class Tape(NamedTuple):
    """One entry for each step."""

    ends: Array
    centres: Array
    marks: Array  # the anchor, with the flags in its lowest bits
    gains: Array | None  # of complex centres. A GPU would scatter complex numbers member by member.

    @classmethod
    def blank(cls, ivp: InitialValueProblem) -> "Tape":
        zeros = jnp.zeros(ivp.capacity, ivp.start.dtype)
        return cls(zeros, zeros, jnp.zeros(ivp.capacity, np.int32), zeros if ivp.follows_errors else None)

    def with_step(self, ivp: InitialValueProblem, piece: Piece, step: Attempt, stop_index: Array) -> "Tape":
        """If it was taken. `stop_index` is that of the output that it aims at, or `FREE`."""
        interval = step.interval
        ends_at_break = (interval.end == piece.end) & (piece.break_index != NO_BREAK)
        mark = jnp.where(ends_at_break, ivp.stops.times.size + piece.break_index, FREE)
        mark = jnp.where(step.has_arrived & (stop_index != FREE), stop_index, mark)
        low, high = jnp.minimum(interval.start, interval.end), jnp.maximum(interval.start, interval.end)
        for flag in (interval.is_constant, low <= piece.earliest, high >= piece.latest):
            mark = 2 * mark + flag.astype(np.int32)
        index = jnp.where(step.is_taken, step.integrator.control.steps - 1, NOWHERE)
        row = Tape(interval.end, interval.centre.real, mark, None if self.gains is None else interval.centre.imag)
        return jax.tree.map(lambda entries, entry: entries.at[index].set(entry, mode="drop"), self, row)

    def step(self, index: Array) -> RecordedStep:
        end, centre, mark, gain = row_of(self, index)
        centre = centre if gain is None else jax.lax.complex(centre, gain)
        return RecordedStep(end, centre, mark >> _FLAGS, *((mark >> bit) & 1 == 1 for bit in reversed(range(_FLAGS))))
