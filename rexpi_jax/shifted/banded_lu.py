"""A sparse H whose pattern is a narrow band after reordering, solved on the device in linear time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..linear.banded import solve_banded
from ..linear.cyclic_reduction import LEVELS_PER_TURN
from ..linear.ordering import ordering
from ..operators.band import Band
from ..operators.kind import Kind
from ..operators.structure import Structure
from ..operators.sums import as_band, as_sparse, has_pattern, pattern_of
from ..runtime import costs
from ..runtime.meshes import varying_like
from ..runtime.tracing import is_traced
from .resolvent import Factors, ShiftedSolver, SolveCost

WIDEST = 32


def band_cost(structure: Structure, by_rows: float) -> SolveCost:
    """From the seconds that one core takes to walk the rows."""
    machine, width = structure.machine, structure.width or 1
    if machine.walks_rows:
        return SolveCost(0, machine.seconds(by_rows))
    levels = math.log2(1 + structure.size / width)
    starting = machine.seconds(0, kernels=10 + levels * min(2 * width, 12), waits=3 + levels / LEVELS_PER_TURN)
    return SolveCost(0, machine.seconds(costs.REDUCTION_OVER_ELIMINATION * by_rows), shared=starting)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class BandedLU(ShiftedSolver):
    name = "banded"

    H: Band

    @classmethod
    def cost(cls, structure: Structure, columns: int) -> SolveCost | None:
        """It keeps no factors."""
        size, width = structure.size, structure.width
        if width is None or width > min(WIDEST, size // 4) or not structure.keeps_pattern:
            return None
        per_row = costs.BAND_PER_ROW + costs.BAND_PER_ENTRY * width * (1 + columns) + costs.BAND_PER_UPDATE * width**2
        return band_cost(structure, costs.BAND_SET_UP + size * per_row)

    @classmethod
    def laid_out(cls, terms: Sequence[Kind]) -> list[Kind] | None:
        if not all(map(has_pattern, terms)) or is_traced(pattern := pattern_of(terms)):
            return None
        order, place, width = ordering(terms[0].size, *pattern)
        if width > WIDEST:
            return None
        places = None if (order == np.arange(order.size)).all() else (order.astype(np.int32), place.astype(np.int32))
        return [as_band(as_sparse(term), max(width, 1), places) for term in terms]

    @property
    def is_side_by_side(self) -> bool:
        return True

    def solve(self, shift: Array, block: Array, factors: Factors = None) -> Array:
        H, block = varying_like((self.H.shifted(shift), block))

        def solve(matrix: Band, _: object, block: Array) -> Array:
            return matrix.from_order(solve_banded(matrix.rows(block.dtype), matrix.in_order(block)))

        return lax.custom_linear_solve(H.product, jnp.asarray(block), partial(solve, H), partial(solve, H.transposed()))
