"""Steer a caller's `vmap` over a long loop, in which the members take different numbers of iterations.

On a CPU the batch goes in chunks, so that the work stays in the cache and a slow member holds up only its own chunk. On
a mesh each device takes its own share, so that no device asks the others whether to go on.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax.custom_batching import custom_vmap

from .batches import vmap_in_blocks
from .closures import closures_in
from .machine import Machine, by_machine
from .meshes import has_mesh, is_vmapped_over_mesh, shard_by_shard, varying_like
from .tracing import T, Tangents, mapped_leaves, with_leaves


def in_chunks(function: Callable[..., T], lanes: int | None, *arguments: Any) -> T:
    """`function(*arguments)`, which has no derivative. A CPU takes this many members at once, or with None all."""
    chunked = custom_vmap(function)

    @chunked.def_vmap
    def rule(size: int, mapped: list[Any], *arguments: Any) -> tuple[T, Any]:
        own = mapped_leaves(arguments, mapped)
        shared = with_leaves(arguments, dict.fromkeys(own, 0))
        keeps_layout = is_vmapped_over_mesh() or (
            has_mesh(arguments) and any(closure.knows_mesh for closure in closures_in(arguments))
        )

        def of_member(shared: Any, own: Tangents) -> T:
            return function(*varying_like(with_leaves(shared, own)))

        def of_share(own: Tangents, shape: tuple[int, ...], shared: Any) -> T:
            def width_on(machine: Machine) -> int:
                return shape[0] if lanes is None else min(shape[0], lanes * machine.breadth)

            return by_machine(width_on, partial(vmap_in_blocks, partial(of_member, shared), own))

        def of_batch(own: Tangents, shared: Any) -> T:
            return shard_by_shard(of_share, own, (size,), shared)

        if not own:
            result = chunked(*arguments)
        elif keeps_layout:
            result = jax.vmap(partial(of_member, shared))(own)
        else:  # an outer `vmap` gets the lanes that are left
            result = in_chunks(of_batch, lanes and max(lanes // max(size, 1), 1), own, shared)
        return result, jax.tree.map(lambda _: bool(own), result)

    return chunked(*varying_like(arguments))
