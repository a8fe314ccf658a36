"""A sparse H of any pattern. Its solves are iterative, or direct on the host."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..linear import sparse_lu
from ..linear.sparse_lu import HostMatrix
from ..runtime import costs
from ..runtime.host import call_host
from ..runtime.tracing import AnyArray, Scalar, is_traced, namespace, static, with_derivatives_of
from .diagonals import Diagonals, few_offsets
from .flips import Flips, few_masks
from .kind import DenseFactors, Kind, Matrix, SolveCost, added_at, in_dtype_of, subtracted, typed_alike
from .padded_rows import Coordinates, PaddedRows, best_width, scattered_product
from .tridiagonal import ThreeDiagonals

if TYPE_CHECKING:
    from scipy.sparse import sparray

_GUESSED_WIDTH = 4


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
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
        xp = namespace(rows, columns)
        stored = (rows < size) & (columns < size)
        on, off = stored & (rows == columns), stored & (rows != columns)
        rows, columns = (xp.where(stored, index, 0).astype(np.int32) for index in (rows, columns))
        if xp is np:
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
        if namespace(self) is np:
            return self._compressed.toarray()
        dtype = np.result_type(self.diagonal.dtype, self.values.dtype)
        return jnp.diag(self.diagonal.astype(dtype)).at[self.rows, self.columns].add(self.values.astype(dtype))

    def host_matrix(self) -> HostMatrix:
        return self._compressed

    @cached_property
    def _compressed(self) -> "sparray":
        from scipy import sparse

        diagonal, rows, columns, values = map(np.asarray, (self.diagonal, self.rows, self.columns, self.values))
        index = np.arange(self.size, dtype=np.int32)
        return sparse.csr_array((np.r_[diagonal, values], (np.r_[index, rows], np.r_[index, columns])))

    def with_entries(self, matrix: HostMatrix) -> Self:
        from scipy import sparse

        entries = sparse.coo_array(matrix)
        return replace(self.of(self.size, entries.row, entries.col, entries.data), wants_direct=self.wants_direct)

    def gershgorin_bounds(self) -> tuple[float, float]:
        radius = np.bincount(self.rows, np.abs(self.values), self.size)
        return float((self.diagonal.real - radius).min()), float((self.diagonal.real + radius).max())

    @cached_property
    def _nonzero(self) -> Coordinates:
        """The entries, less those that are known to be 0."""
        if namespace(self) is not np or (needed := self.values != 0).all():
            return Coordinates(self.rows, self.columns, self.values)
        return Coordinates(self.rows[needed], self.columns[needed], self.values[needed])

    def product_cost(self, columns: int) -> float:
        rows = self._nonzero.rows
        gathered = (
            costs.SCATTERED_PER_GATHERED_ENTRY * rows.size
            if is_traced(rows)
            else best_width(np.bincount(rows, minlength=self.size)).cost
        )
        gathered *= 1 if self._without_gather is None else costs.DIAGONAL_PER_GATHERED_ENTRY
        blocks = costs.with_columns(columns, costs.SPARSE_FURTHER_COLUMN)
        return costs.SPARSE_PRODUCT.of(gathered * blocks) + costs.SPARSE_PRODUCT_PER_ROW * self.size * blocks

    def for_products(self) -> Kind:
        return self if is_traced(self.rows, self.columns) else self._for_products

    @cached_property
    def _without_gather(self) -> Callable[..., Kind] | None:
        """What makes a layout that needs no gather, if the pattern is known to suit one."""
        if is_traced(self.rows, self.columns):
            return None
        pattern = self.size, np.asarray(self._nonzero.rows), np.asarray(self._nonzero.columns)
        if (offsets := few_offsets(*pattern)) is not None:
            return partial(Diagonals.of, offsets=offsets)
        return None if (masks := few_masks(*pattern)) is None else partial(Flips.of, masks=masks)

    @cached_property
    def _for_products(self) -> Kind:
        rows, columns, values = self._nonzero
        if namespace(values) is np and not values.imag.any():  # a loss often lies on the diagonal alone
            values = values.real
        return (self._without_gather or PaddedRows.of)(self.diagonal, np.asarray(rows), np.asarray(columns), values)

    def for_solves(self, may_call_back: bool) -> Kind:
        if not is_traced(self) and _is_tridiagonal(self._nonzero.rows, self._nonzero.columns):
            return Sparse(self.diagonal, *self._nonzero).three_diagonals()
        if self.wants_direct and self.stores_three_diagonals():
            return self.three_diagonals()
        if may_call_back or self.wants_direct:
            return HostSolved(self.diagonal, *self._nonzero)
        return self

    def stores_three_diagonals(self) -> bool:
        """Whether the pattern, zeros included, is known to be tridiagonal."""
        return not is_traced(self.rows, self.columns) and _is_tridiagonal(self.rows, self.columns)

    def three_diagonals(self) -> ThreeDiagonals:
        """The tridiagonal H, or NaN if an entry is stored elsewhere."""
        xp, offsets = namespace(self), self.columns - self.rows
        values = xp.where(xp.abs(offsets) <= 1, self.values, np.nan)
        lower, upper = (
            added_at(self.size, self.rows, xp.where(side, values, 0)) for side in (offsets < 0, offsets > 0)
        )
        return ThreeDiagonals(lower, self.diagonal, upper)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class HostSolved(Sparse):
    """A sparse H that SciPy factors, in a callback."""

    keeps_briefly: bool = static(False)  # a shift comes again within the next few solves, or never

    @property
    def _entries(self) -> sparse_lu.Entries:
        return sparse_lu.Entries(self.diagonal, self.rows, self.columns, self.values)

    def _solve(self, shift: Array, block: Array, keep: bool) -> Array:
        def on_host(transposed: bool) -> Callable[[object, Array], Array]:
            solve = sparse_lu.Solve(transposed, keep, self.keeps_briefly)
            return lambda _, b: call_host(solve, b, self._entries, shift)

        return lax.custom_linear_solve(lambda x: self.product(x) - shift * x, block, on_host(False), on_host(True))

    @typed_alike
    def solve(self, shift: Array, block: Array) -> Array:
        return self._solve(shift, block, keep=False)

    @typed_alike
    def solve_with(self, factors: DenseFactors | None, shift: Array, block: Array) -> Array:
        return self._solve(shift, block, keep=True)

    def cayley(self, shifts: Array, count: Array | None, block: Array, factors: DenseFactors | None = None) -> Array:
        if count is not None:
            return call_host(sparse_lu.cayley, block, self._entries, shifts, count)
        # Each callback has to recognise the matrix, so only derivatives go solve by solve.
        return with_derivatives_of(
            lambda H, shifts, block: Kind.cayley(H, shifts, None, block),
            lambda H, shifts, block: H.cayley(shifts, jnp.int32(shifts.size), block),
        )(self, shifts, block)

    def solve_cost(self, columns: int) -> SolveCost:
        return direct_solve_cost(self.size, self.rows, self.columns, columns)

    def for_solves(self, may_call_back: bool) -> Self:
        return self


def direct_solve_cost(size: int, rows: AnyArray, columns: AnyArray, right_sides: int) -> SolveCost:
    """For a matrix with entries at these coordinates. A traced pattern is taken to be a narrow band."""
    width = (
        _GUESSED_WIDTH if is_traced(rows, columns) else sparse_lu.bandwidth(size, np.asarray(rows), np.asarray(columns))
    )
    if width <= sparse_lu.WIDEST_BAND:
        updates = size * (costs.BANDED_LU_PER_ENTRY * width + costs.BANDED_LU_PER_UPDATE * width**2)
        solve = costs.BANDED_SOLVE.of(size * right_sides) + costs.BANDED_SOLVE_PER_ENTRY * size * width * right_sides
        return SolveCost(costs.BANDED_LU.of(size) + updates, solve, 16 * size * (3 * width + 1))
    # This is the fill from nested dissection of a grid, whose largest separator is as wide as the band.
    fill = 1.5 * rows.size * math.log2(width) + 6 * width**2
    factor = costs.SUPERLU.of(size) + costs.SUPERLU_PER_FILL * fill + costs.SUPERLU_PER_SEPARATOR_CUBE * width**3
    return SolveCost(factor, costs.SUPERLU_SOLVE.of(fill * right_sides), 20 * fill)


def _is_tridiagonal(rows: AnyArray, columns: AnyArray) -> bool:
    return bool((np.abs(rows - columns) <= 1).all())
