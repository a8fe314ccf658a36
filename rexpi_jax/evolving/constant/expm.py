"""exp(-itH) v for any small matrix, at many times together.

Each time is a whole number of short ticks and a remainder, which Taylor's series takes. The binary digits of that
number pick among the repeated squares of one tick's exponential E. Each entry of their diagonals is kept less 1, so
that a slow decay beside a fast one is not rounded away. Once it has fallen to a half, it is kept as it is.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from ...operators.dense import matrix_product
from ...runtime.checkpointed import checkpointed_loop
from ...runtime.loops import scan_in
from ...runtime.meshes import varying_like
from ...runtime.tracing import AnyArray, held_fixed, namespace
from ..growth import least_remaining
from ..plan import LARGEST_KEPT_ERROR

TICK = 1 / 8  # at most, in units of 1 / ‖H‖
TAYLOR_TERMS = 10
_OTHER_UNITS = np.array([1.3247179572, 1.1673039783, 1.7548776662])  # of time, in which every rounding differs
MOST_SQUARINGS = 121  # float32 holds no higher power of two than 127


def states_at(matrix: AnyArray, v: AnyArray, elapsed: AnyArray) -> Array:
    """Of shape (times, size, columns). It is NaN where there are too many ticks."""
    xp, (fixed_matrix, fixed_times) = namespace(matrix, v, elapsed), held_fixed((matrix, elapsed))
    norm, span = xp.abs(fixed_matrix).sum(axis=0).max(), xp.abs(fixed_times).max()
    inverse_tick = xp.maximum(norm / TICK, 1 / xp.where(span > 0, span, 1))
    tick = xp.ldexp(xp.ones_like(span), -xp.frexp(inverse_tick)[1])
    ticks, exponent = xp.trunc(fixed_times / tick), -1j * tick.astype(v.dtype) * matrix.astype(v.dtype)

    def one_way(rows: Array, sign: Array) -> tuple[AnyArray, None]:
        return _after_ticks(sign.astype(v.dtype) * exponent.T, rows, xp.maximum(sign * ticks, 0)), None

    # A state is a row here, so that one product serves all times.
    rows = _taylor(exponent.T, v.T, (elapsed / tick - ticks).astype(v.dtype))
    rows = scan_in(xp)(one_way, varying_like(rows, ticks), np.array([1, -1], ticks.dtype))[0]
    return xp.where((abs(ticks) < 2.0**MOST_SQUARINGS)[:, None, None], rows, np.nan).transpose(0, 2, 1)


def _product(rows: AnyArray, matrix: AnyArray) -> Array:
    return matrix_product(rows.reshape(-1, len(matrix)), matrix).reshape(*rows.shape[:-1], -1)


def _taylor(exponent: AnyArray, rows: AnyArray, fractions: AnyArray) -> Array:
    """rows · exp(fraction · exponent) for each fraction."""
    xp, orders = namespace(exponent, rows, fractions), range(TAYLOR_TERMS + 1)
    start = varying_like(rows, exponent)
    powers = scan_in(xp)(lambda power, _: (_product(power, exponent), power), start, np.array(orders))[1]
    weights = xp.stack([fractions**k / math.factorial(k) for k in orders], axis=1)
    return _product(weights, powers.reshape(len(orders), -1)).reshape(-1, *rows.shape)


def less_one(exponent: AnyArray, product: Callable[[Any, Any], Array]) -> Array:
    """exp(exponent) - 1 for a norm of at most `TICK`, by Horner's rule."""

    def add_term(change: AnyArray, inverse: AnyArray) -> tuple[AnyArray, None]:
        return (exponent + product(exponent, change)) * inverse, None

    inverses = (1 / np.arange(TAYLOR_TERMS, 0, -1)).astype(exponent.dtype)
    return scan_in(namespace(exponent))(add_term, 0 * exponent, inverses)[0]


def _after_ticks(exponent: AnyArray, rows: AnyArray, ticks: AnyArray) -> AnyArray:
    """rows · exp(ticks · exponent), for each time's own whole number of ticks."""
    xp = namespace(exponent, rows, ticks)

    change = less_one(exponent, _product)
    count = xp.clip(xp.frexp(ticks.max())[1], 0, MOST_SQUARINGS)
    ones = xp.ones_like(change[0].real)
    return checkpointed_loop(_square, ticks, (ones, change, rows), None, count, MOST_SQUARINGS)[0][2]


def _square(ticks: AnyArray, carry: tuple[Any, ...], _: None, digit: Array) -> tuple[tuple[Any, ...], None]:
    """Apply E^(2^digit) where the ticks have that digit, and square it. It is diag(ones) + change."""
    xp, (ones, change, rows) = namespace(ticks, carry), carry
    worth = xp.asarray(2.0 ** np.arange(MOST_SQUARINGS), ticks.dtype)[digit]
    has_digit, diagonal = (xp.floor(ticks / worth) % 2 == 1)[:, None, None], ones.astype(change.dtype)
    rows = xp.where(has_digit, rows * diagonal[None, None] + _product(rows, change), rows)
    # A square that no time needs could overflow, and spoil the derivatives.
    needed = xp.where(2 * worth <= ticks.max(), change, 0)
    change = (diagonal[:, None] + diagonal[None]) * needed + _product(needed, needed)
    fallen = xp.where(abs(held_fixed(change.diagonal()) + 1) < 0.5, held_fixed(ones), 0)
    return (ones - fallen, change + xp.diag(fallen).astype(change.dtype), rows), None


def measured_error(matrix: AnyArray, v: AnyArray, elapsed: AnyArray, states: AnyArray, is_imaginary: AnyArray) -> Any:
    """For each column, by further runs in which every rounding differs. So it shows how far those errors have grown.

    Errors grow along one vector, so a single run would often agree by chance.
    It is over the largest norm, or in imaginary time each state's own. A large one tells nothing, and is infinite.
    """
    xp = namespace(matrix, v, elapsed, states)

    def norms(blocks: AnyArray) -> AnyArray:
        largest = xp.abs(blocks).max(axis=1)
        return largest * xp.linalg.norm(abs(blocks) / xp.where(largest > 0, largest, 1)[:, None], axis=1)

    def distances(_: None, unit: AnyArray) -> tuple[None, AnyArray]:
        return None, norms(states_at(matrix / unit.astype(matrix.dtype), v, elapsed * unit) - states)

    own, apart = norms(states), scan_in(xp)(distances, None, _OTHER_UNITS.astype(elapsed.dtype))[1].max(axis=0)
    largest = xp.maximum(own.max(axis=0, keepdims=True), norms(v[None]))
    sizes = xp.where(is_imaginary, xp.maximum(own, least_remaining(v.dtype) * largest), largest)
    error = 4 * (apart / xp.where(sizes > 0, sizes, 1)).max(axis=0)
    return xp.where(error <= 4 * LARGEST_KEPT_ERROR, error, np.inf)
