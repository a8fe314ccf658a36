"""Run a plan on a request, and never let a result pass that is far off."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import checks
from ..linear.kept import kept
from ..operators.kind import Kind, column_norms
from ..propagation.propagator import solve_failure, with_solves
from ..runtime.meshes import Spec, gathered, left_to_compiler, on_device, spec_of
from ..runtime.tracing import AnyArray, is_tracing, nans_unwatched, outside_trace
from .plan import Plan
from .request import Purpose, Request, Settings, Timeline

_FAR_OFF = 1e-3


def run_once(plan: Plan, request: Request) -> Array:
    """For the request that the plan was made for."""
    if request.purpose is Purpose.TRACED_CALL:
        return _states(plan, request, _far_off(request), lambda error: None)
    # With nothing to trace, a caller's program gets the result, and no callback.
    errors: list[float] = []
    try:
        with outside_trace():
            states = _states(plan, request, request.settings.tol, errors.append)
    finally:
        kept.clear()
    if is_tracing():
        return states * checks.nan_unless(errors[0] <= _far_off(request), states.dtype)
    _warn_if_inaccurate(plan, request.settings, errors[0])
    return states


def run_again(plan: Plan, request: Request) -> Array:
    """For another H and v than the plan was made for."""

    def require_suited(error: float) -> None:
        if plan.method == "rational" and not math.isfinite(error):
            raise solve_failure()
        if not error <= _far_off(request):
            raise ValueError(
                f"{described(plan, request.timeline, request.settings)} does not suit this H and v: "
                f"the error may reach {min(error, 2):.1e}. Plan again on these, or on some that are harder."
            )

    return _states(plan, request, _far_off(request), require_suited)


def estimate_error(plan: Plan, request: Request) -> Array:
    def estimate(request: Request) -> Array:
        with nans_unwatched():
            return _absolute(request.mass, request.block, plan.error(request)).reshape(request.v.shape[1:])

    return _sharded(plan, estimate, spec_of(request.v)[1:], request)


def described(plan: Plan, timeline: Timeline, settings: Settings) -> str:
    def shown(value: object) -> str:
        return f"({value[0]:.6g}, {value[1]:.6g})" if isinstance(value, tuple) else repr(value)

    details = {"method": plan.method, **plan.details(), "times": timeline.times.size, "tol": settings.tol}
    return f"Evolution({', '.join(f'{name}={shown(value)}' for name, value in details.items())})"


def _far_off(request: Request) -> float:
    return max(_FAR_OFF, request.settings.tol)


def _states(plan: Plan, request: Request, enough: float, report: Callable[[float], None]) -> Array:
    """Under a trace, states that are far off are NaN. Outside one, `report` gets the largest error."""

    def run(request: Request) -> Array:
        with nans_unwatched():
            states, error = plan.run(request, enough)
        if is_tracing():
            states = states * checks.nan_unless(error <= _far_off(request), states.dtype)[None, None]
        else:
            report(float(np.max(gathered(error), initial=0)))
        return cast(Array, on_device(states.reshape(request.timeline.times.shape + request.v.shape)))

    return _sharded(plan, run, (None,) * request.timeline.times.ndim + spec_of(request.v), request)


def _sharded(plan: Plan, function: Callable[[Request], Array], spec: Spec, request: Request) -> Array:
    if plan.method != "rational":
        return left_to_compiler(function, spec, request)
    assert isinstance(request.H, Kind)

    def with_parts(H: Kind, v: AnyArray, mass: Kind | None) -> Array:
        return function(replace(request, H=H, v=v, mass=mass))

    return with_solves(with_parts, spec, request.H, request.v, request.mass)


def _warn_if_inaccurate(plan: Plan, settings: Settings, error: float) -> None:
    if not math.isfinite(error):
        raise solve_failure()
    if error <= 1.5 * settings.tol:
        return
    cause = "Most likely rounding in a very stiff H, or in a large offset, does not allow less."
    if settings.spectrum is not None and plan.method == "rational":
        low, high = settings.spectrum
        cause = (
            f"Most likely the state has energies outside the window ({low:g}, {high:g}): widen spectrum, or omit it."
        )
    checks.warn(f"The error may reach {min(error, 2):.1e}, above tol = {settings.tol:.1e}. {cause}")


@jax.jit
def _absolute(mass: Kind | None, v: Array, error: Array) -> Array:
    return jnp.where(error <= 2, error, 2).astype(v.real.dtype) * column_norms(lax.stop_gradient(v), mass)
