"""Rational steps under a trace, with the series in reserve, and their derivatives.

There is one rule: the steps suit the state and the derivative that was asked for. A first derivative is a linear map,
inside which the tangent or the cotangent is at hand, so the search goes on from the state's window until it suits that
too. A derivative of that map has nothing at hand, and covers the whole spectrum.
"""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ... import checks
from ...operators.blocks import chirp, in_dtype_of
from ...operators.pencil import Pencil
from ...runtime.loops import most_in_batch, when_any
from ...runtime.meshes import on_mesh, varying_like
from ...runtime.primitives import Linear, linear_map, opaque
from ...runtime.tracing import (
    AnyArray,
    Changes,
    inexact_leaves,
    perturbed,
    tangent_of,
)
from ...shifted.real_skew import RealSkew
from ..observers import States
from ..plan import Outcome, derivative_aim, derivative_limit, either_outcome
from ..result import RunStatus
from .events import Writer
from .rational_step import Rational
from .repeating import Course, repeated
from .search import Found, find_steps, mixed
from .series import Series

_TURN = 0.618034 + 0.786151j  # so that two columns do not cancel
_WIDER_FOR_A_CHANGE = 1.5  # of H, since even a smooth one leads a little beyond the state's window


class Run(NamedTuple):
    course: Course
    rational: Rational
    series: Series | None  # for a batch in which the search gives up


FindSteps = Callable[[Run, Changes], Found | None]
"""The steps for some tangents or cotangents, or None for the series."""


@partial(jax.jit, static_argnums=1)
def run_traced(run: Run, may_change_H_or_v: bool) -> Outcome:
    run = varying_like(on_mesh(run))
    return _with_derivatives(run) if may_change_H_or_v else _outcome(run.rational.found, run)


def _takes_series(run: Run, found: Found) -> Array:
    search = run.rational.search
    return most_in_batch(found.steps.cause == int(RunStatus.TOO_LONG)) & (search.budget < search.most_steps)


def _outcome(found: Found | None, run: Run) -> Outcome:
    """By the steps that were found, or else by the series."""
    if found is None:
        assert run.series is not None
        return repeated(run.series, run.course)
    by_steps = partial(repeated, replace(run.rational, found=found), run.course)
    if run.series is None:
        return by_steps()
    return either_outcome(_takes_series(run, found), partial(_outcome, None, run), by_steps, run.course.v, run)


@jax.custom_jvp
def _with_derivatives(run: Run) -> Outcome:
    return _outcome(run.rational.found, run)


def _rule(primals: tuple[Run], tangents: tuple[Run]) -> tuple[Outcome, Outcome]:
    (run,), changes = primals, perturbed(*tangents)

    def by_steps(for_tangent: FindSteps, for_cotangent: FindSteps) -> Linear:
        return Linear(partial(_pushed_forward, for_tangent), partial(_pulled_back, tuple(changes), for_cotangent))

    first = (
        by_steps(_for_tangent, _for_cotangent) if any(_in_H_and_v(run, changes)) else by_steps(_for_state, _for_state)
    )
    outcome = opaque(_with_derivatives, run)
    moved = linear_map(first, run, changes, inexact_leaves(outcome.outputs), by_steps(_for_any_change, _for_any_change))
    return outcome, tangent_of(outcome, moved)


_with_derivatives.defjvp(_rule, symbolic_zeros=True)


def _linearised(found: Found | None, places: Collection[int]) -> Linear:
    return Linear.derivative_of(lambda run: inexact_leaves(_outcome(found, run).outputs), places)


def _pushed_forward(find: FindSteps, run: Run, changes: Changes) -> Changes:
    found = find(run, changes)
    return _unless_failed(run, found, _linearised(found, changes).function(run, changes))


def _pulled_back(places: Collection[int], find: FindSteps, run: Run, cotangents: Changes) -> Changes:
    found = find(run, cotangents)
    return _unless_failed(run, found, _linearised(found, places).transposed(run, cotangents))


def _unless_failed(run: Run, found: Found | None, derivative: Changes) -> Changes:
    error = run.series.steps.error.max() if run.series is not None else np.inf
    if found is not None:
        error = jnp.where(_takes_series(run, found), error, found.steps.error.max())
    holds = lax.stop_gradient(error <= derivative_limit(run.rational.search.tol))
    return jax.tree.map(lambda leaf: leaf * checks.nan_unless(holds, leaf.dtype), derivative)


def _in_H_and_v(run: Run, changes: Changes) -> tuple[Changes, Changes]:
    """The parts of some changes of a run that are in its solves and in v, each by their own places."""
    places = jax.tree.unflatten(jax.tree.structure(run), range(len(jax.tree.leaves(run))))

    def within(part: object) -> Changes:
        return {own: changes[place] for own, place in enumerate(jax.tree.leaves(part)) if place in changes}

    return within(places.rational.solves), within(places.course.v)


def _widened_for(run: Run, block: Array, changes: Changes | None = None) -> Found:
    """The search, from the state's window on. Once it has given up, it stays so."""
    search, solves, found = run.rational.search, run.rational.solves, run.rational.found
    middle, radius = found.window.mean(), (found.window[1] - found.window[0]) / 2
    search = replace(
        search,
        least=middle + (_WIDER_FOR_A_CHANGE if changes else 1) * radius * np.array([-1, 1], radius.dtype),
        tol=derivative_aim(search.tol),
        budget=jnp.where(_takes_series(run, found), 0, search.budget),
    )
    # A change may point to an H that is not real.
    found = find_steps(search, solves.inner if changes and isinstance(solves, RealSkew) else solves, block, changes)
    return found._replace(steps=found.steps._replace(error=found.steps.error.max(keepdims=True)))


def _beside_state(run: Run, other: Array) -> Array:
    """For each column, one that has the energies of both."""

    def unit(block: Array) -> Array:
        norms = run.rational.solves.H.norms(block)
        return block / in_dtype_of(jnp.where(norms > 0, norms, 1), block)[None]

    return unit(jnp.asarray(run.course.v)) + _TURN * unit(other)


def _for_state(run: Run, _: Changes) -> Found:
    """A change of the times or of the observer has no energies of its own."""
    return run.rational.found


def _for_any_change(run: Run, _: Changes) -> Found | None:
    if run.series is not None and run.rational.search.has_loss is None:
        return None
    run = lax.stop_gradient(run)
    v = run.course.v
    return _widened_for(run, _beside_state(run, jnp.zeros_like(v) + chirp(len(v), v.dtype)[:, None]))


def _for_tangent(run: Run, changes: Changes) -> Found:
    in_H, in_v = _in_H_and_v(run, changes)
    if in_H:
        return _widened_for(
            run, jnp.concatenate([run.course.v, in_v.get(0, jnp.zeros_like(run.course.v))], axis=1), in_H
        )
    return _widened_for(run, _beside_state(run, in_v[0]))


def _for_cotangent(run: Run, cotangents: Changes) -> Found:
    """Steps that suit both the state and the cotangent give every entry of a gradient in H."""
    course, H = run.course, run.rational.solves.H
    if isinstance(course.writer.observer, States):
        of_states = mixed(cotangents[0].reshape(len(cotangents[0]), -1).T).reshape(course.v.shape)
    else:
        collector = _Collector(course.writer, cotangents)
        of_states = when_any(
            ~_takes_series(run, run.rational.found),
            lambda _: repeated(run.rational, course, sink=collector).outputs,
            varying_like(jnp.zeros_like(course.v), run, cotangents),
        )
    # It evolves by the transpose of H. That is conj H, or H itself for a loss beside a real matrix.
    block = of_states.conj() if run.rational.search.has_loss is None else of_states.conj() + _TURN * of_states
    # The transpose of M⁻¹H is conj(M (M⁻¹H) M⁻¹).
    return _widened_for(run, _beside_state(run, H.over_mass(block) if isinstance(H, Pencil) else block))


class _Collector(NamedTuple):
    """In place of what is observed, it adds up the cotangents of the states, each with a phase of its own."""

    writer: Writer
    cotangents: Changes

    def about(self, centre: AnyArray) -> "_Collector":
        return self._replace(writer=self.writer.about(centre))

    def first(self, v: Array) -> Array:
        return jnp.zeros_like(v)

    def added(self, total: Any, slots: AnyArray, states: Array) -> Array:
        def rows(leaf: Array) -> Array:
            return jnp.asarray(leaf).at[slots].get(mode="fill", fill_value=0)

        pull_back = jax.vjp(lambda states: inexact_leaves(self.writer.observed(slots, states)), states)[1]
        (of_states,) = pull_back(jax.tree.map(rows, self.cotangents))
        return total + (rows(chirp(self.writer.times.size, states.dtype))[:, None, None] * of_states).sum(axis=0)
