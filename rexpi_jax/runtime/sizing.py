"""Let a function cut up its work by the size of the callers' batches, which it cannot see while it is traced.

It is traced again at each `vmap`. So are its derivatives, and the order of the transformations does not matter.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax.custom_batching import custom_vmap

from .machine import Machine, by_machine
from .primitives import Linear, linear_map, opaque
from .tracing import Changes, T, inexact_leaves, mapped_leaves, perturbed, tangent_of, with_leaves


def sized_for_batch(
    choose: Callable[[Machine, int], int], function: Callable[..., T], *arguments: Any, members: int = 1
) -> T:
    """Call `function(choose(machine, members), *arguments)`, for the count of members in all batches around the call.

    The choice may change how the results are computed, but not what they are. The function may not close over arrays.
    """

    @custom_vmap
    def sized(arguments: tuple[Any, ...]) -> T:
        return by_machine(lambda machine: choose(machine, members), lambda size: function(size, *arguments))

    @sized.def_vmap
    def batched(count: int, mapped: list[Any], arguments: tuple[Any, ...]) -> tuple[T, Any]:
        def of_batch(size: int, own: Changes, arguments: tuple[Any, ...]) -> T:
            return jax.vmap(lambda own: function(size, *with_leaves(arguments, own)), axis_size=count)(own)

        result = sized_for_batch(
            choose, of_batch, mapped_leaves(arguments, mapped), arguments, members=members * max(count, 1)
        )
        return result, jax.tree.map(lambda _: True, result)

    @jax.custom_jvp
    def differentiable(arguments: tuple[Any, ...]) -> T:
        return opaque(sized, arguments)

    def rule(primals: Any, tangents: Any) -> tuple[T, T]:
        result, changes = differentiable(*primals), perturbed(*tangents)
        indices = tuple(changes)

        def derivative(direction: int, size: int, kept: Any, x: Changes) -> Changes:
            return Linear.derivative_of(lambda kept: inexact_leaves(function(size, *kept)), indices)[direction](kept, x)

        linear = Linear(
            *(partial(sized_for_batch, choose, partial(derivative, way), members=members) for way in (0, 1))
        )
        return result, tangent_of(result, linear_map(linear, primals[0], changes, inexact_leaves(result)))

    differentiable.defjvp(rule, symbolic_zeros=True)
    return differentiable(arguments)
