"""Cut the run into pieces on each of which a polynomial resolves H(t). Every step stays within one piece.

A piece ends at a break, or else where bisection finds that the polynomial fails. So a jump that was not declared is
located to rounding. The polynomial must also agree with the waveform between its points, as finely as the scan asks.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ....linear.dense import matmul
from ....runtime.chunks import in_chunks
from ....runtime.loops import combined_if_shared, where, while_any
from ....runtime.marks import count_up_to
from ..ivp import InitialValueProblem
from ..polynomials import chebyshev_series, chebyshev_transform, lobatto_points
from .scan import END_DISTANCES, PulseScan, scan_for_pulses
from .waveform import Waveform

_POINTS = lobatto_points(24)
_TAIL = 4  # the last coefficients, which estimate the polynomial's error
_MATTERS = 2  # a coefficient of this many times what is allowed could move the state by a tenth of tol
_DEGREE_IN_A_STEP = 4  # then a step spans at most about 8 radians of any oscillation
_MILD = 1e3  # a misfit up to this many times what is allowed is no jump, and needs no locating
_MISSED = 100  # a sample that is off by this many times what is allowed shows a pulse
_SMOOTH_STRIDE = 100  # cells from one sample to the next, where the scan found nothing rough
_AT_ONCE = END_DISTANCES.size
_SCANNED_AT_ONCE = 64  # members of a batch
NO_BREAK = -1


class Piece(NamedTuple):
    end: Array
    earliest: Array  # its ends less their rounding, since a jump there may lie to either side
    latest: Array
    is_constant: Array
    longest_step: Array  # whose nodes still resolve H(t). A longer one could miss a faint ripple by chance.
    break_index: Array  # of the one that it ends at

    @classmethod
    def before_start(cls, ivp: InitialValueProblem) -> "Piece":
        return cls(ivp.start, ivp.start, ivp.start, jnp.bool(True), ivp.start, jnp.int32(NO_BREAK))


class Scanned(NamedTuple):
    """All that is known of an H(t) that had to be scanned."""

    waveform: Waveform
    scan: PulseScan


def scan_of(ivp: InitialValueProblem) -> Scanned | None:
    waveform = Waveform.of(ivp)
    return None if waveform is None else Scanned(waveform, in_chunks(scan_for_pulses, _SCANNED_AT_ONCE, waveform))


def next_piece(ivp: InitialValueProblem, scanned: Scanned | None, before: Piece, is_needed: Array) -> Piece:
    t, end, sign = before.end, ivp.stops.times[-1], ivp.stops.sign
    index, degree = jnp.int32(NO_BREAK), jnp.int32(0)
    if ivp.breaks is not None:
        index = count_up_to(ivp.breaks, t + sign * ivp.resolution(t)) - (sign < 0).astype(np.int32)
        end = sign * jnp.minimum(sign * ivp.breaks[index], sign * end)
    if scanned is not None:
        is_needed = combined_if_shared(lambda needs: needs.any(axis=0), is_needed, scanned, t, end)
        end, degree = _furthest_end(ivp, scanned, t, end, is_needed)
    if ivp.breaks is not None:
        index = jnp.where(end == ivp.breaks[index], index, NO_BREAK)
    earliest, latest = ivp.inside(t, end)
    longest_step = jnp.where(
        degree > _DEGREE_IN_A_STEP, abs(end - t) * _DEGREE_IN_A_STEP / degree.astype(t.dtype), np.inf
    )
    return Piece(end, earliest, latest, (degree == 0) & (not any(ivp.H.orders)), longest_step, index)


class _Search(NamedTuple):
    good: Array  # the furthest end that passed
    trial: Array
    bad: Array  # the nearest that failed
    degree: Array  # of the fit up to the good end
    is_mild: Array
    is_done: Array


def _furthest_end(
    ivp: InitialValueProblem, scanned: Scanned, t: Array, limit: Array, is_needed: Array
) -> tuple[Array, Array]:
    def bisect(search: _Search) -> _Search:
        fit = _Fit.between(ivp, scanned, t, search.trial)
        misfit, fault = _checked(scanned, fit, search)
        has_good = search.good != t
        # A long constant stretch is worth more than the foot of the pulse that follows it.
        spoils_constant = has_good & (search.degree == 0) & (fit.degree > 0)
        passed = search._replace(good=search.trial, degree=fit.degree)
        found = where((misfit <= 1) & ~spoils_constant, passed, search._replace(bad=fault, is_mild=misfit <= _MILD))
        is_located = abs(found.bad - found.good) <= ivp.resolution(found.bad) / 2
        found = found._replace(
            trial=found.good + (found.bad - found.good) / 2, is_done=is_located | (found.is_mild & (found.good != t))
        )
        return where(search.is_done, search, found)

    no = jnp.bool(False)
    search = while_any(lambda search: ~search.is_done, bisect, _Search(t, limit, limit, jnp.int32(1), no, ~is_needed))
    return jnp.where(search.good == t, search.bad, search.good), search.degree


class _Fit(NamedTuple):
    """The polynomial through the waveform at Lobatto's points between two times."""

    low: Array
    length: Array
    first_value: Array
    coefficients: Array  # in Chebyshev's polynomials, of the change from that value
    allowed: Array  # error
    degree: Array  # the highest whose coefficient matters. It is 0 only for a constant.

    @classmethod
    def between(cls, ivp: InitialValueProblem, scanned: Scanned, t: Array, end: Array) -> "_Fit":
        (waveform, scan), (first, last), (low, high) = scanned, ivp.ends, ivp.inside(t, end)
        values, sizes = waveform.at(low + (high - low) * _POINTS.astype(t.dtype), scan.change_area)
        changes, length = values - values[0], jnp.maximum(high - low, ivp.resolution(t))
        coefficients = matmul(changes, chebyshev_transform(_POINTS.size).T.astype(t.dtype))
        variation = abs(changes).max()
        negligible = waveform.tol * (0.05 / jnp.maximum(last - first, length) + 1e-3 / length)
        negligible += jnp.maximum(scan.noise, 16 * ivp.eps * sizes.max())
        allowed = negligible + 2 * variation * ivp.resolution(jnp.maximum(abs(low), abs(high))) / length
        degree = jnp.where(abs(coefficients) > _MATTERS * allowed, np.arange(_POINTS.size, dtype=np.int32), 1).max()
        return cls(low, length, values[0], coefficients, allowed, jnp.where(variation <= negligible, 0, degree))

    def misfits(self, scanned: Scanned, times: Array) -> Array:
        """Over what is allowed."""
        fitted = chebyshev_series(self.coefficients, 2 * (times - self.low) / self.length - 1)
        return abs(scanned.waveform.at(times, scanned.scan.change_area)[0] - self.first_value - fitted) / self.allowed


class _Check(NamedTuple):
    group: Array  # of samples
    misfit: Array
    fault: Array  # the time at which it shows


def _checked(scanned: Scanned, fit: _Fit, search: _Search) -> tuple[Array, Array]:
    """The misfit over what is allowed, and where it shows. What lies before the good end is checked already."""
    (waveform, scan), high, sign = scanned, fit.low + fit.length, jnp.sign(search.trial - search.good)
    real, stride = sign.dtype, jnp.where(scan.is_rough, 1, _SMOOTH_STRIDE) * sign
    first_cell = jnp.round((search.good - waveform.first) / scan.cell)
    groups = abs((search.trial - search.good) / (stride * scan.cell)) / _AT_ONCE
    distances = scan.cell * END_DISTANCES.astype(real)

    def times_of(group: Array) -> Array:
        """The groups -2 and -1 lie near the ends of the run. The others go from the good end towards the trial."""
        cells = first_cell + stride * (_AT_ONCE * group + np.arange(_AT_ONCE, dtype=real))
        near_end = jnp.where(group < -1, waveform.first + distances, waveform.last - distances)
        return jnp.where(group < 0, near_end, waveform.first + scan.cell * cells)

    def goes_on(check: _Check) -> Array:
        return (check.misfit <= 1) & (check.group <= groups) & ~search.is_done

    def check_group(check: _Check) -> _Check:
        times = times_of(check.group)
        misfits = fit.misfits(scanned, jnp.clip(times, fit.low, high))
        is_missed = (times > fit.low) & (times < high) & ~(misfits <= _MISSED)
        nearest = jnp.argmin(jnp.where(is_missed, sign * times, np.inf))
        is_found = goes_on(check) & is_missed[nearest]
        return _Check(check.group + 1, *where(is_found, (misfits[nearest], times[nearest]), check[1:]))

    tail = abs(fit.coefficients[-_TAIL:]).max() / fit.allowed
    is_near_an_end = jnp.minimum(fit.low - waveform.first, waveform.last - high) < distances[0]
    check = while_any(goes_on, check_group, _Check(-2 * is_near_an_end.astype(real), tail, search.trial))
    return check.misfit, sign * jnp.maximum(sign * check.fault, sign * search.good)
