"""Pytrees whose leaves share leading batch axes."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from . import hardware
from .meshes import colocated, left_to_compiler, shard_by_shard, varying_like
from .tracing import is_traced, namespace

T = TypeVar("T")

_TERMS_AT_ONCE = 2**21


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
        places: Any = (jnp if is_traced(index) else np).arange(math.prod(self.shape)).reshape(self.shape)
        chosen = places[index]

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
    block = max(1, _TERMS_AT_ONCE // max(terms, 1))
    return _mapped(function, tree, block)


def _mapped(function: Callable[[Any], T], tree: Any, block: int) -> T:
    size = len(jax.tree.leaves(tree)[0])
    if size <= block:
        return jax.vmap(function)(tree)
    if block == 1:
        return lax.map(jax.checkpoint(function, prevent_cse=False), tree)
    # Filling the last block with repeats saves compiling a second shape.
    blocks = -(-size // block)
    places = np.minimum(np.arange(blocks * -(-size // blocks)), size - 1).reshape(blocks, -1)
    results = lax.map(
        jax.checkpoint(jax.vmap(function), prevent_cse=False), jax.tree.map(lambda leaf: leaf[places], tree)
    )
    return jax.tree.map(lambda leaf: leaf[:size], flatten(results, places.shape))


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


def in_chunks(function: Callable[..., T], lanes: int | None, *arguments: Any) -> T:
    """`function(*arguments)`, which has no derivative. A caller's `vmap` takes it in chunks of this many members on a
    CPU, or with None all at once. So its work stays in the cache, and a slow member holds up only its own chunk."""
    chunked = custom_vmap(function)

    @chunked.def_vmap
    def rule(size: int, mapped: list[Any], *arguments: Any) -> tuple[T, Any]:
        flags = jax.tree.leaves(mapped)
        moving = {place: leaf for place, leaf in enumerate(jax.tree.leaves(arguments)) if flags[place]}
        shared = {place: leaf for place, leaf in enumerate(jax.tree.leaves(arguments)) if not flags[place]}
        structure = jax.tree.structure(arguments)

        def of_share(moving: dict[int, Array], shape: tuple[int, ...], shared: dict[int, Array]) -> T:
            def of_member(moved: dict[int, Array]) -> T:
                return function(
                    *jax.tree.unflatten(structure, [(shared | moved)[place] for place in range(len(flags))])
                )

            def width_on(platform: str) -> int:
                return min(shape[0], hardware.member_count(platform, lanes))

            return hardware.by_platform(width_on, partial(_mapped, of_member, moving), None)

        def of_batch(moving: dict[int, Array], shared: dict[int, Array]) -> T:
            return of_share(moving, (size,), shared)

        if moving:
            result = in_chunks(of_batch, lanes and max(lanes // max(size, 1), 1), moving, shared)
        else:
            result = chunked(*arguments)
        return result, jax.tree.map(lambda _: bool(moving), result)

    return chunked(*varying_like(arguments))
