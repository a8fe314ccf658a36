"""Run a plan on a request, and never let a result pass that is far off."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import checks
from ..linear.kept import kept
from ..operators.kind import Kind, column_norms
from ..operators.observers import States
from ..propagation.propagator import solve_failure, with_solves
from ..runtime.meshes import Spec, gathered, left_to_compiler, on_device, spec_of
from ..runtime.tracing import AnyArray, is_tracing, nans_unwatched, outside_trace
from .plan import Plan
from .request import Purpose, Request, Settings, Timeline

_FAR_OFF = 1e-3


def run_once(plan: Plan, request: Request) -> Any:
    """For the request that the plan was made for."""
    if request.purpose is Purpose.TRACED_CALL:
        return _outputs(plan, request, _far_off(request), lambda error: None)
    # With nothing to trace, a caller's program gets the result, and no callback.
    errors: list[float] = []
    try:
        with outside_trace():
            outputs = _outputs(plan, request, request.settings.tol, errors.append)
    finally:
        kept.clear()
    if is_tracing():
        return _nan_unless(errors[0] <= _far_off(request), outputs)
    _warn_if_inaccurate(plan, request.settings, errors[0])
    return outputs


def run_again(plan: Plan, request: Request) -> Any:
    """For another H and v than the plan was made for."""

    def require_suited(error: float) -> None:
        if plan.method == "rational" and not math.isfinite(error):
            raise solve_failure()
        if not error <= _far_off(request):
            raise ValueError(
                f"{described(plan, request.timeline, request.settings)} does not suit this H and v: "
                f"the error may reach {min(error, 2):.1e}. Plan again on these, or on some that are harder."
            )

    return _outputs(plan, request, _far_off(request), require_suited)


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


def _nan_unless(holds: Array | bool, outputs: Any) -> Any:
    def spoiled(leaf: Array) -> Array:
        factor = checks.nan_unless(holds, leaf.dtype)
        return leaf * factor.reshape((1,) * (leaf.ndim - factor.ndim) + factor.shape)

    return jax.tree.map(lambda leaf: spoiled(leaf) if leaf.dtype.kind in "fc" else leaf, outputs)


def _outputs(plan: Plan, request: Request, enough: float, report: Callable[[float], None]) -> Any:
    """Under a trace, outputs that are far off are NaN. Outside one, `report` gets the largest error."""
    shape, keeps_states = request.timeline.times.shape, isinstance(request.observer, States)

    def run(request: Request) -> Any:
        with nans_unwatched():
            outputs, error = plan.run(request, enough)
        if is_tracing():
            is_near = jnp.asarray(error <= _far_off(request))
            outputs = _nan_unless(is_near.reshape(request.v.shape[1:]) if keeps_states else is_near.all(), outputs)
        else:
            report(float(np.max(gathered(error), initial=0)))
        return on_device(jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), outputs))

    return _sharded(plan, run, (None,) * len(shape) + spec_of(request.v) if keeps_states else (), request)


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
