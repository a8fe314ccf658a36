"""Let a function cut up its work by the size of the callers' batches, which it cannot see while it is traced.

It is one operation that keeps the function itself, and traces it again at each `vmap`. Its derivatives are such
operations too, so the order of the transformations does not matter.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from .machine import Machine, by_machine
from .primitives import Linear, linear_map, nonzero_tangents
from .tracing import Changes, inexact_leaves, is_traced

T = TypeVar("T")


class _Work(NamedTuple):
    choose: Callable[[Machine, int], int]
    function: Callable[..., Any]


def sized_for_batch(choose: Callable[[Machine, int], int], function: Callable[..., T], *arguments: Any) -> T:
    """`function(choose(machine, members), *arguments)`, for the count of members in all batches around the call.

    The choice may change how the results are computed, but not what they are. The function may not close over arrays.
    """

    def alone(*arguments: Any) -> T:
        return by_machine(lambda machine: choose(machine, 1), lambda size: function(size, *arguments))

    if not is_traced(arguments):
        return alone(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    call, result = jax.make_jaxpr(alone, return_shape=True)(*arguments)

    def on_leaves(size: int, leaves: list[Array]) -> list[Array]:
        return jax.tree.leaves(function(size, *jax.tree.unflatten(structure, leaves)))

    return jax.tree.unflatten(
        jax.tree.structure(result), _sized.bind(*leaves, call=call, work=_Work(choose, on_leaves))
    )


def _sized_vmap(axis: Any, values: Any, axes: Any, call: Any, work: _Work) -> Any:
    if all(place is None for place in axes):
        return _sized.bind(*values, call=call, work=work), [None] * len(call.out_avals)
    results = sized_for_batch(
        lambda machine, members: work.choose(machine, members * max(axis.size, 1)),
        lambda size, values: jax.vmap(partial(work.function, size), (list(axes),))(values),
        list(values),
    )
    return results, [0] * len(results)


def _sized_jvp(primals: Any, tangents: Any, call: Any, work: _Work) -> Any:
    values, changes = _sized.bind(*primals, call=call, work=work), nonzero_tangents(tangents)
    places = tuple(changes)

    def derivative(size: int) -> Linear:
        return Linear.derivative_of(lambda leaves: inexact_leaves(work.function(size, leaves)), places)

    def forwards(size: int, leaves: list[Array], changes: Changes) -> Changes:
        return derivative(size).function(leaves, changes)

    def backwards(size: int, leaves: list[Array], cotangents: Changes) -> Changes:
        return derivative(size).transposed(leaves, cotangents)

    linear = Linear(*(partial(sized_for_batch, work.choose, way) for way in (forwards, backwards)))
    moved = linear_map(linear, list(primals), changes, inexact_leaves(values))
    zeros = [ad.Zero(jax.typeof(value).to_tangent_aval()) for value in values]
    return values, [moved.get(place, zero) for place, zero in enumerate(zeros)]


_sized = core.Primitive("sized_for_batch")
_sized.multiple_results = True
_sized.def_impl(lambda *values, call, work: core.jaxpr_as_fun(call)(*values))
_sized.to_lojax = _sized.impl  # type: ignore[method-assign]
_sized.def_abstract_eval(lambda *_, call, work: call.out_avals)
ad.primitive_jvps[_sized] = _sized_jvp
batching.fancy_primitive_batchers[_sized] = _sized_vmap
mlir.register_lowering(_sized, mlir.lower_fun(_sized.impl))
