"""exp(-itH) v for any small matrix, at many times together.

Each time is a whole number of short ticks and a remainder, which Taylor's series takes. The binary digits of that
number pick among the repeated squares of one tick's exponential E. These are kept as F = E - 1, so that a slow decay
beside a fast one is not rounded away.
"""

import math
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...linear.dense import matmul
from ...operators.kind import fold
from ...runtime.loops import skipping_fold
from ...runtime.meshes import varying_like
from ...runtime.tracing import AnyArray, namespace

_TICK = 1 / 8  # at most, in units of 1 / ‖H‖
TAYLOR_TERMS = 10
_SAMPLED_PARTS = np.r_[16.0 ** -np.arange(18), 0]  # of a run, since rates may be of any size
MOST_SQUARINGS = 121  # float32 holds no higher power of two than 127


def states_at(matrix: AnyArray, v: AnyArray, elapsed: AnyArray) -> Array:
    """Of shape (times, size, columns). It is NaN where there are too many ticks."""
    xp = namespace(matrix, v, elapsed)
    fixed: Any = (lambda value: value) if xp is np else lax.stop_gradient
    norm, span = abs(fixed(matrix)).sum(axis=0).max(), abs(fixed(elapsed)).max()
    inverse_tick = xp.maximum(norm / _TICK, 1 / xp.where(span > 0, span, 1))
    tick = xp.ldexp(xp.ones_like(span), -xp.frexp(inverse_tick)[1])
    ticks, exponent = xp.trunc(fixed(elapsed) / tick), -1j * tick.astype(v.dtype) * matrix.astype(v.dtype)

    # A state is a row here, so that one product serves all times.
    rows = _taylor(exponent.T, v.T, (elapsed / tick - ticks).astype(v.dtype))
    if xp is np:
        for sign in {*np.sign(ticks)} - {0}:
            rows = _after_ticks(sign * exponent.T, rows, np.maximum(sign * ticks, 0))
    else:

        def one_way(rows: Array, sign: Array) -> Array:
            return _after_ticks(sign.astype(v.dtype) * exponent.T, rows, jnp.maximum(sign * ticks, 0))

        rows = fold(one_way, varying_like(rows, ticks), np.array([1, -1], ticks.dtype), None)
    return xp.where((abs(ticks) < 2.0**MOST_SQUARINGS)[:, None, None], rows, np.nan).transpose(0, 2, 1)


def _product(rows: AnyArray, matrix: AnyArray) -> Array:
    multiply: Any = np.matmul if namespace(rows, matrix) is np else matmul
    return multiply(rows.reshape(-1, len(matrix)), matrix).reshape(rows.shape)


def _taylor(exponent: AnyArray, rows: AnyArray, fractions: AnyArray) -> Array:
    """rows · exp(fraction · exponent) for each fraction."""
    xp = namespace(exponent, rows, fractions)
    powers: Any = [rows]
    if xp is np:
        for _ in range(TAYLOR_TERMS):
            powers.append(powers[-1] @ exponent)
    else:
        start = varying_like(rows, exponent)
        powers = lax.scan(lambda power, _: (matmul(power, exponent), power), start, length=TAYLOR_TERMS + 1)[1]
    weights = xp.stack([fractions**k / math.factorial(k) for k in range(TAYLOR_TERMS + 1)], axis=1)
    multiply: Any = np.matmul if xp is np else matmul
    return multiply(weights, xp.asarray(powers).reshape(TAYLOR_TERMS + 1, -1)).reshape(-1, *rows.shape)


def _after_ticks(exponent: AnyArray, rows: AnyArray, ticks: AnyArray) -> Any:
    """rows · exp(ticks · exponent), for each time's own whole number of ticks."""
    xp = namespace(exponent, rows, ticks)
    count, divisors = xp.frexp(ticks.max())[1], np.arange(TAYLOR_TERMS, 0, -1).astype(exponent.dtype)

    def add_term(change: AnyArray, divisor: AnyArray) -> AnyArray:
        return (exponent + _product(exponent, change)) / divisor

    def square(carry: tuple[Any, Any], worth: AnyArray) -> tuple[Any, Any]:
        change, rows = carry
        has_digit = (xp.floor(ticks / worth) % 2 == 1)[:, None, None]
        # A square that no time needs could overflow, and spoil the derivatives.
        needed = xp.where(2 * worth <= ticks.max(), change, 0)
        return 2 * needed + _product(needed, needed), rows + xp.where(has_digit, _product(rows, change), 0)

    worths = (2.0 ** np.arange(MOST_SQUARINGS)).astype(ticks.dtype)
    if xp is np:
        change = reduce(add_term, divisors, 0 * exponent)
        return reduce(square, worths[:count], (change, rows))[1]
    change = fold(add_term, 0 * exponent, divisors, None)
    return skipping_fold(square, (change, rows), worths, count, rows.size)[1]


def rounding(matrix: AnyArray, v: AnyArray, end: AnyArray) -> AnyArray:
    """For each column, the error of a run to this time over its norm, as ∫ eps ‖ |H| |v(t)| ‖ dt.

    Each entry is rounded relative to itself. So a fast rate costs little if it acts on a level that stays nearly empty.
    """
    xp, times = namespace(matrix, v, end), end * _SAMPLED_PARTS.astype(end.dtype)
    largest = xp.abs(v).max(axis=0, keepdims=True)
    sizes = abs(states_at(matrix, v / xp.where(largest > 0, largest, 1).astype(v.dtype), times))
    flows = _product(sizes.transpose(0, 2, 1), xp.abs(end * xp.abs(matrix)).T.astype(sizes.dtype))
    rates = xp.linalg.norm(flows, axis=2) / xp.maximum(xp.linalg.norm(sizes, axis=1).max(axis=0, keepdims=True), 1)
    shares = -np.diff(_SAMPLED_PARTS).astype(end.dtype)[:, None]
    return 2 * float(np.finfo(end.dtype).eps) * (shares * xp.maximum(rates[:-1], rates[1:])).sum(axis=0)
