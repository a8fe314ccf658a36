"""Carry a state through a chain of events, each of which may write some of the outputs.

Outside a trace the host runs the events in stretches, so that a bar can show the progress and Ctrl-C is heard. Under
a trace they are one loop, whose gradient keeps few states.
"""

from collections.abc import Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ...operators.observers import Observer, States, written
from ...propagation.phases import phase_factor
from ...runtime import hardware
from ...runtime.loops import checkpointed_fold, most_in_batch, skipping_fold
from ...runtime.meshes import gathered, on_device, on_mesh, varying_like
from ...runtime.primitives import stored
from ...runtime.programs import program, shared_capacity
from ...runtime.progress import Stretches, progress_bar
from ...runtime.tracing import AnyArray, is_tracing, namespace
from ..limits import output_bytes
from ..request import Request
from ..times import NOWHERE, Times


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
    room: int | None = None  # a bound on a traced count, which reverse mode needs


class Pacing(NamedTuple):
    show_bar: bool | None
    seconds: float  # of one event, by the cost model


class Writer(NamedTuple):
    """What becomes of the states for the slots, which are those of the distinct times and some padding."""

    observer: Observer
    start: AnyArray
    times: AnyArray
    elapsed: AnyArray  # as two rows whose difference it is, since float32 could not hold it
    slot_of_start: AnyArray
    centre: AnyArray  # the energy whose phase the steppers leave out

    @classmethod
    def of(cls, request: Request, times: Times | None) -> "Writer":
        """Traced times, for which `times` is None, each have a slot of their own."""
        real, (start, slotted, _) = request.settings.dtype, request.timeline
        slotted, at_start = slotted.ravel(), np.array([NOWHERE], np.int32)
        if times is not None:
            count = times.distinct.size
            room = count if is_tracing() else shared_capacity(count, 16, output_bytes(request) // times.places.size)
            slotted = np.pad(times.distinct, (0, room - count), "edge")
            at_start = np.r_[np.flatnonzero(times.elapsed == 0), NOWHERE][:1].astype(np.int32)
        xp = namespace(start, slotted)
        ends = slotted, xp.broadcast_to(start, slotted.shape)
        if slotted.dtype != real:
            rounded = (slotted - start).astype(real)
            ends = rounded, rounded.astype(slotted.dtype) - (slotted - start)
        elapsed = xp.stack([end.astype(real) for end in ends])
        return cls(request.observer, start.astype(real), slotted.astype(real), elapsed, at_start, np.zeros((), real))

    def about(self, centre: AnyArray) -> "Writer":
        return self._replace(centre=centre)

    def added(self, outputs: Any, slots: AnyArray, states: Array) -> Any:
        times, *ends = (jnp.asarray(row).at[slots].get(mode="clip") for row in (self.times, *self.elapsed))
        phases = stored(phase_factor(jnp.asarray(self.centre), *ends))
        return written(outputs, slots, self.observer.at_each(times, states * phases[:, None, None]))


class _Carry(NamedTuple):
    position: Any
    outputs: Any
    error: AnyArray


def _happen(stepper: Stepper, writer: Writer, carry: _Carry, number: Array) -> _Carry:
    position, states, slots, error = stepper(carry.position, number)
    error = jnp.where(jnp.isfinite(states).all(axis=(0, 1)), carry.error + error, np.inf)
    return _Carry(position, writer.added(carry.outputs, slots, states), error)


@jax.jit
def _begin(writer: Writer, v: Array) -> tuple[Any, Array]:
    blank = writer.observer.blank(writer.times.size, jnp.asarray(writer.start), v)
    outputs = writer.added(blank, writer.slot_of_start, v[None])
    return varying_like((outputs, jnp.zeros(v.shape[1], v.real.dtype)), v)


@partial(program, donate_argnums=(3,))
def _stretch(
    stepper: Stepper, writer: Writer, position: Any, outputs: Any, error: Array, first: Array, end: Array
) -> _Carry:
    start = varying_like(_Carry(position, outputs, error), stepper, writer)
    return lax.fori_loop(first, end, lambda number, carry: _happen(stepper, writer, carry, number), start)


@partial(jax.jit, static_argnums=(3,))
def _known_length(stepper: Stepper, writer: Writer, carry: _Carry, length: int) -> _Carry:
    numbers = np.arange(length, dtype=np.int32)
    return checkpointed_fold(partial(_happen, stepper, writer), varying_like(carry, stepper), numbers, length)


def _whole(chain: Chain, writer: Writer, carry: _Carry) -> _Carry:
    if isinstance(chain.length, int):
        return _known_length(chain.stepper, writer, carry, chain.length)
    if chain.room is None:
        return _stretch(chain.stepper, writer, *carry, np.int32(0), most_in_batch(chain.length))
    numbers, carry = jnp.arange(chain.room, dtype=np.int32), varying_like(carry, chain.stepper, writer)
    size = jax.tree.leaves(chain.start)[0].size
    return skipping_fold(partial(_happen, chain.stepper, writer), carry, numbers, jnp.asarray(chain.length), size)


def follow_events(chains: Sequence[Chain], writer: Writer, v: AnyArray, pacing: Pacing | None) -> tuple[Any, AnyArray]:
    """The outputs by their slots, and the sum of the events' errors. Only a run outside a trace needs a pacing."""
    if is_tracing() or pacing is None:
        outputs, error = _begin(writer, v)
        for chain in chains:
            _, outputs, error = _whole(chain, writer, on_mesh(_Carry(chain.start, outputs, error)))
        return outputs, error

    # On a CPU, NumPy shares the memory and compiles nothing.
    on_host = namespace(v) is np and hardware.device_of(chains).platform == "cpu"
    if on_host and isinstance(writer.observer, States):
        outputs = np.zeros((writer.times.size, *writer.observer.shape), v.dtype)
        outputs[writer.slot_of_start[writer.slot_of_start != NOWHERE]] = v.reshape(writer.observer.shape)
        error = np.zeros(v.shape[1], v.real.dtype)
    else:
        outputs, error = _begin(writer, v)
    with progress_bar(pacing.show_bar, sum(int(chain.length) for chain in chains), " steps") as bar:
        for stepper, position, length, _ in chains:
            stretches, done = Stretches(pacing.seconds), 0
            stepper = on_device(stepper) if length > stretches.size else stepper
            while done < length:
                end = min(done + stretches.next_size(), int(length))
                position, outputs, error = _stretch(
                    stepper, writer, position, outputs, error, np.int32(done), np.int32(end)
                )
                jax.block_until_ready(error)
                bar.update(end - done)
                done = end
    return jax.tree.map(np.asarray, outputs) if on_host else outputs, gathered(error)


def in_order_asked(outputs: Any, times: Times | None) -> Any:
    """From the outputs by their slots."""
    return outputs if times is None else jax.tree.map(itemgetter(times.places.ravel().astype(np.int32)), outputs)
