"""A lone `Operator` with a solve of its own, or a multiple of one."""

from collections.abc import Sequence

from jax import Array

from ..linear.iterative import by_columns, nan_unless_solved
from ..operators.abstract import AbstractOperator
from ..operators.blocks import in_dtype_of
from ..operators.matrix_free import MatrixFree
from ..operators.sums import SumOfProducts
from ..runtime.arrays import eps_of
from ..runtime.tracing import pytree
from .resolvent import ShiftedSolver

_SLACK = 1e4  # a user's solver may stop short of rounding, but by no more than this factor


@pytree
class OwnSolve(ShiftedSolver):
    name = "own"
    adds_entries = False

    @classmethod
    def laid_out(cls, terms: Sequence[AbstractOperator]) -> list[AbstractOperator] | None:
        return (
            [*terms] if len(terms) < 2 and all(isinstance(term, MatrixFree) and term.solver for term in terms) else None
        )

    def solve(self, shift: Array, block: Array) -> Array:
        if not isinstance(self.H, SumOfProducts):
            return _solved(self.H, shift, block)
        (term,), scale = self.H.terms, in_dtype_of(self.H.weights[0], block)
        return _solved(term, (shift + in_dtype_of(self.H.centre, block)) / scale, block) / scale


def has_wrong_sign(H: AbstractOperator, block: Array, time: Array) -> Array:
    """Whether the solve is with shift - H or H + shift. For a far shift, the right one gives about -block / shift."""
    shift = 1j / in_dtype_of(eps_of(block) * time, block)
    return H.inner(block, shift * _solved(H, shift, block) - block / 2).real.sum() > 0


def _solved(H: AbstractOperator, shift: Array, block: Array) -> Array:
    assert isinstance(H, MatrixFree)
    matvec, solver, total = H.matvec, H.solver, in_dtype_of(H.centre, block) + shift

    def solve_column(b: Array) -> Array:
        assert solver is not None
        x = solver(total, b)
        return x if matvec is None else nan_unless_solved(lambda x: matvec(x) - total * x, x, b, _SLACK, H.offset)

    return by_columns(solve_column, block, H.calls_back)
