"""Let a function cut up its work by the size of the callers' batches, which it cannot see while it is traced.

It is one operation that keeps the function itself, and traces it again at each `vmap`. Its derivatives are such
operations too, so the order of the transformations does not matter.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax.interpreters import ad

from .machine import Machine, by_machine
from .primitives import Linear, linear_map, nonzero_tangents, primitive, run_call
from .tracing import T, Tangents, inexact_leaves


def sized_for_batch(choose: Callable[[Machine, int], int], function: Callable[..., T], *arguments: Any) -> T:
    """Call `function(choose(machine, members), *arguments)`, for the count of members in all batches around the call.

    The choice may change how the results are computed, but not what they are. The function may not close over arrays.
    """
    leaves, structure = jax.tree.flatten(arguments)

    def on_leaves(size: int, leaves: list[Any]) -> T:
        return function(size, *jax.tree.unflatten(structure, leaves))

    call, result = jax.make_jaxpr(
        lambda leaves: by_machine(lambda machine: choose(machine, 1), lambda size: on_leaves(size, leaves)),
        return_shape=True,
    )(leaves)
    return jax.tree.unflatten(jax.tree.structure(result), _sized.bind(*leaves, call=call, work=(choose, on_leaves)))


def _sized_vmap(axis: Any, values: Any, axes: Any, call: Any, work: Any) -> Any:
    if all(index is None for index in axes):
        return _sized.bind(*values, call=call, work=work), [None] * len(call.out_avals)
    choose, function = work
    results = sized_for_batch(
        lambda machine, members: choose(machine, members * max(axis.size, 1)),
        lambda size, values: jax.tree.leaves(jax.vmap(partial(function, size), (list(axes),))(values)),
        list(values),
    )
    return results, [0] * len(results)


def _sized_jvp(primals: Any, tangents: Any, call: Any, work: Any) -> Any:
    (choose, function), changes = work, nonzero_tangents(tangents)
    values, indices = _sized.bind(*primals, call=call, work=work), tuple(changes)

    def derivative(way: int, size: int, leaves: Any, x: Tangents) -> Tangents:
        return Linear.derivative_of(lambda leaves: inexact_leaves(function(size, leaves)), indices)[way](leaves, x)

    linear = Linear(*(partial(sized_for_batch, choose, partial(derivative, way)) for way in (0, 1)))
    moved = linear_map(linear, list(primals), changes, inexact_leaves(values))
    return values, [moved.get(k, ad.Zero(kind.to_tangent_aval())) for k, kind in enumerate(call.out_avals)]


_sized = primitive("sized_for_batch", run_call, _sized_jvp, _sized_vmap)
