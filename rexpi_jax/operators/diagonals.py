"""The layout of a stencil for products: a few nearly full diagonals, which need no gather."""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..runtime.tracing import AnyArray, Scalar, pytree, static
from .blocks import added_at, multiplied, subtracted
from .kind import Kind

_MOST_DIAGONALS = 16
_LEAST_FILL = 0.5


def few_offsets(size: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray | None:
    """Of the diagonals that these entries lie on, if they are few and full enough to pay."""
    offsets = np.flatnonzero(np.bincount(columns - rows + size)) - size
    return offsets if 0 < offsets.size <= _MOST_DIAGONALS and rows.size >= _LEAST_FILL * offsets.size * size else None


@pytree
class Diagonals(Kind):
    """`values[k, i]` is the entry in row i and column i + `offsets[k]`."""

    diagonal: AnyArray
    values: AnyArray
    offsets: tuple[int, ...] = static()

    @classmethod
    def of(
        cls, diagonal: AnyArray, rows: np.ndarray, columns: np.ndarray, values: AnyArray, offsets: np.ndarray
    ) -> Self:
        places = np.searchsorted(offsets, columns - rows), rows
        return cls(diagonal, added_at((offsets.size, len(diagonal)), places, values), tuple(offsets.tolist()))

    @property
    def size(self) -> int:
        return len(self.diagonal)

    def product(self, block: Array) -> Array:
        return product_of_diagonals(self.diagonal, dict(zip(self.offsets, self.values, strict=True)), block)

    def shifted(self, centre: Scalar) -> Self:
        return replace(self, diagonal=subtracted(self.diagonal, centre))


def product_of_diagonals(diagonal: AnyArray, others: dict[int, AnyArray], block: Array) -> Array:
    """Multiply by a matrix whose entry in row i and column i + k is `others[k][i]`."""
    reach = max(map(abs, others))
    padded = jnp.pad(block, ((reach, reach), (0, 0)))
    terms = (multiplied(values[:, None], padded[reach + k :][: len(block)]) for k, values in others.items())
    return sum(terms, multiplied(diagonal[:, None], block))
