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
from ..runtime.loops import where
from ..runtime.meshes import Spec, left_to_compiler, spec_of
from ..runtime.tracing import (
    AnyArray,
    Changes,
    is_traced,
    is_tracing,
    nans_unwatched,
    outside_trace,
    perturbed,
    with_leaves,
)
from ..runtime.undefined import without_derivative
from .observers import States
from .plan import Outcome, Plan
from .report import is_kept, reported, result_of
from .request import Purpose, Request
from .times import Timeline

T = TypeVar("T")


def run(plan: Plan, request: Request, full_output: bool) -> Any:
    """What `evolve` returns."""
    is_in_program = is_tracing()

    def values_and_account(request: Request) -> list[Any]:
        with nans_unwatched():
            outcome = (
                _isolated(plan, request) if is_traced(request) and not plan.shares_cotangents else plan.run(request)
            )
        result = result_of(outcome, request, full_output, is_in_program)
        return [result.values, replace(result, values=None)]

    spec = (None,) * request.timeline.times.ndim + spec_of(request.v) if isinstance(request.observer, States) else ()
    with _at_once() if request.purpose is Purpose.CALL else nullcontext():
        values, account = _sharded(plan, values_and_account, [spec, ()], request)
    result = replace(account, values=values)
    return result if full_output else reported(result, request)


def _isolated(plan: Plan, request: Request) -> Outcome:
    """Run so that no derivative passes through a run that failed. In reverse, a NaN inside it would spoil even a zero
    cotangent, and with that the gradient of a batch in which the run is masked out."""
    traced = {place: leaf for place, leaf in enumerate(jax.tree.leaves(request)) if is_traced(leaf)}
    concrete, tol = with_leaves(request, dict.fromkeys(traced, 0)), request.settings.tol

    def outcome_of(traced: Changes) -> Outcome:
        request = with_leaves(concrete, traced)
        return plan.run(request).in_common_types(request.block)

    def rule(primals: tuple[Changes], tangents: tuple[Changes]) -> tuple[Outcome, Outcome]:
        (traced,), places = primals, sorted(primals[0])
        changes = {places[index]: change for index, change in perturbed(*tangents).items()}
        moving = {place: traced[place] for place in changes}
        outcome, pushed = jax.linearize(lambda moved: outcome_of(traced | moved), moving)
        has_values = jnp.any(is_kept(outcome.error, outcome.cause, tol))
        return outcome, pushed(where(has_values, changes, jax.tree.map(jnp.zeros_like, moving)))

    function = jax.custom_jvp(outcome_of)
    function.defjvp(rule, symbolic_zeros=True)
    return function(traced)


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
            return without_derivative(
                _absolute(*lax.stop_gradient((request.mass, request.block, error))).reshape(request.v.shape[1:]),
                request,
            )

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
    return jnp.where(error <= 2, error, 2).astype(v.real.dtype) * column_norms(v, mass)
