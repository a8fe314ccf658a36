"""Run a plan on a request, on the devices and the mesh that its arrays have."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..linear.kept import kept
from ..operators.kind import Kind, column_norms
from ..propagation.applying import with_solves
from ..runtime.meshes import Spec, left_to_compiler, spec_of
from ..runtime.tracing import AnyArray, is_tracing, nans_unwatched, outside_trace
from .observers import States
from .plan import Plan
from .report import reported, result_of
from .request import Purpose, Request
from .times import Timeline

T = TypeVar("T")


def run(plan: Plan, request: Request, full_output: bool) -> Any:
    """What `evolve` returns."""
    is_in_program = is_tracing()

    def values_and_account(request: Request) -> list[Any]:
        with nans_unwatched():
            outcome = plan.run(request)
        result = result_of(outcome, request, full_output, is_in_program)
        return [result.values, replace(result, values=None)]

    spec = (None,) * request.timeline.times.ndim + spec_of(request.v) if isinstance(request.observer, States) else ()
    with _at_once() if request.purpose is Purpose.CALL else nullcontext():
        values, account = _sharded(plan, values_and_account, [spec, ()], request)
    result = replace(account, values=values)
    return result if full_output else reported(result, request)


@contextmanager
def _at_once() -> Iterator[None]:
    """With nothing to trace, a caller's program gets the result, and no callback. No factor is needed again."""
    try:
        with outside_trace():
            yield
    finally:
        kept.clear()


def estimate_error(plan: Plan, request: Request) -> Array:
    def estimate(request: Request) -> Array:
        with nans_unwatched():
            error = plan.error(request) + request.error_of_entries
            return _absolute(request.mass, request.block, error).reshape(request.v.shape[1:])

    return _sharded(plan, estimate, spec_of(request.v)[1:], request)


def _sharded(plan: Plan, function: Callable[[Request], T], spec: Spec | list[Spec], request: Request) -> T:
    if plan.method != "rational":
        return left_to_compiler(function, spec, request)
    assert isinstance(request.H, Kind)

    def with_parts(H: Kind, v: AnyArray, mass: Kind | None, timeline: Timeline) -> T:
        return function(replace(request, H=H, v=v, mass=mass, timeline=timeline))

    # Known times must stay known, so they are no argument.
    if request.timeline.is_known:
        return with_solves(
            partial(with_parts, timeline=request.timeline),
            spec,
            request.H,
            request.v,
            request.H,
            request.v,
            request.mass,
        )
    return with_solves(with_parts, spec, request.H, request.v, request.H, request.v, request.mass, request.timeline)


@jax.jit
def _absolute(mass: Kind | None, v: Array, error: Array) -> Array:
    return jnp.where(error <= 2, error, 2).astype(v.real.dtype) * column_norms(lax.stop_gradient(v), mass)
