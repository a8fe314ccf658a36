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
from ...runtime import hardware
from ...runtime.meshes import on_device, varying_like
from ...runtime.progress import progress_bar
from ...runtime.tracing import AnyArray, is_tracing, namespace
from ..plan import Outcome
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
    outputs: Array
    error: Array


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


def _happen(stepper: Stepper, carry: _Carry, event: Events) -> _Carry:
    state, written, error = stepper(jnp.asarray(carry.state), event.steps)
    # Unlike setting, adding is linear, so a gradient keeps no copies of the outputs.
    return _Carry(state, jnp.asarray(carry.outputs).at[event.slots].add(written, mode="drop"), carry.error + error)


def _begin(v: AnyArray, at_start: AnyArray) -> tuple[Array, Array]:
    xp = namespace(v, at_start)
    return xp.where(at_start[:, None, None], v[None], 0), varying_like(xp.zeros(v.shape[1], np.finfo(v.dtype).dtype), v)


@jax.jit
def _whole(stepper: Stepper, carry: _Carry, events: Events) -> _Carry:
    return checkpointed_fold(partial(_happen, stepper), carry, events, partial(_padded, jnp))


@partial(jax.jit, donate_argnums=2)
def _chunk(stepper: Stepper, state: Array, outputs: Array, error: Array, events: Events, count: Array) -> _Carry:
    return fold(partial(_happen, stepper), _Carry(state, outputs, error), events, count)


def _finish(outputs: Array, error: Array, phases: AnyArray, places: AnyArray) -> tuple[Array, Array]:
    xp = namespace(outputs)
    states = outputs[places] * phases[places][:, None, None]
    return states, xp.where(xp.isfinite(states).all(axis=(0, 1)), error, np.inf)


_begin_on_device, _finish_on_device = jax.jit(_begin), jax.jit(_finish)


class Followed(NamedTuple):
    states: Array  # at the flat times
    error: Array  # for each column, and infinite if a state is not finite
    written: Array  # the states in all slots, without their phases

    @property
    def outcome(self) -> Outcome:
        return Outcome(self.states, self.error)


def follow_events(
    chains: Sequence[tuple[Stepper, Events]],
    v: AnyArray,
    times: Times,
    phases: np.ndarray,
    seconds: float,
    progress: bool | None,
    extras: int = 0,
) -> Followed:
    """Follow each chain from v. The states are multiplied by the `phases` of their times.

    The slots are those of the distinct times, and `extras` more.
    """
    # On a CPU, NumPy shares the memory and compiles nothing.
    on_host = not is_tracing() and namespace(v) is np and hardware.device_of(chains).platform == "cpu"
    outputs, error = (_begin if on_host else _begin_on_device)(v, np.pad(times.elapsed == 0, (0, extras)))
    if is_tracing():
        for stepper, events in chains:
            _, outputs, error = _whole(stepper, _Carry(v, outputs, error), events)
    else:
        total = sum(len(events.slots) for _, events in chains)
        size = int(np.clip(_SECONDS_PER_CHUNK * total / seconds, 1, _CHUNK))
        with progress_bar(progress, total, " steps") as bar:
            for stepper, events in chains:
                state, stepper = v, on_device(stepper) if total > size else stepper
                for first in range(0, len(events.slots), size):
                    chunk = jax.tree.map(itemgetter(slice(first, first + size)), events)
                    count = len(chunk.slots)
                    chunk = _padded(np, chunk, _CHUNK - count)
                    state, outputs, error = _chunk(stepper, state, outputs, error, chunk, np.int32(count))
                    jax.block_until_ready(error)
                    bar.update(count)
    if on_host:
        outputs, error = np.asarray(outputs), np.asarray(error)
    with np.errstate(all="ignore"):
        finish = _finish if on_host else _finish_on_device
        states, error = finish(outputs, error, phases.astype(v.dtype), times.places.ravel().astype(np.int32))
    return Followed(states, error, outputs)
