"""The loop: walk to each output time in turn, and keep what is observed there.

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
from .control import REGROWN, Walk, attempt, first_walk
from .course import Course
from .survey import Survey, survey_of
from .tape import Tape

NEVER = np.int32(np.iinfo(np.int32).max)


class Progress(NamedTuple):
    walk: Walk
    survey: Survey | None
    done: Array  # the stops so far
    is_under_way: Array  # a pause came between two stops
    reach: Array  # of the next window of interpolation
    error: Array  # for each column, of the direction that is finished
    outputs: Any  # without differentiation
    tape: Tape | None  # under it

    def goes_on(self, course: Course) -> Array:
        return (self.done < course.stops.total) & (self.walk.status == int(RunStatus.SUCCESS))

    @property
    def outcome(self) -> Outcome:
        walk, has_ended = self.walk, self.walk.status == int(RunStatus.SUCCESS)
        error = jnp.where(has_ended, jnp.maximum(self.error, walk.account.error), np.inf)
        cause = jnp.where(has_ended, int(RunStatus.ROUNDING), walk.status)
        steps = walk.pace.steps - (walk.status == int(RunStatus.TOO_MANY_STEPS)).astype(np.int32)
        return Outcome(self.outputs, error, cause, steps, jnp.where(has_ended, np.inf, walk.t))


def begin(course: Course) -> Progress:
    survey = None if course.H.is_constant else survey_of(course)
    walk, is_taped = first_walk(course, survey), course.direction is not None
    outputs = None if is_taped else course.observer.blank(course.stops.times.size, course.start, course.v)
    tape = Tape.blank(course) if is_taped else None
    return Progress(
        walk, survey, jnp.int32(0), jnp.bool(False), windows.first_reach(course), walk.account.error, outputs, tape
    )


def advance(course: Course, progress: Progress, pause: Array | np.int32 = NEVER) -> Progress:
    """To the end of the run, or until it has made about `pause` attempts in all."""

    def is_active(progress: Progress) -> Array:
        return progress.goes_on(course) & (progress.walk.pace.attempts < pause)

    def leg(progress: Progress) -> Progress:
        active = is_active(progress)
        progress = _turned_if_due(course, progress)
        if progress.tape is None and course.stops.times.size > windows.FEWEST_TIMES:
            return _through_window(course, progress, active, pause)
        walk, has_arrived, tape = _walk_to(course, progress, course.stops.times[progress.done], active, pause)
        return _saved(course, progress._replace(walk=walk, tape=tape), has_arrived)

    return while_any(is_active, lambda progress: _restarted_if_regrown(course, leg(progress)), progress)


def _restarted_if_regrown(course: Course, progress: Progress) -> Progress:
    """The outputs and the tape stay, since the new steps write over them."""
    if not course.may_grow:
        return progress
    walk = first_walk(course, progress.survey)
    walk = walk._replace(account=walk.account._replace(has_regrown=jnp.bool(True)))
    fresh = walk, jnp.int32(0), jnp.bool(False), walk.account.error
    kept = progress.walk, progress.done, progress.is_under_way, progress.error
    walk, done, is_under_way, error = where(progress.walk.status == REGROWN, fresh, kept)
    return progress._replace(walk=walk, done=done, is_under_way=is_under_way, error=error)


def _turned_if_due(course: Course, progress: Progress) -> Progress:
    """After the last stop that lies ahead, the walk starts again and goes backwards."""
    walk, stops = progress.walk, course.stops
    if stops.forwards is None:
        return progress
    is_due = (progress.done == stops.forwards) & progress.goes_on(course) & (walk.sign > 0)
    backwards = first_walk(course, progress.survey)._replace(
        sign=-walk.sign, pace=walk.pace._replace(last_outlook=course.start)
    )
    backwards = backwards._replace(account=backwards.account._replace(has_regrown=walk.account.has_regrown))
    error = jnp.where(is_due, walk.account.error, progress.error)
    return progress._replace(walk=where(is_due, backwards, walk), error=error)


def _walk_to(
    course: Course, progress: Progress, target: Array, is_active: Array, pause: Array | np.int32
) -> tuple[Walk, Array, Tape | None]:
    """Also whether it arrived. On a tape each stop has a step, even of no length, which carries its derivative."""
    Carry = tuple[Walk, Array, Tape | None]

    def goes_on(carry: Carry) -> Array:
        walk, has_arrived, _ = carry
        return is_active & ~has_arrived & (walk.status == int(RunStatus.SUCCESS)) & (walk.pace.attempts < pause)

    def step(carry: Carry) -> Carry:
        walk, has_arrived, tape = carry
        tried = attempt(course, progress.survey, walk, target, goes_on(carry))
        tape = None if tape is None else tape.with_step(course, tried, progress.done)
        return tried.walk, has_arrived | tried.has_arrived, tape

    is_there = is_active & (progress.walk.t == target) & (progress.tape is None)
    return while_any(goes_on, step, (progress.walk, is_there, progress.tape))


def _state_of(course: Course, tracks: Array) -> Array:
    return tracks[0] * in_dtype_of(1 / unit_scale(course.v), tracks)


def _saved(course: Course, progress: Progress, has_arrived: Array) -> Progress:
    outputs, walk = progress.outputs, progress.walk
    if progress.tape is None:
        slot = jnp.where(has_arrived, course.stops.slots[progress.done], NOWHERE)
        observed = course.observer(walk.t, _state_of(course, walk.tracks))
        outputs = jax.tree.map(lambda rows, row: rows.at[slot].set(row, mode="drop"), outputs, observed)
    return progress._replace(done=progress.done + has_arrived.astype(np.int32), outputs=outputs)


class _Visit(NamedTuple):
    node: Array
    walk: Walk
    has_arrived: Array
    states: Array


def _through_window(course: Course, progress: Progress, is_active: Array, pause: Array | np.int32) -> Progress:
    """Visit the nodes of a window and interpolate at its stops, or if those are few, walk to the next stop alone."""
    before = progress.walk
    window = windows.next_window(course, before, progress.done, progress.reach)
    interpolates = is_active & window.is_worthwhile & ~progress.is_under_way
    targets = jnp.where(interpolates, window.nodes, course.stops.times[progress.done])

    def goes_on(visit: _Visit) -> Array:
        return is_active & visit.has_arrived & (visit.node < targets.size)

    def visit_node(visit: _Visit) -> _Visit:
        active, under_way = goes_on(visit), progress._replace(walk=visit.walk)
        walk, arrived, _ = _walk_to(
            course, under_way, targets[visit.node], active, jnp.where(interpolates, NEVER, pause)
        )
        states = visit.states.at[jnp.where(active, visit.node, NOWHERE)].set(walk.tracks[0], mode="drop")
        return _Visit(visit.node + 1, walk, jnp.where(active, arrived, visit.has_arrived), states)

    first = jnp.where(interpolates, 1, targets.size - 1).astype(np.int32)
    states = jnp.broadcast_to(before.tracks[0], (targets.size, *course.v.shape))
    _, walk, has_arrived, states = while_any(goes_on, visit_node, _Visit(first, before, is_active, states))

    is_complete = interpolates & has_arrived
    outputs, is_good, reach = windows.interpolated(course, window, states, walk, progress.outputs, is_complete)
    # A window that was too long is walked again. Its attempts count, but not its steps.
    again = before._replace(pace=before.pace._replace(attempts=walk.pace.attempts))
    progress = progress._replace(
        walk=where(is_complete & ~is_good, again, walk),
        done=jnp.where(is_good, window.end, progress.done),
        is_under_way=jnp.where(is_active, ~has_arrived, progress.is_under_way),
        reach=jnp.where(is_complete, reach, jnp.where(has_arrived, windows.RECOVERY, 1) * progress.reach),
        outputs=outputs,
    )
    return _saved(course, progress, has_arrived & ~interpolates)
