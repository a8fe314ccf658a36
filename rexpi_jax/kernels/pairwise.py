"""Sums and products with a term for each pair of a source and a point, in memory that is linear in their number.

The sources come a few at a time, so no compiler can write all the terms out.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..runtime.machine import by_machine
from .arrays import product, sums

T = TypeVar("T")

# The sources that a sum takes at once. The CPU's compiler vectorises a reduction only if it is short enough to unroll,
# and a GPU's writes out the terms that several sums share.
_BLOCK = 6


def sums_over(terms: Callable[..., list[Array]], *sources: Array) -> tuple[Array, ...]:
    """Each array of `terms(*sources)`, summed over axis 0. Sources that are all 0 must give terms of 0."""
    return _blockwise(lambda *block: sums(*terms(*block)), jnp.add, 0, sources)


def product_over(factors: Callable[..., Array], *sources: Array) -> Array:
    """The product of `factors(*sources)` over axis 0. Sources that are all 0 must give factors of 1."""
    return _blockwise(lambda *block: product(factors(*block)), jnp.multiply, 1, sources)


def swept(of_block: Callable[..., T], combine: Callable[[Array, Array], Array], identity: float, *sources: Array) -> T:
    """Combine `of_block` over blocks of the sources, for a caller that bounds its own memory.

    A GPU then takes them all at once, and so waits for no loop.
    """

    def sweep(in_blocks: bool) -> T:
        return _blockwise(of_block, combine, identity, sources) if in_blocks else of_block(*sources)

    return by_machine(lambda machine: machine.reduces_jointly, sweep) if len(sources[0]) > _BLOCK else sweep(False)


def _blockwise(
    of_block: Callable[..., T], combine: Callable[[Array, Array], Array], identity: float, sources: tuple[Array, ...]
) -> T:
    count = len(sources[0])
    blocks = -(-count // _BLOCK)
    if blocks == 1:
        return of_block(*sources)
    size = -(-count // blocks)
    widths = [(0, blocks * size - count)] + [(0, 0)] * (sources[0].ndim - 1)
    stacked = [jnp.pad(source, widths).reshape(blocks, size, *source.shape[1:]) for source in sources]
    of_block = jax.jit(of_block)  # so that it is traced once

    def add_block(totals: T, block: list[Array]) -> tuple[T, None]:
        return jax.tree.map(combine, totals, of_block(*block)), None

    # The first block's result only lends its type to the totals, and the compiler drops it.
    pattern = of_block(*(part[0] for part in stacked))
    return lax.scan(add_block, jax.tree.map(partial(jnp.full_like, fill_value=identity), pattern), stacked)[0]
