"""A matrix with a few diagonals, perhaps after its rows and columns are reordered. Its product needs no gather."""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..linear.sparse_lu import HostMatrix
from ..runtime.arrays import xp
from ..runtime.tracing import AnyArray, Scalar, pytree, static
from .abstract import Matrix
from .blocks import added_at, gather, multiplied, subtracted
from .sparse import Sparse

_MOST_DIAGONALS = 16
_LEAST_FILL = 0.5


@pytree
class Band(Matrix):
    """In the reordered matrix, `values[k, i]` lies in row i and column i + `offsets[k]`, or is 0 if that is outside.

    A `Tridiagonal` is read as one, with the offsets -1 and 1. Any other is only a layout for products or solves.
    """

    diagonal: AnyArray
    values: AnyArray
    permutation: tuple[AnyArray, AnyArray] | None = None  # the row at each position, and its inverse
    offsets: tuple[int, ...] = static((-1, 1))  # ascending

    @classmethod
    def of_three(cls, lower: AnyArray, diagonal: AnyArray, upper: AnyArray) -> Self:
        """Take the N - 1 entries below the diagonal, and those above it."""
        return cls(diagonal, xp.stack([xp.pad(lower, (1, 0)), xp.pad(upper, (0, 1))]))

    @classmethod
    def of(cls, H: Sparse, offsets: np.ndarray, permutation: tuple[np.ndarray, np.ndarray] | None = None) -> Self:
        """It is NaN if an entry lies on no such diagonal, which only a traced pattern can hide."""
        diagonal, rows, columns, values = H.arrays
        if permutation is not None:
            diagonal, rows, columns = diagonal[permutation[0]], permutation[1][rows], permutation[1][columns]
        index = xp.searchsorted(offsets[:-1].astype(rows.dtype), columns - rows)
        values = xp.where(xp.abs(columns - rows) <= int(abs(offsets).max()), values, np.nan)
        return cls(
            diagonal, added_at((offsets.size, H.size), (index, rows), values), permutation, tuple(offsets.tolist())
        )

    @property
    def size(self) -> int:
        return len(self.diagonal)

    @property
    def width(self) -> int:
        return max(map(abs, self.offsets))

    @property
    def is_hermitian_by_type(self) -> bool:
        """As it is read, its lower diagonal is made from the upper one."""
        return self.diagonal.dtype.kind != "c"

    def in_order(self, block: Array) -> Array:
        return block if self.permutation is None else gather(block, self.permutation[0], unique_indices=True)

    def from_order(self, block: Array) -> Array:
        return block if self.permutation is None else gather(block, self.permutation[1], unique_indices=True)

    def product(self, block: Array) -> Array:
        block = self.in_order(block)
        padded = jnp.pad(block, ((self.width, self.width), (0, 0)))
        terms = (
            multiplied(self.values[k, :, None], padded[self.width + offset :][: self.size])
            for k, offset in enumerate(self.offsets)
        )
        return self.from_order(sum(terms, multiplied(self.diagonal[:, None], block)))

    def shifted(self, centre: Scalar) -> Self:
        return replace(self, diagonal=subtracted(self.diagonal, centre))

    def rows(self, dtype: np.dtype, transposed: bool) -> Array:
        """Return each row's entries from left to right, for a band that has all its diagonals."""
        others = [*self.values.astype(dtype)]
        if transposed:
            others = [jnp.roll(row, offset) for row, offset in zip(others, self.offsets, strict=True)][::-1]
        return jnp.stack([*others[: self.width], self.diagonal.astype(dtype), *others[self.width :]], axis=1)

    def as_sparse(self) -> Sparse:
        index = np.arange(self.size - 1, dtype=np.int32)
        return Sparse(self.diagonal, np.r_[index + 1, index], np.r_[index, index + 1], self.values.ravel()[1:-1])

    def dense(self) -> AnyArray:
        return self.as_sparse().dense()

    def host_matrix(self) -> HostMatrix:
        return self.as_sparse().host_matrix()

    def with_entries(self, matrix: HostMatrix) -> Self:
        return self.of_three(*(matrix.diagonal(k) for k in (-1, 0, 1)))

    def is_hermitian(self) -> bool:
        return not self.diagonal.imag.any() and np.array_equal(self.values[0, 1:], self.values[1, :-1].conj())

    def discs(self) -> tuple[AnyArray, AnyArray]:
        return self.diagonal, xp.abs(self.values).sum(axis=0)

    def product_entries(self, columns: int) -> float:
        return 3 * self.size * columns


def zero_matrix(size: int, dtype: np.dtype) -> Band:
    return Band(np.zeros(size, dtype), np.zeros((2, size), dtype))


def few_offsets(H: Sparse) -> np.ndarray | None:
    """Return the diagonals that the entries lie on, if they are few and full enough to pay."""
    offsets = np.flatnonzero(np.bincount(H.columns - H.rows + H.size)) - H.size
    return (
        offsets if 0 < offsets.size <= _MOST_DIAGONALS and H.rows.size >= _LEAST_FILL * offsets.size * H.size else None
    )
