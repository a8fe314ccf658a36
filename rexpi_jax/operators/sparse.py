"""A sparse H of any pattern."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..linear import sparse_lu
from ..linear.sparse_lu import HostMatrix
from ..runtime.arrays import xp
from ..runtime.meshes import on_host
from ..runtime.tracing import AnyArray, Scalar, namespace, pytree, static
from .abstract import Matrix
from .blocks import added_at, in_dtype_of, subtracted
from .padded_rows import scattered_product

if TYPE_CHECKING:
    from scipy.sparse import sparray


@pytree
class Sparse(Matrix):
    """A diagonal, and the other entries by their coordinates. Entries with the same coordinates add up."""

    diagonal: AnyArray
    rows: AnyArray
    columns: AnyArray
    values: AnyArray
    wants_direct: bool = static(False)

    @classmethod
    def of(cls, size: int, rows: AnyArray, columns: AnyArray, values: AnyArray) -> Self:
        """From entries that may lie on the diagonal, or out of range, as JAX's padding does."""
        stored = (rows < size) & (columns < size)
        on, off = stored & (rows == columns), stored & (rows != columns)
        rows, columns = (xp.where(stored, index, 0).astype(np.int32) for index in (rows, columns))
        if isinstance(on, np.ndarray):
            return cls(added_at(size, rows[on], values[on]), rows[off], columns[off], values[off])
        return cls(added_at(size, rows, jnp.where(on, values, 0)), rows, columns, jnp.where(off, values, 0))

    @property
    def size(self) -> int:
        return len(self.diagonal)

    def product(self, block: Array) -> Array:
        start = in_dtype_of(self.diagonal, block)[:, None] * block
        return scattered_product(start, self.rows, self.columns, self.values, block)

    def shifted(self, centre: Scalar) -> Self:
        return replace(self, diagonal=subtracted(self.diagonal, centre))

    def dense(self) -> AnyArray:
        return added_at((self.size, self.size), *self._coordinates())

    def as_sparse(self) -> Self:
        return self

    def host_matrix(self) -> HostMatrix:
        return self._compressed

    def _coordinates(self) -> tuple[tuple[AnyArray, AnyArray], AnyArray]:
        """Return the rows and the columns of all entries, and their values."""
        index, dtype = np.arange(self.size, dtype=np.int32), np.result_type(self.diagonal.dtype, self.values.dtype)
        values = xp.append(self.diagonal.astype(dtype), self.values.astype(dtype))
        return (xp.append(index, self.rows), xp.append(index, self.columns)), values

    @cached_property
    def _compressed(self) -> "sparray":
        from scipy import sparse

        return sparse.csr_array(on_host(self._coordinates())[::-1])

    def with_entries(self, matrix: HostMatrix) -> Self:
        from scipy import sparse

        entries = sparse.coo_array(matrix)
        return replace(self.of(self.size, entries.row, entries.col, entries.data), wants_direct=self.wants_direct)

    def discs(self) -> tuple[AnyArray, AnyArray]:
        return self.diagonal, added_at(self.size, self.rows, abs(self.values))

    @property
    def arrays(self) -> sparse_lu.Arrays:
        return self.diagonal, self.rows, self.columns, self.values

    @cached_property
    def without_zeros(self) -> Self:
        """Less the entries that are known to be 0."""
        if namespace(self) is not np or (needed := self.values != 0).all():
            return self
        return replace(self, rows=self.rows[needed], columns=self.columns[needed], values=self.values[needed])

    def product_entries(self, columns: int) -> float:
        return (self.size + self.rows.size) * columns
