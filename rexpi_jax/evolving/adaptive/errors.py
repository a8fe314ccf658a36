"""Share `tol` among the steps, and keep the estimate of a run's error.

Half of `tol` is spread evenly over time. A quarter is spread over the count of steps, for those that must be very
short. Under differentiation the state has a derivative beside it as a second track, and a step must suit both.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...operators.abstract import column_norms, norms_of_each
from ...operators.blocks import near_unit
from ...runtime.arrays import quotient
from ...runtime.loops import where
from ..growth import growth, least_remaining
from ..method import DERIVATIVE_SLACK
from . import drift as drifting
from .control import ErrorNorm
from .drift import Drift
from .ivp import InitialValueProblem
from .step import Errors, Interval, Trial

_SHARE_FOR_TIME, _SHARE_FOR_COUNT, _SHARE_FOR_UNRESOLVED = 0.5, 0.25, 0.15  # of tol
_USUAL_COUNT = 1000  # these first steps get half of the share for the count
_GROWTH_MARGIN = 16
_NOISE_MARGIN, _STILL_KEPT = 4, 2e-4  # the margin must not lead to an error at which the values are dropped


class ErrorEstimate(NamedTuple):
    """Of the run in one direction, for each column. Errors are relative to the `scales`."""

    scales: Array  # for each track: the norm at the start, or the largest so far if it may grow
    least_norms: Array
    accumulated: Array
    unresolved: Array
    squared_rounding: Array
    drift: Drift | None  # only if errors may grow
    mistimed: Array | None  # the error from the rounding of t, only if that may matter
    squared_jumps: Array | None  # the errors from the rounding of the times at which H jumps, likewise

    @classmethod
    def first(cls, ivp: InitialValueProblem, scales: Array, is_second_run: Array) -> "ErrorEstimate":
        zeros = jnp.zeros_like(scales[0])
        drift = Drift.first(ivp, is_second_run) if ivp.follows_errors else None
        mistimed = None if ivp.limits.time_rounding is None else zeros
        return cls(scales, scales[0], zeros, zeros, jnp.zeros_like(ivp.start), drift, mistimed, mistimed)

    @property
    def of_steps(self) -> Array:
        """The larger of their sum and their measured growth. That is measured on one sample, so it has a margin."""
        added = self.accumulated + 2 * self.unresolved + jnp.sqrt(self.squared_rounding)
        if self.drift is None:
            return added
        return jnp.maximum(added, self.drift.worst + _GROWTH_MARGIN * jnp.maximum(self.drift.worst - 4 * added, 0))

    @property
    def total(self) -> Array:
        if self.mistimed is None or self.squared_jumps is None:
            return self.of_steps
        return self.of_steps + self.mistimed + jnp.sqrt(self.squared_jumps)


class Assessment(NamedTuple):
    error: ErrorNorm
    estimate: ErrorEstimate  # if the step is taken
    has_grown: Array  # though H should be Hermitian or dissipative


def norms_of(ivp: InitialValueProblem, blocks: Array) -> Array:
    """Of the columns of a stack of blocks. They are of moderate size, unless errors are followed."""
    if ivp.follows_errors or ivp.H.mass is not None:
        return norms_of_each(blocks, ivp.H.mass)
    # XLA's CPU code sums the squares of the real and imaginary parts ten times slower.
    return jnp.sqrt((blocks.conj() * blocks).real.sum(axis=-2))


def assessed(
    ivp: InitialValueProblem,
    before: ErrorEstimate,
    interval: Interval,
    start: Array,
    trial: Trial,
    probed: Trial | None,
    share: Array,
    rounding: Array,
) -> Assessment:
    """A trial from the state `start`, whose accumulating error may be this `share` of tol. With it went any probes."""
    tol = ivp.limits.tol
    norms, differences = norms_of(ivp, trial.state), norms_of(ivp, trial.differences)
    scales, remaining = _scales(ivp, before.scales, norms)
    differences = quotient(differences, scales[:, None] * remaining[None, None])
    errors = ivp.method.errors(interval, differences[:, 0], differences[:, 1])
    slack = np.array([1, DERIVATIVE_SLACK], share.dtype)[: len(norms), None]
    errors = Errors(jnp.maximum(errors.accumulating / slack - rounding / 4, 0), errors.unresolved / slack)
    drift, roughness, aim = before.drift, jnp.zeros_like(share), tol
    if drift is not None and probed is not None:
        grown = quotient(norms[0], norms_of(ivp, start))
        roughness, aim = (
            drifting.roughness(ivp, interval, errors, probed, share, grown),
            drifting.step_tolerance(drift, tol),
        )
        drift = drifting.after_step(ivp, drift, trial, probed, errors, norms[0], scales[0])
        errors = drifting.errors_against_tol(ivp, drift, errors, remaining)

    squared_rounding, mistimed = before.squared_rounding + (rounding / 2) ** 2, before.mistimed
    if mistimed is not None:
        mistimed = jnp.maximum(mistimed, _mistimed(ivp, interval, start, trial))
        # Once that has put tol out of reach, shorter steps would only chase the noise in H(t).
        worst = mistimed.max()
        noisy = jnp.maximum(worst, jnp.minimum(_NOISE_MARGIN * worst, _STILL_KEPT))
        tol, aim = where(worst > tol, (noisy, noisy), (tol, aim))
    allowed = jnp.maximum(share * aim, jnp.minimum(share * tol, rounding))  # a sharper aim must not chase rounding
    error = ErrorNorm(
        jnp.maximum(errors.accumulating.max() / allowed, roughness),
        errors.unresolved.max() / (_SHARE_FOR_UNRESOLVED * tol + 2 * jnp.sqrt(squared_rounding)),
        jnp.isfinite(differences.sum() + norms.sum() + roughness),
    )
    estimate = ErrorEstimate(
        scales,
        jnp.minimum(before.least_norms, norms[0]),
        before.accumulated + errors.accumulating[0],
        jnp.maximum(before.unresolved, errors.unresolved[0]),
        squared_rounding,
        drift,
        mistimed,
        before.squared_jumps,
    )
    grown = growth(before.least_norms, norms[0], scales[0]).max()
    return Assessment(error, estimate, (grown > 4 * tol + 100 * jnp.sqrt(squared_rounding)) & ivp.hermitian)


def _mistimed(ivp: InitialValueProblem, interval: Interval, start: Array, trial: Trial) -> Array:
    """How far the state moves, at the rate of this step, in the time by which t is off."""
    rounding = ivp.limits.time_rounding
    pair = jnp.stack([trial.state[0] - interval.phase * start, start])
    moved, norm = norms_of(ivp, near_unit(pair, start))
    rate = quotient(moved, norm * jnp.maximum(abs(interval.length), rounding))
    return rounding * (rate + abs(interval.centre + trial.energy))


def error_of_jump(ivp: InitialValueProblem, t: Array, sides: Array, state: Array) -> Array:
    """For each column, from the rounding of the time t at which H changes between these two sides of it.

    A time with some digits to spare was most likely not rounded.
    """
    info, state = jnp.finfo(t.dtype), near_unit(state)
    rounding = jnp.where(lax.reduce_precision(t, info.nexp, info.nmant - 4) == t, 0, ivp.eps / 2 * abs(t))
    weighed = state if ivp.H.mass is None else ivp.H.mass.product(state)
    before, after = (ivp.H.at(side).without_mass.product(state) for side in sides)
    return rounding * quotient(column_norms(after - before), column_norms(weighed))


def share_of(interval: Interval, span: Array, number: Array) -> Array:
    """The part of tol for the step of this number. Over all numbers n, N / (n + N)² adds up to 1."""
    for_count = _USUAL_COUNT / (number.astype(span.dtype) + _USUAL_COUNT) ** 2
    return _SHARE_FOR_TIME * quotient(abs(interval.length), span) + _SHARE_FOR_COUNT * for_count


def _scales(ivp: InitialValueProblem, scales: Array, norms: Array) -> tuple[Array, Array]:
    """The scales after a step to these norms, and for each column the part of its scale that the state still has."""
    if not ivp.follows_errors:
        return scales.at[1:].max(norms[1:]), jnp.ones_like(norms[0])
    largest = jnp.maximum(scales[0], norms[0])
    remaining = jnp.clip(quotient(norms[0], largest), least_remaining(ivp.v.dtype), 1)
    return jnp.concatenate([largest[None], jnp.maximum(scales[1:], norms[1:] / remaining[None])]), remaining
