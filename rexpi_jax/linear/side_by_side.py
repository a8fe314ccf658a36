"""Solve with one tridiagonal matrix less several shifts. On a CPU that is one pass over its rows.

One elimination waits for each division in turn, and a CPU makes the divisions of the other shifts meanwhile. There is
no pivoting: a shift off the real axis keeps the pivots of a Hermitian matrix away from 0. Where one is small all the
same, LAPACK takes over. The loops do as little as they can, since XLA makes one kernel only of a small loop.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..runtime.machine import Machine
from ..runtime.meshes import varying_like
from ..runtime.primitives import when_lowered
from .batching import safe_to_batch
from .entries import reciprocal
from .tridiagonal import Bands, eliminated, solve_tridiagonal_on

_LARGEST_MULTIPLIER = 32  # rounding errors grow by about this much

_Reduced = tuple[Array, Array]  # the inverse pivot and the right-hand side of a row


def _without_pivoting(bands: Bands, shifts: Array, sides: Array) -> tuple[Array, Array]:
    """The solutions and the inverse pivots, with a row for each row of the matrix and a column for each shift."""

    def eliminate(above: _Reduced, row: tuple[Array, ...]) -> tuple[_Reduced, _Reduced]:
        (inverse, side_above), (lower, coupling, diagonal, side) = above, row
        reduced = reciprocal(diagonal - shifts - coupling * inverse), side - lower * inverse * side_above
        return reduced, reduced

    def substitute(below: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        inverse, side, upper = row
        solution = inverse * (side - upper * below)
        return solution, solution

    zeros, couplings = jnp.zeros_like(shifts), bands.lower * jnp.roll(bands.upper, 1)
    inverses, sides = lax.scan(eliminate, (zeros, zeros), (bands.lower, couplings, bands.diagonal, sides))[1]
    return lax.scan(substitute, zeros, (inverses, sides, bands.upper), reverse=True)[1], inverses


def _solved(matrices: tuple[Bands, Array], sides: Array) -> Array:
    bands, shifts = matrices

    def with_pivoting() -> Array:
        def for_shift(lane: tuple[Array, Array]) -> Array:
            return eliminated(bands._replace(diagonal=bands.diagonal - lane[0]), lane[1][:, None])[:, 0]

        return lax.map(for_shift, (shifts, sides.T)).T

    solutions, inverses = _without_pivoting(bands, shifts, sides)
    multipliers = inverses * bands.upper[:, None]
    is_small = multipliers.real**2 + multipliers.imag**2 <= _LARGEST_MULTIPLIER**2
    return lax.cond((is_small & (inverses != 0)).all(), lambda: solutions, with_pivoting)


def _product(bands: Bands, shifts: Array, x: Array) -> Array:
    lower, diagonal, upper = (band[None, :, None] for band in bands)
    padded = jnp.pad(x, ((0, 0), (1, 1), (0, 0)))
    return lower * padded[:, :-2] + (diagonal - shifts[None, None]) * x + upper * padded[:, 2:]


@partial(jax.jit, static_argnums=0)
def _solved_on(machine: Machine, bands: Bands, shifts: Array, sides: Array) -> Array:
    def for_shift(shift: Array, columns: Array) -> Array:
        return solve_tridiagonal_on(machine, bands._replace(diagonal=bands.diagonal - shift), columns.T).T

    if not machine.walks_rows:
        return jax.vmap(for_shift, (0, 2), 2)(shifts, sides)
    # The sides count as part of the matrix, so that a batch of them is taken in turn too.
    column = safe_to_batch(lambda system: _solved(*system))
    if len(sides) == 1:
        return column(((bands, shifts), sides[0]))[None]
    return lax.map(lambda side: column(((bands, shifts), side)), sides)


def solve_side_by_side(bands: Bands, shifts: Array, sides: Array) -> Array:
    """(matrix - shift)⁻¹ side, for sides of shape (columns, size, shifts)."""
    bands, shifts, sides = varying_like((bands, shifts, sides))

    def solve(bands: Bands, _: object, sides: Array) -> Array:
        return when_lowered(_solved_on, bands, shifts, sides)

    product = partial(_product, bands, shifts)
    return lax.custom_linear_solve(product, sides, partial(solve, bands), partial(solve, bands.transposed()))
