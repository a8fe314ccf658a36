"""A dense H, solved by LU."""

from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..linear.dense import lu, matmul, substituted
from ..runtime import costs
from ..runtime.meshes import varying_like
from ..runtime.tracing import namespace
from .kind import Matrix, SolveCost, fold, like, typed_alike


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Dense(Matrix):
    matrix: Any

    @property
    def size(self) -> int:
        return len(self.matrix)

    def product(self, block: Array) -> Array:
        return matrix_product(self.matrix, block)

    def minus(self, centre: Any) -> Self:
        xp, dtype = namespace(self, centre), np.result_type(self.matrix.dtype, centre.dtype)
        return type(self)(self.matrix.astype(dtype) - centre.astype(dtype) * xp.eye(self.size, dtype=dtype))

    def solve(self, shift: Array, block: Array) -> Array:
        return self.solve_with(None, shift, block)

    def _lu(self, shift: Array) -> tuple[Array, Array]:
        return lu(lax.stop_gradient(self.minus(shift).matrix))

    def factor(self, shifts: Array, count: Array | None = None) -> tuple[Array, Array]:
        if count is None:
            return lax.map(self._lu, shifts)

        def store(factors: Any, i: Array) -> Any:
            return jax.tree.map(lambda stack, new: stack.at[i].set(new), factors, self._lu(shifts[i]))

        shape = (shifts.size, self.size)
        blank = jnp.zeros((*shape, self.size), shifts.dtype), jnp.zeros(shape, jnp.int32)
        return fold(store, varying_like(blank, self, shifts), jnp.arange(shifts.size), count)

    @typed_alike
    def solve_with(self, factors: tuple[Array, Array] | None, shift: Array, block: Array) -> Array:
        both, permutation = self._lu(shift) if factors is None else factors

        def solve(_: Any, b: Array) -> Array:
            return substituted(both, substituted(both, b[permutation], lower=True, unit_diagonal=True))

        def solve_transposed(_: Any, b: Array) -> Array:
            x = substituted(both, substituted(both, b, trans=1), trans=1, lower=True, unit_diagonal=True)
            return x[jnp.argsort(permutation)]

        return lax.custom_linear_solve(lambda x: self.product(x) - shift * x, block, solve, solve_transposed)

    def dense(self) -> Any:
        return self.matrix

    def on_host(self) -> np.ndarray:
        return np.asarray(self.matrix)

    def with_entries(self, matrix: np.ndarray) -> Self:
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


def matrix_product(matrix: Any, block: Any) -> Any:
    """matrix @ block, without making a real matrix complex, and at full precision on a GPU."""
    if namespace(matrix, block) is np:
        if matrix.dtype.kind == "c":
            return matrix @ block
        return (matrix @ np.ascontiguousarray(block).view(block.real.dtype)).view(block.dtype)
    if matrix.dtype.kind == "c" or block.dtype.kind != "c":
        return matmul(like(matrix, block), block)
    return lax.complex(*(matmul(matrix, part) for part in (block.real, block.imag)))
