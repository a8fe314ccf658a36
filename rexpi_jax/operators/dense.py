"""A dense H, solved by LU."""

from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..linear.dense import lu, matmul, substituted
from ..linear.sparse_lu import HostMatrix
from ..runtime import costs
from ..runtime.meshes import varying_like
from ..runtime.tracing import AnyArray, Scalar, namespace
from .kind import DenseFactors, Matrix, SolveCost, fold, in_dtype_of, multiplied, typed_alike


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Dense(Matrix):
    matrix: AnyArray

    @property
    def size(self) -> int:
        return len(self.matrix)

    def product(self, block: Array) -> Array:
        if self.size <= costs.LARGEST_FUSED_MATRIX:  # a call of the library's product would cost more than its work
            return multiplied(self.matrix.T[:, :, None], block[:, None]).sum(axis=0)
        return matrix_product(self.matrix, block)

    def shifted(self, centre: Scalar) -> Self:
        xp, dtype = namespace(self, centre), np.result_type(self.matrix.dtype, centre.dtype)
        return type(self)(self.matrix.astype(dtype) - centre.astype(dtype) * xp.eye(self.size, dtype=dtype))

    def solve(self, shift: Array, block: Array) -> Array:
        return self.solve_with(None, shift, block)

    def _lu(self, shift: Array) -> DenseFactors:
        return DenseFactors(*lu(lax.stop_gradient(self.shifted(shift).matrix)))

    def factor(self, shifts: Array, count: Array | None = None) -> DenseFactors:
        if count is None:
            return lax.map(self._lu, shifts)

        def store(factors: DenseFactors, i: Array) -> DenseFactors:
            return jax.tree.map(lambda stack, new: stack.at[i].set(new), factors, self._lu(shifts[i]))

        shape = (shifts.size, self.size)
        blank = DenseFactors(jnp.zeros((*shape, self.size), shifts.dtype), jnp.zeros(shape, jnp.int32))
        return fold(store, varying_like(blank, self, shifts), jnp.arange(shifts.size), count)

    @typed_alike
    def solve_with(self, factors: DenseFactors | None, shift: Array, block: Array) -> Array:
        triangles, permutation = self._lu(shift) if factors is None else factors

        def solve(_: object, b: Array) -> Array:
            return substituted(triangles, substituted(triangles, b[permutation], lower=True, unit_diagonal=True))

        def solve_transposed(_: object, b: Array) -> Array:
            x = substituted(triangles, substituted(triangles, b, trans=1), trans=1, lower=True, unit_diagonal=True)
            return x[jnp.argsort(permutation)]

        return lax.custom_linear_solve(lambda x: self.product(x) - shift * x, block, solve, solve_transposed)

    def dense(self) -> AnyArray:
        return self.matrix

    def host_matrix(self) -> np.ndarray:
        return np.asarray(self.matrix)

    def with_entries(self, matrix: HostMatrix) -> Self:
        return type(self)(matrix)

    def product_cost(self, columns: int) -> float:
        cost = costs.COMPLEX_DENSE_PRODUCT if self.matrix.dtype.kind == "c" else costs.REAL_DENSE_PRODUCT
        return cost.of(self.size**2 * costs.with_columns(columns, costs.DENSE_FURTHER_COLUMN))

    def solve_cost(self, columns: int) -> SolveCost:
        return dense_solve_cost(self.size, columns)


def dense_solve_cost(size: int, columns: int) -> SolveCost:
    factor = costs.DENSE_LU.of(size**2) + costs.DENSE_LU_PER_CUBE * size**3
    solve = costs.DENSE_SOLVE.of(size**2 * costs.with_columns(columns, costs.DENSE_FURTHER_COLUMN))
    return SolveCost(factor, solve, 16 * size**2)


def matrix_product(matrix: AnyArray, block: AnyArray) -> Any:
    """matrix @ block, without making a real matrix complex, and at full precision on a GPU."""
    if namespace(matrix, block) is np:
        if matrix.dtype.kind == "c" or block.dtype.kind != "c":
            return matrix @ block
        return (matrix @ np.ascontiguousarray(block).view(block.real.dtype)).view(block.dtype)
    if matrix.dtype.kind == "c" or block.dtype.kind != "c":
        return matmul(in_dtype_of(matrix, block), block)
    return lax.complex(*(matmul(matrix, part) for part in (block.real, block.imag)))
