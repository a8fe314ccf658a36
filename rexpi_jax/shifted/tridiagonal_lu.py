"""Three diagonals as they are given. A CPU solves these faster than a general band."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from ..linear.side_by_side import solve_side_by_side
from ..linear.tridiagonal import Bands, solve_tridiagonal
from ..operators.band import Band
from ..operators.blocks import in_dtype_of
from ..operators.kind import Kind
from ..operators.structure import Structure
from ..operators.sums import as_band, as_sparse, has_pattern, pattern_of
from ..runtime import costs
from ..runtime.tracing import is_traced
from .banded_lu import band_cost
from .resolvent import Factors, ShiftedSolver, SolveCost


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class TridiagonalLU(ShiftedSolver):
    name = "tridiagonal"

    H: Band

    @classmethod
    def cost(cls, structure: Structure, columns: int) -> SolveCost | None:
        by_rows = costs.TRIDIAGONAL_SOLVE.of(structure.size * columns)
        return band_cost(structure, by_rows) if structure.is_tridiagonal else None

    @classmethod
    def laid_out(cls, terms: Sequence[Kind]) -> list[Kind] | None:
        """A traced pattern gives NaN if it has an entry elsewhere."""
        if not all(map(has_pattern, terms)):
            return None
        others = [term for term in terms if not (isinstance(term, Band) and term.is_tridiagonal)]
        if others and not is_traced(pattern := pattern_of(others)) and (np.abs(pattern[0] - pattern[1]) > 1).any():
            return None
        return [as_band(as_sparse(term), 1, None) if term in others else term for term in terms]

    @property
    def is_side_by_side(self) -> bool:
        return True

    def _bands_like(self, block: Array) -> Bands:
        return Bands(*(in_dtype_of(band, block) for band in (self.H.lower[0], self.H.diagonal, self.H.upper[0])))

    def solve(self, shift: Array, block: Array, factors: Factors = None) -> Array:
        bands = self._bands_like(block)
        return solve_tridiagonal(bands._replace(diagonal=bands.diagonal - shift), block)

    def solve_side_by_side(self, shifts: Array, blocks: Array) -> Array:
        return solve_side_by_side(self._bands_like(blocks), shifts, blocks.T).T
