"""Pytrees whose leaves share leading batch axes."""

import math
from collections.abc import Callable, Iterator
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .tracing import is_traced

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
        return jax.tree.map(lambda leaf: flatten(leaf, self.shape)[chosen], self)


def flatten(tree: T, shape: tuple[int, ...]) -> T:
    """The leading axes `shape` of each leaf, merged into one."""
    return jax.tree.map(lambda leaf: leaf.reshape(math.prod(shape), *leaf.shape[len(shape) :]), tree)


def unflatten(tree: T, shape: tuple[int, ...]) -> T:
    return jax.tree.map(lambda leaf: leaf.reshape((*shape, *leaf.shape[1:])), tree)


def over_batch(function: Callable[[Any], T], tree: Any, shape: tuple[int, ...]) -> T:
    """`function`, which takes and returns a flat batch, on one of this shape."""
    return unflatten(function(flatten(tree, shape)), shape)


def in_blocks(function: Callable[[Any], T], tree: Any, terms: int) -> T:
    """`vmap`, in blocks that keep memory bounded when each call forms about `terms` numbers."""
    size, block = len(jax.tree.leaves(tree)[0]), max(1, _TERMS_AT_ONCE // max(terms, 1))
    if size <= block:
        return jax.vmap(function)(tree)
    # Filling the last block with repeats saves compiling a second shape.
    blocks = -(-size // block)
    places = np.minimum(np.arange(blocks * -(-size // blocks)), size - 1).reshape(blocks, -1)
    results = lax.map(
        jax.checkpoint(jax.vmap(function), prevent_cse=False), jax.tree.map(lambda leaf: leaf[places], tree)
    )
    return jax.tree.map(lambda leaf: leaf[:size], flatten(results, places.shape))


def each(function: Callable[[Any], T], tree: Any, shape: tuple[int, ...], terms: int) -> T:
    """`function` for each member of a batch of this shape."""
    return unflatten(in_blocks(function, flatten(tree, shape), terms), shape) if shape else function(tree)


def each_at(function: Callable[[Any, Array], Array], batch: Batched, points: Array, terms: int) -> Array:
    """`function(member, point)` for each member and point, with shape `batch.shape + points.shape`."""

    def at_points(member: Any) -> Array:
        return each(lambda point: function(member, point), points, points.shape, terms)

    return each(at_points, batch, batch.shape, terms * points.size)
