"""The loop: integrate to each output time in turn, and keep what is observed there.

It is the same with and without a trace. Outside one the host runs it in stretches, for the bar and for Ctrl-C.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...operators.kind import in_dtype_of, unit_scale
from ...runtime.loops import where, while_any
from ..plan import Outcome
from ..result import RunStatus
from ..times import NOWHERE
from . import windows
from .attempt import REGROWN, Integrator, attempt, first_integrator
from .ivp import InitialValueProblem
from .pulse_scan import PulseScan, scanned
from .tape import Tape

NEVER = np.int32(np.iinfo(np.int32).max)


class Progress(NamedTuple):
    integrator: Integrator
    scan: PulseScan | None
    done: Array  # the stops so far
    is_under_way: Array  # a pause came between two stops
    reach: Array  # of the next window of interpolation
    error: Array  # for each column, of the direction that is finished
    outputs: Any  # without differentiation
    tape: Tape | None  # under it

    def goes_on(self, ivp: InitialValueProblem) -> Array:
        return (self.done < ivp.stops.total) & (self.integrator.status == int(RunStatus.SUCCESS))

    @property
    def outcome(self) -> Outcome:
        integrator, has_ended = self.integrator, self.integrator.status == int(RunStatus.SUCCESS)
        error = jnp.where(has_ended, jnp.maximum(self.error, integrator.estimate.total), np.inf)
        cause = jnp.where(has_ended, int(RunStatus.ROUNDING), integrator.status)
        steps = integrator.control.steps - (integrator.status == int(RunStatus.TOO_MANY_STEPS)).astype(np.int32)
        return Outcome(self.outputs, error, cause, steps, jnp.where(has_ended, np.inf, integrator.t))


def begin(ivp: InitialValueProblem) -> Progress:
    scan = None if ivp.H.is_constant else scanned(ivp)
    integrator, is_taped = first_integrator(ivp, scan), ivp.direction is not None
    outputs = None if is_taped else ivp.observer.blank(ivp.stops.times.size, ivp.start, ivp.v)
    tape = Tape.blank(ivp) if is_taped else None
    return Progress(
        integrator,
        scan,
        jnp.int32(0),
        jnp.bool(False),
        windows.first_reach(ivp),
        integrator.estimate.total,
        outputs,
        tape,
    )


def advance(ivp: InitialValueProblem, progress: Progress, pause: Array | np.int32 = NEVER) -> Progress:
    """To the end of the run, or until it has made about `pause` attempts in all."""

    def is_active(progress: Progress) -> Array:
        return progress.goes_on(ivp) & (progress.integrator.control.attempts < pause)

    def leg(progress: Progress) -> Progress:
        active = is_active(progress)
        progress = _turned_if_due(ivp, progress)
        if progress.tape is None and ivp.stops.times.size > windows.FEWEST_TIMES:
            return _through_window(ivp, progress, active, pause)
        integrator, has_arrived, tape = _integrate_to(ivp, progress, ivp.stops.times[progress.done], active, pause)
        return _saved(ivp, progress._replace(integrator=integrator, tape=tape), has_arrived)

    return while_any(is_active, lambda progress: _restarted_if_regrown(ivp, leg(progress)), progress)


def _restarted_if_regrown(ivp: InitialValueProblem, progress: Progress) -> Progress:
    """The outputs and the tape stay, since the new steps write over them."""
    if not ivp.may_grow:
        return progress
    integrator = first_integrator(ivp, progress.scan, is_strict=True)
    fresh = integrator, jnp.int32(0), jnp.bool(False), integrator.estimate.total
    kept = progress.integrator, progress.done, progress.is_under_way, progress.error
    integrator, done, is_under_way, error = where(progress.integrator.status == REGROWN, fresh, kept)
    return progress._replace(integrator=integrator, done=done, is_under_way=is_under_way, error=error)


def _turned_if_due(ivp: InitialValueProblem, progress: Progress) -> Progress:
    """After the last stop that lies ahead, the integrator starts again and goes backwards."""
    integrator, stops = progress.integrator, ivp.stops
    if stops.forwards is None:
        return progress
    is_due = (progress.done == stops.forwards) & progress.goes_on(ivp) & (integrator.sign > 0)
    regrowth = integrator.estimate.regrowth
    backwards = first_integrator(ivp, progress.scan, is_strict=regrowth is not None and regrowth.is_strict)
    backwards = backwards._replace(sign=-integrator.sign, control=integrator.control)
    error = jnp.where(is_due, integrator.estimate.total, progress.error)
    return progress._replace(integrator=where(is_due, backwards, integrator), error=error)


def _integrate_to(
    ivp: InitialValueProblem, progress: Progress, target: Array, is_active: Array, pause: Array | np.int32
) -> tuple[Integrator, Array, Tape | None]:
    """Also whether it arrived. On a tape each stop has a step, even of no length, which carries its derivative."""
    Carry = tuple[Integrator, Array, Tape | None]

    def goes_on(carry: Carry) -> Array:
        integrator, has_arrived, _ = carry
        return (
            is_active
            & ~has_arrived
            & (integrator.status == int(RunStatus.SUCCESS))
            & (integrator.control.attempts < pause)
        )

    def step(carry: Carry) -> Carry:
        integrator, has_arrived, tape = carry
        tried = attempt(ivp, progress.scan, integrator, target, goes_on(carry))
        tape = None if tape is None else tape.with_step(ivp, tried, progress.done)
        return tried.integrator, has_arrived | tried.has_arrived, tape

    is_there = is_active & (progress.integrator.t == target) & (progress.tape is None)
    return while_any(goes_on, step, (progress.integrator, is_there, progress.tape))


def _state_of(ivp: InitialValueProblem, tracks: Array) -> Array:
    return tracks[0] * in_dtype_of(1 / unit_scale(ivp.v), tracks)


def _saved(ivp: InitialValueProblem, progress: Progress, has_arrived: Array) -> Progress:
    outputs, integrator = progress.outputs, progress.integrator
    if progress.tape is None:
        slot = jnp.where(has_arrived, ivp.stops.slots[progress.done], NOWHERE)
        observed = ivp.observer(integrator.t, _state_of(ivp, integrator.tracks))
        outputs = jax.tree.map(lambda rows, row: rows.at[slot].set(row, mode="drop"), outputs, observed)
    return progress._replace(done=progress.done + has_arrived.astype(np.int32), outputs=outputs)


class _Visit(NamedTuple):
    node: Array
    integrator: Integrator
    has_arrived: Array
    states: Array


def _through_window(
    ivp: InitialValueProblem, progress: Progress, is_active: Array, pause: Array | np.int32
) -> Progress:
    """Visit the nodes of a window and interpolate at its stops, or if those are few, go to the next stop alone."""
    before = progress.integrator
    window = windows.next_window(ivp, before, progress.done, progress.reach)
    interpolates = is_active & window.is_worthwhile & ~progress.is_under_way
    targets = jnp.where(interpolates, window.nodes, ivp.stops.times[progress.done])

    def goes_on(visit: _Visit) -> Array:
        return is_active & visit.has_arrived & (visit.node < targets.size)

    def visit_node(visit: _Visit) -> _Visit:
        active, under_way = goes_on(visit), progress._replace(integrator=visit.integrator)
        integrator, arrived, _ = _integrate_to(
            ivp, under_way, targets[visit.node], active, jnp.where(interpolates, NEVER, pause)
        )
        states = visit.states.at[jnp.where(active, visit.node, NOWHERE)].set(integrator.tracks[0], mode="drop")
        return _Visit(visit.node + 1, integrator, jnp.where(active, arrived, visit.has_arrived), states)

    first = jnp.where(interpolates, 1, targets.size - 1).astype(np.int32)
    states = jnp.broadcast_to(before.tracks[0], (targets.size, *ivp.v.shape))
    _, integrator, has_arrived, states = while_any(goes_on, visit_node, _Visit(first, before, is_active, states))

    is_complete = interpolates & has_arrived
    outputs, is_good, reach = windows.interpolated(ivp, window, states, integrator, progress.outputs, is_complete)
    # A window that was too long is integrated again. Its attempts count, but not its steps.
    again = before._replace(control=before.control._replace(attempts=integrator.control.attempts))
    progress = progress._replace(
        integrator=where(is_complete & ~is_good, again, integrator),
        done=jnp.where(is_good, window.end, progress.done),
        is_under_way=jnp.where(is_active, ~has_arrived, progress.is_under_way),
        reach=jnp.where(is_complete, reach, jnp.where(has_arrived, windows.RECOVERY, 1) * progress.reach),
        outputs=outputs,
    )
    return _saved(ivp, progress, has_arrived & ~interpolates)
