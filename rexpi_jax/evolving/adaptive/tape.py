"""The record of a run's steps, from which its derivative replays them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..times import NOWHERE
from .attempt import Attempt
from .ivp import InitialValueProblem
from .pieces import NO_BREAK

FREE = -1  # the anchor of a step that ends at neither an output nor a break


class Tape(NamedTuple):
    """One row for each step."""

    numbers: Array  # the end, the earliest and the latest time of its piece, and the centre
    marks: Array  # the place of the end among the stops and then the breaks, whether H is constant, and the direction

    @classmethod
    def blank(cls, ivp: InitialValueProblem) -> "Tape":
        return cls(jnp.zeros((ivp.room, 4), ivp.start.dtype), jnp.zeros((ivp.room, 3), np.int32))

    def with_step(self, ivp: InitialValueProblem, step: Attempt, place_of_stop: Array) -> "Tape":
        """If it was taken."""
        integrator, interval = step.integrator, step.interval
        ends_at_break = (interval.end == integrator.piece.end) & (integrator.piece.place_of_break != NO_BREAK)
        anchor = jnp.where(ends_at_break, ivp.stops.times.size + integrator.piece.place_of_break, FREE)
        marks = jnp.where(step.has_arrived, place_of_stop, anchor), interval.is_constant, integrator.sign
        row = Tape(
            jnp.stack([interval.end, interval.earliest, interval.latest, interval.centre]),
            jnp.stack([mark.astype(np.int32) for mark in marks]),
        )
        place = jnp.where(step.is_taken, integrator.control.steps - 1, NOWHERE)
        return jax.tree.map(lambda rows, row: rows.at[place].set(row, mode="drop"), self, row)
