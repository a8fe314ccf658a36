"""Carry a state through a list of events, each of which may write some of the outputs.

Outside a trace the host hands the events to one program in chunks, so that no end time compiles
again and a bar can show the progress. Under a trace they are one scan whose gradient keeps about √s states.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from types import ModuleType
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ...operators.kind import fold
from ...operators.observers import Observer, States, written
from ...runtime import hardware
from ...runtime.meshes import on_device, varying_like
from ...runtime.programs import program, shared_capacity
from ...runtime.progress import progress_bar
from ...runtime.tracing import AnyArray, is_tracing, namespace
from ..limits import output_bytes
from ..plan import Outcome
from ..request import Request
from ..times import Times

T = TypeVar("T")

NOWHERE = np.iinfo(np.int32).max  # the slot of a state that is not an output
_CHUNK = 512
_SECONDS_PER_CHUNK = 0.2


class Events(NamedTuple):
    """Each array has one row for each event."""

    steps: Any  # a pytree of what the stepper reads
    slots: np.ndarray  # the outputs that its states are


class Stepper(Protocol):
    def __call__(self, state: Array, step: Any, /) -> tuple[Array, Array, ArrayLike]:
        """The next state, the states for the event's slots, and what it adds to each column's error."""
        ...


class _Carry(NamedTuple):
    state: AnyArray
    outputs: Any
    error: AnyArray


class _Writer(NamedTuple):
    """What becomes of the states for the slots, which are those of the distinct times and some padding."""

    observer: Observer
    times: AnyArray
    phases: AnyArray

    def added(self, outputs: Any, slots: AnyArray, states: Array) -> Any:
        times, phases = (jnp.asarray(column).at[slots].get(mode="clip") for column in (self.times, self.phases))
        return written(outputs, slots, self.observer.at_each(times, states * phases[:, None, None]))


def checkpointed_fold(function: Callable[[T, Any], T], start: T, items: Any, padded: Callable[[Any, int], Any]) -> T:
    """`fold`, whose gradient keeps about 2√s values for s items. `padded` appends items that do no harm."""
    count = len(jax.tree.leaves(items)[0])
    if count == 1:
        return function(start, jax.tree.map(lambda leaf: leaf[0], items))
    function, root = jax.checkpoint(function, prevent_cse=False), math.isqrt(count)
    if count <= 16:
        return fold(function, start, items, None)
    inner = min(range(root, root + root // 2 + 1), key=lambda length: -count % length)
    groups = jax.tree.map(lambda leaf: leaf.reshape(-1, inner, *leaf.shape[1:]), padded(items, -count % inner))
    return fold(jax.checkpoint(partial(fold, function, count=None), prevent_cse=False), start, groups, None)


def _padded(xp: ModuleType, events: Events, extra: int) -> Events:
    def longer(array: AnyArray, **filling: Any) -> np.ndarray:
        return xp.pad(array, [(0, extra)] + [(0, 0)] * (array.ndim - 1), **filling)

    return Events(
        jax.tree.map(partial(longer, mode="edge"), events.steps), longer(events.slots, constant_values=NOWHERE)
    )


def _happen(stepper: Stepper, writer: _Writer, carry: _Carry, event: Events) -> _Carry:
    state, states, error = stepper(jnp.asarray(carry.state), event.steps)
    error = jnp.where(jnp.isfinite(states).all(axis=(0, 1)), carry.error + error, np.inf)
    return _Carry(state, writer.added(carry.outputs, event.slots, states), error)


@jax.jit
def _begin(writer: _Writer, v: Array, slot_of_start: np.ndarray) -> tuple[Any, Array]:
    blank = writer.observer.blank(writer.times.size, jnp.asarray(writer.times)[0], v)
    outputs = writer.added(blank, slot_of_start, v[None])
    return varying_like((outputs, jnp.zeros(v.shape[1], v.real.dtype)), v)


@jax.jit
def _whole(stepper: Stepper, writer: _Writer, carry: _Carry, events: Events) -> _Carry:
    return checkpointed_fold(partial(_happen, stepper, writer), carry, events, partial(_padded, jnp))


@partial(program, donate_argnums=(3,))
def _chunk(
    stepper: Stepper, writer: _Writer, state: Array, outputs: Any, error: Array, events: Events, count: Array
) -> _Carry:
    return fold(partial(_happen, stepper, writer), _Carry(state, outputs, error), events, count)


def follow_events(
    chains: Sequence[tuple[Stepper, Events]], request: Request, times: Times, centre: float, seconds: float
) -> Outcome:
    """Follow each chain from v. The states get the phases of the energy `centre`, which the steppers leave out."""
    v, observer, count = request.block, request.observer, times.distinct.size
    room = count if is_tracing() else shared_capacity(count, 16, output_bytes(request) // times.places.size)
    columns = times.distinct.astype(v.real.dtype), times.phases(centre).astype(v.dtype)
    writer = _Writer(observer, *(np.pad(column, (0, room - count), "edge") for column in columns))
    slot_of_start = np.r_[np.flatnonzero(times.elapsed == 0), NOWHERE][:1].astype(np.int32)

    # On a CPU, NumPy shares the memory and compiles nothing.
    outputs: Any
    error: AnyArray
    on_host = not is_tracing() and namespace(v) is np and hardware.device_of(chains).platform == "cpu"
    if on_host and isinstance(observer, States):
        outputs, error = np.zeros((room, *observer.shape), v.dtype), np.zeros(v.shape[1], v.real.dtype)
        outputs[slot_of_start[slot_of_start != NOWHERE]] = request.v
    else:
        outputs, error = _begin(writer, v, slot_of_start)
    if is_tracing():
        for stepper, events in chains:
            _, outputs, error = _whole(stepper, writer, _Carry(v, outputs, error), events)
    else:
        total = sum(len(events.slots) for _, events in chains)
        size = int(np.clip(_SECONDS_PER_CHUNK * total / seconds, 1, _CHUNK))
        with progress_bar(request.settings.progress, total, " steps") as bar:
            for stepper, events in chains:
                state: AnyArray = v
                stepper = on_device(stepper) if total > size else stepper
                for first in range(0, len(events.slots), size):
                    chunk = jax.tree.map(itemgetter(slice(first, first + size)), events)
                    count = len(chunk.slots)
                    chunk = _padded(np, chunk, _CHUNK - count)
                    state, outputs, error = _chunk(stepper, writer, state, outputs, error, chunk, np.int32(count))
                    jax.block_until_ready(error)
                    bar.update(count)
    if on_host:
        outputs, error = jax.tree.map(np.asarray, (outputs, error))
    return Outcome(jax.tree.map(itemgetter(times.places.ravel().astype(np.int32)), outputs), error)
