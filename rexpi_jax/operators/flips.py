"""The layout of a system of spins for products: each term flips some bits of the index, which needs no gather."""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..runtime.tracing import AnyArray, Scalar, pytree, static
from .blocks import added_at, multiplied, subtracted
from .kind import Kind
from .sparse import Sparse

_MOST_MASKS = 32
_LEAST_FILL = 0.45  # an exchange of two spins acts on half of the states


def few_masks(H: Sparse) -> np.ndarray | None:
    """The sets of bits in which the rows of the entries differ from their columns, if they are few and common enough to pay."""
    if H.size.bit_count() != 1:
        return None
    masks = np.flatnonzero(np.bincount(H.rows ^ H.columns))
    return masks if 0 < masks.size <= _MOST_MASKS and H.rows.size >= _LEAST_FILL * masks.size * H.size else None


@pytree
class Flips(Kind):
    """`values[k, i]` is the entry in row i and column i xor `masks[k]`."""

    diagonal: AnyArray
    values: AnyArray
    masks: tuple[int, ...] = static()

    @classmethod
    def of(cls, H: Sparse, masks: np.ndarray) -> Self:
        places = np.searchsorted(masks, H.rows ^ H.columns), H.rows
        return cls(H.diagonal, added_at((masks.size, H.size), places, H.values), tuple(masks.tolist()))

    @property
    def size(self) -> int:
        return len(self.diagonal)

    def product(self, block: Array) -> Array:
        """With an axis for each bit of the index, a flip reverses that axis."""
        bits, states = self.size.bit_length() - 1, jnp.asarray(block).T
        spins = states.reshape(-1, *[2] * bits)

        def term(row: AnyArray, mask: int) -> Array:
            flipped = lax.rev(spins, [bits - bit for bit in range(bits) if mask >> bit & 1])
            return multiplied(row.reshape(1, *spins.shape[1:]), flipped)

        first, *others = (term(self.values[k], mask) for k, mask in enumerate(self.masks))
        return (multiplied(self.diagonal[None], states) + sum(others, first).reshape(states.shape)).T

    def shifted(self, centre: Scalar) -> Self:
        return replace(self, diagonal=subtracted(self.diagonal, centre))
