"""Small operations on arrays that each machine's compiler needs in a form of its own."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from .machine import by_machine
from .tracing import AnyArray, T


def reductions(
    terms: tuple[Array, ...], identity: float, combine: Callable[[Array, Array], Array]
) -> tuple[Array, ...]:
    """Each array reduced over axis 0, in one sweep that computes their common factors once."""

    def reduce(jointly: bool) -> tuple[Array, ...]:
        if not jointly:
            return tuple(lax.reduce(term, np.array(identity, term.dtype), combine, (0,)) for term in terms)
        # XLA's CPU compiler writes a lone operand out in full before it reduces it, but it fuses a pair.
        operands = terms * 2 if len(terms) == 1 else terms
        starts = tuple(np.array(identity, term.dtype) for term in operands)
        results = lax.reduce(operands, starts, lambda a, b: tuple(map(combine, a, b)), (0,))
        return (jnp.maximum(*results),) if len(terms) == 1 else results

    return by_machine(lambda machine: machine.reduces_jointly, reduce)


def scan_in_blocks(function: Callable[[T, Any], tuple[T, Any]], carry: T, items: Any) -> tuple[T, Any]:
    """`lax.scan` of a function that has little to do, with the machine's `unroll` between two waits."""
    function = jax.jit(function)  # so that it is traced once
    return by_machine(
        lambda machine: machine.unroll, lambda iterations: lax.scan(function, carry, items, unroll=iterations)
    )


def with_rows(rows: Array, indices: AnyArray, new: Array) -> Array:
    """`rows.at[places].set(new)`, for one place or a vector of them. One beyond the end is dropped.

    Use it wherever the rows may be complex and the members of a batch may have places of their own. It is not for
    reverse mode.
    """

    def write(scatters: bool) -> Array:
        if scatters:
            return _scattered(rows, indices, new)
        if indices.ndim:
            return lax.complex(_scattered(rows.real, indices, new.real), _scattered(rows.imag, indices, new.imag))
        return _with_one_row(rows, indices, new)

    return by_machine(lambda machine: machine.scatters_complex_numbers or rows.dtype != np.complex128, write)


def with_rows_added(rows: Array, indices: AnyArray, new: Array) -> Array:
    """`rows.at[places].add(new)`, likewise. JAX takes complex numbers apart for a GPU, which a mask spares one row."""

    def add(scatters: bool) -> Array:
        return (
            rows.at[indices].add(new, mode="drop")
            if scatters
            else _masked(rows, indices, rows + new.reshape(1, *rows.shape[1:]))
        )

    is_one_complex_row = indices.size == 1 and rows.dtype == np.complex128
    return by_machine(lambda machine: machine.scatters_complex_numbers or not is_one_complex_row, add)


def _scattered(rows: Array, indices: AnyArray, new: Array) -> Array:
    return rows.at[indices].set(new, mode="drop")


def _masked(rows: Array, index: AnyArray, everywhere: Array) -> Array:
    return jnp.where(lax.broadcasted_iota(index.dtype, rows.shape, 0) == index.reshape(()), everywhere, rows)


_with_one_row = custom_vmap(_scattered)


@_with_one_row.def_vmap
def _with_one_row_of_each(size: int, mapped: list[bool], rows: Array, index: Array, new: Array) -> tuple[Array, bool]:
    """A mask passes over all rows, so it is only for members that have places of their own."""
    if not any(mapped):
        return _with_one_row(rows, index, new), False
    spread = partial(jax.tree.map, lambda leaf, is_own: leaf if is_own else lax.broadcast(leaf, (size,)))
    rows, new = spread((rows, new), (mapped[0], mapped[2]))
    if mapped[1]:
        return jax.vmap(lambda rows, index, new: _masked(rows, index, new[None]))(rows, index, new), True
    return _with_one_row(rows.swapaxes(0, 1), index, new).swapaxes(0, 1), True
