"""Shifted solves from products alone. A solve that fails gives NaN, never a rough answer."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .. import checks
from ..runtime.arrays import eps_of, irregular, or_one, quotient
from ..runtime.meshes import on_mesh, varying_like

Matvec = Callable[[Array], Array]

_RESTARTS = 8


def _is_solved(matvec: Matvec, x: Array, b: Array, slack: float, offset: ArrayLike) -> tuple[Array, Array, Array]:
    """Tell whether the residual is within `slack` times what rounding leaves. Also return it, and that rounding.

    `offset` is a multiple of the identity that `matvec` adds and takes away again, which leaves its rounding.
    """
    rough, residual = irregular(b), b - matvec(x)  # that has every frequency, so it measures the matrix's size
    size = jnp.linalg.norm(matvec(rough)) / jnp.linalg.norm(rough) + jnp.abs(offset) / 8
    rounding = 16 * eps_of(b) * (size * jnp.linalg.norm(x) + jnp.linalg.norm(b))
    return jnp.linalg.norm(residual) <= slack * rounding, residual, rounding


def _scale(b: Array) -> Array:
    """Dividing by this keeps the squares in a norm from underflowing or overflowing."""
    return lax.stop_gradient(or_one(jnp.abs(b).max())).astype(b.dtype)


def nan_unless_solved(matvec: Matvec, x: Array, b: Array, slack: float, offset: ArrayLike) -> Array:
    inverse = 1 / _scale(b)
    return x * checks.nan_unless(_is_solved(matvec, x * inverse, b * inverse, slack, offset)[0], x.dtype)


def _bicgstab(matvec: Matvec, b: Array, goal: Array) -> Array:
    """Run van der Vorst's method (1992) from 0, until the residual reaches `goal` or a coefficient breaks down.

    JAX's own cannot be mapped over an explicit axis of a mesh.
    """
    inner = partial(jnp.vdot, precision="highest")

    def improve(state: Any) -> Any:
        count, x, residual, direction, rho = state
        image = matvec(direction)
        alpha = quotient(rho, inner(b, image))
        half = residual - alpha * image
        half_image = matvec(half)
        omega = quotient(inner(half_image, half), inner(half_image, half_image))
        x, residual = x + alpha * direction + omega * half, half - omega * half_image
        new_rho = jnp.where(alpha * omega == 0, 0, inner(b, residual))
        direction = residual + quotient(new_rho, rho) * quotient(alpha, omega) * (direction - omega * image)
        return count + 1, x, residual, direction, new_rho

    def is_unsolved(state: tuple[Array, ...]) -> Array:
        count, _, residual, _, rho = state
        return (count < min(1000 + 10 * b.size, 2**31 - 1)) & (rho != 0) & (inner(residual, residual).real > goal**2)

    return lax.while_loop(is_unsolved, improve, on_mesh((jnp.int32(0), 0 * b, b, b, inner(b, b))))[1]


def _restarted_bicgstab(offset: ArrayLike, matvec: Matvec, b: Array) -> Array:
    """BiCGStab updates its residual by a recurrence that drifts, so restart from the true one."""
    scale = _scale(b)
    b = b * (1 / scale)

    def refine(state: Any) -> Any:
        count, x, _, residual, rounding = state
        x += _bicgstab(matvec, residual, rounding / 16)
        return count + 1, x, *_is_solved(matvec, x, b, 1, offset)

    start = on_mesh(varying_like((jnp.int32(0), 0 * b, jnp.bool(False), b, 16 * eps_of(b) * jnp.linalg.norm(b))))
    _, x, _, residual, rounding = lax.while_loop(lambda state: (state[0] < _RESTARTS) & ~state[2], refine, start)
    return scale * x * checks.nan_unless(jnp.linalg.norm(residual) <= 16 * rounding, x.dtype)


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
