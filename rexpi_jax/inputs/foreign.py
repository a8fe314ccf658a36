"""Read the matrices of SciPy, JAX, QuTiP, dynamiqs and QuSpin by their attributes, without importing those packages."""

from typing import Any, Protocol, Self, TypeAlias

import numpy as np

from ..operators.blocks import added_at
from ..runtime.arrays import xp
from ..runtime.meshes import on_host
from ..runtime.tracing import AnyArray, pytree, static, unless_traced


class SciPySparse(Protocol):
    def tocoo(self) -> Any: ...


class JaxSparse(Protocol):
    @property
    def nse(self) -> int: ...


SparseMatrix: TypeAlias = SciPySparse | JaxSparse


@pytree
class Entries:
    """A sparse matrix by its coordinates. Repeated ones add up, and those out of range are padding."""

    rows: AnyArray
    columns: AnyArray
    values: AnyArray
    shape: tuple[int, ...] = static()

    @classmethod
    def of(cls, rows: AnyArray, columns: AnyArray, values: AnyArray, shape: tuple[int, ...]) -> Self:
        """As the libraries read them: a negative index counts from the end, and repeated truths are one truth."""
        rows, columns = _from_start(rows, shape[0]), _from_start(columns, shape[1])
        if values.dtype == bool and values.size:
            order = xp.lexsort((~values, columns, rows))
            rows, columns, values = (xp.take(part, order) for part in (rows, columns, values))
            values = values & xp.pad((xp.diff(rows) != 0) | (xp.diff(columns) != 0), (1, 0), constant_values=True)
        return cls(rows, columns, values, tuple(shape))

    def dense(self) -> AnyArray:
        (height, width), indices = self.shape, (self.rows.clip(max=self.shape[0]), self.columns.clip(max=self.shape[1]))
        return added_at((height + 1, width + 1), indices, self.values)[:-1, :-1]


def _as_int32(index: AnyArray) -> AnyArray:
    """From any type of integer. One that does not fit stays out of range, and never wraps round."""
    if index.dtype == np.int32:
        return index
    given, wanted = np.iinfo(index.dtype), np.iinfo(np.int32)
    low, high = map(index.dtype.type, (max(given.min, wanted.min), min(given.max, wanted.max)))
    return index.clip(low, high).astype(np.int32)


def _from_start(index: AnyArray, size: int) -> AnyArray:
    index = _as_int32(index)
    return xp.where(index < -size, size, xp.where(index < 0, index + size, index))


def is_linear_operator(value: Any) -> bool:
    return all(hasattr(value, name) for name in ("matvec", "rmatvec", "shape"))


def is_quspin(value: Any) -> bool:
    return hasattr(value, "static") and hasattr(value, "dynamic")


def without_time(value: Any) -> Any:
    """The matrix in an object that could depend on time but does not, and anything else as it is."""
    if is_quspin(value) and not value.dynamic:
        return value.static
    if type(value).__name__ == "ConstantTimeQArray" and value.tstart is None and value.tend is None:  # dynamiqs
        return value.qarray
    return value


def unwrapped(value: Any) -> Any:
    """`Entries` for a sparse matrix, the array inside a dense one, and anything else as it is."""
    value = without_time(value)
    if hasattr(value, "data_as"):  # QuTiP
        value = value.data_as(copy=False)
    elif hasattr(value, "to_jax") and hasattr(value, "layout"):  # dynamiqs
        stored = value if hasattr(value, "diags") else getattr(value, "data", None)
        return _from_diagonals(stored, value.shape) if hasattr(stored, "diags") else value.to_jax()
    elif type(value).__name__ == "MatrixLinearOperator":
        value = value.A
    if hasattr(value, "tocoo"):
        if len(value.shape) != 2:
            return value.toarray()
        entries = value.tocoo()
        return Entries.of(entries.row, entries.col, entries.data, entries.shape)
    if hasattr(value, "nse"):
        with unless_traced(value):
            return _from_jax(value)
    return value


def _from_jax(matrix: Any) -> Any:
    if len(matrix.shape) != 2:
        return matrix.todense()
    if getattr(matrix, "n_batch", 0) or getattr(matrix, "n_dense", 0):
        matrix = (matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix).update_layout(n_batch=0, n_dense=0)
    if hasattr(matrix, "indptr"):
        starts, columns = _as_int32(on_host(matrix.indptr)), on_host(matrix.indices)
        rows = xp.searchsorted(starts, np.arange(columns.size, dtype=starts.dtype), side="right") - 1
        rows, columns = (columns, rows) if type(matrix).__name__ == "CSC" else (rows, columns)
    else:
        rows, columns = map(on_host, (matrix.row, matrix.col)) if hasattr(matrix, "row") else on_host(matrix.indices).T
    return Entries.of(rows, columns, on_host(matrix.data), matrix.shape)


def _from_diagonals(stored: Any, shape: tuple[int, ...]) -> Entries:
    """Entry j of the diagonal with an offset is in row j - offset and column j."""
    if len(shape) != 2:
        raise ValueError(f"A QArray must be one matrix, but its shape is {shape}. For a batch, use jax.vmap.")
    columns = np.broadcast_to(np.arange(shape[1]), stored.diags.shape)
    rows = columns - np.array(stored.offsets, int)[:, None]
    inside = np.nonzero((rows >= 0) & (rows < shape[0]))
    return Entries(rows[inside], columns[inside], on_host(stored.diags)[inside], tuple(shape))
