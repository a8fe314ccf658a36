"""A matrix with a few diagonals on each side of the main one, once its rows and columns are put in some order."""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..linear.sparse_lu import HostMatrix
from ..runtime.arrays import xp
from ..runtime.tracing import AnyArray, Scalar, pytree
from .blocks import subtracted
from .diagonals import product_of_diagonals
from .kind import Matrix
from .sparse import Sparse


@pytree
class Band(Matrix):
    """In the reordered matrix, `lower[k, i]` and `upper[k, i]` lie in row i, and k + 1 columns to its left and right.

    Entries that would lie outside the matrix are 0.
    """

    lower: AnyArray
    diagonal: AnyArray
    upper: AnyArray
    places: tuple[AnyArray, AnyArray] | None = None  # the row that stands at each place, and the place of each row

    @classmethod
    def of_three(cls, lower: AnyArray, diagonal: AnyArray, upper: AnyArray) -> Self:
        """From the N - 1 entries below the diagonal, and those above it."""
        return cls(xp.pad(lower, (1, 0))[None], diagonal, xp.pad(upper, (0, 1))[None])

    @property
    def size(self) -> int:
        return len(self.diagonal)

    @property
    def width(self) -> int:
        return len(self.lower)

    @property
    def is_tridiagonal(self) -> bool:
        return self.width == 1 and self.places is None

    @property
    def is_hermitian_by_type(self) -> bool:
        """As it is read, its lower diagonal is made from the upper one."""
        return self.is_tridiagonal and self.diagonal.dtype.kind != "c"

    def in_order(self, block: Array) -> Array:
        return block if self.places is None else _permuted(block, self.places[0])

    def from_order(self, block: Array) -> Array:
        return block if self.places is None else _permuted(block, self.places[1])

    def product(self, block: Array) -> Array:
        distances = range(1, self.width + 1)
        values = {-k: self.lower[k - 1] for k in distances} | {k: self.upper[k - 1] for k in distances}
        return self.from_order(product_of_diagonals(self.diagonal, values, self.in_order(block)))

    def shifted(self, centre: Scalar) -> Self:
        return replace(self, diagonal=subtracted(self.diagonal, centre))

    def transposed(self) -> Self:
        def moved(diagonals: AnyArray, sign: int) -> Array:
            return jnp.stack([jnp.roll(diagonal, sign * (k + 1)) for k, diagonal in enumerate(diagonals)])

        return replace(self, lower=moved(self.upper, 1), upper=moved(self.lower, -1))

    def rows(self, dtype: np.dtype) -> Array:
        """For each row, its entries in the band from left to right."""
        parts = self.lower[::-1], self.diagonal[None], self.upper
        return jnp.concatenate([jnp.asarray(part).astype(dtype) for part in parts]).T

    def as_sparse(self) -> Sparse:
        assert self.is_tridiagonal  # any other is only a solver's layout
        index = np.arange(self.size - 1, dtype=np.int32)
        values = xp.concatenate([self.lower[0, 1:], self.upper[0, :-1]])
        return Sparse(self.diagonal, np.r_[index + 1, index], np.r_[index, index + 1], values)

    def dense(self) -> AnyArray:
        return self.as_sparse().dense()

    def host_matrix(self) -> HostMatrix:
        return jax.tree.map(np.asarray, self).as_sparse().host_matrix()

    def with_entries(self, matrix: HostMatrix) -> Self:
        return self.of_three(*(matrix.diagonal(k) for k in (-1, 0, 1)))

    def is_hermitian(self) -> bool:
        return not self.diagonal.imag.any() and np.array_equal(self.lower[0, 1:], self.upper[0, :-1].conj())

    def discs(self) -> tuple[AnyArray, AnyArray]:
        return self.diagonal, (abs(self.lower) + abs(self.upper)).sum(axis=0)

    def product_entries(self, columns: int) -> float:
        return self.size * columns * (2 * self.width + 1)


def _permuted(block: Array, rows: AnyArray) -> Array:
    return jnp.asarray(block).at[rows].get(mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False)


def zero_matrix(size: int, dtype: np.dtype) -> Band:
    return Band(np.zeros((1, size), dtype), np.zeros(size, dtype), np.zeros((1, size), dtype))
