"""Loops and branches that stay cheap under `vmap`, and a long loop that reverse mode can go through.

With a batched condition, JAX runs both branches, and copies a loop's whole carry at each turn. So here a condition is
taken over the whole batch, and the body itself must leave alone the members that do not need it.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from .meshes import varying_like

T = TypeVar("T")

_FEW_VALUES = 256  # a fold that would keep more of them, each of more entries than this, takes a third level


@custom_vmap
def most_in_batch(count: Array) -> Array:
    """The largest of a number that is not negative, or of a truth, over all members of the callers' batches."""
    return count


@most_in_batch.def_vmap
def _over_batch(size: int, mapped: list[bool], count: Array) -> tuple[Array, bool]:
    return most_in_batch(count.max(axis=0, initial=count.dtype.type(0)) if mapped[0] else count), False


def while_any(goes_on: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, for as long as any member goes on."""
    return lax.while_loop(lambda carry: most_in_batch(goes_on(carry)), body, varying_like(start))


def when_any(needed: Array, function: Callable[[T], T], value: T) -> T:
    """`function(value)` if any member needs it, and otherwise the value."""
    return lax.cond(most_in_batch(needed), function, lambda value: value, varying_like(value, needed))


def where(condition: Array, chosen: T, other: T) -> T:
    """`jnp.where` for pytrees."""
    return jax.tree.map(partial(jnp.where, condition), chosen, other)


def checkpointed_fold(function: Callable[[T, Any], T], start: T, items: Any, filler: int) -> T:
    """`function(value, item)` over all items, whose gradient keeps about 2√n values for n of them.

    The items may be followed by some that are all `filler`, which must do no harm.
    """

    def over(function: Callable[[T, Any], T], value: T, items: Any) -> T:
        return lax.scan(lambda value, item: (function(value, item), None), value, items)[0]

    count = len(items)
    if count == 1:
        return function(start, items[0])
    function, root = jax.checkpoint(function, prevent_cse=False), math.isqrt(count)
    if count <= 16:
        return over(function, start, items)
    inner = min(range(root, root + root // 2 + 1), key=lambda length: -count % length)
    padded = jnp.pad(items, [(0, -count % inner)] + [(0, 0)] * (items.ndim - 1), constant_values=filler)
    return over(
        jax.checkpoint(partial(over, function), prevent_cse=False), start, padded.reshape(-1, inner, *items.shape[1:])
    )


def skipping_fold(function: Callable[[T, Any], T], start: T, items: Any, count: Array, size: int) -> T:
    """`function(value, item)` over at least the first `count` items, differentiably in both modes.

    The items lie in nested blocks, and those past the count are skipped. For n items in k levels, reverse mode keeps
    about k n^(1/k) values of this `size`, and goes forwards k more times. The function gets a padded or surplus item
    only for the sake of another member of a batch.
    """
    room, count = len(jax.tree.leaves(items)[0]), most_in_batch(count)
    levels = 3 if min(size, 2 * room**0.5) > _FEW_VALUES else 2
    width = math.ceil(room ** (1 / levels) - 1e-9)

    def in_blocks(leaf: Array) -> Array:
        padding = [(0, width**levels - room)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, "edge").reshape((width,) * levels + leaf.shape[1:])

    def fold_block(level: int, value: T, block: Any, first: Array) -> T:
        if not level:
            return function(value, block)

        # Without the inner checkpoint, a skipped block would fill all that it might have kept with zeros.
        fold_part = jax.checkpoint(partial(fold_block, level - 1), prevent_cse=False)

        @partial(jax.checkpoint, prevent_cse=False)
        def visit(value: T, part: tuple[Any, Array]) -> tuple[T, None]:
            return lax.cond(part[1] < count, lambda: fold_part(value, *part), lambda: value), None

        firsts = first + width ** (level - 1) * jnp.arange(width, dtype=jnp.int32)
        return lax.scan(visit, value, (block, firsts))[0]

    return fold_block(levels, varying_like(start, items), jax.tree.map(in_blocks, items), jnp.int32(0))
