"""Any H that has a product, solved by BiCGStab."""

from collections.abc import Sequence
from functools import partial

from jax import Array

from ..linear.iterative import by_columns, iterative_solve
from ..operators.abstract import AbstractOperator
from ..operators.layouts import for_products
from ..runtime.meshes import varying_like
from ..runtime.tracing import pytree, with_derivatives_of
from .resolvent import ShiftedSolver


@pytree
class Iterative(ShiftedSolver):
    name = "iterative"
    adds_entries = False

    @classmethod
    def laid_out(cls, terms: Sequence[AbstractOperator]) -> list[AbstractOperator]:
        return for_products(terms)

    def solve(self, shift: Array, block: Array) -> Array:
        """A user's function is transposed only under differentiation."""
        plain, fast = (partial(_solved, transposable) for transposable in (True, False))
        return with_derivatives_of(plain, fast)(*varying_like((self.H, shift, block)))


def _solved(transposable: bool, H: AbstractOperator, shift: Array, block: Array) -> Array:
    shifted = H.shifted(shift)

    def solve_column(b: Array) -> Array:
        return iterative_solve(lambda x: shifted.product(x[:, None])[:, 0], b, shifted.offset, transposable)

    return by_columns(solve_column, block, in_turn=H.calls_back)
