"""Make a factorisation safe to batch.

On a CPU, jaxlib spreads a batch of them over its thread pool and waits. When every thread of the pool does that at
once, nothing is left to do the work, and the program hangs. So there each matrix is factored on its own.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from ..runtime.machine import by_machine
from ..runtime.meshes import varying_like
from ..runtime.tracing import T, mapped_leaves, with_leaves


def safe_to_batch(function: Callable[..., T], batched: Callable[..., T] | None = None) -> Callable[..., T]:
    """`function(matrix, *right_sides)`, which `vmap` turns into a loop on a CPU, and into `batched` elsewhere."""
    safe = custom_vmap(function)

    @safe.def_vmap
    def rule(size: int, mapped: list[Any], *arguments: Any) -> tuple[T, Any]:
        moving = mapped_leaves(arguments, mapped)

        def on(in_turn: bool) -> T:
            if in_turn:
                return lax.map(lambda moved: safe(*with_leaves(arguments, moved)), moving)
            return jax.vmap(lambda moved: (batched or function)(*with_leaves(arguments, moved)))(moving)

        if not moving:
            result = safe(*arguments)
        elif any(jax.tree.leaves(mapped[0])):
            result = by_machine(lambda machine: machine.factors_in_turn, on)
        else:  # one matrix, with more columns to solve for
            columns = jnp.moveaxis(arguments[1], 0, 1)
            result = jnp.moveaxis(safe(arguments[0], columns.reshape(len(columns), -1)).reshape(columns.shape), 1, 0)
        return result, jax.tree.map(lambda _: bool(moving), result)

    return lambda *arguments: safe(*varying_like(arguments))
