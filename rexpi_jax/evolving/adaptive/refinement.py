"""Check a derivative by Magnus steps, and halve the steps until they suit it.

The recorded steps suit a smooth change of a large H or of v. The one that was asked for may be rough, or a cotangent
may. So the derivative is taken at two levels of the steps, and at finer ones for as long as these disagree. The same
is done for each derivative of that, and so to any order.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ... import checks
from ...operators.kind import column_norms
from ...runtime.loops import where, while_any
from ...runtime.meshes import varying_like
from ...runtime.primitives import Linear, linear_map, opaque
from ...runtime.tracing import Changes, inexact_leaves, perturbed, tangent_of
from ..plan import derivative_aim, derivative_limit
from .direction import smooth_places
from .replay import COARSE, Replay, Replayed, replayed

_PAYS = 8  # a halving that gains this factor is followed by another
# A derivative that vanishes by a symmetry is measured against this part of the size that it could have.
_NEGLIGIBLE = 1e-3
_WITNESS = 0  # its place among the leaves of `Replayed`


class _Derivative(NamedTuple):
    """Of any order, 0 included. It is given the replay, and then one set of tangents or cotangents for each order."""

    at: Callable[[Array, tuple[Any, ...]], Changes]  # a level of the steps
    places: frozenset[int] = frozenset()  # of all the leaves that it is taken in
    gradient_in: tuple[int, ...] | None = None  # or None if its results are like those of a replay
    tangents: tuple[int, ...] = ()  # which of the things given are such


def with_checked_derivatives(replay: Replay) -> Any:
    """The outputs."""

    def values(level: Array, given: tuple[Replay]) -> Changes:
        return inexact_leaves(replayed(given[0], level))

    @jax.custom_jvp
    def results(given: tuple[Replay]) -> Replayed:
        return opaque(lambda given: replayed(given[0], jnp.int32(0)), given)

    results.defjvp(partial(_rule, _Derivative(values), results), symbolic_zeros=True)
    return results((replay,)).outputs


def _rule(derivative: _Derivative, value: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    (given,), asked = primals, perturbed(*tangents)
    ivp = given[0].ivp
    # The gradient in v tells how large the others could be.
    changes = {len(jax.tree.leaves(ivp.H)): jnp.zeros_like(ivp.v)} | asked
    places = tuple(changes)

    def at(level: Array, given: tuple[Any, ...], is_transposed: bool) -> Changes:
        linearised = Linear.derivative_of(partial(derivative.at, level), places)
        return (linearised.transposed if is_transposed else linearised.function)(given[:-1], given[-1])

    both = derivative.places.union(asked)
    pushed = _Derivative(
        partial(at, is_transposed=False), both, derivative.gradient_in, (*derivative.tangents, len(given))
    )
    pulled = _Derivative(partial(at, is_transposed=True), both, tuple(asked))

    def linear(form: Callable[[_Derivative, tuple[Any, ...]], Changes]) -> Linear:
        return Linear(lambda given, x: form(pushed, (*given, x)), lambda given, x: form(pulled, (*given, x)))

    result = opaque(value, given)
    like = result if isinstance(result, dict) else inexact_leaves(result)
    moved = linear_map(linear(_checked), given, changes, like, linear(_differentiable))
    return result, moved if isinstance(result, dict) else tangent_of(result, moved)


def _differentiable(derivative: _Derivative, given: tuple[Any, ...]) -> Changes:
    function = jax.custom_jvp(lambda given: opaque(partial(_checked, derivative), given))
    function.defjvp(partial(_rule, derivative, function), symbolic_zeros=True)
    return function(given)


class _Refining(NamedTuple):
    level: Array  # the next
    found: Changes
    gap: Array  # between the last two levels, over the derivative's size
    is_done: Array


def _checked(derivative: _Derivative, given: tuple[Any, ...]) -> Changes:
    ivp, steps = given[0].ivp, given[0].steps
    if not derivative.places & smooth_places(ivp):
        return derivative.at(jnp.int32(0), given)
    aim, limit = derivative_aim(ivp.limits.tol), derivative_limit(ivp.limits.tol)

    def refine(before: _Refining) -> _Refining:
        # A batch halves the steps of all its members, so those that are done take none.
        replay = given[0]._replace(steps=jnp.where(before.is_done, 0, steps))
        found = derivative.at(before.level, (replay, *given[1:]))
        gap = jnp.where(before.level == COARSE, np.inf, _gap(derivative, given, before.found, found))
        # Half steps keep up to a quarter of the gap as their error.
        is_worth_more = (gap > jnp.minimum(4 * aim, limit)) & ((gap > limit / 10) | (_PAYS * gap < before.gap))
        has_room = steps <= ivp.room >> (before.level + 1)
        found, gap = where(before.is_done, (before.found, before.gap), (found, gap))
        return _Refining(before.level + 1, found, gap, before.is_done | ~(is_worth_more & has_room))

    kinds = jax.eval_shape(partial(derivative.at, jnp.int32(0)), given)
    blank = jax.tree.map(lambda kind: jnp.zeros(kind.shape, kind.dtype), kinds)
    first = _Refining(jnp.int32(COARSE), blank, jnp.full_like(aim, np.inf), jnp.bool(False))
    _, found, gap, _ = while_any(lambda state: ~state.is_done, refine, varying_like(first, given))
    return jax.tree.map(lambda leaf: leaf * checks.nan_unless(gap <= limit, leaf.dtype), found)


def _gap(derivative: _Derivative, given: tuple[Any, ...], coarse: Changes, fine: Changes) -> Array:
    ivp = given[0].ivp
    leaves, span = jax.tree.leaves((ivp.H, ivp.v)), ivp.ends[1] - ivp.ends[0]
    place_of_v = len(leaves) - 1

    def norm(leaf: Array) -> Array:
        return column_norms(jnp.reshape(leaf, (-1, 1)), None)[0].astype(span.dtype) if leaf.size else 0 * span

    def unit(place: int) -> Array:
        """A change of the leaf that is not small: in itself, or as an energy."""
        return jnp.maximum(norm(leaves[place]), 0 if place == place_of_v else leaves[place].size ** 0.5 / span)

    if derivative.gradient_in is None:
        could_be = {_WITNESS: norm(ivp.v)}
        for changes in (given[order] for order in derivative.tangents):
            could_be[_WITNESS] *= sum(
                _over(norm(x), unit(place)) for place, x in changes.items() if place < len(leaves)
            )
    else:
        effect = norm(fine[place_of_v]) * norm(ivp.v)
        could_be = {place: _over(effect, unit(place)) for place in derivative.gradient_in if place < len(leaves)}
    gaps = [_over(norm(fine[k] - coarse[k]), norm(fine[k]) + _NEGLIGIBLE * size) for k, size in could_be.items()]
    return jnp.stack([0 * span, *gaps]).max()


def _over(size: Array, scale: Array) -> Array:
    return size / jnp.where(scale > 0, scale, 1)
