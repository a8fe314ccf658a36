"""The record of a run's steps, from which its derivative replays them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..times import NOWHERE
from .control import Attempt
from .course import Course
from .pieces import NO_BREAK

FREE = -1  # the anchor of a step that ends at neither an output nor a break


class Tape(NamedTuple):
    """One row for each step."""

    numbers: Array  # the end, the earliest and the latest time of its piece, and the centre
    marks: Array  # the place of the end among the stops and then the breaks, whether H is constant, and the direction

    @classmethod
    def blank(cls, course: Course) -> "Tape":
        return cls(jnp.zeros((course.room, 4), course.start.dtype), jnp.zeros((course.room, 3), np.int32))

    def with_step(self, course: Course, step: Attempt, place_of_stop: Array) -> "Tape":
        """If it was taken."""
        walk, interval = step.walk, step.interval
        ends_at_break = (interval.end == walk.piece.end) & (walk.piece.place_of_break != NO_BREAK)
        anchor = jnp.where(ends_at_break, course.stops.times.size + walk.piece.place_of_break, FREE)
        marks = jnp.where(step.has_arrived, place_of_stop, anchor), interval.is_constant, walk.sign
        row = Tape(
            jnp.stack([interval.end, interval.earliest, interval.latest, interval.centre]),
            jnp.stack([mark.astype(np.int32) for mark in marks]),
        )
        place = jnp.where(step.is_taken, walk.pace.steps - 1, NOWHERE)
        return jax.tree.map(lambda rows, row: rows.at[place].set(row, mode="drop"), self, row)
