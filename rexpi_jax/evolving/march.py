"""The loop for equal steps and for the replay of adaptive ones. It writes the outputs, and has derivatives."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from ..operators.blocks import in_dtype_of
from ..runtime.checkpointed import checkpointed_loop
from ..runtime.loops import when_any
from .observers import Observer, States, written
from .times import NEVER, NOWHERE, Stops


class Event(NamedTuple):
    """What one iteration yields."""

    position: Any  # what the next one starts from
    times: Array
    states: Array
    rows: Array  # of the outputs that these states are, or `NOWHERE`
    checksum: Array  # its term of `Totals.checksum`
    error: Array | float = 0.0


class Stepper(Protocol):
    @property
    def observer(self) -> Observer: ...

    def __call__(self, position: Any, number: Array, /) -> Event:
        """Take an iteration. One past the last must write nothing, since a batch takes as many as any member."""
        ...


class Totals(NamedTuple):
    checksum: Array | None  # a sum of states with random phases, which any error shows in, if a check needs it
    outputs: Any
    error: Array  # that the steps report, for each column

    @classmethod
    def blank(cls, observer: Observer, stops: Stops, v: Array, has_checksum: bool) -> "Totals":
        outputs = observer.blank(stops.times.size, stops.start, v)
        return cls(jnp.zeros_like(v) if has_checksum else None, outputs, jnp.zeros_like(v[0].real))


def march(stepper: Stepper, position: Any, totals: Totals, count: Array, most: int = NEVER) -> tuple[Any, Totals]:
    """Take `count` iterations. A small bound `most` saves memory in a gradient."""
    return checkpointed_loop(_iteration, stepper, position, totals, count, most)


def _iteration(stepper: Stepper, position: Any, totals: Totals, number: Array) -> tuple[Any, Totals]:
    event, observer = stepper(position, number), stepper.observer

    def write(outputs: Any) -> Any:
        return written(outputs, event.rows, observer.at_each(event.times, event.states))

    # Asking the whole batch whether to write costs more than dropping a state.
    is_due = (event.rows != NOWHERE).any()
    outputs = write(totals.outputs) if isinstance(observer, States) else when_any(is_due, write, totals.outputs)
    checksum = None if totals.checksum is None else totals.checksum + event.checksum
    return event.position, Totals(checksum, outputs, totals.error + event.error)


def random_phase(number: Array, like: Array) -> Array:
    """Return exp(i · rate · number²), in the dtype of this block."""
    return jnp.exp(0.7391j * in_dtype_of(number % 1024, like) ** 2)
