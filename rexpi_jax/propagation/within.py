"""States within a rational step, which take no solves of their own.

Take the step twice, three poles at a time, and keep the solution of each solve. With the state, these span all rational
functions of H that have those poles, twice each. Least squares finds the combination that is exp(-iθhH) on the step's
window, for each fraction θ of the step. It is as accurate as the step, and stays below about 1.5 outside the window.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..linear.dense import matmul
from ..linear.fractions import SIDE_BY_SIDE, Fractions, cayley_fractions
from ..operators.blocks import in_dtype_of
from ..runtime.forms import scan_in_blocks
from ..runtime.meshes import varying_like
from ..runtime.tracing import AnyArray
from ..shifted.resolvent import Factors, Resolvent
from . import table

DEGREES = (6, 24, 96)  # few, since each compiles anew, and multiples of three


class Expansion(NamedTuple):
    """A step from one state."""

    end: Array
    basis: Array  # the state, and then σ (H - σ)⁻¹ of what each stage got, for each of its shifts σ

    def at(self, coefficients: AnyArray, fractions: Array) -> Array:
        """The states at these fractions of the step, from the `chebyshev_coefficients` of its poles."""
        polynomials = _chebyshev_polynomials(2 * fractions - 1, len(coefficients))
        weights = matmul(in_dtype_of(polynomials.T, self.end), in_dtype_of(coefficients, self.end))
        return matmul(weights, self.basis.reshape(len(self.basis), -1)).reshape(-1, *self.end.shape)


def expanded(solves: Resolvent, shifts: Array, block: Array, factors: Factors = None) -> Expansion:
    """For the shifts of a step, whose count is one of `DEGREES`, and what `factor` gave for them."""
    stages, count = cayley_fractions(shifts, shifts.size)[0], shifts.size // SIDE_BY_SIDE

    def take_stage(carry: tuple[Array, Array], place: Array) -> tuple[tuple[Array, Array], Array]:
        (state, end), row = carry, place % count
        own_factors = jax.tree.map(lambda stack: stack[row + count * np.arange(SIDE_BY_SIDE, dtype=np.int32)], factors)
        triple = Fractions(*(jnp.asarray(column)[row] for column in stages))
        state, solved = solves.apply_fractions(triple, state, own_factors)
        return (state, jnp.where(place < count, state, end)), solved

    block = varying_like(block, solves, shifts)
    (_, end), solved = lax.scan(take_stage, (block, block), jnp.arange(2 * count, dtype=np.int32))
    return Expansion(end, jnp.concatenate([block[None], solved.reshape(-1, *block.shape)]))


@cache
def chebyshev_coefficients(degree: int, level: float) -> np.ndarray:
    """The weight of each member of the basis, as a series in T_k(2θ - 1). Its length depends on the degree alone."""
    from scipy import special

    omega, _, poles = table.entry(degree, level)
    x = omega * np.cos(np.linspace(0, np.pi, 4 * degree + 40))
    stages = [*map(Fractions, *cayley_fractions(1j * poles, degree)[0])]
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
