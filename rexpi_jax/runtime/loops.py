"""Loops and branches that stay cheap under `vmap`.

With a batched condition, JAX runs both branches, and copies a loop's whole carry at each iteration. So here a condition
is taken over the whole batch, and the body itself must leave alone the members that do not need it.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from .meshes import varying_like
from .tracing import AnyArray, T, is_traced

_ITERATIONS_PER_LEVEL = 32


@custom_vmap
def most_in_batch(count: Array) -> Array:
    """The largest of a number that is not negative, or of a truth, over all members of the callers' batches."""
    return count


@most_in_batch.def_vmap
def _over_batch(size: int, mapped: list[bool], count: Array) -> tuple[Array, bool]:
    return most_in_batch(count.max(axis=0, initial=count.dtype.type(0)) if mapped[0] else count), False


def combined_if_shared(combine: Callable[[T], T], value: T, *others: object) -> T:
    """The value. But a batch that shares all the others gets one value too, which `combine` makes along axis 0."""

    @custom_vmap
    def combined(value: T, others: object) -> T:
        return value

    @combined.def_vmap
    def rule(size: int, mapped: list[Any], value: T, others: object) -> tuple[T, Any]:
        if any(jax.tree.leaves(mapped[1])) or not all(jax.tree.leaves(mapped[0])):
            return combined(value, others), mapped[0]
        return combined(combine(value), others), jax.tree.map(lambda _: False, value)

    return combined(value, others) if is_traced(value) else value


def while_any(goes_on: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, for as long as any member goes on."""
    return lax.while_loop(lambda carry: most_in_batch(goes_on(carry)), body, varying_like(start))


def when_any(needed: Array, function: Callable[[T], T], value: T) -> T:
    """`function(value)` if any member needs it, and otherwise the value."""
    value = varying_like(value, needed)
    return lax.cond(
        most_in_batch(needed), lambda value: varying_like(function(value), value), lambda value: value, value
    )


def largest_in_batch(value: Any) -> Any:
    """`most_in_batch`, but a concrete value stays concrete."""
    return most_in_batch(value) if is_traced(value) else value


def surely(condition: Any) -> bool:
    """Whether a condition is known now to hold, for every member of the callers' batches."""
    fails = largest_in_batch(~condition)
    return not is_traced(fails) and not fails


def where(condition: Array, chosen: T, other: T) -> T:
    """`jnp.where` for pytrees."""
    return jax.tree.map(partial(jnp.where, condition), chosen, other)


def row_of(stack: T, index: Any) -> T:
    """Index each leaf of a pytree. The index must not be negative, which spares the kernels that would wrap it."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf).at[index].get(wrap_negative_indices=False), stack)


def fold(function: Callable[[T, Any], T], start: T, items: object, count: AnyArray | None) -> T:
    """`function(value, item)` over the first `count` items in turn, or with None, differentiably over all."""
    if count is None:
        return lax.scan(lambda value, item: (function(value, item), None), start, items)[0]
    return lax.fori_loop(0, count, lambda i, value: function(value, row_of(items, i)), start)


def nested_loop(body: Callable[[T, Array], T], start: T, count: int) -> T:
    """`body(carry, number)` for each number below `count`, and a few surplus ones that must do no harm.

    A gradient keeps a few dozen carries for each level of nesting. Unlike that of `checkpointed_loop`, it adds up the
    cotangents of what a batch shares at each iteration, and does not keep them for each member.
    """
    levels = math.ceil(math.log(count, _ITERATIONS_PER_LEVEL))
    if not levels:
        return body(start, jnp.int32(0))
    inner = (math.ceil(count ** (1 / levels)),) * (levels - 1)
    numbers = np.arange(count + -count % math.prod(inner), dtype=np.int32).reshape(-1, *inner)
    loop: Callable[[T, Any], T] = body
    for _ in range(levels):
        loop = partial(fold, jax.checkpoint(loop, prevent_cse=False), count=None)
    return loop(varying_like(start), numbers)
