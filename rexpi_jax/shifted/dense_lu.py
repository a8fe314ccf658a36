"""A dense H, solved by LU."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..linear.dense import lu, substituted
from ..operators.kind import Kind, Matrix
from ..operators.structure import Structure
from ..operators.sums import as_dense
from ..runtime import costs
from ..runtime.loops import fold
from ..runtime.meshes import varying_like
from .resolvent import Factors, ShiftedSolver, SolveCost


class _Factors(NamedTuple):
    triangles: Array
    permutation: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class DenseLU(ShiftedSolver):
    name = "dense"

    @classmethod
    def cost(cls, structure: Structure, columns: int) -> SolveCost | None:
        size = structure.size
        factor = costs.DENSE_LU.of(size**2) + costs.DENSE_LU_PER_CUBE * size**3
        solve = costs.DENSE_SOLVE.of(size**2 * costs.with_columns(columns, costs.DENSE_FURTHER_COLUMN))
        factor = structure.machine.seconds(0, dense=factor, kernels=size, waits=1)  # each pivot waits for the last
        solve = structure.machine.seconds(solve, kernels=6 + size / 16, waits=1)
        return SolveCost(factor, solve, 16 * size**2) if structure.may_be_dense else None

    @classmethod
    def laid_out(cls, terms: Sequence[Kind]) -> list[Kind] | None:
        return as_dense(terms) if all(isinstance(term, Matrix) for term in terms) else None

    def _lu(self, shift: Array) -> _Factors:
        return _Factors(*lu(lax.stop_gradient(self.H.shifted(shift).dense())))

    def factor(self, shifts: Array, count: Array | None = None) -> _Factors:
        if count is None:
            return lax.map(self._lu, shifts)

        def store(factors: _Factors, i: Array) -> _Factors:
            return jax.tree.map(lambda stack, new: stack.at[i].set(new), factors, self._lu(shifts[i]))

        shape = (shifts.size, self.H.size)
        blank = _Factors(jnp.zeros((*shape, self.H.size), shifts.dtype), jnp.zeros(shape, jnp.int32))
        return fold(store, varying_like(blank, self, shifts), jnp.arange(shifts.size), count)

    def solve(self, shift: Array, block: Array, factors: Factors = None) -> Array:
        own, shift, block, factors = varying_like((self, shift, block, factors))
        triangles, permutation = own._lu(shift) if factors is None else factors

        def solve(_: object, b: Array) -> Array:
            return substituted(triangles, substituted(triangles, b[permutation], lower=True, unit_diagonal=True))

        def solve_transposed(_: object, b: Array) -> Array:
            x = substituted(triangles, substituted(triangles, b, trans=1), trans=1, lower=True, unit_diagonal=True)
            return x[jnp.argsort(permutation)]

        return lax.custom_linear_solve(lambda x: own.H.product(x) - shift * x, block, solve, solve_transposed)
