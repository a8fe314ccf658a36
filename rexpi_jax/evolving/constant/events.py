"""Carry a state through a chain of events, each of which may write some of the outputs.

Outside a trace the host runs the events in stretches, so that a bar can show the progress and Ctrl-C is heard. Under
a trace they are one loop, whose gradient keeps few states.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ...propagation.phases import phase_factor
from ...runtime.checkpointed import checkpointed_loop
from ...runtime.devices import machine_for
from ...runtime.meshes import gathered, on_device, on_mesh, varying_like
from ...runtime.primitives import stored
from ...runtime.programs import program
from ...runtime.progress import Pacing, in_stretches
from ...runtime.tracing import AnyArray, is_tracing, namespace
from ..observers import Observer, States, written
from ..request import Request
from ..times import NOWHERE


class Event(NamedTuple):
    position: Any  # what the next event starts from
    states: Array
    slots: Array  # the outputs that these states are
    error: ArrayLike  # what it adds for each column


class Stepper(Protocol):
    def __call__(self, position: Any, number: Array, /) -> Event:
        """Past the chain's count, an event must write nothing."""
        ...


class Chain(NamedTuple):
    """The events in one direction of time."""

    stepper: Stepper
    start: Any
    length: AnyArray | int  # the count of its events


class Sink(Protocol):
    """What the states of the events go into."""

    def about(self, centre: AnyArray) -> "Sink":
        """For states that lack the phase of this energy."""
        ...

    def first(self, v: Array) -> Any: ...

    def added(self, outputs: Any, slots: AnyArray, states: Array, /) -> Any: ...


class Writer(NamedTuple):
    """What becomes of the states for the slots, which are those of the flat times and some padding."""

    observer: Observer
    start: AnyArray
    times: AnyArray
    elapsed: AnyArray  # as two rows whose difference it is, since float32 could not hold it
    slot_of_start: AnyArray
    centre: AnyArray  # the energy whose phase the steppers leave out

    @classmethod
    def of(cls, request: Request) -> "Writer":
        real, (start, slotted, _) = request.settings.dtype, request.timeline
        slotted, at_start = slotted.ravel(), np.array([NOWHERE], np.int32)
        if request.timeline.is_known:  # a stop at the start then lies on neither side
            at_start = np.r_[np.flatnonzero(slotted == start), NOWHERE][:1].astype(np.int32)
            slotted = np.pad(slotted, (0, request.output_room(16) - slotted.size), "edge")
        xp = namespace(start, slotted)
        ends = slotted, xp.broadcast_to(start, slotted.shape)
        if slotted.dtype != real:
            rounded = (slotted - start).astype(real)
            ends = rounded, rounded.astype(slotted.dtype) - (slotted - start)
        elapsed = xp.stack([end.astype(real) for end in ends])
        return cls(request.observer, start.astype(real), slotted.astype(real), elapsed, at_start, np.zeros((), real))

    def about(self, centre: AnyArray) -> "Writer":
        return self._replace(centre=centre)

    def first(self, v: Array) -> Any:
        return self.added(self.observer.blank(self.times.size, jnp.asarray(self.start), v), self.slot_of_start, v[None])

    def added(self, outputs: Any, slots: AnyArray, states: Array) -> Any:
        return written(outputs, slots, self.observed(slots, states))

    def observed(self, slots: AnyArray, states: Array) -> Any:
        times, *ends = (jnp.asarray(row).at[slots].get(mode="clip") for row in (self.times, *self.elapsed))
        phases = stored(phase_factor(jnp.asarray(self.centre), *ends))
        return self.observer.at_each(times, states * phases[:, None, None])


class _Totals(NamedTuple):
    outputs: Any
    error: AnyArray


def _happen(given: tuple[Stepper, Sink, Array], position: Any, totals: _Totals, number: Array) -> tuple[Any, _Totals]:
    stepper, writer, first = given
    position, states, slots, error = stepper(position, first + number)
    error = jnp.where(jnp.isfinite(states).all(axis=(0, 1)), error, np.inf)
    return position, _Totals(writer.added(totals.outputs, slots, states), totals.error + error)


@jax.jit
def _begin(writer: Sink, v: Array) -> _Totals:
    return varying_like(_Totals(writer.first(v), jnp.zeros(v.shape[1], v.real.dtype)), v)


@partial(program, donate_argnums=(3,))
def _stretch(stepper: Stepper, writer: Sink, position: Any, totals: _Totals, first: Array, end: Array) -> Any:
    return checkpointed_loop(_happen, (stepper, writer, first), position, totals, end - first)


def follow_events(chains: Sequence[Chain], writer: Sink, v: AnyArray, pacing: Pacing | None) -> tuple[Any, AnyArray]:
    """The outputs by their slots, and the sum of the events' errors. Only a run outside a trace needs a pacing."""
    if is_tracing() or pacing is None:
        totals = _begin(writer, v)
        for stepper, position, length in chains:
            totals = _stretch(stepper, writer, on_mesh(position), totals, np.int32(0), jnp.asarray(length, np.int32))[1]
        return totals

    # On a CPU, NumPy shares the memory and compiles nothing.
    on_host = namespace(v) is np and machine_for(chains).is_host
    if on_host and isinstance(writer, Writer) and isinstance(writer.observer, States):
        outputs = np.zeros((writer.times.size, *writer.observer.shape), v.dtype)
        outputs[writer.slot_of_start[writer.slot_of_start != NOWHERE]] = v.reshape(writer.observer.shape)
        error = np.zeros(v.shape[1], v.real.dtype)
    else:
        outputs, error = _begin(writer, v)
    totals = _Totals(outputs, error)
    for chain in chains:
        totals = _with_pauses(chain, writer, totals, pacing)
    return jax.tree.map(np.asarray, totals.outputs) if on_host else totals.outputs, gathered(totals.error)


def _with_pauses(chain: Chain, writer: Sink, totals: _Totals, pacing: Pacing) -> _Totals:
    stepper, position, length, done = chain.stepper, chain.start, int(chain.length), 0

    def advance_by(events: int) -> int | None:
        nonlocal stepper, position, totals, done
        end = min(done + events, length)
        stepper = on_device(stepper) if end < length else stepper
        position, totals = _stretch(stepper, writer, position, totals, np.int32(done), np.int32(end))
        jax.block_until_ready(totals.error)
        done = end
        return done if done < length else None

    if length:
        in_stretches(advance_by, length, pacing)
    return totals
