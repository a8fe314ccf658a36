"""An H that is known only by what it does to a vector."""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..linear.iterative import by_columns
from ..runtime import costs
from ..runtime.arrays import complex_type
from ..runtime.closures import Closure
from ..runtime.tracing import AnyArray, Scalar, pytree, static
from .abstract import AbstractOperator
from .blocks import in_dtype_of, subtracted


@pytree
class MatrixFree(AbstractOperator):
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
    def is_shifted_exactly(self) -> bool:
        return False

    @property
    def offset(self) -> ArrayLike:
        return self.centre

    @property
    def calls_back(self) -> bool:
        return any(function.calls_back for function in (self.matvec, self.solver) if function is not None)

    def dense(self) -> Array:
        return self.product(jnp.eye(self.size, dtype=complex_type(self.centre.dtype)))

    def product_entries(self, columns: int) -> float:
        """A function reads each of its numbers, and each operation passes over a vector."""
        assert self.matvec is not None
        entries = sum(constant.size for constant in self.matvec.constants) + 2 * self.size * self.matvec.operations
        return columns * (entries + self.calls_back * costs.HOST_CALL / costs.ENTRY)
