"""A dense H."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..linear.dense import matmul
from ..linear.sparse_lu import HostMatrix
from ..runtime import costs
from ..runtime.arrays import xp
from ..runtime.tracing import AnyArray, Scalar, namespace, pytree
from .abstract import Matrix
from .blocks import in_dtype_of, multiplied
from .sparse import Sparse


@pytree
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
        dtype = np.result_type(self.matrix.dtype, centre.dtype)
        return type(self)(self.matrix.astype(dtype) - centre.astype(dtype) * jnp.eye(self.size, dtype=dtype))

    def dense(self) -> AnyArray:
        return self.matrix

    def as_sparse(self) -> Sparse:
        rows, columns = np.nonzero(self.matrix)
        return Sparse.of(self.size, rows, columns, self.matrix[rows, columns])

    def host_matrix(self) -> np.ndarray:
        return np.asarray(self.matrix)

    def with_entries(self, matrix: HostMatrix) -> Self:
        return type(self)(matrix)

    def discs(self) -> tuple[AnyArray, AnyArray]:
        return self.matrix.diagonal(), xp.abs(self.matrix).sum(axis=1) - abs(self.matrix.diagonal())

    def product_entries(self, columns: int) -> float:
        """The library's product is quick, and reads the matrix once for all columns."""
        return self.size**2 * (0.3 if self.is_real else 1) * (columns + 6) / 7


def matrix_product(matrix: AnyArray, block: AnyArray) -> Any:
    """Multiply without making a real matrix complex, and at full precision on a GPU."""
    if namespace(matrix, block) is np:
        return matrix @ block
    if matrix.dtype.kind == "c" or block.dtype.kind != "c":
        return matmul(in_dtype_of(matrix, block), block)
    return lax.complex(*(matmul(matrix, part) for part in (block.real, block.imag)))
