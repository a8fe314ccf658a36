"""Try one step: place it within a piece, take it, have it judged, and see whether the run must end."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...operators.blocks import near_unit
from ...runtime.arrays import finite_or_zero
from ...runtime.loops import where
from ...runtime.tracing import derivative_along
from ..method import LARGEST_KEPT_ERROR
from ..result import (
    NOT_FINITE,
    NOT_HERMITIAN,
    OVERFLOW,
    ROUNDING,
    SOLVE_FAILED,
    STALLED,
    SUCCESS,
    TOO_LONG,
    TOO_MANY_STEPS,
    UNRESOLVED_PULSES,
)
from .control import StepControl
from .drift import probes_with_rounding, with_probes
from .errors import Assessment, ErrorEstimate, assessed, norms_of, share_of
from .ivp import InitialValueProblem
from .pulses.pieces import Piece, Scanned
from .step import Interval, Trial

DRIFTED = -1  # in place of a `RunStatus`, for a run that must start again
_PROJECTED_AFTER = 2**10  # attempts, from whose pace the rest of a piece is projected
_RUN_PROJECTED_AFTER = 2**17  # and from which the rest of the run is, since a short pulse may need many
_STRETCH = 0.05  # a step may be this much longer than wanted, if that saves one before a stop


class Integrator(NamedTuple):
    t: Array
    tracks: Array  # the state times `unit_scale(v)`, and under differentiation its derivative
    centre: Array
    control: StepControl
    estimate: ErrorEstimate
    projected_at: Array  # the time
    status: Array


def first_integrator(
    ivp: InitialValueProblem, scanned: Scanned | None, is_second_run: Array | bool = False
) -> Integrator:
    """At the start. A second run has sharper steps, since the errors of the first have grown."""
    t, status = ivp.start, jnp.int32(SUCCESS)
    tracks = near_unit(jnp.stack([ivp.v] if ivp.direction is None else [ivp.v, ivp.direction.v]), ivp.v)
    scales = norms_of(ivp, tracks)
    if not ivp.H.is_constant:
        # A derivative starts from 0, so it is also measured against what it may grow to. The direction makes that 1.
        scales = scales.at[1:].max(1e-4 * (1 if scanned is None else scanned.scan.change_area) * scales[:1])
    if scanned is not None:
        status = jnp.where(scanned.scan.is_unresolved, UNRESOLVED_PULSES, status)
    status = jnp.where(jnp.isfinite(ivp.stops.times).all() & jnp.isfinite(t), status, NOT_FINITE)
    estimate = ErrorEstimate.first(ivp, scales, jnp.bool(is_second_run))
    return Integrator(t, tracks, jnp.zeros_like(t, ivp.centre_dtype), StepControl.first(t), estimate, t, status)


class Attempt(NamedTuple):
    integrator: Integrator
    interval: Interval
    is_taken: Array
    has_arrived: Array


def attempt(ivp: InitialValueProblem, piece: Piece, before: Integrator, stop: Array, is_active: Array) -> Attempt:
    """Try a step towards a stop in the piece. A member of a batch that is not active stays as it is."""
    interval = _next_interval(piece, before, jnp.where(is_active, stop, before.t))
    step, drift = partial(_trial, ivp, interval), before.estimate.drift
    offset = 0 if ivp.H.is_centred_exactly else ivp.eps * abs(interval.centre) * abs(interval.length)
    if drift is None:
        trial, probed = step(before.tracks), None
    else:
        trial, probed = with_probes(
            ivp, step, before.tracks, probes_with_rounding(ivp, drift, interval, before.tracks[0], before.control.steps)
        )
    share = share_of(interval, abs(ivp.stops.times[-1] - ivp.start), before.control.steps)
    assessment = assessed(
        ivp, before.estimate, interval, before.tracks[0], trial, probed, share, trial.rounding + offset
    )
    control = before.control.after(interval, assessment.error, ivp.method.order)

    is_taken = assessment.error.is_accepted & is_active
    after = _changed_if(
        is_active,
        before,
        centre=before.centre + finite_or_zero(trial.energy),
        control=control,
        projected_at=jnp.where(control.attempts % _PROJECTED_AFTER == 0, before.t, before.projected_at),
        status=_status(ivp, piece, before, interval, control, assessment),
    )
    after = _changed_if(is_taken, after, t=interval.end, tracks=trial.state, estimate=assessment.estimate)
    return Attempt(after, interval, is_taken, is_taken & (interval.end == stop))


def _changed_if(condition: Array, integrator: Integrator, **changes: object) -> Integrator:
    return integrator._replace(**where(condition, changes, {name: getattr(integrator, name) for name in changes}))


def _next_interval(piece: Piece, integrator: Integrator, stop: Array) -> Interval:
    """One of the equal steps to the stop."""
    t = integrator.t
    count = jnp.ceil(
        abs(stop - t) / jnp.minimum(integrator.control.wanted(piece.is_constant), piece.longest_step) - _STRETCH
    )
    end = jnp.where(count <= 1, stop, t + (stop - t) / count)
    return Interval(t, end, piece.earliest, piece.latest, piece.is_constant, integrator.centre)


def _trial(ivp: InitialValueProblem, interval: Interval, tracks: Array) -> Trial:
    """Its state and its differences have the tracks in front."""
    if ivp.direction is None:
        trials: Any = [ivp.method.attempt(ivp.H, interval, tracks[0])]
    else:
        changes = ivp.direction.H | {len(jax.tree.leaves(ivp.H)): tracks[1]}
        trials = derivative_along(
            lambda pair: ivp.method.attempt(pair[0], interval, pair[1]), (ivp.H, tracks[0]), changes
        )
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *trials)
    differences, energy = stacked.differences, trials[0].energy.real
    if ivp.follows_errors:  # without the mean decay, a step would leave high energies to outlast the state
        energy = lax.complex(energy, jnp.where(ivp.limits.is_imaginary, trials[0].energy.imag, 0))
        differences *= interval.phase
    return Trial(stacked.state, differences, energy, trials[0].rounding)


def _is_too_slow(ivp: InitialValueProblem, piece: Piece, before: Integrator, attempts: Array) -> Array:
    horizon = jnp.where(attempts < _RUN_PROJECTED_AFTER, piece.end, ivp.stops.times[-1])
    ahead, covered = abs(horizon - before.t), abs(before.t - before.projected_at)
    return (attempts % _PROJECTED_AFTER == 0) & (_PROJECTED_AFTER * ahead > ivp.limits.projected_steps * covered)


def _status(
    ivp: InitialValueProblem,
    piece: Piece,
    before: Integrator,
    interval: Interval,
    control: StepControl,
    assessment: Assessment,
) -> Array:
    """The first of the causes that holds."""
    (error, estimate, has_grown), tol = assessment, ivp.limits.tol
    is_stalled = ~error.is_accepted & ~(abs(interval.length) > 4 * ivp.resolution(before.t))
    is_too_slow = _is_too_slow(ivp, piece, before, control.attempts)
    # A wrong solve may pass its check in tiny steps, and fail whenever they grow.
    keeps_failing = (is_stalled & ~error.is_finite) | (is_too_slow & (100 * control.spoiled > control.attempts))
    is_used_up = estimate.squared_rounding > (tol / 2) ** 2
    causes: dict[int, Array] = {}
    if (drift := estimate.drift) is not None:
        is_huge = before.estimate.scales[0].max() > float(jnp.finfo(tol.dtype).max) ** 0.5
        has_drifted = error.is_accepted & ~(estimate.of_steps <= tol).all()
        overflows = is_huge & (keeps_failing | (has_drifted & ~jnp.isfinite(estimate.of_steps).all()))
        causes = {OVERFLOW: overflows, DRIFTED: has_drifted & ~drift.is_second_run}
        is_used_up = has_drifted & ~(estimate.of_steps <= LARGEST_KEPT_ERROR).all()
    takes_solves = ivp.method.solves or ivp.H.mass is not None
    causes |= {
        SOLVE_FAILED if takes_solves else NOT_FINITE: keeps_failing,
        STALLED: is_stalled,
        NOT_HERMITIAN: error.is_accepted & has_grown,
        ROUNDING: error.is_accepted & is_used_up,
        TOO_LONG: is_too_slow,
        TOO_MANY_STEPS: control.steps > ivp.limits.steps,
    }
    status = before.status
    for cause, holds in reversed(causes.items()):
        status = jnp.where(holds, cause, status)
    return status
