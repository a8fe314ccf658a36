"""Shifted solves from products alone. A solve that fails gives NaN, never a rough answer."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import bicgstab

from .. import checks

Matvec = Callable[[Array], Array]

_RESTARTS = 8


def _attainable_residual(matvec: Matvec, b: Array, offset: Any) -> Callable[[Array], Array]:
    """The residual that rounding leaves at x. A chirp has every frequency, so it measures the matrix's size.

    `offset` is a multiple of the identity that `matvec` adds and takes away again, which leaves its rounding.
    """
    chirp = jnp.sin(jnp.arange(1, b.size + 1, dtype=b.real.dtype) ** 2).astype(b.dtype)
    size = jnp.linalg.norm(matvec(chirp)) / jnp.linalg.norm(chirp) + jnp.abs(offset) / 8
    return lambda x: 16 * jnp.finfo(b.dtype).eps * (size * jnp.linalg.norm(x) + jnp.linalg.norm(b))


def _scale(b: Array) -> Array:
    """Dividing by this keeps the squares in a norm from underflowing or overflowing."""
    largest = jnp.abs(b).max()
    return jnp.where(largest == 0, 1, largest).astype(b.dtype)


def nan_unless_solved(matvec: Matvec, x: Array, b: Array, slack: float, offset: Any) -> Array:
    scale = lax.stop_gradient(_scale(b))
    unit_x, unit_b = x * (1 / scale), b * (1 / scale)
    solved = jnp.linalg.norm(unit_b - matvec(unit_x)) <= slack * _attainable_residual(matvec, unit_b, offset)(unit_x)
    return x * checks.nan_unless(solved, x.dtype)


def _restarted_bicgstab(offset: Any, matvec: Matvec, b: Array) -> Array:
    """BiCGStab updates its residual by a recurrence that drifts, so restart from the true one."""
    scale = _scale(b)
    b = b * (1 / scale)
    attainable = _attainable_residual(matvec, b, offset)

    def refine(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, x, residual = state
        x += bicgstab(matvec, residual, tol=0, atol=attainable(x) / 16, maxiter=1000 + 10 * b.size)[0]
        return count + 1, x, b - matvec(x)

    def unsolved(state: tuple[Array, Array, Array]) -> Array:
        return (state[0] < _RESTARTS) & (jnp.linalg.norm(state[2]) > attainable(state[1]))

    x = lax.while_loop(unsolved, refine, (jnp.int32(0), jnp.zeros_like(b), b))[1]
    return scale * nan_unless_solved(matvec, x, b, 16, offset)


def iterative_solve(matvec: Matvec, b: Array, offset: Any = 0.0) -> Array:
    """The x with matvec(x) = b to rounding. Its derivatives are solves too, and are checked alike."""
    solve = partial(_restarted_bicgstab, offset)
    return lax.custom_linear_solve(matvec, b, solve, solve)


def by_columns(function: Matvec, block: Array) -> Array:
    return function(block[:, 0])[:, None] if block.shape[1] == 1 else jax.vmap(function, 1, 1)(block)
