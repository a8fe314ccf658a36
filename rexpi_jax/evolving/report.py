"""From what a method found to a `Result`, and from that to values, a warning or an error.

This decides how a failure shows: a concrete one raises, and a traced one is NaN.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import checks
from ..operators.time_dependent import Generator
from ..runtime.meshes import gathered, on_device
from ..runtime.tracing import AnyArray, is_traced, is_tracing, namespace, nans_unwatched
from .observers import States
from .plan import LARGEST_KEPT_ERROR, Outcome
from .request import Purpose, Request
from .result import Asked, Result, RunStatus
from .times import Timeline

_WARNED = 1.5  # of tol, since an estimate is not sharp


class _SolveError(RuntimeError, ValueError):
    """Adaptive steps fail with a `ValueError`, and a solve with a `RuntimeError`. A caller may catch either."""


def result_of(outcome: Outcome, request: Request, full_output: bool, is_in_program: bool = False) -> Result:
    """The values of a failed run become NaN, unless `reported` is going to raise or warn for it.

    A concrete run `is_in_program` if the caller is being traced.
    """
    of_entries = request.error_of_entries
    settings, shape, is_concrete = request.settings, request.timeline.times.shape, not is_traced(outcome, of_entries)
    account = outcome._replace(outputs=None)
    _, errors, cause, steps, stopped_at = jax.tree.map(gathered, account) if is_concrete else lax.stop_gradient(account)
    xp = namespace(errors, cause, of_entries)
    errors = xp.where(xp.isfinite(errors), errors, np.inf).astype(settings.dtype)
    # If the run itself met tol, only the rounding of the entries can break it.
    cause = xp.where((errors <= settings.tol).all(), int(RunStatus.ROUNDING), cause)
    error = errors.max(initial=0) + xp.where(xp.isfinite(of_entries), of_entries, 0)
    status = xp.where(error <= settings.tol, int(RunStatus.SUCCESS), cause).astype(np.int32)
    needs_diagnosis = not np.isfinite(error) if is_concrete else full_output
    if needs_diagnosis:
        with nans_unwatched():
            is_finite = _is_input_finite(
                *lax.stop_gradient((request.generator, request.block, request.timeline)), stopped_at
            )
        is_finite = gathered(is_finite) if is_concrete else is_finite
        status = namespace(status, is_finite).where(is_finite | xp.isfinite(error), status, int(RunStatus.NOT_FINITE))

    values = jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), outcome.outputs)
    # Values that are right for the rounded H stay.
    is_kept = errors <= xp.where(status == int(RunStatus.ROUNDING), max(LARGEST_KEPT_ERROR, settings.tol), settings.tol)
    if not is_concrete or ((full_output or is_in_program) and not is_kept.all()):
        keeps_columns = isinstance(request.observer, States)
        with nans_unwatched():
            values = _nan_unless(is_kept.reshape(request.v.shape[1:]) if keeps_columns else is_kept.all(), values)
    summary: Any = (
        status,
        status == int(RunStatus.SUCCESS),
        error,
        namespace(steps).asarray(steps, np.int32),
        request.origin + stopped_at,
    )
    asked = Asked(settings.tol, settings.max_steps, settings.dtype)
    return Result(on_device(values), *(on_device(summary) if full_output else summary), asked)  # type: ignore[call-arg]


def reported(result: Result, request: Request) -> Any:
    """The values, for a call without `full_output`."""
    if is_traced(result):
        return result.values
    status, error, tol = RunStatus(int(result.status)), float(result.error), request.settings.tol
    if status is RunStatus.ROUNDING and math.isfinite(error):
        if request.purpose is Purpose.PLAN and error - request.error_of_entries > max(LARGEST_KEPT_ERROR, tol):
            raise ValueError(result.message)
        if error > _WARNED * tol and not is_tracing():
            checks.warn(result.message)
    elif status is not RunStatus.SUCCESS:
        raise (_SolveError if status is RunStatus.SOLVE_FAILED else ValueError)(result.message)
    return result.values


def _nan_unless(holds: AnyArray, values: Any) -> Any:
    def spoiled(leaf: Array) -> Array:
        factor = checks.nan_unless(holds, leaf.dtype)
        return leaf * factor.reshape((1,) * (leaf.ndim - factor.ndim) + factor.shape)

    return jax.tree.map(lambda leaf: spoiled(leaf) if leaf.dtype.kind in "fc" else leaf, values)


@jax.jit
def _is_input_finite(H: Generator, v: Array, timeline: Timeline, stopped_at: Array) -> Array:
    """Any method fails on NaN, each in its own way. This tells that cause from the others, where the run stopped."""
    real, times = v.real.dtype, jnp.append(timeline.times, timeline.start)
    is_finite = jnp.isfinite(v).all() & jnp.isfinite(times).all()
    if not H.has_product:
        return is_finite
    first, last = times.min().astype(real), times.max().astype(real)
    t = jnp.where(jnp.isfinite(stopped_at), stopped_at.astype(real), first)
    nearby = t + float(jnp.finfo(real).eps) * (abs(t) + 1e-6 * (last - first)) * np.array([-32, -8, 0, 8, 32], real)
    left, right = H.probes(v)
    return is_finite & jnp.isfinite(H.entry(left, right, jnp.clip(nearby, first, last))).all()
