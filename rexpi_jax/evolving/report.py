"""From what a method found to a `Result`, and from that to values, a warning or an error.

This decides how a failure shows: a concrete one raises, and a traced one is NaN.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import checks
from ..operators.time_dependent import Generator, Terms
from ..runtime.arrays import eps_of, finite_or_zero, xp
from ..runtime.loops import surely
from ..runtime.meshes import gathered, on_device, on_host
from ..runtime.tracing import AnyArray, detached, is_traced
from ..runtime.undefined import spoiled_unless, without_derivative
from ..shifted.own import has_wrong_sign
from .method import LARGEST_KEPT_ERROR, Outcome
from .observers import States
from .request import Purpose, Request
from .result import MOVED_JUMP_ADVICE, NOT_FINITE, ROUNDING, SOLVE_FAILED, SUCCESS, Asked, Result, RunStatus
from .times import Timeline

_WARNED = 1.5  # of tol, since an estimate is not sharp


class _SolveError(RuntimeError, ValueError):
    """Adaptive steps fail with a `ValueError`, and a solve with a `RuntimeError`. A caller may catch either."""


def result_of(outcome: Outcome, request: Request, full_output: bool) -> Result:
    """Judge a run. Its values become NaN if it failed, unless `reported` is going to raise or warn for it."""
    settings, shape, of_entries = request.settings, request.timeline.times.shape, request.error_of_entries
    errors, cause, steps, stopped_at = detached(on_host(outcome[1:5]))
    errors = xp.where(xp.isfinite(errors), errors, np.inf).astype(settings.dtype)
    # If the run itself met tol, only the rounding of the entries can break it.
    cause = xp.where((errors <= settings.tol).all(), ROUNDING, cause)
    error = errors.max(initial=0) + finite_or_zero(of_entries)
    status = xp.where(error <= settings.tol, SUCCESS, cause).astype(np.int32)
    if surely(error == np.inf) or (full_output and not surely(error < np.inf)):
        inputs = detached((request.generator, request.block, request.timeline))
        status = xp.where(error < np.inf, status, on_host(_diagnosed(status, *inputs, stopped_at)))

    values = jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), outcome.outputs)
    kept = is_kept(errors, status, settings.tol)  # values that are right for the rounded H stay
    if is_traced(outcome) or ((full_output or request.is_in_program) and not surely(kept.all())):
        keeps_columns = isinstance(request.observer, States)
        values = spoiled_unless(kept.reshape(request.v.shape[1:]) if keeps_columns else kept.all(), values, request)
    error = without_derivative(error, request) if full_output else error
    summary = status, status == SUCCESS, error, xp.asarray(steps, np.int32), request.origin + stopped_at
    asked = Asked(settings.tol, settings.max_steps, settings.dtype)
    return Result(on_device(values), *(on_device(summary) if full_output else summary), asked)


def is_kept(errors: AnyArray, cause: AnyArray | int, tol: float) -> AnyArray:
    """For each column, whether its values are returned."""
    return errors <= xp.where(cause == ROUNDING, max(LARGEST_KEPT_ERROR, tol), tol)


def reported(result: Result, request: Request) -> Any:
    """The values, for a call without `full_output`."""
    if is_traced(result):
        if not is_traced(result.status) and gathered(result.status) == RunStatus.MOVED_JUMP:  # as under a bare `grad`
            raise TypeError(MOVED_JUMP_ADVICE)
        return result.values
    status, error, tol = RunStatus(int(result.status)), float(result.error), request.tol
    if status is RunStatus.ROUNDING and np.isinf(result._stopped_at):
        is_lost = error - request.error_of_entries > max(LARGEST_KEPT_ERROR, tol)
        if (is_lost and request.purpose is Purpose.PLAN) or (math.isinf(error) and not request.is_in_program):
            raise ValueError(result.message)
        if error > _WARNED * tol and not request.is_in_program:
            checks.warn(result.message)
    elif status is not RunStatus.SUCCESS:
        raise (_SolveError if status is RunStatus.SOLVE_FAILED else ValueError)(result.message)
    return result.values


@jax.jit
def _diagnosed(status: Array, H: Generator, v: Array, timeline: Timeline, stopped_at: Array) -> Array:
    """The status of a run that stopped. Any method fails on NaN or a wrong solve, each in its own way."""
    real, times = v.real.dtype, jnp.append(timeline.times, timeline.start)
    first, last = timeline.between(np.arange(2), real)
    status = jnp.where(jnp.isfinite(v).all() & jnp.isfinite(times).all(), status, NOT_FINITE)
    if isinstance(H, Terms) and not H.has_product:
        return jnp.where(has_wrong_sign(H.matrices[0], H.probes(v)[0], last - first), SOLVE_FAILED, status)
    t = jnp.where(jnp.isfinite(stopped_at), stopped_at.astype(real), first)
    nearby = t + eps_of(real) * (abs(t) + 1e-6 * (last - first)) * np.array([-32, -8, 0, 8, 32], real)
    left, right = H.probes(v)
    is_finite = jnp.isfinite(H.entry(left, right, jnp.clip(nearby, first, last))).all()
    return jnp.where(is_finite, status, NOT_FINITE)
