"""Solve with a banded matrix in one pass over its rows and one back, as suits a CPU.

A window holds the few rows that the next pivot touches, with the right-hand sides as further columns. One elimination
waits for each division in turn, and a CPU works on the other lanes meanwhile.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..runtime.meshes import varying_like
from .entries import reciprocal, size_of


def solve_row_by_row(rows: Array, sides: Array, pivots: bool) -> Array:
    """For rows of norm 1 and of the shape (size, band, lanes), and sides of the shape (size, columns, lanes).

    Rows of the identity stand before and after the matrix, so that every iteration of the loops is alike.
    """
    (_, band, lanes), columns = rows.shape, sides.shape[1]
    width, identity = band // 2, np.eye(band + columns, dtype=rows.dtype)[..., None].repeat(lanes, axis=2)
    reach = 2 * width if pivots else width  # the diagonals that the upper factor has above its own
    following = jnp.concatenate([jnp.concatenate([rows, sides], axis=1), identity[None, width].repeat(width, axis=0)])

    def eliminate(window: Array, row: Array) -> tuple[Array, Array]:
        top, rest = _pivot_and_rest(window, row) if pivots else (window[0], jnp.concatenate([window[1:], row[None]]))
        top = top * reciprocal(top[:1])
        rest = rest - rest[:, :1] * top[None]
        window = jnp.concatenate([rest[:, 1:band], jnp.zeros_like(rest[:, :1]), rest[:, band:]], axis=1)
        return window, jnp.concatenate([top[1 : reach + 1], top[band:]])

    def substitute(below: Array, row: Array) -> tuple[Array, Array]:
        solution = row[reach:] - sum(row[k : k + 1] * below[k] for k in range(reach))
        return jnp.concatenate([solution[None], below[:-1]]), solution

    upper = lax.scan(eliminate, varying_like(jnp.asarray(identity[:width]), rows), following)[1]
    below = varying_like(jnp.zeros((reach, columns, lanes), rows.dtype), rows)
    return lax.scan(substitute, below, upper, reverse=True)[1][width:]


def _pivot_and_rest(window: Array, row: Array) -> tuple[Array, Array]:
    """For each lane, the row whose first entry is largest, and the others."""

    def compare(top: Array, other: Array) -> tuple[Array, Array]:
        is_larger = size_of(other[:1]) >= size_of(top[:1])
        return jnp.where(is_larger, other, top), jnp.where(is_larger, top, other)

    return lax.scan(compare, row, window)
