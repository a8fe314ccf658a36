"""An H that is known only by what it does to a vector."""

from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..linear.iterative import by_columns, nan_unless_solved
from ..runtime import costs
from ..runtime.closures import Closure
from ..runtime.tracing import AnyArray, Scalar, static
from .kind import Kind, SolveCost, in_dtype_of, subtracted


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class MatrixFree(Kind):
    """An `Operator` as it was when it was passed, less a multiple of the identity."""

    matvec: Closure | None
    solver: Closure | None
    centre: AnyArray
    rows: int = static()

    @property
    def size(self) -> int:
        return self.rows

    @property
    def has_product(self) -> bool:
        return self.matvec is not None

    def product(self, block: Array) -> Array:
        assert self.matvec is not None
        return by_columns(self.matvec, block, self.calls_back) - in_dtype_of(self.centre, block) * block

    def shifted(self, centre: Scalar) -> Self:
        return replace(self, centre=subtracted(self.centre, -centre))

    @property
    def offset(self) -> ArrayLike:
        return self.centre

    @property
    def calls_back(self) -> bool:
        return any(function.calls_back for function in (self.matvec, self.solver) if function is not None)

    def solve(self, shift: Array, block: Array) -> Array:
        if (solver := self.solver) is None:
            return super().solve(shift, block)
        total = in_dtype_of(self.centre, block) + shift

        def solve_column(b: Array) -> Array:
            x = solver(total, b)
            if (matvec := self.matvec) is None:
                return x
            # A user's solver may stop short of rounding, but not by much.
            return nan_unless_solved(lambda x: matvec(x) - total * x, x, b, 1e4, self.centre)

        return by_columns(solve_column, block, self.calls_back)

    def dense(self) -> Array:
        return _dense(self)

    def product_cost(self, columns: int) -> float:
        assert self.matvec is not None
        return _guessed_cost(self.matvec, self.size, costs.MATVEC_OPERATION_PER_ROW) * columns

    def solve_cost(self, columns: int) -> SolveCost | None:
        if self.solver is None:
            return None
        solve = _guessed_cost(self.solver, self.size, costs.SOLVE_OPERATION_PER_ROW)
        return SolveCost(0, (solve + costs.SOLVE_CHECK_PER_ROW * self.size) * columns)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Scaled(Kind):
    """A multiple of an H that has a solve of its own."""

    H: Kind
    scale: Array

    def product(self, block: Array) -> Array:
        return in_dtype_of(self.scale, block) * self.H.product(block)

    def solve(self, shift: Array, block: Array) -> Array:
        scale = in_dtype_of(self.scale, block)
        return self.H.solve(shift / scale, block) / scale


@jax.jit
def _dense(H: MatrixFree) -> Array:
    return H.product(jnp.eye(H.size, dtype=np.result_type(H.centre.dtype, np.complex64)))


def _guessed_cost(function: Closure, size: int, per_operation: float) -> float:
    """A function reads each of its numbers, and each operation passes over a vector."""
    numbers = sum(constant.size for constant in function.constants)
    return (
        costs.FUNCTION.of(numbers) + costs.HOST_CALL * function.calls_back + per_operation * size * function.operations
    )
