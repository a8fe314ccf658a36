"""A step by Chebyshev's series: exp(-iτx) = Σ c_k T_k(x) for x = (H - centre) / radius, which needs only products.

The series is summed to rounding, which costs few more terms than `tol` would and keeps the norm. The outputs within a
step share its terms. It must cover the whole spectrum: T_k(x) v keeps its size there and explodes outside, so the last
term shows whether the bounds held.
"""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from ...operators.abstract import AbstractOperator
from ...operators.blocks import in_dtype_of
from ...runtime.arrays import complex_type, eps_of, xp
from ...runtime.checkpointed import checkpointed_loop
from ...runtime.machine import Machine, by_machine
from ...runtime.tracing import Scalar, pytree, static
from ..growth import growth
from ..result import NOT_HERMITIAN, OUTSIDE_SPECTRUM, ROUNDING
from .equal_steps import Grid, Taken

_TAYLOR_DEGREE, _TAYLOR_REACH = 12, 0.25


def capacity(width: int | None) -> tuple[int, float]:
    """Return the terms that the program for a step holds, and the τ that they cover."""
    return (1024, 890.0) if width in (None, 1) else (256, 175.0)


def terms_for(tau: Array) -> Array:
    """Return the even count from which |c_k| = 2 |J_k(τ)| is below 1e-16."""
    return 2 * xp.ceil((tau + 11.3 * xp.cbrt(tau) + 4) / 2)


@pytree
class Series:
    H: AbstractOperator  # laid out for products
    radius: Scalar
    is_hermitian: Scalar | np.bool  # as far as is known
    width: int | None = static()

    def step(self, grid: Grid, sign: Scalar) -> "_Step":
        tau = sign * self.radius * grid.length
        weights = None if self.width else coefficients(tau[None], capacity(None)[0])
        return _Step(self.H.shifted(grid.centre), 2 / self.radius, tau, weights)

    def verdict(self, grid: Grid, error: Array, tol: Scalar) -> tuple[Array, Array]:
        """Return the error and its cause. Growth of T_k(x) v shows energies beyond the bounds, or a skew part."""
        failure = jnp.where(self.is_hermitian, OUTSIDE_SPECTRUM, NOT_HERMITIAN)
        return error, jnp.where(error.max() <= 3 * grid.error[0], ROUNDING, failure)


def coefficients(taus: Array, capacity: int) -> Array:
    """c_k for k < capacity and each τ, as the cosine transform of exp(-iτ cos θ).

    That is right to eps. For a small τ, a derivative needs each to its own size, which Taylor's series gives.
    """
    real = taus.dtype
    angles = np.cos(np.pi / capacity * np.arange(2 * capacity)).astype(real)[:, None] * taus[None]
    # Even coefficients are real and odd ones imaginary, so one real transform gives both.
    transformed = jnp.fft.rfft(jnp.cos(angles) - jnp.sin(angles), axis=0)[:capacity].real.astype(real) / capacity
    is_small = (jnp.abs(taus) < _TAYLOR_REACH)[None]
    small, summed = jnp.where(is_small, taus[None], 0), np.zeros((1, 1), real)
    for row in _taylor_table().astype(real)[::-1]:
        summed = summed * small + row[:, None]
    values = jnp.where(is_small, jnp.pad(summed, ((0, capacity - len(summed)), (0, 0))), transformed)
    order, dtype = np.arange(capacity)[:, None], complex_type(real)
    return values.astype(dtype) * np.where(order == 0, 0.5, np.where(order % 2, 1j, 1)).astype(dtype)


@cache
def _taylor_table() -> np.ndarray:
    """At [j, k], the weight of τʲ in that transform, which is ±2 J_k(τ)."""
    table = np.zeros((_TAYLOR_DEGREE + 1,) * 2)
    for j, power in enumerate(np.eye(len(table))):
        table[j, : j + 1] = chebyshev.poly2cheb(power) * (-1) ** ((j + 1) // 2) / math.factorial(j)
    table[:, 0] *= 2
    return table


@pytree
class _Step:
    H: AbstractOperator
    twice_inverse_radius: Scalar
    tau: Array
    weights: Array | None  # of the whole step, if no output lies within one

    def __call__(self, state: Array, parts: Array, has_outputs: Array) -> Taken:
        weights, tau = self.weights, self.tau
        if weights is None:
            weights, tau = coefficients(tau * parts, capacity(parts.size - 1)[0]), tau * parts.max()
        terms = jnp.minimum(terms_for(jnp.nan_to_num(abs(lax.stop_gradient(tau)))), len(weights)).astype(np.int32)
        last, sums = _summed(self.H, in_dtype_of(self.twice_inverse_radius, state), state, weights, terms)
        before, after = jnp.split(self.H.norms(lax.stop_gradient(jnp.concatenate([state, last], axis=1))), 2)
        error = 2 * eps_of(tau) * growth(before, after)
        return Taken(sums[-1], sums[: parts.size - 1], error)


def _summed(H: AbstractOperator, scale: Array, first: Array, weights: Array, terms: Array) -> tuple[Array, Array]:
    """The last term T_k(x) first, for x = scale · H / 2, and the sum for each column of the weights."""
    pairs = weights.reshape(-1, 2, weights.shape[1], 1, 1)
    blank = jnp.repeat(jnp.zeros_like(first)[None], weights.shape[1], axis=0)
    # The weights past the last term are below rounding, so a block may run beyond it.
    blocks = by_machine(_unroll_of, lambda pairs_at_once: (terms // 2 + pairs_at_once - 1) // pairs_at_once)
    start = first, scale / 2 * H.product(first)
    (last, _), sums = checkpointed_loop(_add_block, (H, scale, pairs), start, blank, blocks, len(pairs))
    return last, sums


def _unroll_of(machine: Machine) -> int:
    return machine.unroll


def _add_block(
    given: tuple[AbstractOperator, Array, Array], terms: tuple[Array, Array], sums: Array, block: Array
) -> tuple[tuple[Array, Array], Array]:
    def unrolled(pairs_at_once: int) -> tuple[tuple[Array, Array], Array]:
        so_far = terms, sums
        for pair in range(pairs_at_once):
            # Without the barrier, XLA would keep all terms of a block in memory, to add them up at once.
            so_far = _add_two_terms(
                given, lax.optimization_barrier(so_far) if pair else so_far, pairs_at_once * block + pair
            )
        return so_far

    return by_machine(_unroll_of, unrolled)


@jax.jit  # so that it is traced once
def _add_two_terms(
    given: tuple[AbstractOperator, Array, Array], so_far: tuple[tuple[Array, Array], Array], number: Array
) -> tuple[tuple[Array, Array], Array]:
    """Add two Chebyshev terms to the sums, and advance the three-term recurrence twice, which avoids a copy."""
    (H, scale, pairs), ((even, odd), sums) = given, so_far
    weights = lax.dynamic_index_in_dim(pairs, number, keepdims=False)
    sums += weights[0] * even[None] + weights[1] * odd[None]
    even = scale * H.product(odd) - even
    return (even, scale * H.product(even) - odd), sums
