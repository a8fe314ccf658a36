"""A matrix with a few diagonals on each side of the main one, once its rows and columns are put in some order."""

from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..linear.sparse_lu import HostMatrix
from ..runtime import costs
from ..runtime.tracing import AnyArray, Scalar, namespace
from .blocks import multiplied, subtracted
from .kind import Matrix
from .sparse import Sparse


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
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
        return cls(namespace(lower).pad(lower, (1, 0))[None], diagonal, namespace(upper).pad(upper, (0, 1))[None])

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
        block, width = self.in_order(block), self.width
        padded, total = jnp.pad(block, ((width, width), (0, 0))), multiplied(self.diagonal[:, None], block)
        for k in range(width):
            total += multiplied(self.lower[k, :, None], padded[width - k - 1 :][: self.size])
            total += multiplied(self.upper[k, :, None], padded[width + k + 1 :][: self.size])
        return self.from_order(total)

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
        steps, rows = np.indices(self.lower.shape, np.int32)
        left, right = rows - steps - 1, rows + steps + 1
        below, above = np.nonzero(left >= 0), np.nonzero(right < self.size)
        rows, columns = np.r_[rows[below], rows[above]], np.r_[left[below], right[above]]
        values = namespace(self.lower, self.upper).concatenate([self.lower[below], self.upper[above]])
        if self.places is None:
            return Sparse(self.diagonal, rows, columns, values)
        order, place = self.places
        return Sparse(namespace(self).asarray(self.diagonal)[place], order[rows], order[columns], values)

    def dense(self) -> AnyArray:
        return self.as_sparse().dense()

    def host_matrix(self) -> HostMatrix:
        return jax.tree.map(np.asarray, self).as_sparse().host_matrix()

    def with_entries(self, matrix: HostMatrix) -> Self:
        assert self.is_tridiagonal  # any other is only a solver's layout
        return self.of_three(*(matrix.diagonal(k) for k in (-1, 0, 1)))

    def is_hermitian(self) -> bool:
        mirrored = (np.array_equal(self.lower[k, k + 1 :], self.upper[k, : -k - 1].conj()) for k in range(self.width))
        return not self.diagonal.imag.any() and all(mirrored)

    def discs(self) -> tuple[Array, Array]:
        return jnp.real(self.diagonal), (jnp.abs(self.lower) + jnp.abs(self.upper)).sum(axis=0)

    def gershgorin_bounds(self) -> tuple[float, float]:
        centre, radius = np.real(self.diagonal), (np.abs(self.lower).astype(float) + np.abs(self.upper)).sum(axis=0)
        return float((centre - radius).min()), float((centre + radius).max())

    def product_cost(self, columns: int) -> float:
        return costs.TRIDIAGONAL_PRODUCT.of(self.size * columns * (2 * self.width + 1) / 3)


def _permuted(block: Array, rows: AnyArray) -> Array:
    return jnp.asarray(block).at[rows].get(mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False)
