"""exp(-itH) v for any small matrix, at many times together.

Each time is a whole number of short ticks and a remainder, which Taylor's series takes. The binary digits of that
number pick among the repeated squares of one tick's exponential E. Each entry of their diagonals is kept less 1, so
that a slow decay beside a fast one is not rounded away. Once it has fallen to a half, it is kept as it is.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...linear.dense import matmul
from ...operators.abstract import norms_of_each
from ...operators.blocks import in_dtype_of, multiplied
from ...runtime.arrays import or_one, quotient
from ...runtime.checkpointed import checkpointed_loop
from ...runtime.forms import scan_in_blocks
from ...runtime.tracing import AnyArray
from ..growth import least_remaining
from ..method import LARGEST_KEPT_ERROR

TICK = 1 / 8  # at most, in units of 1 / ‖H‖
TAYLOR_TERMS = 10
_OTHER_UNITS = np.array([1.3247179572, 1.1673039783, 1.7548776662])  # of time, in which every rounding differs
MOST_SQUARINGS = 121  # float32 holds no higher power of two than 127


def states_at(matrix: Any, v: AnyArray, elapsed: Any) -> Array:
    """Return states of shape (times, size, columns), for times of one sign. Too many ticks give NaN."""
    norm, times = lax.stop_gradient((abs(matrix).sum(axis=0).max(), elapsed))
    span = abs(times).max()
    inverse_tick = jnp.maximum(norm / TICK, 1 / or_one(span))
    tick = jnp.ldexp(jnp.where(times.min() < 0, -1, jnp.ones_like(span)), -jnp.frexp(inverse_tick)[1])
    ticks, exponent = jnp.trunc(times / tick), -1j * in_dtype_of(tick, v) * in_dtype_of(matrix, v).T
    # A state is a row here, so that one product serves all times.
    fractions, first = (elapsed / tick - ticks)[:, None, None], jnp.broadcast_to(v.T, (ticks.size, *v.T.shape))
    rows = first + less_one(
        multiplied(fractions, _product(first, exponent)),
        lambda _, rows: multiplied(fractions, _product(rows, exponent)),
    )
    count, change = jnp.clip(jnp.frexp(ticks.max())[1], 0, MOST_SQUARINGS), less_one(exponent, _product)
    start = jnp.ones_like(change[0].real), change, rows
    rows = checkpointed_loop(_square, ticks, start, None, count, MOST_SQUARINGS)[0][2]
    return jnp.where((ticks < 2.0**MOST_SQUARINGS)[:, None, None], rows, np.nan).transpose(0, 2, 1)


def _product(rows: Array, matrix: Array) -> Array:
    return matmul(rows.reshape(-1, len(matrix)), matrix).reshape(*rows.shape[:-1], -1)


def less_one(exponent: Array, product: Callable[[Array, Array], Array]) -> Array:
    """Return exp(exponent) - 1 for a norm of at most `TICK`, by Horner's rule."""

    def add_term(change: Array, inverse: Array) -> tuple[Array, None]:
        return (exponent + product(exponent, change)) * inverse, None

    return scan_in_blocks(add_term, 0 * exponent, (1 / np.arange(TAYLOR_TERMS, 0, -1)).astype(exponent.dtype))[0]


def _square(ticks: Array, carry: Any, _: None, digit: Array) -> tuple[Any, None]:
    """Apply E^(2^digit) where the ticks have that digit, and square it. It is diag(ones) + change."""
    ones, change, rows = carry
    worth = jnp.asarray(2.0 ** np.arange(MOST_SQUARINGS), ticks.dtype)[digit]
    has_digit, diagonal = (jnp.floor(ticks / worth) % 2 == 1)[:, None, None], in_dtype_of(ones, change)
    rows = jnp.where(has_digit, rows * diagonal[None, None] + _product(rows, change), rows)
    # A square that no time needs could overflow, and spoil the derivatives.
    needed = jnp.where(2 * worth <= ticks.max(), change, 0)
    change = (diagonal[:, None] + diagonal[None]) * needed + _product(needed, needed)
    fallen = lax.stop_gradient(jnp.where(abs(change.diagonal() + 1) < 0.5, ones, 0))
    return (ones - fallen, change + in_dtype_of(jnp.diag(fallen), change), rows), None


def measured_error(matrix: Array, v: Array, elapsed: Array, states: Array, is_imaginary: Array) -> Array:
    """Measure how far the rounding has grown in each column, by further runs in which every rounding differs.

    Errors grow along one vector, so a single run would often agree by chance. The error is over the largest norm, or in
    imaginary time each state's own. A large one tells nothing, and is infinite.
    """

    def distances(unit: Array) -> Array:
        return norms_of_each(states_at(multiplied(1 / unit, matrix), v, elapsed * unit) - states)

    own, apart = norms_of_each(states), lax.map(distances, _OTHER_UNITS.astype(elapsed.dtype)).max(axis=0)
    largest = jnp.maximum(own.max(axis=0, keepdims=True), norms_of_each(v[None]))
    sizes = jnp.where(is_imaginary, jnp.maximum(own, least_remaining(v.dtype) * largest), largest)
    error = 4 * quotient(apart, sizes).max(axis=0)
    return jnp.where(error <= 4 * LARGEST_KEPT_ERROR, error, np.inf)
