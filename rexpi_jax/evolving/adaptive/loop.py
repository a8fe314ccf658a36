"""The loop: find a piece, integrate to each output time in it, and keep what is observed there.

It is the same with and without a trace. Outside one the host runs it in stretches, for the bar and for Ctrl-C. In a
batch each member has its own steps, and waits at the end of its piece, so that all look for their next pieces together.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...operators.blocks import in_dtype_of, unit_scale
from ...operators.observers import written
from ...runtime.forms import with_rows
from ...runtime.loops import most_in_batch, when_any, where, while_any
from ..plan import Outcome
from ..result import RunStatus
from ..times import NOWHERE
from . import windows
from .attempt import REGROWN, Integrator, attempt, first_integrator
from .ivp import InitialValueProblem
from .pieces import NO_BREAK, Piece, Scanned, next_piece
from .tape import FREE, Tape

NEVER = np.int32(np.iinfo(np.int32).max)


class Progress(NamedTuple):
    integrator: Integrator
    piece: Piece
    needs_piece: Array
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


def begin(ivp: InitialValueProblem, scanned: Scanned | None) -> Progress:
    integrator, is_taped = first_integrator(ivp, scanned), ivp.direction is not None
    return Progress(
        integrator,
        Piece.before_start(ivp),
        needs_piece=jnp.bool(True),
        done=jnp.int32(0),
        is_under_way=jnp.bool(False),
        reach=windows.first_reach(ivp),
        error=integrator.estimate.total,
        outputs=None if is_taped else ivp.observer.blank(ivp.stops.times.size, ivp.start, ivp.v),
        tape=Tape.blank(ivp) if is_taped else None,
    )


def advance(
    ivp: InitialValueProblem, scanned: Scanned | None, progress: Progress, pause: Array | None = None
) -> Progress:
    """To the end of the run, or until it has made about `pause` attempts in all."""
    interpolates = progress.tape is None and ivp.stops.times.size > windows.FEWEST_TIMES

    def is_active(progress: Progress) -> Array:
        return progress.goes_on(ivp) & _is_before(pause, progress.integrator)

    def leg(progress: Progress) -> Progress:
        progress = _in_piece(ivp, scanned, progress)
        active = is_active(progress) & ~progress.needs_piece
        progress = (_through_window if interpolates else _to_next_stop)(ivp, progress, active, pause)
        return _restarted_if_regrown(ivp, scanned, progress)

    return while_any(is_active, leg, progress)


def _is_before(pause: Array | None, integrator: Integrator) -> Array | bool:
    return pause is None or integrator.control.attempts < pause


def _in_piece(ivp: InitialValueProblem, scanned: Scanned | None, progress: Progress) -> Progress:
    """With the next piece, if every member that goes on needs one."""
    before, goes_on = progress.piece, progress.goes_on(ivp)
    is_due = ~most_in_batch(goes_on & ~progress.needs_piece)
    piece = when_any(is_due, lambda piece: next_piece(ivp, scanned, piece, goes_on), before)
    progress = progress._replace(piece=piece, needs_piece=progress.needs_piece & ~is_due)
    if ivp.stops.forwards is None:
        return progress
    # After the last piece that lies ahead, the integrator starts again and goes backwards.
    turns, integrator = goes_on & (before.sign > piece.sign), progress.integrator
    regrowth = integrator.estimate.regrowth
    backwards = first_integrator(ivp, scanned, is_strict=regrowth is not None and regrowth.is_strict)
    return progress._replace(
        integrator=where(turns, backwards._replace(control=integrator.control), integrator),
        error=jnp.where(turns, integrator.estimate.total, progress.error),
    )


def _restarted_if_regrown(ivp: InitialValueProblem, scanned: Scanned | None, progress: Progress) -> Progress:
    """Once all other members have ended. The outputs and the tape stay, since the new steps write over them."""
    if not ivp.may_grow:
        return progress
    is_over = ~most_in_batch(progress.goes_on(ivp))
    restarts = is_over & (progress.integrator.status == REGROWN)
    fresh = begin(ivp, scanned)._replace(integrator=first_integrator(ivp, scanned, is_strict=True))
    own = ("integrator", "needs_piece", "done", "is_under_way", "error")
    changes = {name: where(restarts, getattr(fresh, name), getattr(progress, name)) for name in own}
    return progress._replace(piece=where(is_over, fresh.piece, progress.piece), **changes)


def _next_stop(ivp: InitialValueProblem, progress: Progress) -> tuple[Array, Array]:
    """The next output time in the piece, or else the end of the piece. Also whether it is an output."""
    stops, piece = ivp.stops, progress.piece
    time = stops.times[progress.done]
    is_output = piece.sign * (time - piece.end) <= 0
    if stops.forwards is not None:
        is_output &= (progress.done < stops.forwards) == (piece.sign > 0)
    return jnp.where(is_output, time, piece.end), is_output


def _to_next_stop(ivp: InitialValueProblem, progress: Progress, is_active: Array, pause: Array | None) -> Progress:
    time, is_output = _next_stop(ivp, progress)
    place = jnp.where(is_output, progress.done, FREE)
    integrator, has_arrived, tape = _integrate_to(ivp, progress, time, place, is_active, pause)
    return _arrived(ivp, progress._replace(integrator=integrator, tape=tape), has_arrived, is_output)


def _integrate_to(
    ivp: InitialValueProblem,
    progress: Progress,
    time: Array,
    place: Array | None,
    is_active: Array,
    pause: Array | None,
) -> tuple[Integrator, Array, Tape | None]:
    """Also whether it arrived. On a tape each stop has a step, even of no length, which carries its derivative."""
    Carry = tuple[Integrator, Array, Tape | None]

    def goes_on(carry: Carry) -> Array:
        integrator, has_arrived, _ = carry
        return is_active & ~has_arrived & (integrator.status == int(RunStatus.SUCCESS)) & _is_before(pause, integrator)

    def step(carry: Carry) -> Carry:
        integrator, has_arrived, tape = carry
        tried = attempt(ivp, progress.piece, integrator, time, goes_on(carry))
        tape = None if tape is None or place is None else tape.with_step(ivp, progress.piece, tried, place)
        return tried.integrator, has_arrived | tried.has_arrived, tape

    is_there = is_active & (progress.integrator.t == time)
    if progress.tape is not None and place is not None:
        is_there &= (place == FREE) & (progress.piece.place_of_break == NO_BREAK)
    return while_any(goes_on, step, (progress.integrator, is_there, progress.tape))


def _arrived(ivp: InitialValueProblem, progress: Progress, has_arrived: Array, is_output: Array) -> Progress:
    outputs, integrator, is_saved = progress.outputs, progress.integrator, has_arrived & is_output
    if progress.tape is None:
        slot = jnp.where(is_saved, ivp.stops.slots[progress.done], NOWHERE)
        observed = ivp.observer(integrator.t, integrator.tracks[0] * in_dtype_of(1 / unit_scale(ivp.v), ivp.v))
        outputs = written(outputs, slot, observed, overwrites=True)
    progress = progress._replace(done=progress.done + is_saved.astype(np.int32), outputs=outputs)
    return progress._replace(needs_piece=progress.needs_piece | (has_arrived & ~is_output))


class _Visit(NamedTuple):
    node: Array
    integrator: Integrator
    has_arrived: Array
    states: Array


def _through_window(ivp: InitialValueProblem, progress: Progress, is_active: Array, pause: Array | None) -> Progress:
    """Visit the nodes of a window and interpolate at its stops, or if those are few, go to the next stop alone."""
    before, (time, is_output) = progress.integrator, _next_stop(ivp, progress)
    window = windows.next_window(ivp, progress.piece, before, progress.done, progress.reach)
    interpolates = is_active & window.is_worthwhile & ~progress.is_under_way
    targets = jnp.where(interpolates, window.nodes, time)
    pause = None if pause is None else jnp.where(interpolates, NEVER, pause)

    def goes_on(visit: _Visit) -> Array:
        return is_active & visit.has_arrived & (visit.node < targets.size)

    def visit_node(visit: _Visit) -> _Visit:
        active, under_way = goes_on(visit), progress._replace(integrator=visit.integrator)
        integrator, arrived, _ = _integrate_to(ivp, under_way, targets[visit.node], None, active, pause)
        states = with_rows(visit.states, jnp.where(active, visit.node, NOWHERE), integrator.tracks[0])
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
    return _arrived(ivp, progress, has_arrived & ~interpolates, is_output)
