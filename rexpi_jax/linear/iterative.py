"""Shifted solves from products alone. A solve that fails gives NaN, never a rough answer."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import bicgstab
from jax.typing import ArrayLike

from .. import checks
from ..runtime.meshes import on_mesh, varying_like

Matvec = Callable[[Array], Array]

_RESTARTS = 8


def _attainable_residual(matvec: Matvec, b: Array, offset: ArrayLike) -> Callable[[Array], Array]:
    """The residual that rounding leaves at x. A chirp has every frequency, so it measures the matrix's size.

    `offset` is a multiple of the identity that `matvec` adds and takes away again, which leaves its rounding.
    """
    chirp = jnp.sin(jnp.arange(1, b.size + 1, dtype=b.real.dtype) ** 2).astype(b.dtype)
    size = jnp.linalg.norm(matvec(varying_like(chirp, b))) / jnp.linalg.norm(chirp) + jnp.abs(offset) / 8
    return lambda x: 16 * jnp.finfo(b.dtype).eps * (size * jnp.linalg.norm(x) + jnp.linalg.norm(b))


def _scale(b: Array) -> Array:
    """Dividing by this keeps the squares in a norm from underflowing or overflowing."""
    largest = jnp.abs(b).max()
    return jnp.where(largest == 0, 1, largest).astype(b.dtype)


def nan_unless_solved(matvec: Matvec, x: Array, b: Array, slack: float, offset: ArrayLike) -> Array:
    scale = lax.stop_gradient(_scale(b))
    unit_x, unit_b = x * (1 / scale), b * (1 / scale)
    solved = jnp.linalg.norm(unit_b - matvec(unit_x)) <= slack * _attainable_residual(matvec, unit_b, offset)(unit_x)
    return x * checks.nan_unless(solved, x.dtype)


class _Restart(NamedTuple):
    number: Array
    x: Array
    residual: Array


def _restarted_bicgstab(offset: ArrayLike, matvec: Matvec, b: Array) -> Array:
    """BiCGStab updates its residual by a recurrence that drifts, so restart from the true one."""
    scale = _scale(b)
    b = b * (1 / scale)
    attainable, most = _attainable_residual(matvec, b, offset), min(1000 + 10 * b.size, 2**31 - 1)

    def sealed(x: Array) -> Array:
        """JAX's iteration would transpose a user's function, which may not allow that. This transpose is never used."""
        return lax.custom_linear_solve(lambda y: y, x, lambda _, y: matvec(y), lambda _, y: y)

    def refine(state: _Restart) -> _Restart:
        x = state.x + bicgstab(sealed, state.residual, tol=0, atol=attainable(state.x) / 16, maxiter=most)[0]
        return _Restart(state.number + 1, x, b - matvec(x))

    def unsolved(state: _Restart) -> Array:
        return (state.number < _RESTARTS) & (jnp.linalg.norm(state.residual) > attainable(state.x))

    x = lax.while_loop(unsolved, refine, on_mesh(_Restart(jnp.int32(0), jnp.zeros_like(b), b))).x
    return scale * nan_unless_solved(matvec, x, b, 16, offset)


def iterative_solve(matvec: Matvec, b: Array, offset: ArrayLike, transposable: bool) -> Array:
    """The x with matvec(x) = b to rounding. Its derivatives are solves too, and are checked alike.

    JAX transposes `matvec` at once if the solve is to be `transposable`, as reverse mode needs it to be.
    """
    solve = partial(_restarted_bicgstab, offset)
    if not transposable:
        return lax.custom_linear_solve(matvec, b, solve)

    def derivative(x: Array) -> Array:
        return jax.jvp(matvec, (jnp.zeros_like(b),), (x,))[1]

    # The derivative of a linear function is the same function, in operations that JAX is more often able to transpose.
    # If neither will do, forward mode still works.
    for function in (matvec, derivative):
        with suppress(NotImplementedError, TypeError, ValueError):
            return lax.custom_linear_solve(function, b, solve, solve)
    return lax.custom_linear_solve(matvec, b, solve)


def by_columns(function: Matvec, block: Array, in_turn: bool = False) -> Array:
    if block.shape[1] == 1:
        return function(block[:, 0])[:, None]
    return lax.map(function, block.T).T if in_turn else jax.vmap(function, 1, 1)(block)
