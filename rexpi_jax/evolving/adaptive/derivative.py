"""The loop under a trace, and its derivatives: record the steps, then replay them.

Steps that are exact for H may be far too long for its derivative, as at a zero amplitude. So the recording follows one
fixed, irregular direction of all that is perturbed. The replay differentiates in both modes.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ... import checks
from ...operators.observers import States, written
from ...runtime.chunks import in_chunks
from ...runtime.loops import when_any
from ...runtime.meshes import varying_like
from ...runtime.reversible import reversible_loop
from ...runtime.tracing import derivative_along, perturbed, tangent_of
from ..plan import Outcome
from ..times import NOWHERE
from .direction import direction_of
from .ivp import InitialValueProblem
from .loop import advance, begin
from .pieces import Scanned, scan_of
from .tape import FREE, Tape


@jax.jit
def follow(ivp: InitialValueProblem) -> Outcome:
    return _followed(varying_like(ivp))


@jax.jit  # a batch traces it again for each machine
def _to_the_end(ivp: InitialValueProblem, scanned: Scanned | None) -> tuple[Outcome, Tape | None]:
    progress = advance(ivp, scanned, begin(ivp, scanned))
    return progress.outcome, progress.tape


@jax.custom_jvp
def _followed(ivp: InitialValueProblem) -> Outcome:
    return in_chunks(_to_the_end, ivp.lanes, ivp, scan_of(ivp))[0]


@jax.custom_jvp
def _deviation(x: Array) -> Array:
    """0 with the derivative of x, even where x is not finite."""
    return jnp.zeros_like(x)


_deviation.defjvp(lambda primals, tangents: (_deviation(*primals), tangents[0]))


def _spoiled_if_failed(record: "_Record", outputs: Any, moved: list[Array]) -> Any:
    """A run that failed has no steps, so its NaN must reach the derivative in each moved leaf directly.

    So this adds 0, or NaN, times a function of those leaves that is 0 and has no derivative of any order that is 0.
    """
    real = record.outcome.error.dtype
    zero_or_nan = checks.nan_unless(jnp.isfinite(record.outcome.error).all(), real) - 1
    spoiled = zero_or_nan * jnp.expm1(sum(_deviation(leaf).sum().real.astype(real) for leaf in moved))
    return jax.tree.map(lambda leaf: leaf + spoiled.astype(leaf.dtype) if leaf.dtype.kind in "fc" else leaf, outputs)


def _followed_jvp(primals: tuple[InitialValueProblem], tangents: tuple[InitialValueProblem]) -> tuple[Outcome, Outcome]:
    (ivp,), changes = primals, perturbed(*tangents)
    record = lax.stop_gradient(_recorded(frozenset(changes), ivp))

    def replayed(ivp: InitialValueProblem) -> Outcome:
        moved = [jax.tree.leaves(ivp)[place] for place in changes]
        return record.outcome._replace(outputs=_spoiled_if_failed(record, _replayed(ivp, record), moved))

    return derivative_along(replayed, ivp, changes)


_followed.defjvp(_followed_jvp, symbolic_zeros=True)


class _Record(NamedTuple):
    tape: Tape
    steps: Array  # to replay
    outcome: Outcome  # with no outputs


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _recorded(places: frozenset[int], ivp: InitialValueProblem) -> _Record:
    """For a derivative in the leaves at these places."""
    ivp = lax.stop_gradient(ivp)
    limits = ivp.limits._replace(steps=jnp.minimum(ivp.limits.steps, ivp.room))
    ivp = replace(ivp, direction=varying_like(direction_of(ivp, places), ivp), limits=limits)
    # Chunks would have their tapes copied, which is most of the memory.
    outcome, tape = in_chunks(_to_the_end, None, ivp, scan_of(ivp))
    assert tape is not None
    return _Record(tape, jnp.where(jnp.isfinite(outcome.error).all(), outcome.steps, 0), outcome)


def _recorded_jvp(
    places: frozenset[int], primals: tuple[InitialValueProblem], tangents: tuple[InitialValueProblem]
) -> tuple[_Record, _Record]:
    """A second derivative may perturb more than the first, and the steps must suit that too."""
    record = _recorded(places.union(perturbed(*tangents)), *primals)
    return record, tangent_of(record, {})


_recorded.defjvp(_recorded_jvp, symbolic_zeros=True)


def _replayed(ivp: InitialValueProblem, record: _Record) -> Any:
    blank = ivp.observer.blank(ivp.stops.times.size, ivp.start, ivp.v)
    return reversible_loop(_replay_step, (ivp, record), ivp.v, blank, record.steps, ivp.room)[1]


def _replay_step(
    given: tuple[InitialValueProblem, _Record], state: Array, outputs: Any, number: Array
) -> tuple[Array, Any]:
    ivp, record = given
    place, stops = jnp.clip(number, 0, record.steps - 1), ivp.stops
    before, step = record.tape.step(place - 1), record.tape.step(place)
    is_first = (place == 0) | (step.is_backwards & ~before.is_backwards)
    interval = step.interval(ivp, jnp.where(is_first, ivp.start, before.anchored_end(ivp)))
    if stops.forwards is not None:
        state = jnp.where(is_first, ivp.v, state)
    is_needed = number < record.steps  # and not only there for the sake of another member of a batch
    state = jnp.where(is_needed, ivp.method.step(ivp.H, interval, state), state)

    is_output = is_needed & (step.anchor != FREE) & (step.anchor < stops.times.size)
    slot = jnp.where(is_output, stops.slots[step.anchor], NOWHERE).astype(np.int32)

    def save(outputs: Any) -> Any:
        return written(outputs, slot, ivp.observer(interval.end, state))

    # Asking the whole batch whether to save costs more than dropping a state.
    return state, save(outputs) if isinstance(ivp.observer, States) else when_any(is_output, save, outputs)
