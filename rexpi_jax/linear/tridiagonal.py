"""Solve with one tridiagonal matrix less several shifts. On a CPU that is one pass over its rows.

One elimination waits for each division in turn, and a CPU makes the divisions of the other shifts meanwhile. There is
no pivoting: a shift off the real axis keeps the pivots of a Hermitian matrix away from 0. Where one is small all the
same, LAPACK takes over. The loops do as little as they can, since XLA makes one kernel only of a small loop.
"""

import jax.numpy as jnp
from jax import Array, lax

from .batching import safe_to_batch
from .entries import reciprocal

_LARGEST_MULTIPLIER = 32  # rounding errors grow by about this much

_Reduced = tuple[Array, Array]  # the inverse pivot and the right-hand side of a row


def solve_tridiagonal(rows: Array, shifts: Array, blocks: Array) -> Array:
    """Solve with the matrix less each shift for its own block. `rows` has each row's three entries."""
    if shifts.size == 1:
        return safe_to_batch(_by_lapack)((rows, shifts[0]), blocks[0])[None]
    # The sides count as part of the matrix, so that a batch of them is taken in turn too.
    column = safe_to_batch(lambda system: _for_one_column(*system))
    if blocks.shape[2] == 1:
        return column((rows, shifts, blocks[..., 0].T)).T[..., None]
    return lax.map(lambda sides: column((rows, shifts, sides)), blocks.T).T


def _by_lapack(matrix: tuple[Array, Array], block: Array) -> Array:
    (lower, diagonal, upper), shift = matrix[0].T, matrix[1]
    return lax.linalg.tridiagonal_solve(lower, diagonal - shift, upper, block)


def _for_one_column(rows: Array, shifts: Array, sides: Array) -> Array:
    """The sides and the solutions have a column for each shift."""

    def eliminate(above: _Reduced, row: tuple[Array, ...]) -> tuple[_Reduced, _Reduced]:
        (inverse, side_above), (lower, coupling, diagonal, side) = above, row
        reduced = reciprocal(diagonal - shifts - coupling * inverse), side - lower * inverse * side_above
        return reduced, reduced

    def substitute(below: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        inverse, side, upper = row
        solution = inverse * (side - upper * below)
        return solution, solution

    def with_pivoting() -> Array:
        return lax.map(lambda lane: _by_lapack((rows, lane[0]), lane[1][:, None])[:, 0], (shifts, sides.T)).T

    (lower, diagonal, upper), zeros = rows.T, jnp.zeros_like(shifts)
    inverses, reduced = lax.scan(eliminate, (zeros, zeros), (lower, lower * jnp.roll(upper, 1), diagonal, sides))[1]
    solutions = lax.scan(substitute, zeros, (inverses, reduced, upper), reverse=True)[1]
    multipliers = inverses * upper[:, None]
    is_small = multipliers.real**2 + multipliers.imag**2 <= _LARGEST_MULTIPLIER**2
    return lax.cond((is_small & (inverses != 0)).all(), lambda: solutions, with_pivoting)
