"""States within a rational step, which take no solves of their own.

Take the step twice, a few poles at a time, and keep the solution of each solve. With the state, these span all rational
functions of H that have those poles, twice each. Least squares finds the combination that is exp(-iθhH) on the step's
window, for each fraction θ of the step. It is as accurate as the step, and stays below about 1.5 outside the window.
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..linear.dense import matmul
from ..linear.fractions import Fractions, Grouping, cayley_fractions
from ..operators.blocks import in_dtype_of
from ..runtime.arrays import eps_of
from ..runtime.forms import scan_in_blocks
from ..runtime.meshes import varying_like
from ..shifted.resolvent import Resolvent
from . import table
from .step import fractions_at


def least_error(real: np.dtype) -> float:
    """Return the error of such a state, as measured on a diagonal H. In float64 it is that of the least squares."""
    return max(16 * eps_of(real), 4e-14)


def states_within(solves: Resolvent, degree: int, length: Array, block: Array, parts: Array) -> tuple[Array, Array]:
    """Return the end of a step by the table's entry that is right to rounding, and the states at these parts of it."""
    entry = table.entry_at_rounding(degree, length.dtype)

    def in_groups(size: int) -> tuple[Array, Array]:
        groups = fractions_at(entry.poles, Grouping.dealt(degree, size), length)
        count = len(groups.shifts)

        def take_group(carry: tuple[Array, Array], number: Array) -> tuple[tuple[Array, Array], Array]:
            state, solved = solves.apply_fractions(Fractions(*(rows[number % count] for rows in groups)), carry[0])
            return (state, jnp.where(number < count, state, carry[1])), solved

        start = varying_like((block, block), solves, length)
        (_, end), solved = lax.scan(take_group, start, jnp.arange(2 * count, dtype=np.int32))
        basis = jnp.concatenate([start[0].reshape(1, -1), solved.reshape(-1, block.size)])
        coefficients = _chebyshev_coefficients(degree, entry.error, size).astype(end.dtype)
        weights = matmul(in_dtype_of(_chebyshev_polynomials(2 * parts - 1, len(coefficients)).T, end), coefficients)
        return end, matmul(weights, basis).reshape(-1, *end.shape)

    return solves.in_groups(degree, in_groups)


@cache
def _chebyshev_coefficients(degree: int, level: float, size: int) -> np.ndarray:
    """The weight of each member of the basis, as a series in T_k(2θ - 1)."""
    from scipy import special

    omega, _, poles = table.entry(degree, level)
    x = omega * np.cos(np.linspace(0, np.pi, 4 * degree + 40))
    stages = [*map(Fractions, *cayley_fractions(1j * poles, Grouping.dealt(degree, size)))]
    state, basis = np.ones(x.size, complex), [np.ones(x.size)]
    for shifts, weights in 2 * stages:
        solved = state * shifts[:, None] / (x - shifts[:, None])
        state = state + weights @ (state + solved)
        basis += list(solved)
    k = np.arange(int(omega / 2 + 11.3 * np.cbrt(omega / 2) + 6))
    # exp(-iθx) = exp(-ix/2) Σ ε_k (-i)^k J_k(x/2) T_k(2θ - 1), by Jacobi and Anger.
    series = np.exp(-0.5j * x)[:, None] * np.where(k, 2, 1) * (-1j) ** (k % 4) * special.jv(k, x[:, None] / 2)
    return np.linalg.lstsq(np.transpose(basis), series, rcond=max(level / 100, 3e-15))[0].T


def _chebyshev_polynomials(x: Array, count: int) -> Array:
    """T_k(x) for k < count, by their recurrence, whose derivative is right at the ends too."""

    def next_pair(pair: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], 2 * x * pair[1] - pair[0]), pair[0]

    return scan_in_blocks(next_pair, varying_like((jnp.ones_like(x), x)), np.arange(count, dtype=np.int32))[1]
