"""A sparse H of any pattern, which SciPy factors in a callback."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..linear import sparse_lu
from ..operators.kind import Kind
from ..operators.sparse import Sparse
from ..operators.structure import Structure
from ..operators.sums import as_sparse, has_pattern
from ..runtime import costs
from ..runtime.host import call_host
from ..runtime.meshes import varying_like
from ..runtime.tracing import AnyArray, with_derivatives_of
from .resolvent import Factors, Resolvent, Reuse, ShiftedSolver, SolveCost, Summed

_GUESSED_WIDTH = 4  # of a pattern that is traced


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class HostLU(ShiftedSolver):
    name = "direct"
    calls_back = True

    H: Sparse

    @classmethod
    def cost(cls, structure: Structure, columns: int) -> SolveCost | None:
        if not structure.is_stored or structure.must_be_dense:
            return None
        size, width = structure.size, _GUESSED_WIDTH if structure.width is None else structure.width
        machine = structure.machine  # which sends the matrix and the block for each solve, and waits
        trip = machine.seconds(0, waits=10) + machine.transfer * 16 * (size * (1 + columns) + structure.entries)
        if width <= sparse_lu.WIDEST_BAND:
            updates = size * (costs.BANDED_LU_PER_ENTRY * width + costs.BANDED_LU_PER_UPDATE * width**2)
            solve = costs.BANDED_SOLVE.of(size * columns) + costs.BANDED_SOLVE_PER_ENTRY * size * width * columns
            factor = costs.HOST_CALL + costs.BANDED_LU.of(size) + updates
            return SolveCost(factor, trip + solve, 16 * size * (3 * width + 1))
        # This is the fill from nested dissection of a grid, whose largest separator is as wide as the band.
        fill = 1.5 * structure.entries * math.log2(width) + 6 * width**2
        factor = costs.SUPERLU.of(size) + costs.SUPERLU_PER_FILL * fill + costs.SUPERLU_PER_SEPARATOR_CUBE * width**3
        return SolveCost(costs.HOST_CALL + factor, trip + costs.SUPERLU_SOLVE.of(fill * columns), 20 * fill)

    @classmethod
    def laid_out(cls, terms: Sequence[Kind]) -> list[Kind] | None:
        return [*map(as_sparse, terms)] if all(map(has_pattern, terms)) else None

    def solve(self, shift: Array, block: Array, factors: Factors = None) -> Array:
        H, shift, block = varying_like((self.H, shift, block))

        def on_host(transposed: bool) -> Callable[[object, Array], Array]:
            solve = sparse_lu.Solve(transposed, self.reuse is not Reuse.NEVER, self.reuse is Reuse.SOON)
            return lambda _, b: call_host(solve, b, H.arrays, shift)

        return lax.custom_linear_solve(lambda x: H.product(x) - shift * x, block, on_host(False), on_host(True))

    def cayley_and_sum(
        self, shifts: Array, count: Array | None, block: Array, factors: Factors, weights: dict[int, AnyArray] | None
    ) -> Summed:
        def at_once(own: HostLU, shifts: Array, block: Array, weights: dict[int, AnyArray] | None) -> Summed:
            blocks, used = (
                jnp.stack([block] * (2 if weights else 1)),
                jnp.int32(shifts.size) if count is None else count,
            )
            blocks = call_host(sparse_lu.cayley, blocks, own.H.arrays, shifts, used, weights and weights[1])
            return blocks[0], blocks[1] if weights else None

        def one_by_one(own: HostLU, shifts: Array, block: Array, weights: dict[int, AnyArray] | None) -> Summed:
            return Resolvent.cayley_and_sum(own, shifts, None, block, None, weights)

        # Each callback has to recognise the matrix, so only derivatives go solve by solve.
        function = with_derivatives_of(one_by_one, at_once) if count is None else at_once
        return function(self, shifts, block, weights)
