"""What a kind gains if it can solve for three shifts in one pass over its rows."""

import jax.numpy as jnp
from jax import Array

from ..linear.fractions import SIDE_BY_SIDE, Fractions, cayley_fractions, triple_count
from ..runtime import hardware
from .kind import DenseFactors, Kind, fold


class SideBySide(Kind):
    """It takes its shifts three at a time, on hardware where that pays."""

    def solve_each(self, shifts: Array, sides: Array) -> Array:
        """(H - shift)⁻¹ for each shift, on a side of its own. The shape is (columns, size, shifts)."""
        raise NotImplementedError

    def solve_for_each(self, shifts: Array, block: Array, factors: DenseFactors | None = None) -> Array:
        def solve(side_by_side: bool) -> Array:
            return self._solve_triple(shifts, block).T if side_by_side else Kind.solve_for_each(self, shifts, block)

        return hardware.by_platform(hardware.solves_side_by_side, solve, None)

    def apply_fractions(self, fractions: Fractions, block: Array) -> Array:
        def apply(side_by_side: bool) -> Array:
            if not side_by_side:
                return Kind.apply_fractions(self, fractions, block)
            return self._apply_triple(block, fractions)

        return hardware.by_platform(hardware.solves_side_by_side, apply, None)

    def cayley(self, shifts: Array, count: Array | None, block: Array, factors: DenseFactors | None = None) -> Array:
        def apply(side_by_side: bool) -> Array:
            if not side_by_side:
                return Kind.cayley(self, shifts, count, block)
            triples, at_zero = cayley_fractions(shifts, shifts.size if count is None else count)
            used = None if count is None else triple_count(count)
            return jnp.asarray(at_zero) * fold(self._apply_triple, block, triples, used)

        return hardware.by_platform(hardware.solves_side_by_side, apply, None)

    def _solve_triple(self, shifts: Array, block: Array) -> Array:
        return self.solve_each(shifts, jnp.broadcast_to(block.T[:, :, None], (*block.T.shape, SIDE_BY_SIDE)))

    def _apply_triple(self, block: Array, fractions: Fractions) -> Array:
        shifts, weights = map(jnp.asarray, fractions)
        solved = self._solve_triple(shifts, block)
        return block + sum(weights[j] * (block + shifts[j] * solved[..., j].T) for j in range(SIDE_BY_SIDE))
