"""States within a rational step, which take no solves of their own.

Take the step twice, a few poles at a time, and keep the solution of each solve. With the state, these span all rational
functions of H that have those poles, twice each. Least squares finds the combination that is exp(-iθhH) on the step's
window, for each fraction θ of the step. It is as accurate as the step, and stays below about 1.5 outside the window.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..linear.dense import matmul
from ..linear.fractions import Fractions, cayley_fractions, group_places
from ..operators.blocks import in_dtype_of
from ..runtime.forms import scan_in_blocks
from ..runtime.meshes import varying_like
from ..shifted.resolvent import Factors, Resolvent
from . import table

DEGREES = (6, 24, 96)  # few, since each compiles anew


def least_error(real: np.dtype) -> float:
    """Of such a state, as measured on a diagonal H. In float64 it is that of the least squares."""
    return max(16 * float(np.finfo(real).eps), 4e-14)


def states_within(
    solves: Resolvent, shifts: Array, block: Array, parts: Array, factors: Factors = None
) -> tuple[Array, Array]:
    """The end of a step, and the states at these parts of it.

    The shifts are those of the table's entry that is right to rounding, at one of `DEGREES`.
    """
    level = table.level_below(float(jnp.finfo(block.dtype).eps))

    def by_groups(most: int) -> tuple[Array, Array]:
        end, basis = _end_and_basis(solves, shifts, block, factors, most)
        coefficients = _chebyshev_coefficients(shifts.size, level, most)
        polynomials = _chebyshev_polynomials(2 * parts - 1, len(coefficients))
        weights = matmul(in_dtype_of(polynomials.T, end), coefficients.astype(end.dtype))
        return end, matmul(weights, basis.reshape(len(basis), -1)).reshape(-1, *end.shape)

    return solves.in_groups(shifts.size, by_groups)


def _end_and_basis(solves: Resolvent, shifts: Array, block: Array, factors: Factors, most: int) -> tuple[Array, Array]:
    """The basis is the state, and then σ (H - σ)⁻¹ of what each stage got, for each of its shifts σ."""
    stages, places = cayley_fractions(shifts, shifts.size, most)[0], group_places(shifts.size, shifts.size, most)[0]

    def take_stage(carry: tuple[Array, Array], turn: Array) -> tuple[tuple[Array, Array], Array]:
        (state, end), row = carry, turn % len(places)
        own_factors = jax.tree.map(lambda stack: stack[jnp.asarray(places)[row]], factors)
        group = Fractions(*(jnp.asarray(column)[row] for column in stages))
        state, solved = solves.apply_fractions(group, state, own_factors)
        return (state, jnp.where(turn < len(places), state, end)), solved

    block = varying_like(block, solves, shifts)
    (_, end), solved = lax.scan(take_stage, (block, block), jnp.arange(2 * len(places), dtype=np.int32))
    return end, jnp.concatenate([block[None], solved.reshape(-1, *block.shape)])


@cache
def _chebyshev_coefficients(degree: int, level: float, most: int) -> np.ndarray:
    """The weight of each member of the basis, as a series in T_k(2θ - 1). Its length depends on the degree alone."""
    from scipy import special

    omega, _, poles = table.entry(degree, level)
    x = omega * np.cos(np.linspace(0, np.pi, 4 * degree + 40))
    stages = [*map(Fractions, *cayley_fractions(1j * poles, degree, most)[0])]
    state, basis = np.ones(x.size, complex), [np.ones(x.size)]
    for shifts, weights in 2 * stages:
        solved = state * shifts[:, None] / (x - shifts[:, None])
        state = state + weights @ (state + solved)
        basis += list(solved)
    # exp(-iθx) = exp(-ix/2) Σ ε_k (-i)^k J_k(x/2) T_k(2θ - 1), by Jacobi and Anger.
    half = table.entry(degree, max(table.LEVELS)).omega / 2
    k = np.arange(int(half + 11.3 * np.cbrt(half) + 6))
    series = np.exp(-0.5j * x)[:, None] * np.where(k, 2, 1) * (-1j) ** (k % 4) * special.jv(k, x[:, None] / 2)
    return np.linalg.lstsq(np.transpose(basis), series, rcond=max(level / 100, 3e-15))[0].T


def _chebyshev_polynomials(x: Array, count: int) -> Array:
    """T_k(x) for k < count, by their recurrence, whose derivative is right at the ends too."""

    def next_pair(pair: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], 2 * x * pair[1] - pair[0]), pair[0]

    return scan_in_blocks(next_pair, varying_like((jnp.ones_like(x), x)), np.arange(count, dtype=np.int32))[1]
