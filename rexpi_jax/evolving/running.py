"""Run a method on a request, in each direction of time, on the devices and the mesh of its arrays."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import checks
from ..linear.kept import kept
from ..operators.abstract import AbstractOperator, column_norms
from ..propagation.applying import with_solves
from ..runtime.arrays import xp
from ..runtime.devices import machine_for
from ..runtime.loops import surely, where
from ..runtime.meshes import Spec, left_to_compiler, running_now, spec_of
from ..runtime.tracing import (
    AnyArray,
    Scalar,
    T,
    Tangents,
    detached,
    is_placed,
    is_traced,
    is_tracer,
    nans_unwatched,
    outside_trace,
    perturbed,
    with_leaves,
)
from ..runtime.undefined import without_derivative
from .choice import choose
from .method import Identity, Method, Outcome, Run, either
from .observers import States
from .report import is_kept, reported, result_of
from .request import Purpose, Request, unobserved
from .times import Timeline


def run(method: Method | None, request: Request, full_output: bool) -> Any:
    """Return what `evolve` does, by a plan's method, or else by the one that suits the request."""

    def values_and_account(request: Request) -> list[Any]:
        with nans_unwatched():
            outcome = _isolated(method or choose(request), request)
            result = result_of(outcome, request, full_output)
        if (
            request.purpose is Purpose.CALL
            and outcome.saw_no_change
            and surely(result.error < np.inf)
            and not request.timeline.breaks.size
        ):
            checks.warn("No change was seen in H(t). If it has a very short pulse, list the pulse's ends in breaks.")
        return [result.values, replace(result, values=None)]

    spec = (None,) * request.timeline.times.ndim + spec_of(request.v) if isinstance(request.observer, States) else ()
    with _at_once() if request.purpose is Purpose.CALL else nullcontext():
        values, account = _sharded(values_and_account, [spec, ()], request)
    result = replace(account, values=values)
    return result if full_output else reported(result, request)


def planned(request: Request) -> tuple[Method, dict[str, object]]:
    """Return the method for a plan to keep, and its details. It suits the direction in which the run is longer."""
    elapsed = np.append(request.timeline.times - request.timeline.start, 0)
    sign = request.real.type(-1 if -elapsed.min() > elapsed.max() else 1)
    with (
        nans_unwatched(),
        running_now(request) if request.purpose is Purpose.PLANNING else nullcontext([request]) as given,
    ):
        return choose(given[0]).planned_on(_towards(sign, given[0])[0])


def _towards(sign: Scalar, request: Request) -> tuple[Request, AnyArray]:
    """Sort the times for a run in one direction, and put the start in place of the others. Also return their order."""
    start, times, breaks = request.timeline
    times = times.ravel()
    times = xp.where(xp.where(sign < 0, times > start, times < start), start, times)
    order = xp.argsort(detached(xp.where(sign < 0, -times, times)), stable=True)
    return replace(request, timeline=Timeline(start, times[order], breaks), direction=sign), xp.argsort(order)


def _in_both_directions(method: Method, request: Request) -> Outcome:
    """Run the method forwards and backwards from t0 as needed, and return the outputs in the caller's order."""
    real, start, times = request.real.type, request.timeline.start, request.timeline.times.ravel()
    is_behind = times < start

    def one_way(sign: Scalar, method: Method = method) -> Outcome:
        own, rows = _towards(sign, request)
        outcome = method.run(own)
        return outcome._replace(outputs=jax.tree.map(partial(_rows_of, rows), outcome.outputs))

    def if_needed(sign: Array) -> Outcome:
        runs = (partial(Run, way.name, partial(one_way, sign, way)) for way in (method, Identity()))
        return either((is_behind == (sign < 0)).any(), *runs, request).outcome()  # type: ignore[call-arg, arg-type]

    if surely(~is_behind.any()):
        return one_way(real(1))
    if surely((times <= start).all()):
        return one_way(real(-1))
    if request.timeline.is_known:
        return _joined(one_way(real(1)), one_way(real(-1)), is_behind, request.block)
    if times.size == 1 and not method.shares_samples:
        return one_way(jnp.where(is_behind[0], real(-1), real(1)))
    both = lax.map(if_needed, np.array([1, -1], real))  # so that the method compiles once
    return _joined(*(jax.tree.map(itemgetter(side), both) for side in (0, 1)), is_behind, request.block)


def _rows_of(rows: AnyArray, leaf: AnyArray) -> AnyArray:
    """Return `leaf[rows]`, by NumPy for a concrete array on a CPU, which avoids a compilation."""
    if not is_traced(rows, leaf) and not is_placed(leaf) and machine_for(leaf).is_host:
        leaf = np.asarray(leaf)
    if isinstance(rows, np.ndarray) and (np.diff(rows) == 1).all():
        return leaf[: rows.size]
    return xp.take(leaf, rows, axis=0)


@jax.jit
def _joined(ahead: Outcome, behind: Outcome, is_behind: Array, v: Array) -> Outcome:
    ahead, behind = ahead.in_common_types(v), behind.in_common_types(v)
    outputs = jax.vmap(where)(is_behind, behind.outputs, ahead.outputs)
    cause, stopped_at = where(
        behind.error.max() > ahead.error.max(), *((x.cause, x.stopped_at) for x in (behind, ahead))
    )
    return Outcome(
        outputs,
        jnp.maximum(ahead.error, behind.error),
        cause,
        ahead.steps + behind.steps,
        stopped_at,
        ahead.saw_no_change & behind.saw_no_change,
    )


def _isolated(method: Method, request: Request) -> Outcome:
    """Run so that no derivative passes through a run that failed.

    In reverse, a NaN inside it would spoil even a zero cotangent, and with that the gradient of a batch in which the
    run is masked out.
    """
    traced = {index: leaf for index, leaf in enumerate(jax.tree.leaves(request)) if is_tracer(leaf)}
    if not traced or method.shares_samples:
        return _in_both_directions(method, request)
    concrete, tol = with_leaves(request, dict.fromkeys(traced, 0)), request.tol

    def outcome_of(traced: Tangents) -> Outcome:
        request = with_leaves(concrete, traced)
        return _in_both_directions(method, request).in_common_types(request.block)

    def rule(primals: tuple[Tangents], tangents: tuple[Tangents]) -> tuple[Outcome, Outcome]:
        (traced,), indices = primals, sorted(primals[0])
        changes = {indices[rank]: change for rank, change in perturbed(*tangents).items()}
        moving = {index: traced[index] for index in changes}
        outcome, pushed = jax.linearize(lambda moved: outcome_of(traced | moved), moving)
        has_values = jnp.any(is_kept(outcome.error, outcome.cause, tol))
        return outcome, pushed(where(has_values, changes, jax.tree.map(jnp.zeros_like, moving)))

    function = jax.custom_jvp(outcome_of)
    function.defjvp(rule, symbolic_zeros=True)
    return function(traced)


@contextmanager
def _at_once() -> Iterator[None]:
    """Evaluate eagerly, even inside a caller's `jit`, and free the sparse LU factors afterwards."""
    try:
        with outside_trace():
            yield
    finally:
        kept.clear()


def estimate_error(method: Method, request: Request) -> Array:
    def estimate(request: Request) -> Array:
        with nans_unwatched():
            error = _in_both_directions(method, unobserved(request)).error + request.error_of_entries
            error = _absolute(*lax.stop_gradient((request.mass, request.block, error)))
            return without_derivative(error.reshape(request.v.shape[1:]), request)

    return _sharded(
        estimate, spec_of(request.v)[1:], replace(request, settings=replace(request.settings, progress=False))
    )


def _sharded(function: Callable[[Request], T], spec: Spec | list[Spec], request: Request) -> T:
    method, has_window = request.settings.method, request.settings.spectrum and isinstance(request.H, AbstractOperator)
    if method == "rational" or (method == "auto" and has_window):
        return with_solves(function, spec, request.constant, request.v, request)
    return left_to_compiler(function, spec, request)


@jax.jit
def _absolute(mass: AbstractOperator | None, v: Array, error: Array) -> Array:
    return jnp.where(error <= 2, error, 2).astype(v.real.dtype) * column_norms(v, mass)
