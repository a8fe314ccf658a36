"""The kinds of H, each with its way of solving (H - shift) x = b for a block b of columns.

Every kind offers `minus(centre)`, `factor(shift)` and `solve_with(factors, b)`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from .iterative import iterative_solve, nan_unless_solved


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Dense:
    matrix: Array

    def minus(self, centre: Array) -> "Dense":
        return Dense(self.matrix - centre * jnp.eye(len(self.matrix), dtype=centre.dtype))

    def factor(self, shift: Array) -> tuple[Array, Array, Array]:
        lu, _, permutation = lax.linalg.lu(lax.stop_gradient(self.minus(shift).matrix))
        return shift, lu, permutation

    def solve_with(self, factors: tuple[Array, Array, Array], b: Array) -> Array:
        shift, lu, permutation = factors

        def solve(_: Any, b: Array) -> Array:
            return solve_triangular(lu, solve_triangular(lu, b[permutation], lower=True, unit_diagonal=True))

        def solve_transposed(_: Any, b: Array) -> Array:
            x = solve_triangular(lu, solve_triangular(lu, b, trans=1), trans=1, lower=True, unit_diagonal=True)
            return x[jnp.argsort(permutation)]

        return lax.custom_linear_solve(lambda x: self.matrix @ x - shift * x, b, solve, solve_transposed)


class _Unfactored:
    """For solvers that have nothing to keep between solves but the shift."""

    def factor(self, shift: Array) -> Array:
        return shift


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Tridiagonal(_Unfactored):
    """H[i, i] = diagonal[i], H[i, i + 1] = off_diagonal[i], and H[i + 1, i] its conjugate.

    A single number may stand for a constant off-diagonal.
    """

    diagonal: Any
    off_diagonal: Any

    def minus(self, centre: Array) -> Self:
        return replace(self, diagonal=self.diagonal - centre)

    def solve_with(self, shift: Array, b: Array) -> Array:
        off = self.off_diagonal.astype(b.dtype)
        return lax.linalg.tridiagonal_solve(jnp.pad(off.conj(), (1, 0)), self.diagonal - shift, jnp.pad(off, (0, 1)), b)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Sparse(_Unfactored):
    """A diagonal, and the other entries by their coordinates."""

    diagonal: Array
    rows: Array
    columns: Array
    values: Array

    def minus(self, centre: Array) -> Self:
        return replace(self, diagonal=self.diagonal - centre)

    def solve_with(self, shift: Array, b: Array) -> Array:
        def shifted(x: Array) -> Array:
            return ((self.diagonal - shift) * x).at[self.rows].add(self.values * x[self.columns], mode="drop")

        return _by_columns(lambda column: iterative_solve(shifted, column), b)


@dataclass(frozen=True, eq=False)
class Operator:
    """A matrix-free H. Both functions take one complex vector, and JAX must be able to trace them.

    Attributes:
        matvec: `matvec(x)` = H x. On its own it is enough, and the solves are then iterative.
        solve: `solve(shift, b)` = (H - shift)⁻¹ b, for a complex scalar shift. If `matvec` is
            given too, every solve is checked against it.
    """

    matvec: Callable[[Array], Array] | None = None
    solve: Callable[[Array, Array], Array] | None = None


def _as_pytree(function: Any) -> Any:
    return (
        function if function is None or isinstance(function, jax.tree_util.Partial) else jax.tree_util.Partial(function)
    )


jax.tree_util.register_pytree_node(
    Operator, lambda H: ((_as_pytree(H.matvec), _as_pytree(H.solve)), None), lambda _, parts: Operator(*parts)
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class MatrixFree(_Unfactored):
    """A user's `Operator`, less a multiple of the identity."""

    operator: Operator
    centre: Array

    def minus(self, centre: Array) -> Self:
        return replace(self, centre=self.centre + centre)

    def solve_with(self, shift: Array, b: Array) -> Array:
        matvec, solve, total = self.operator.matvec, self.operator.solve, self.centre + shift

        def shifted(x: Array) -> Array:
            assert matvec is not None
            return like("matvec", matvec(x), x) - total * x

        def solve_column(column: Array) -> Array:
            if solve is None:
                return iterative_solve(shifted, column)
            x = like("solve", solve(total, column), column)
            # A user's solver may stop short of rounding, but not by much.
            return x if matvec is None else nan_unless_solved(shifted, x, column, slack=1e4)

        return _by_columns(solve_column, b)


def like(name: str, result: Any, x: Array) -> Array:
    """What a user's function returned, provided that it has the shape of the vector it was given."""
    if jnp.shape(result) != x.shape:
        raise ValueError(f"The Operator's {name} turned a vector of shape {x.shape} into shape {jnp.shape(result)}.")
    return jnp.asarray(result, x.dtype)


def _by_columns(function: Callable[[Array], Array], block: Array) -> Array:
    return function(block[:, 0])[:, None] if block.shape[1] == 1 else jax.vmap(function, 1, 1)(block)


Hamiltonian = Dense | Tridiagonal | Sparse | MatrixFree
