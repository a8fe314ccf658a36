"""Try one step, judge it, and choose the length of the next, so that the errors add up to less than `tol`.

Half of `tol` is spread evenly over time. A quarter is spread over the count of steps, for those that must be very
short. Under differentiation the state has a derivative beside it, and a step must suit both.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...operators.kind import in_dtype_of, unit_scale
from ...runtime.loops import when_any, where
from ..result import RunStatus
from .course import Course
from .pieces import NO_BREAK, Piece, next_piece, resolution
from .step import Interval, Trial, quotient
from .survey import DERIVATIVE_SLACK, Survey

REGROWN = -1  # in place of a `RunStatus`, for a run that must start again
_LASTING = 0.15  # of tol
_ROUGHEST_STEP = 1e-2  # its error over the norm at its own time, so that even a tiny state is followed roughly
_LEAST_GROWTH, _MOST_GROWTH = 0.03, 1.5  # of a step over the one before, less 1
_OUTLOOK = 2**10  # the attempts after which the rest of a piece is projected
_OUTLOOK_FOR_RUN = 2**17  # and from which the rest of the run is, since a short pulse may need many


class Pace(NamedTuple):
    lengths: Array  # of the next step where H changes, and where it is constant
    growth: Array  # the most by which a step may exceed the one before. It is small after a rejection.
    steps: Array
    attempts: Array
    spoiled: Array  # the attempts that were not finite
    last_outlook: Array  # the time


class Account(NamedTuple):
    """Of the run in one direction. Errors are relative to the `scales`."""

    scales: Array  # for each track and column: the norm at the start, or the largest so far if it may grow
    least_norms: Array
    accumulated: Array
    lasting: Array
    squared_rounding: Array
    own_error: Array  # the sum of the errors, each relative to the norm at its own time
    own_lasting: Array
    has_regrown: Array  # in an earlier try, so that steps are now measured against that norm

    @property
    def error(self) -> Array:
        return self.accumulated + 2 * self.lasting + jnp.sqrt(self.squared_rounding)


class Walk(NamedTuple):
    t: Array
    sign: Array
    tracks: Array  # the state times `unit_scale(v)`, and under differentiation its derivative
    centre: Array
    piece: Piece
    needs_piece: Array
    pace: Pace
    account: Account
    status: Array


def norms_of(course: Course, blocks: Array) -> Array:
    """Of the columns of a stack of blocks of moderate size."""
    weighed = blocks
    if (mass := course.H.mass) is not None:
        columns = jnp.moveaxis(blocks, -2, 0)
        weighed = jnp.moveaxis(mass.product(columns.reshape(len(columns), -1)).reshape(columns.shape), 0, -2)
    # XLA's CPU code sums the squares of the real and imaginary parts ten times slower.
    return jnp.sqrt((blocks.conj() * weighed).real.sum(axis=-2))


def first_walk(course: Course, survey: Survey | None) -> Walk:
    """Forwards from the start."""
    t, none, yes = course.start, jnp.int32(0), jnp.bool(True)
    tracks = jnp.stack([course.v] if course.direction is None else [course.v, course.direction.v])
    tracks *= in_dtype_of(unit_scale(course.v), tracks)[None]
    norms, zero = norms_of(course, tracks), jnp.zeros_like(t)
    scales, status = norms, none
    if survey is not None:
        # A derivative starts from 0, so it is also measured against what it may grow to.
        scales = norms.at[1:].max(1e-4 * survey.change_area * norms[:1])
        status = jnp.where(survey.is_unresolved, int(RunStatus.UNRESOLVED_PULSES), none)
    pace = Pace(jnp.full(2, np.inf, t.dtype), zero + _MOST_GROWTH, none, none, none, t)
    account = Account(scales, norms[0], 0 * norms[0], 0 * norms[0], zero, 0 * norms[0], 0 * norms[0], ~yes)
    return Walk(t, zero + 1, tracks, zero, Piece(t, t, t, yes, none + NO_BREAK), yes, pace, account, status)


class Attempt(NamedTuple):
    walk: Walk
    interval: Interval
    is_taken: Array
    has_arrived: Array


def attempt(course: Course, survey: Survey | None, walk: Walk, target: Array, is_active: Array) -> Attempt:
    """Try a step towards the target. A member of a batch that is not active stays as it is."""
    needs_piece = walk.needs_piece & is_active

    def renewed(piece: Piece) -> Piece:
        return where(needs_piece, next_piece(course, survey, walk.t, walk.sign, needs_piece), piece)

    piece = when_any(needs_piece, renewed, walk.piece)
    reaches_target = walk.sign * (target - piece.end) <= 0
    stop = jnp.where(is_active, jnp.where(reaches_target, target, piece.end), walk.t)
    wanted = jnp.where(piece.is_constant, walk.pace.lengths[1], walk.pace.lengths[0])
    count = jnp.ceil(abs(stop - walk.t) / wanted - 0.05)
    end = jnp.where(count <= 1, stop, walk.t + (stop - walk.t) / count)
    interval = Interval(walk.t, end, piece.earliest, piece.latest, piece.is_constant, walk.centre)

    trial = _trial(course, interval, walk.tracks)
    verdict = _judged(course, walk, interval, trial)
    is_taken = verdict.is_good & is_active
    has_arrived = is_taken & reaches_target & (end == stop)
    # Under differentiation, a break at the time of an output gets a step of its own, which carries its derivative.
    ends_piece = is_taken & (end == piece.end) & ((course.direction is None) | ~has_arrived)

    pace = _paced(walk.pace, interval, wanted, verdict)
    status = _status(course, walk, piece, interval, pace, verdict)
    pace = pace._replace(last_outlook=jnp.where(pace.attempts % _OUTLOOK == 0, walk.t, pace.last_outlook))
    centre = walk.centre + jnp.where(jnp.isfinite(trial.energy), trial.energy, 0)
    t, tracks, account = where(is_taken, (end, trial.state, verdict.account), (walk.t, walk.tracks, walk.account))
    rest = where(
        is_active,
        (centre, ends_piece, pace, status),
        (walk.centre, walk.needs_piece, walk.pace, walk.status),
    )
    centre, needs_piece, pace, status = rest
    moved = Walk(t, walk.sign, tracks, centre, piece, needs_piece, pace, account, status)
    return Attempt(moved, interval, is_taken, has_arrived)


def _trial(course: Course, interval: Interval, tracks: Array) -> Trial:
    """Its state and its differences have the tracks in front."""
    if course.direction is None:
        trials = [course.method.attempt(course.H, interval, tracks[0])]
    else:
        trials = [*course.with_derivative(lambda H, state: course.method.attempt(H, interval, state), *tracks)]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *trials)
    offset = 0 if course.H.is_centred_exactly else course.eps * abs(interval.centre * interval.length)
    return Trial(stacked.state, stacked.differences, trials[0].energy, trials[0].rounding + offset)


class _Verdict(NamedTuple):
    is_good: Array
    is_finite: Array
    has_grown: Array
    has_regrown: Array  # so far that the errors made while it was small now matter
    was_lost: Array  # it has grown back from so small that no step could be judged
    factor: Array  # by which the length should change
    account: Account  # if the step is taken


def _norms_of_trial(course: Course, walk: Walk, trial: Trial) -> tuple[Array, Array]:
    """Of its state and of its differences. A state that may grow can be of any size."""
    if not course.may_grow:
        return norms_of(course, trial.state), norms_of(course, trial.differences)
    scale = unit_scale(walk.tracks[0])
    factor = in_dtype_of(scale, trial.state)[None]
    return (
        norms_of(course, trial.state * factor) / scale,
        norms_of(course, trial.differences * factor[None]) / scale[None],
    )


def _least_remaining(course: Course) -> float:
    return float(jnp.finfo(course.v.dtype).tiny) / course.eps**2


def _scales(course: Course, scales: Array, norms: Array) -> tuple[Array, Array]:
    """The scales after a step to these norms, and for each column the part of its scale that the state still has.

    A state that has shrunk may grow back, and the errors made meanwhile grow with it. If that happens, the run starts
    again and measures each step against that part, down to where errors would underflow.
    """
    if not course.may_grow:
        return scales.at[1:].max(norms[1:]), jnp.ones_like(norms[0])
    largest = jnp.maximum(scales[0], norms[0])
    remaining = jnp.clip(quotient(norms[0], largest), _least_remaining(course), 1)
    return jnp.concatenate([largest[None], jnp.maximum(scales[1:], norms[1:] / remaining[None])]), remaining


def _judged(course: Course, walk: Walk, interval: Interval, trial: Trial) -> _Verdict:
    account, tol, real = walk.account, course.limits.tol, walk.t.dtype
    norms, differences = _norms_of_trial(course, walk, trial)
    scales, remaining = _scales(course, account.scales, norms)
    differences = quotient(differences, scales[:, None] * remaining[None, None])
    errors = course.method.errors(differences[:, 0], differences[:, 1])  # relative to the norm of their own time
    squared_rounding = account.squared_rounding + (trial.rounding / 2) ** 2
    slack = np.array([1, DERIVATIVE_SLACK], real)[: len(norms), None]
    own_error = jnp.maximum(errors.accumulating / slack - trial.rounding / 4, 0)
    weight = jnp.where(account.has_regrown, 1, remaining)[None]
    # A constant H does not mix its modes, so a faint one that no step follows stays faint.
    accumulating, lasting = own_error * weight, errors.lasting * (remaining[None] if course.H.is_constant else weight)

    first, last = course.ends
    span, steps = jnp.where(walk.sign > 0, last - course.start, course.start - first), walk.pace.steps.astype(real)
    allowed = tol * (0.5 * quotient(abs(interval.length), span) + 250 / (steps + 1000) ** 2)
    excess = accumulating.max() / allowed
    lasting_excess = (lasting / slack).max() / (_LASTING * tol + 2 * jnp.sqrt(squared_rounding))
    if course.may_grow:
        roughest = (own_error if course.H.is_constant else own_error + errors.lasting / slack).max()
        excess = jnp.maximum(excess, roughest / jnp.maximum(_ROUGHEST_STEP, tol))
    is_finite = jnp.isfinite(differences.sum() + norms.sum())

    factor, lasting_factor = (0.88 * ratio ** (-1 / course.method.order) for ratio in (excess, lasting_excess))
    # Shorter steps may not shrink a lasting error at all, so one that is allowed does not hold the steps back.
    factor = jnp.minimum(factor, jnp.where(lasting_excess <= 1, jnp.maximum(lasting_factor, 1.02), lasting_factor))
    is_lost = remaining <= _least_remaining(course)  # its errors underflow, so nothing is known of them
    own_lasting = jnp.where(is_lost, 1, errors.lasting[0] * float(not course.H.is_constant))
    has_regrown = ((account.own_error + account.own_lasting) * remaining).max() > tol
    was_lost = ((account.own_lasting >= 1) & (remaining > tol)).any()
    growth = quotient(norms[0] - account.least_norms, scales[0]).max()
    return _Verdict(
        is_good=is_finite & (excess <= 1) & (lasting_excess <= 1),
        is_finite=is_finite,
        has_grown=(growth > 4 * tol + 100 * jnp.sqrt(squared_rounding)) & (not course.may_grow),
        has_regrown=has_regrown & ~account.has_regrown & course.may_grow,
        was_lost=was_lost & account.has_regrown,
        factor=jnp.where(is_finite, jnp.maximum(factor, 0.2), 0.1),
        account=Account(
            scales,
            jnp.minimum(account.least_norms, norms[0]),
            account.accumulated + accumulating[0],
            jnp.maximum(account.lasting, lasting[0]),
            squared_rounding,
            account.own_error + own_error.max(axis=0),
            jnp.maximum(account.own_lasting, own_lasting),
            account.has_regrown,
        ),
    )


def _paced(pace: Pace, interval: Interval, wanted: Array, verdict: _Verdict) -> Pace:
    length = abs(interval.length) * jnp.minimum(verdict.factor, 1 + pace.growth)
    # A step that a stop cut short says little about longer ones.
    length = jnp.where(verdict.factor > 1, jnp.maximum(length, wanted), length)
    return pace._replace(
        lengths=jnp.where((interval.is_constant == np.array([False, True])) & (length > 0), length, pace.lengths),
        growth=jnp.clip(jnp.where(verdict.is_good, 1.3 * pace.growth, pace.growth / 8), _LEAST_GROWTH, _MOST_GROWTH),
        steps=pace.steps + verdict.is_good.astype(np.int32),
        attempts=pace.attempts + 1,
        spoiled=pace.spoiled + (~verdict.is_finite).astype(np.int32),
    )


def _status(course: Course, walk: Walk, piece: Piece, interval: Interval, pace: Pace, verdict: _Verdict) -> Array:
    limits, (first, last) = course.limits, course.ends
    is_stalled = ~verdict.is_good & ~(abs(interval.length) > 4 * resolution(course, walk.t))
    horizon = jnp.where(pace.attempts < _OUTLOOK_FOR_RUN, piece.end, jnp.where(walk.sign > 0, last, first))
    is_too_slow = _OUTLOOK * abs(horizon - walk.t) > limits.projected_steps * abs(walk.t - pace.last_outlook)
    is_too_slow &= pace.attempts % _OUTLOOK == 0
    # A wrong solve may pass its check in tiny steps, and fail whenever they grow.
    keeps_failing = (is_stalled & ~verdict.is_finite) | (is_too_slow & (pace.spoiled > pace.attempts // 100))
    is_used_up = verdict.was_lost | (verdict.account.squared_rounding > (limits.tol / 2) ** 2)
    is_huge = walk.account.scales[0].max() > float(jnp.finfo(walk.t.dtype).max) ** 0.5
    solves = course.method.solves or course.H.mass is not None
    causes = {
        RunStatus.OVERFLOW: keeps_failing & is_huge,
        RunStatus.SOLVE_FAILED if solves else RunStatus.NOT_FINITE: keeps_failing,
        RunStatus.STALLED: is_stalled,
        RunStatus.NOT_HERMITIAN: verdict.is_good & verdict.has_grown,
        REGROWN: verdict.is_good & verdict.has_regrown,
        RunStatus.ROUNDING: verdict.is_good & is_used_up,
        RunStatus.TOO_LONG: is_too_slow,
        RunStatus.TOO_MANY_STEPS: pace.steps > limits.steps,
    }
    status = walk.status
    for cause, holds in reversed(causes.items()):
        status = jnp.where(holds, int(cause), status)
    return status
