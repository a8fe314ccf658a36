"""A tridiagonal H, solved on the device in linear time."""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from ..linear.tridiagonal import Bands, solve_tridiagonal, tridiagonal_product
from ..runtime import costs
from ..runtime.tracing import namespace
from .kind import Matrix, SolveCost, like


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ThreeDiagonals(Matrix):
    """Row i is lower[i], diagonal[i], upper[i]. The first of `lower` and the last of `upper` are 0."""

    lower: Any
    diagonal: Any
    upper: Any

    @property
    def size(self) -> int:
        return len(self.diagonal)

    def _bands_like(self, block: Array) -> Bands:
        return like(self.lower, block), like(self.diagonal, block), like(self.upper, block)

    def product(self, block: Array) -> Array:
        return tridiagonal_product(self._bands_like(block), block)

    def minus(self, centre: Any) -> Self:
        return replace(self, diagonal=self.diagonal - centre.astype(self.diagonal.dtype))

    def solve(self, shift: Array, block: Array) -> Array:
        lower, diagonal, upper = self._bands_like(block)
        return solve_tridiagonal((lower, diagonal - shift, upper), block)

    def dense(self) -> Any:
        xp, dtype = namespace(self), np.result_type(self.lower.dtype, self.diagonal.dtype, self.upper.dtype)
        bands = {-1: self.lower[1:], 0: self.diagonal, 1: self.upper[:-1]}
        return sum(xp.diag(band.astype(dtype), offset) for offset, band in bands.items())

    def on_host(self) -> Any:
        from scipy import sparse

        bands = [np.asarray(self.lower)[1:], np.asarray(self.diagonal), np.asarray(self.upper)[:-1]]
        return sparse.diags_array(bands, offsets=[-1, 0, 1], shape=(self.size, self.size), format="csr")

    def with_entries(self, matrix: Any) -> Self:
        return type(self)(np.pad(matrix.diagonal(-1), (1, 0)), matrix.diagonal(), np.pad(matrix.diagonal(1), (0, 1)))

    def is_hermitian(self) -> bool:
        return not np.imag(self.diagonal).any() and np.array_equal(self.lower[1:], self.upper[:-1].conj())

    def discs(self) -> tuple[float, float]:
        centre, radius = np.real(self.diagonal), np.abs(self.lower).astype(float) + np.abs(self.upper)
        return float((centre - radius).min()), float((centre + radius).max())

    def product_cost(self, columns: int) -> float:
        return costs.TRIDIAGONAL_PRODUCT.of(self.size * columns)

    def solve_cost(self, columns: int) -> SolveCost:
        substitution = costs.TRIDIAGONAL_SOLVE_PER_ENTRY * self.size * columns
        return SolveCost(0, costs.TRIDIAGONAL_ELIMINATION.of(self.size) + substitution)
