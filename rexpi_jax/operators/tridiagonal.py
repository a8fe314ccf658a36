"""A tridiagonal H, solved on the device in linear time."""

from dataclasses import dataclass, replace
from typing import Self

import jax
import numpy as np
from jax import Array

from ..linear.side_by_side import solve_side_by_side
from ..linear.sparse_lu import HostMatrix
from ..linear.tridiagonal import Bands, solve_tridiagonal, tridiagonal_product
from ..runtime import costs
from ..runtime.tracing import AnyArray, Scalar, namespace
from .kind import Matrix, SolveCost, in_dtype_of, subtracted
from .side_by_side import SideBySide


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ThreeDiagonals(SideBySide, Matrix):
    """Row i is lower[i], diagonal[i], upper[i]. The first of `lower` and the last of `upper` are 0."""

    lower: AnyArray
    diagonal: AnyArray
    upper: AnyArray

    @property
    def size(self) -> int:
        return len(self.diagonal)

    def _bands_like(self, block: Array) -> Bands:
        return Bands(*(in_dtype_of(band, block) for band in (self.lower, self.diagonal, self.upper)))

    def product(self, block: Array) -> Array:
        return tridiagonal_product(self._bands_like(block), block)

    def shifted(self, centre: Scalar) -> Self:
        return replace(self, diagonal=subtracted(self.diagonal, centre))

    def solve(self, shift: Array, block: Array) -> Array:
        bands = self._bands_like(block)
        return solve_tridiagonal(bands._replace(diagonal=bands.diagonal - shift), block)

    def solve_each(self, shifts: Array, sides: Array) -> Array:
        return solve_side_by_side(self._bands_like(sides), shifts, sides)

    def dense(self) -> AnyArray:
        xp, dtype = namespace(self), np.result_type(self.lower.dtype, self.diagonal.dtype, self.upper.dtype)
        lower, diagonal, upper = (band.astype(dtype) for band in (self.lower[1:], self.diagonal, self.upper[:-1]))
        return xp.diag(lower, -1) + xp.diag(diagonal) + xp.diag(upper, 1)

    def host_matrix(self) -> HostMatrix:
        from scipy import sparse

        bands = [np.asarray(self.lower)[1:], np.asarray(self.diagonal), np.asarray(self.upper)[:-1]]
        return sparse.diags_array(bands, offsets=[-1, 0, 1], shape=(self.size, self.size), format="csr")

    def with_entries(self, matrix: HostMatrix) -> Self:
        return type(self)(np.pad(matrix.diagonal(-1), (1, 0)), matrix.diagonal(), np.pad(matrix.diagonal(1), (0, 1)))

    def is_hermitian(self) -> bool:
        return not self.diagonal.imag.any() and np.array_equal(self.lower[1:], self.upper[:-1].conj())

    def gershgorin_bounds(self) -> tuple[float, float]:
        centre, radius = np.real(self.diagonal), np.abs(self.lower).astype(float) + np.abs(self.upper)
        return float((centre - radius).min()), float((centre + radius).max())

    def product_cost(self, columns: int) -> float:
        return costs.TRIDIAGONAL_PRODUCT.of(self.size * columns)

    def solve_cost(self, columns: int) -> SolveCost:
        substitution = costs.TRIDIAGONAL_SOLVE_PER_ENTRY * self.size * columns
        return SolveCost(0, costs.TRIDIAGONAL_ELIMINATION.of(self.size) + substitution)
