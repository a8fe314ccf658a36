"""Shifted solves from products alone. A solve that fails gives NaN, never a rough answer."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import bicgstab

Matvec = Callable[[Array], Array]

_RESTARTS = 8


def _attainable_residual(matvec: Matvec, b: Array) -> Callable[[Array], Array]:
    """The residual that rounding leaves at x. A chirp has every frequency, so it measures the matrix's size."""
    chirp = jnp.sin(jnp.arange(1, b.size + 1, dtype=b.real.dtype) ** 2).astype(b.dtype)
    size = jnp.linalg.norm(matvec(chirp)) / jnp.linalg.norm(chirp)
    return lambda x: 16 * jnp.finfo(b.dtype).eps * (size * jnp.linalg.norm(x) + jnp.linalg.norm(b))


def nan_unless_solved(matvec: Matvec, x: Array, b: Array, slack: float) -> Array:
    solved = jnp.linalg.norm(b - matvec(x)) <= slack * _attainable_residual(matvec, b)(x)
    return x * jnp.where(solved, 1, jnp.nan).astype(x.dtype)


def _restarted_bicgstab(matvec: Matvec, b: Array) -> Array:
    """BiCGStab updates its residual by a recurrence that drifts, so restart from the true one."""
    attainable = _attainable_residual(matvec, b)
    norm = jnp.linalg.norm(b)
    norm = jnp.where(norm == 0, 1, norm)  # dividing by it keeps a tiny b from underflowing

    def refine(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, x, residual = state
        target = attainable(x) / (16 * norm)
        change, _ = bicgstab(matvec, residual / norm, tol=0, atol=target, maxiter=1000 + 10 * b.size)
        x = x + norm * change
        return count + 1, x, b - matvec(x)

    def unsolved(state: tuple[Array, Array, Array]) -> Array:
        return (state[0] < _RESTARTS) & (jnp.linalg.norm(state[2]) > attainable(state[1]))

    return nan_unless_solved(matvec, lax.while_loop(unsolved, refine, (jnp.int32(0), jnp.zeros_like(b), b))[1], b, 16)


def iterative_solve(matvec: Matvec, b: Array) -> Array:
    """The x with matvec(x) = b to rounding. Its derivatives are solves too, and are checked alike."""
    return lax.custom_linear_solve(matvec, b, _restarted_bicgstab, _restarted_bicgstab)
