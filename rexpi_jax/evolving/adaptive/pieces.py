"""Cut the run into pieces on each of which a polynomial resolves H(t). Every step stays within one piece.

A piece ends at a break, or else where bisection finds that the polynomial fails. So a jump that was not declared is
located to rounding. The polynomial must also agree with the scan for pulses, which sees what lies between its points.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...runtime.loops import where, while_any
from .ivp import InitialValueProblem
from .polynomials import interpolation_weights, lobatto_points, tail_weights
from .pulse_scan import END_POINTS, PulseScan, end_points

_POINTS = lobatto_points(24)
_TAIL = tail_weights(_POINTS.size, 4)
_MILD = 1e3  # a misfit up to this many times what is allowed is no jump, and needs no locating
_MISSED = 100  # a sample of the scan that is off by this many times what is allowed shows a pulse
NO_BREAK = -1


class Piece(NamedTuple):
    end: Array
    earliest: Array  # its ends less their rounding, since a jump there may lie to either side
    latest: Array
    is_constant: Array
    place_of_break: Array  # of the one that it ends at


def resolution(ivp: InitialValueProblem, t: Array) -> Array:
    """Times that are closer than this count as one."""
    first, last = ivp.ends
    return 4 * ivp.eps * (abs(t) + 1e-6 * (last - first)) + float(jnp.finfo(t.dtype).tiny)


def _inside(ivp: InitialValueProblem, a: Array, b: Array) -> tuple[Array, Array]:
    low, high = jnp.minimum(a, b), jnp.maximum(a, b)
    middle = low + (high - low) / 2
    return jnp.minimum(low + resolution(ivp, low), middle), jnp.maximum(high - resolution(ivp, high), middle)


class _Search(NamedTuple):
    good: Array  # the furthest end that passed
    trial: Array
    bad: Array  # the nearest that failed
    is_constant: Array
    is_mild: Array
    is_done: Array


def next_piece(ivp: InitialValueProblem, scan: PulseScan | None, t: Array, sign: Array, is_needed: Array) -> Piece:
    """From t onwards in the direction of the sign."""
    end, place, is_constant = jnp.where(sign > 0, *ivp.ends[::-1]), jnp.int32(NO_BREAK), jnp.bool(True)
    if ivp.breaks is not None:
        place = jnp.searchsorted(ivp.breaks, t + sign * resolution(ivp, t)).astype(np.int32)
        place -= (sign < 0).astype(np.int32)
        end = sign * jnp.minimum(sign * ivp.breaks[place], sign * end)
    if scan is not None:
        end, is_constant = _furthest_end(ivp, scan, t, end, is_needed)
    if ivp.breaks is not None:
        place = jnp.where(end == ivp.breaks[place], place, NO_BREAK)
    return Piece(end, *_inside(ivp, t, end), is_constant, place)


def _furthest_end(
    ivp: InitialValueProblem, scan: PulseScan, t: Array, limit: Array, is_needed: Array
) -> tuple[Array, Array]:
    def bisect(search: _Search) -> _Search:
        misfit, is_constant, fault = _fit(ivp, scan, t, search)
        has_good = search.good != t
        # A long constant stretch is worth more than the foot of the pulse that follows it.
        spoils_constant = has_good & search.is_constant & ~is_constant
        passed = search._replace(good=search.trial, is_constant=is_constant)
        found = where((misfit <= 1) & ~spoils_constant, passed, search._replace(bad=fault, is_mild=misfit <= _MILD))
        is_located = abs(found.bad - found.good) <= resolution(ivp, found.bad) / 2
        found = found._replace(
            trial=found.good + (found.bad - found.good) / 2, is_done=is_located | (found.is_mild & (found.good != t))
        )
        return where(search.is_done, search, found)

    no = jnp.bool(False)
    search = while_any(lambda search: ~search.is_done, bisect, _Search(t, limit, limit, no, no, ~is_needed))
    return jnp.where(search.good == t, search.bad, search.good), search.is_constant


class _Check(NamedTuple):
    block: Array  # of the scan's grid, or -1 for its samples near the ends of the run
    misfit: Array
    fault: Array


def _fit(ivp: InitialValueProblem, scan: PulseScan, t: Array, search: _Search) -> tuple[Array, Array, Array]:
    """Between t and the trial: the misfit over what is allowed, whether H is constant, and where a misfit shows."""
    (first, last), (low, high), real = ivp.ends, _inside(ivp, t, search.trial), t.dtype
    points, length = _POINTS.astype(real), jnp.maximum(high - low, resolution(ivp, t))
    values, sizes = scan.signal(ivp, low + (high - low) * points)
    changes = values - values[0]
    variation, tail = abs(changes).max(), abs((_TAIL.astype(values.dtype) * changes[None]).sum(axis=1)).max()
    negligible = ivp.limits.tol * (0.05 / jnp.maximum(last - first, length) + 1e-3 / length)
    negligible += jnp.maximum(scan.noise, 16 * ivp.eps * sizes.max())
    allowed = negligible + 2 * variation * resolution(ivp, jnp.maximum(abs(low), abs(high))) / length

    # What lies before the good end has been checked against an earlier polynomial, at least half as long.
    sign, cell = jnp.sign(search.trial - t), scan.cell
    origin = jnp.round((search.good - first) / cell)
    blocks = jnp.ceil((abs(search.trial - search.good) / cell + 1) / END_POINTS)
    ends = end_points(ivp, cell)

    def goes_on(check: _Check) -> Array:
        return (check.misfit <= 1) & (check.block < blocks) & ~search.is_done

    def check_block(check: _Check) -> _Check:
        grid = first + cell * (origin + sign * (END_POINTS * check.block + np.arange(END_POINTS, dtype=real)))
        times = jnp.where(check.block < 0, ends, grid)
        is_inside, times = (times > low) & (times < high), jnp.clip(times, low, high)
        weights = interpolation_weights((times - low) / length, jnp.asarray(points))
        misfits = abs(scan.signal(ivp, times)[0] - values[0] - (weights * changes[None]).sum(axis=1)) / allowed
        is_missed = is_inside & ~(misfits <= _MISSED)
        nearest = jnp.argmin(jnp.where(is_missed, sign * times, np.inf))
        onwards = check._replace(block=check.block + 1)
        found = where(is_missed[nearest], _Check(check.block, misfits[nearest], times[nearest]), onwards)
        return where(goes_on(check), found, check)

    is_near_an_end = (low < ends[0]) | (high > ends[END_POINTS // 2])
    check = while_any(goes_on, check_block, _Check(-is_near_an_end.astype(real), tail / allowed, search.trial))
    fault = sign * jnp.maximum(sign * check.fault, sign * search.good)
    return check.misfit, variation <= negligible, fault
