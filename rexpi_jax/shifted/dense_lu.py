"""A dense H, solved by LU."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..linear.dense import lu, substituted
from ..operators.kind import Kind, Matrix
from ..operators.sums import as_dense
from ..runtime.meshes import varying_like
from ..runtime.tracing import pytree
from .resolvent import Factors, ShiftedSolver


class _Factors(NamedTuple):
    triangles: Array
    permutation: Array


@pytree
class DenseLU(ShiftedSolver):
    name = "dense"

    @classmethod
    def laid_out(cls, terms: Sequence[Kind]) -> list[Kind] | None:
        return as_dense(terms) if all(isinstance(term, Matrix) for term in terms) else None

    def _lu(self, shift: Array) -> _Factors:
        return _Factors(*lu(lax.stop_gradient(self.H.shifted(shift).dense())))

    def factor(self, shifts: Array) -> _Factors:
        return lax.map(self._lu, shifts)

    def solve(self, shift: Array, block: Array, factors: Factors = None) -> Array:
        own, shift, block, factors = varying_like((self, shift, block, factors))
        triangles, permutation = own._lu(shift) if factors is None else factors

        def solve(_: object, b: Array) -> Array:
            return substituted(triangles, substituted(triangles, b[permutation], lower=True, unit_diagonal=True))

        def solve_transposed(_: object, b: Array) -> Array:
            x = substituted(triangles, substituted(triangles, b, trans=1), trans=1, lower=True, unit_diagonal=True)
            return x[jnp.argsort(permutation)]

        return lax.custom_linear_solve(lambda x: own.H.product(x) - shift * x, block, solve, solve_transposed)
