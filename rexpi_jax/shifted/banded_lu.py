"""A sparse H whose pattern is a narrow band after reordering, solved on the device in linear time."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..linear.banded import solve_banded
from ..operators.abstract import AbstractOperator
from ..operators.band import Band
from ..operators.sums import as_sparse, has_pattern, ordering_of
from ..runtime.meshes import varying_like
from ..runtime.tracing import pytree
from .resolvent import ShiftedSolver

WIDEST = 32


@pytree
class BandedLU(ShiftedSolver):
    name = "banded"

    H: Band

    @classmethod
    def laid_out(cls, terms: Sequence[AbstractOperator]) -> list[AbstractOperator] | None:
        """A traced pattern counts as tridiagonal, and gives NaN if it has an entry elsewhere."""
        if all(isinstance(term, Band) for term in terms):
            return [*terms]
        if not all(map(has_pattern, terms)):
            return None
        order = ordering_of(terms)
        width, indices = (max(order.width, 1), None if order.is_natural else order[:2]) if order else (1, None)
        return (
            [Band.of(as_sparse(term), np.r_[-width:0, 1 : width + 1], indices) for term in terms]
            if width <= WIDEST
            else None
        )

    @property
    def is_side_by_side(self) -> bool:
        return True

    def solve(self, shift: Array, block: Array) -> Array:
        return self.solve_side_by_side(shift[None], block[None])[0]

    def solve_side_by_side(self, shifts: Array, blocks: Array) -> Array:
        H, shifts, blocks = varying_like((self.H, shifts, jnp.asarray(blocks)))

        def product(blocks: Array) -> Array:
            return jax.vmap(lambda shift, block: H.shifted(shift).product(block))(shifts, blocks)

        def solve(transposed: bool, _: object, blocks: Array) -> Array:
            return jax.vmap(H.from_order)(
                solve_banded(H.rows(blocks.dtype, transposed), shifts, jax.vmap(H.in_order)(blocks))
            )

        return lax.custom_linear_solve(product, blocks, partial(solve, False), partial(solve, True))
