"""(M⁻¹H - σ)⁻¹ = (H - σM)⁻¹ M, by any solver for sums of H and M."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..operators.abstract import AbstractOperator
from ..operators.pencil import Pencil
from ..operators.sums import weighted_sum
from ..runtime.tracing import pytree, static
from .resolvent import Reuse, ShiftedSolver, Solver


@pytree
class _WithMass(ShiftedSolver):
    H: Pencil
    solver: Solver = static()
    # Only for `Forced`, with the b of M u′ = -iHu + b. A side then has the factor M, so b needs no solve with M.
    for_forcing: bool = static()

    @property
    def is_side_by_side(self) -> bool:
        return self.solver(self.H.M).is_side_by_side

    def solve(self, shift: Array, block: Array) -> Array:
        total = shift + self.H.centre.astype(shift.dtype)
        weights = jnp.where(np.array([True, False]), 1, -total)
        combined = weighted_sum([self.H.H, self.H.M], weights, self.solver.adds_entries)
        side = block if self.for_forcing else self.H.M.product(block)
        return self.solver(combined, self.reuse).solve(jnp.zeros_like(shift), side)

    def weighed(self, block: Array) -> Array:
        return self.H.M.product(block) if self.for_forcing else block


def resolvent_of(
    H: AbstractOperator, solver: Solver, reuse: Reuse = Reuse.OFTEN, for_forcing: bool = False
) -> ShiftedSolver:
    """H, and its mass if it has one, must be laid out by the solver."""
    return _WithMass(H, reuse, None, solver, for_forcing) if isinstance(H, Pencil) else solver(H, reuse)
