"""A dense H, solved by LU."""

from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from ..tracing import namespace
from .kind import Matrix, SolveCost, fold, like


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
        lu, _, permutation = lax.linalg.lu(lax.stop_gradient(self.minus(shift).matrix))
        return lu, permutation

    def factor(self, shifts: Array, count: Array | None = None) -> tuple[Array, Array]:
        if count is None:
            return lax.map(self._lu, shifts)

        def store(factors: Any, i: Array) -> Any:
            return jax.tree.map(lambda stack, new: stack.at[i].set(new), factors, self._lu(shifts[i]))

        shape = (shifts.size, self.size)
        blank = jnp.zeros((*shape, self.size), shifts.dtype), jnp.zeros(shape, jnp.int32)
        return fold(store, blank, jnp.arange(shifts.size), count)

    def solve_with(self, factors: tuple[Array, Array] | None, shift: Array, block: Array) -> Array:
        lu, permutation = self._lu(shift) if factors is None else factors

        def solve(_: Any, b: Array) -> Array:
            return solve_triangular(lu, solve_triangular(lu, b[permutation], lower=True, unit_diagonal=True))

        def solve_transposed(_: Any, b: Array) -> Array:
            x = solve_triangular(lu, solve_triangular(lu, b, trans=1), trans=1, lower=True, unit_diagonal=True)
            return x[jnp.argsort(permutation)]

        return lax.custom_linear_solve(lambda x: self.product(x) - shift * x, block, solve, solve_transposed)

    def dense(self) -> Any:
        return self.matrix

    def on_host(self) -> np.ndarray:
        return np.asarray(self.matrix)

    def with_entries(self, matrix: np.ndarray) -> Self:
        return type(self)(matrix)

    def product_cost(self, columns: int) -> float:
        return 3e-6 + self.size**2 * (1e-9 if self.matrix.dtype.kind == "c" else 3e-10) * (0.85 + 0.15 * columns)

    def solve_cost(self, columns: int) -> SolveCost:
        squares = self.size**2
        factor = 5e-6 + squares * (1.5e-8 + 5.5e-11 * self.size)
        return SolveCost(factor, 5e-6 + 1.5e-9 * squares * (0.85 + 0.15 * columns), 16 * squares)


def matrix_product(matrix: Any, block: Any) -> Any:
    """matrix @ block, without making a real matrix complex, and at full precision on a GPU."""
    if namespace(matrix, block) is np:
        if matrix.dtype.kind == "c":
            return matrix @ block
        return (matrix @ np.ascontiguousarray(block).view(block.real.dtype)).view(block.dtype)
    if matrix.dtype.kind == "c" or block.dtype.kind != "c":
        return jnp.matmul(like(matrix, block), block, precision="highest")
    return lax.complex(*(jnp.matmul(matrix, part, precision="highest") for part in (block.real, block.imag)))
