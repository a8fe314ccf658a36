"""The loop under a trace, and its derivatives: record the steps, then replay them.

Steps that are exact for H may be far too long for its derivative, as at a zero amplitude. So the recording follows one
fixed, irregular direction of all that is perturbed. The replay is plain JAX, which differentiates in both modes.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ... import checks
from ...operators.observers import written
from ...runtime.loops import skipping_fold, when_any
from ...runtime.meshes import varying_like
from ...runtime.tracing import with_leaves
from ..plan import Outcome
from ..times import NOWHERE
from .direction import direction_of
from .ivp import InitialValueProblem
from .loop import advance, begin
from .step import Interval
from .tape import FREE, Tape


@jax.jit
def follow(ivp: InitialValueProblem) -> Outcome:
    return _followed(varying_like(ivp))


@jax.custom_jvp
def _followed(ivp: InitialValueProblem) -> Outcome:
    return advance(ivp, begin(ivp)).outcome


def _perturbed(changes: InitialValueProblem) -> dict[int, Array]:
    return {i: change for i, change in enumerate(jax.tree.leaves(changes)) if not isinstance(change, SymbolicZero)}


def _followed_jvp(primals: tuple[InitialValueProblem], tangents: tuple[InitialValueProblem]) -> tuple[Outcome, Outcome]:
    (ivp,), changes = primals, _perturbed(*tangents)
    leaves, record = jax.tree.leaves(ivp), lax.stop_gradient(_recorded(frozenset(changes), ivp))

    def replayed(moved: dict[int, Array]) -> Outcome:
        outputs = _replayed(with_leaves(ivp, moved), record)
        # A run that failed has no steps, so its NaN must reach each derivative directly.
        spoiled = checks.nan_unless(jnp.isfinite(record.outcome.error).all(), ivp.start.dtype) - 1
        total = sum(jnp.where(jnp.isfinite(leaf), leaf, 0).sum().real.astype(spoiled.dtype) for leaf in moved.values())
        spoiled *= jnp.expm1(total - lax.stop_gradient(total))

        def spoil(leaf: Array) -> Array:
            return leaf + spoiled.astype(leaf.dtype) if leaf.dtype.kind in "fc" else leaf

        return record.outcome._replace(outputs=jax.tree.map(spoil, outputs))

    return jax.jvp(replayed, ({i: leaves[i] for i in changes},), (changes,))


_followed.defjvp(_followed_jvp, symbolic_zeros=True)


class _Record(NamedTuple):
    tape: Tape
    steps: Array  # to replay
    outcome: Outcome  # with no outputs


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _recorded(perturbed: frozenset[int], ivp: InitialValueProblem) -> _Record:
    ivp = lax.stop_gradient(ivp)
    limits = ivp.limits._replace(steps=jnp.minimum(ivp.limits.steps, ivp.room))
    ivp = replace(ivp, direction=varying_like(direction_of(ivp, perturbed), ivp), limits=limits)
    progress = advance(ivp, begin(ivp))
    assert progress.tape is not None
    outcome = progress.outcome
    return _Record(
        progress.tape, jnp.where(jnp.isfinite(outcome.error).all(), progress.integrator.control.steps, 0), outcome
    )


def _recorded_jvp(
    perturbed: frozenset[int], primals: tuple[InitialValueProblem], tangents: tuple[InitialValueProblem]
) -> Any:
    """A second derivative may perturb more than the first, and the steps must suit that too."""
    record = _recorded(perturbed.union(_perturbed(*tangents)), *primals)
    return record, jax.tree.map(lambda leaf: SymbolicZero(jax.typeof(leaf).to_tangent_aval()), record)


_recorded.defjvp(_recorded_jvp, symbolic_zeros=True)


class _Step(NamedTuple):
    interval: Interval
    is_first: Array  # in its direction
    is_needed: Array  # and not only there for the sake of another member of a batch
    slot: Array


def _steps(ivp: InitialValueProblem, record: _Record) -> _Step:
    """A step that ends at an output or a break takes its end from there, so that derivatives in those flow."""
    places, stops = jnp.arange(ivp.room, dtype=np.int32), ivp.stops
    is_needed, rows = places < record.steps, jnp.clip(places, 0, record.steps - 1)
    ends, earliest, latest, centres = record.tape.numbers[rows].T
    anchors, is_constant, signs = record.tape.marks[rows].T
    anchor_times = stops.times if ivp.breaks is None else jnp.concatenate([stops.times, ivp.breaks])
    ends = jnp.where(anchors == FREE, ends, anchor_times[anchors])
    is_first = signs != jnp.pad(signs[:-1], (1, 0))
    starts = jnp.where(is_first, ivp.start, jnp.roll(ends, 1))
    is_output = is_needed & (anchors != FREE) & (anchors < stops.times.size)
    interval = Interval(starts, ends, earliest, latest, is_constant == 1, centres)
    return _Step(interval, is_first, is_needed, jnp.where(is_output, stops.slots[anchors], NOWHERE))


def _replayed(ivp: InitialValueProblem, record: _Record) -> Any:
    def take(carry: tuple[Array, Any], step: _Step) -> tuple[Array, Any]:
        state = carry[0] if ivp.stops.forwards is None else jnp.where(step.is_first, ivp.v, carry[0])
        state = jnp.where(step.is_needed, ivp.method.step(ivp.H, step.interval, state), state)

        def save(outputs: Any) -> Any:
            return written(outputs, step.slot, ivp.observer(step.interval.end, state))

        return state, when_any(step.slot != NOWHERE, save, carry[1])

    blank = ivp.observer.blank(ivp.stops.times.size, ivp.start, ivp.v)
    return skipping_fold(take, (ivp.v, blank), _steps(ivp, record), record.steps, ivp.v.size)[1]
