"""The null vector of a Cauchy-like matrix, in O(n²) time and O(n) memory, elementwise over the problems."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..runtime.machine import by_machine
from .arrays import position, sums

T = TypeVar("T")
_Components = tuple[Array, Array]


def null_vector(points: Array, generators: _Components, pivoting: bool) -> Array:
    """The w with A w = 0 and last entry 1, for A_ij = g_i·h_j / (t_i² - y_j²) with one row less than columns.

    `points` stacks t and y, and `generators[c]` stacks component c of g and h. The last row is padding. Other
    padding has distinct points and generators of 0, in a row and its column alike, and gets weight 0.

    This is Gauss–Jordan elimination, which exchanges rows only with `pivoting`. Each step leaves a matrix of the
    same form, so it only updates the generators. From the last pivot p = A_kk to the first:

        g_i ← g_i - (A_ik / p) g_k,    h_j ← h_j - (A_kj / p) h_k,    g_k ← -g_k / p,    t_k ← y_k

    Then w is the last column. Each step first makes the two components of h orthogonal, which leaves A as it is
    and keeps the rounding errors close to those of a pivoted LU:

        a = Σ h⁰h¹ / Σ h⁰h⁰,    h¹ ← h¹ - a h⁰,    g⁰ ← g⁰ + a g¹
    """
    index, is_row = position(points[0])[None], np.array([True, False]).reshape(2, *[1] * (points.ndim - 1))
    last = points.shape[1] - 1

    def eliminate(step: Array, points: Array, generators: _Components) -> _Components:
        k, (v0, v1) = last - 1 - step, generators
        p0, p1, at, overlap, norm = by_machine(
            lambda machine: machine.slices_by_mask, partial(_pivot_and_sums, k, points, v0, v1)
        )
        a = (overlap / jnp.where(norm == 0, 1, norm))[None, None]
        into_first, into_second = jnp.where(is_row, a, 0), jnp.where(is_row, 0, -a)
        (v0, v1), (p0, p1) = ((u0 + into_first * u1, u1 + into_second * u0) for u0, u1 in ((v0, v1), (p0, p1)))

        # Rows and columns are updated together, each by its own pivot and the other's.
        x, other_at = jnp.where(index > k, points[1:], points), at[::-1]
        entries = (v0 * p0[::-1] + v1 * p1[::-1]) / ((x - other_at) * (x + other_at))
        product = p0 * p0[::-1] + p1 * p1[::-1]
        over_p = (at - other_at) * (at + other_at) / jnp.where(product == 0, 1, product)

        def updated(v: Array, scaled: Array) -> Array:
            return jnp.where(index == k, jnp.where(is_row, -scaled, 0), v - entries * scaled)

        return updated(v0, p0 * over_p), updated(v1, p1 * over_p)

    def exchange_and_eliminate(step: Array, matrix: Array) -> Array:
        matrix = _largest_row_to(last - 1 - step, matrix)
        return jnp.concatenate([matrix[:1], jnp.stack(eliminate(step, matrix[0], (matrix[1], matrix[2])))])

    def all_steps(one_step: Callable[[Array, T], T], matrix: T) -> T:
        def unrolled(unroll: int) -> T:
            return lax.fori_loop(np.int32(0), np.int32(last), one_step, matrix, unroll=unroll)

        return by_machine(lambda machine: machine.elimination_steps, unrolled)

    if pivoting:
        # One array, so that inside shard_map the points vary wherever the generators do.
        matrix = all_steps(exchange_and_eliminate, jnp.concatenate([points[None], jnp.stack(generators)]))
        v0, v1 = matrix[1], matrix[2]
    else:
        v0, v1 = all_steps(jax.jit(lambda step, generators: eliminate(step, points, generators)), generators)
    y, (g0, h0), (g1, h1) = points[1], v0, v1
    column = (g0 * h0[-1:] + g1 * h1[-1:]) / jnp.where(index[0] == last, 1, (y - y[-1:]) * (y + y[-1:]))
    return jnp.where(index[0] == last, 1, column)


def _pivot_and_sums(k: Array, points: Array, v0: Array, v1: Array, by_mask: bool) -> tuple[Array, ...]:
    """Entry k of both components and of the points, and then Σ h⁰h¹ and Σ h⁰h⁰."""
    products = lax.stop_gradient((v0 * v1, v0 * v0))  # w does not depend on a
    if by_mask:
        is_pivot = (position(points[0]) == k)[None]
        masked = [jnp.where(is_pivot, v, 0) for v in (v0, v1, points)]
        terms = jnp.concatenate([term[None] for term in (*masked, *products)])  # `stack` needs one sharding
        p0, p1, at, overlap, norm = lax.optimization_barrier(terms.sum(axis=2, keepdims=True))
        return p0, p1, at, overlap[1, 0], norm[1, 0]
    pivot = (lax.dynamic_slice_in_dim(v, k, 1, 1, allow_negative_indices=False) for v in (v0, v1, points))
    return *pivot, *sums(*(product[1] for product in products))


def _largest_row_to(k: Array, matrix: Array) -> Array:
    """The stacked points and generators, with row k exchanged for the row up to k that is largest in column k."""
    rows, columns = matrix[:, 0], matrix[:, 1]
    (t, g0, g1), (y, h0, h1), index = rows, columns[:, k][:, None], position(rows[0])
    sizes = jnp.abs((g0 * h0 + g1 * h1) / jnp.where(index <= k, (t - y) * (t + y), jnp.inf))
    chosen = jnp.where(sizes.max(axis=0) > 0, lax.argmax(sizes, 0, np.int32), k)  # padding stays in place

    # Masks, since JAX cannot shard a gather over an explicit mesh axis.
    is_chosen = (index == chosen[None])[None]
    largest = jnp.where(is_chosen, rows, 0).sum(axis=1, keepdims=True)
    rows = jnp.where((index == k)[None], largest, jnp.where(is_chosen, rows[:, k][:, None], rows))
    return jnp.stack([rows, columns], axis=1)
