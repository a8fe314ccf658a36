"""Take the steps on a tape again, in a loop that can be differentiated in both modes."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...operators.blocks import in_dtype_of
from ...runtime.checkpointed import checkpointed_loop
from ...runtime.loops import when_any
from ..observers import States, written
from ..times import NOWHERE
from .ivp import InitialValueProblem
from .tape import FREE, Tape

COARSE = -1


class Replay(NamedTuple):
    ivp: InitialValueProblem
    tape: Tape
    steps: Array


class Replayed(NamedTuple):
    witness: Array | None  # which any error shows in: a sum of all steps' states with random phases, as large as one
    outputs: Any


def replayed(replay: Replay, level: Array | None = None) -> Replayed:
    """At a level, each step is halved that many times, or at `COARSE` is what it was compared with. Only then is there
    a witness."""
    ivp = replay.ivp
    totals = (
        ivp.observer.blank(ivp.stops.times.size, ivp.start, ivp.v),
        None if level is None else jnp.zeros_like(ivp.v),
    )
    turns = replay.steps if level is None else replay.steps << jnp.maximum(level, 0)
    outputs, witness = checkpointed_loop(_replay_step, (replay, level), ivp.v, totals, turns, ivp.room)[1]
    return Replayed(witness, outputs)


def _replay_step(
    given: tuple[Replay, Array | None], state: Array, totals: tuple[Any, Array | None], turn: Array
) -> tuple[Array, tuple[Any, Array | None]]:
    ((ivp, tape, steps), level), (outputs, witness) = given, totals
    parts = np.int32(1) if level is None else 1 << jnp.maximum(level, 0)
    number, part = turn // parts, turn % parts
    place, stops = jnp.clip(number, 0, steps - 1), ivp.stops
    before, step = tape.step(place - 1), tape.step(place)
    is_first = (place == 0) | (step.is_backwards & ~before.is_backwards)
    interval = step.interval(ivp, jnp.where(is_first, ivp.start, before.anchored_end(ivp)))
    if stops.forwards is not None:
        state = jnp.where(is_first & (part == 0), ivp.v, state)
    if level is None:
        moved = ivp.method.step(ivp.H, interval, state)
    else:
        moved = ivp.method.step(ivp.H, interval.part(part, jnp.asarray(parts)), state, level == COARSE)
    is_needed = number < steps  # and not only there for the sake of another member of a batch
    state, has_ended = jnp.where(is_needed, moved, state), is_needed & (part == parts - 1)

    if witness is not None:
        angle, size = 0.7391 * (number % 1024).astype(ivp.start.dtype) ** 2, jnp.sqrt(steps.astype(ivp.start.dtype))
        weight = jnp.where(has_ended, jnp.exp(1j * in_dtype_of(angle, state)) / in_dtype_of(size, state), 0)
        witness += weight * state
    is_output = has_ended & (step.anchor != FREE) & (step.anchor < stops.times.size)
    slot = jnp.where(is_output, stops.slots[step.anchor], NOWHERE).astype(np.int32)

    def save(outputs: Any) -> Any:
        return written(outputs, slot, ivp.observer(interval.end, state))

    # Asking the whole batch whether to save costs more than dropping a state.
    return state, (save(outputs) if isinstance(ivp.observer, States) else when_any(is_output, save, outputs), witness)
