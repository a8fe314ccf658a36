"""The one check for derivatives: take them at two levels of the steps, and at finer ones while these disagree.

The steps were found for the state. A tangent may have energies that the state lacks, and so may a cotangent. The same
check is made for each derivative of a derivative, and so to any order.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import checks
from ..operators.abstract import total_norm
from ..runtime.arrays import or_one
from ..runtime.loops import where, while_any
from ..runtime.meshes import on_mesh, varying_like
from ..runtime.primitives import Linear, linear_map, opaque
from ..runtime.tracing import Scalar, Tangents, inexact_leaves, perturbed, tangent_of
from .march import Totals
from .method import DERIVATIVE_SLACK, LARGEST_KEPT_ERROR

_PAYS = 8  # a level that gains this factor is followed by another
# A derivative that vanishes by a symmetry is measured against this part of the size that it could have.
_NEGLIGIBLE = 1e-3
_CHECKSUM = 0  # its index among the leaves of `Totals`


class Scales(NamedTuple):
    """What a derivative's size is measured against. H and v hold the first leaves of their run."""

    H: Any
    v: Array
    span: Array
    tol: Scalar
    refined: frozenset[int]  # the leaves in which a derivative may need finer steps
    of_times: frozenset[int] = frozenset()  # those in which a higher one must follow all energies
    stiffness: Any = None  # a function that gives how many times as many steps that takes


class Refinable(Protocol):
    """A run whose steps come in levels from 0 on, as a pytree."""

    @property
    def own_level(self) -> int:
        """The one that gives the values."""
        ...

    def scales(self) -> Scales: ...

    def marched(self, level: Array, is_idle: Array) -> Totals:
        """Run at this level, with a checksum. An idle member of a batch need take no steps."""
        ...

    def limits_at(self, level: Array) -> tuple[Array, Array]:
        """Return whether the steps may be halved again, and a bound on a derivative's relative error, or infinity."""
        ...


class _Derivative(NamedTuple):
    """Evaluates a derivative of order k ≥ 0 at one step size, from the run and k sets of tangents or cotangents."""

    at: Callable[[Array, Array, tuple[Any, ...]], Tangents]  # a level of the steps, for a member that may be idle
    indices: frozenset[int] = frozenset()  # of all the leaves that it is taken in
    gradient_in: tuple[int, ...] | None = None  # or None if its results are like those of a run
    tangents: tuple[int, ...] = ()  # which of the things given are such


def with_checked_derivatives(run: Refinable) -> Totals:
    def values(level: Array, is_idle: Array, given: tuple[Refinable]) -> Tangents:
        return inexact_leaves(given[0].marched(level, is_idle))

    @jax.custom_jvp
    def results(given: tuple[Refinable]) -> Totals:
        return opaque(lambda run: run.marched(jnp.int32(run.own_level), jnp.bool(False)), given[0])

    results.defjvp(partial(_rule, _Derivative(values), results), symbolic_zeros=True)
    return results((run,))


def _rule(derivative: _Derivative, value: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    (given,), asked = primals, perturbed(*tangents)
    H, v, *_ = given[0].scales()
    # The gradient in v tells how large the others could be.
    changes = {len(jax.tree.leaves(H)): jnp.zeros_like(v)} | asked
    indices = tuple(changes)

    def at(level: Array, is_idle: Array, given: tuple[Any, ...], is_transposed: bool) -> Tangents:
        linearised = Linear.derivative_of(partial(derivative.at, level, is_idle), indices)
        return (linearised.transposed if is_transposed else linearised.function)(given[:-1], given[-1])

    both = derivative.indices.union(asked)
    pushed = _Derivative(
        partial(at, is_transposed=False), both, derivative.gradient_in, (*derivative.tangents, len(given))
    )
    pulled = _Derivative(partial(at, is_transposed=True), both, tuple(asked))

    def linear(form: Callable[[_Derivative, tuple[Any, ...]], Tangents]) -> Linear:
        return Linear(lambda given, x: form(pushed, (*given, x)), lambda given, x: form(pulled, (*given, x)))

    result = opaque(value, given)
    like = result if isinstance(result, dict) else inexact_leaves(result)
    moved = linear_map(linear(_checked), given, changes, like, linear(_differentiable))
    return result, moved if isinstance(result, dict) else tangent_of(result, moved)


def _differentiable(derivative: _Derivative, given: tuple[Any, ...]) -> Tangents:
    function = jax.custom_jvp(lambda given: opaque(partial(_checked, derivative), given))
    function.defjvp(partial(_rule, derivative, function), symbolic_zeros=True)
    return function(given)


class _Refining(NamedTuple):
    level: Array  # the next
    found: Tangents
    gap: Array  # between the last two levels, over the derivative's size
    is_done: Array


def _checked(derivative: _Derivative, given: tuple[Any, ...]) -> Tangents:
    run, no = given[0], jnp.bool(False)
    scales, at_own_level = run.scales(), partial(derivative.at, jnp.int32(run.own_level), no)
    needs_all_energies = len(given) > 2 and derivative.indices & scales.of_times
    if not (needs_all_energies or derivative.indices & scales.refined):
        return at_own_level(given)
    least_level = jnp.log2(scales.stiffness()).astype(np.int32) if needs_all_energies else 0
    limit = jnp.maximum(scales.tol, LARGEST_KEPT_ERROR)
    aim = jnp.minimum(4 * DERIVATIVE_SLACK * scales.tol, limit)  # the finer level keeps up to a quarter of the gap

    def refine(before: _Refining) -> _Refining:
        found, (may_refine, bound) = derivative.at(before.level, before.is_done, given), run.limits_at(before.level)
        gap = jnp.minimum(jnp.where(before.level == 0, np.inf, _gap(derivative, given, before.found, found)), bound)
        is_worth_more = (before.level < least_level) | (gap > aim) & ((gap > limit / 10) | (_PAYS * gap < before.gap))
        found, gap = where(before.is_done, (before.found, before.gap), (found, gap))
        return _Refining(before.level + 1, found, gap, before.is_done | ~(is_worth_more & may_refine))

    blank = jax.tree.map(lambda kind: jnp.zeros(kind.shape, kind.dtype), jax.eval_shape(at_own_level, given))
    first = _Refining(jnp.int32(0), blank, jnp.full_like(aim, np.inf), no)
    _, found, gap, _ = while_any(lambda state: ~state.is_done, refine, on_mesh(varying_like(first, given)))
    return jax.tree.map(lambda leaf: leaf * checks.nan_unless(gap <= limit, leaf.dtype), found)


def _gap(derivative: _Derivative, given: tuple[Any, ...], coarse: Tangents, fine: Tangents) -> Array:
    H, v, span, *_ = given[0].scales()
    leaves = jax.tree.leaves((H, v))
    index_of_v = len(leaves) - 1

    def norm(leaf: Array) -> Array:
        return total_norm(leaf).astype(span.dtype) if leaf.size else 0 * span

    def unit(index: int) -> Array:
        """Return the scale for a perturbation of this leaf: its norm, and for a leaf of H at least √size / span."""
        return jnp.maximum(norm(leaves[index]), 0 if index == index_of_v else leaves[index].size ** 0.5 / span)

    if derivative.gradient_in is None:
        could_be = {_CHECKSUM: norm(v)}
        for changes in (given[order] for order in derivative.tangents):
            could_be[_CHECKSUM] *= sum(
                _over(norm(x), unit(index)) for index, x in changes.items() if index < len(leaves)
            )
    else:
        effect = norm(fine[index_of_v]) * norm(v)
        could_be = {index: _over(effect, unit(index)) for index in derivative.gradient_in if index < len(leaves)}
    gaps = [_over(norm(fine[k] - coarse[k]), norm(fine[k]) + _NEGLIGIBLE * size) for k, size in could_be.items()]
    return reduce(jnp.maximum, gaps, 0 * span)


def _over(size: Array, scale: Array) -> Array:
    return size / or_one(scale)
