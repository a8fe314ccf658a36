"""Take the steps on a tape again, for a derivative."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...operators.blocks import in_dtype_of
from ..march import Event, Totals, march, random_phase
from ..observers import Observer
from ..refinement import Scales
from ..times import NOWHERE
from .direction import smooth_indices
from .ivp import InitialValueProblem
from .tape import FREE, Tape


class Replay(NamedTuple):
    """Level 0 is what each step was compared with, level 1 the steps themselves, and each further one halves them."""

    ivp: InitialValueProblem
    tape: Tape
    steps: Array
    level: Array | None = None  # None for the steps themselves, if they need no check

    @property
    def own_level(self) -> int:
        return 1

    @property
    def observer(self) -> Observer:
        return self.ivp.observer

    def scales(self) -> Scales:
        ivp = self.ivp
        return Scales(ivp.H, ivp.v, ivp.ends[1] - ivp.ends[0], ivp.limits.tol, smooth_indices(ivp))

    def marched(self, level: Array | None = None, is_idle: Array | bool = False) -> Totals:
        ivp, count = self.ivp, self.steps if level is None else self.steps << jnp.maximum(level - 1, 0)
        totals = Totals.blank(ivp.observer, ivp.stops, ivp.v, has_checksum=level is not None)
        return march(self._replace(level=level), ivp.v, totals, jnp.where(is_idle, 0, count), ivp.capacity)[1]

    def limits_at(self, level: Array) -> tuple[Array, Array]:
        return self.steps <= self.ivp.capacity >> level, jnp.full_like(self.ivp.start, np.inf)

    def __call__(self, state: Array, iteration: Array) -> Event:
        ivp, tape, steps, level = self
        parts = np.int32(1) if level is None else 1 << jnp.maximum(level - 1, 0)
        number, part = iteration // parts, iteration % parts
        index = jnp.clip(number, 0, steps - 1)
        step = tape.step(index)
        interval = step.interval(ivp, jnp.where(index == 0, ivp.start, tape.step(index - 1).anchored_end(ivp)))
        if level is None:
            moved = ivp.method.step(ivp.H, interval, state)
        else:
            moved = ivp.method.step(ivp.H, interval.part(part, jnp.asarray(parts)), state, level == 0)
        is_needed = number < steps  # and not only there for the sake of another member of a batch
        state, has_ended = jnp.where(is_needed, moved, state), is_needed & (part == parts - 1)
        weight = jnp.where(has_ended, random_phase(number, state) / jnp.sqrt(in_dtype_of(steps, state)), 0)
        row = jnp.where(has_ended & (step.anchor != FREE) & (step.anchor < ivp.stops.times.size), step.anchor, NOWHERE)
        return Event(state, interval.end[None], state[None], row[None], weight * state)
