"""Pytrees whose leaves share leading batch axes."""

import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .machine import by_machine
from .meshes import colocated, left_to_compiler, shard_by_shard
from .tracing import T, is_traced, namespace

_TERMS_IN_CACHE, _MOST_TERMS = 2**21, 2**26


class Batched:
    """Indexing and iteration over the batch axes of a pytree."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch: () for one problem."""
        return tuple(min((leaf.shape for leaf in jax.tree.leaves(self)), key=len))

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError(f"This {type(self).__name__} is a single problem, not a batch.")
        return self.shape[0]

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Any) -> Self:
        # NumPy refuses an index out of range, where JAX would return the last member.
        indices: Any = (jnp if is_traced(index) else np).arange(math.prod(self.shape)).reshape(self.shape)
        chosen = indices[index]

        def picked(batch: Self, chosen: Any) -> Self:
            return jax.tree.map(lambda leaf: leaf[chosen], flatten(batch, batch.shape))

        return picked(self, chosen) if namespace(self) is np else left_to_compiler(picked, (), self, chosen)


def flatten(tree: T, shape: tuple[int, ...]) -> T:
    """The leading axes `shape` of each leaf, merged into one."""
    return jax.tree.map(lambda leaf: leaf.reshape(math.prod(shape), *leaf.shape[len(shape) :]), tree)


def unflatten(tree: T, shape: tuple[int, ...]) -> T:
    return jax.tree.map(lambda leaf: leaf.reshape((*shape, *leaf.shape[1:])), tree)


def broadcast_together(shape: tuple[int, ...], dtype: Any, *values: Any) -> list[Any]:
    """The values with this shape and dtype, and all sharded as any of them is."""
    if namespace(values) is np:
        return [np.broadcast_to(np.asarray(value, dtype), shape) for value in values]
    values = colocated(values, values)
    arrays = [jnp.expand_dims(jnp.asarray(value, dtype), range(len(shape) - jnp.ndim(value))) for value in values]
    zeros = sum(map(jnp.zeros_like, arrays), jnp.zeros(shape, dtype))
    return [array - zeros for array in arrays]


def over_batch(function: Callable[[Any], T], tree: Any, shape: tuple[int, ...]) -> T:
    """`function`, which takes and returns a flat batch, on one of this shape. Each device takes its own share."""
    return shard_by_shard(lambda share, shape: unflatten(function(flatten(share, shape)), shape), tree, shape)


def in_blocks(function: Callable[[Any], T], tree: Any, terms: int) -> T:
    """`vmap`, in blocks that keep memory bounded when each call forms about `terms` numbers."""
    size, terms = len(jax.tree.leaves(tree)[0]), max(terms, 1)
    if size <= max(1, _TERMS_IN_CACHE // terms):
        return jax.vmap(function)(tree)
    # The gradient of a choice by machine keeps what each of its forms would keep, so these keep nothing.
    function = jax.checkpoint(function, prevent_cse=False)
    return by_machine(
        lambda machine: max(1, min(_TERMS_IN_CACHE * machine.breadth, _MOST_TERMS) // terms),
        lambda block: vmap_in_blocks(function, tree, block),
    )


def vmap_in_blocks(function: Callable[[Any], T], tree: Any, block: int) -> T:
    """Map over the first axis, with at most this many members at once."""
    if block == 1:
        return lax.map(function, tree)
    return scan_by_blocks(lambda _, members: (None, jax.vmap(function)(members)), None, tree, block)


def scan_by_blocks(function: Callable[[T, Any], tuple[T, Any]], carry: T, items: Any, width: int) -> Any:
    """Return the results of a scan of `function(carry, block)`, which has a result for each item in the block.

    The last item pads the last block, which `lax.map` would compile apart. A gradient keeps only the carries.
    """
    count = len(jax.tree.leaves(items)[0])
    if count <= width:
        return function(carry, items)[1]
    blocks = -(-count // width)
    shape = blocks, -(-count // blocks)
    items = jax.tree.map(lambda x: jnp.concatenate([x, jnp.repeat(x[-1:], -count % blocks, axis=0)]), items)
    results = lax.scan(jax.checkpoint(function, prevent_cse=False), carry, unflatten(items, shape))[1]
    return jax.tree.map(lambda leaf: leaf[:count], flatten(results, shape))


def each(function: Callable[..., T], tree: Any, shape: tuple[int, ...], terms: int, *common: Any) -> T:
    """`function(member, *common)` for each member of a batch of this shape."""

    def of_share(share: Any, shape: tuple[int, ...], *common: Any) -> T:
        if not shape:
            return function(share, *common)
        return unflatten(in_blocks(lambda member: function(member, *common), flatten(share, shape), terms), shape)

    return shard_by_shard(of_share, tree, shape, *common)


def each_at(function: Callable[[Any, Array], Array], batch: Batched, points: Array, terms: int) -> Array:
    """`function(member, point)` for each member and point, with shape `batch.shape + points.shape`."""

    def at_points(member: Any, points: Array) -> Array:
        return each(lambda point, member: function(member, point), points, points.shape, terms, member)

    return each(at_points, batch, batch.shape, terms * points.size, points)
