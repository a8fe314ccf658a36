"""Solve with a banded matrix on the device, in one pass over its rows and one back.

A window holds the few rows that the next pivot touches, with the right-hand sides as further columns. One elimination
waits for each division in turn, so under `vmap` the matrices lie side by side on the last axis, and a CPU works on the
others meanwhile. A shift off the real axis keeps the pivots of a Hermitian matrix away from 0, so the first try does
not pivot. Where its residual is too large, a second one does.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from ..runtime.forms import reductions
from ..runtime.loops import when_any
from ..runtime.meshes import is_vmapped_over_mesh, varying_like

_RESIDUAL = 32  # what is allowed, in eps times a row's size and the solution's largest entry


def solve_banded(rows: Array, block: Array) -> Array:
    """`rows` has each row's entries in the band. It has no derivative, and gives NaN for a singular matrix."""
    return _side_by_side(*varying_like((rows[..., None], block[..., None])))[..., 0]


def _solved(rows: Array, sides: Array) -> Array:
    """For rows of the shape (size, band, lanes) and sides of the shape (size, columns, lanes)."""
    # With rows of size 1, entries may span many powers of ten, and no square of a pivot overflows.
    scales = 1 / sum(_size(rows[:, k : k + 1]) for k in range(rows.shape[1]))
    rows, sides = (lax.complex(part.real * scales, part.imag * scales) for part in (rows, sides))
    first = _eliminated(rows, sides, pivots=False)
    is_good = _is_solved(rows, sides, first)
    return when_any(
        ~is_good.all(), lambda first: jnp.where(is_good[None], first, _eliminated(rows, sides, pivots=True)), first
    )


_side_by_side = custom_vmap(_solved)


@_side_by_side.def_vmap
def _merged(size: int, mapped: list[bool], rows: Array, sides: Array) -> tuple[Array, bool]:
    """Other matrices become further lanes, and other sides for the same matrix further columns."""
    if not any(mapped):
        return _side_by_side(rows, sides), False
    if not size or is_vmapped_over_mesh():  # merged, the axis would no longer be sharded
        return jax.vmap(_solved, [0 if is_mapped else None for is_mapped in mapped])(rows, sides), True
    sides = sides if mapped[1] else jnp.broadcast_to(sides, (size, *sides.shape))
    axis = 2 if mapped[0] else 1

    def merge(array: Array) -> Array:
        moved = jnp.moveaxis(array, 0, axis)
        return moved.reshape(*moved.shape[:axis], -1, *moved.shape[axis + 2 :])

    solved = _side_by_side(merge(rows) if mapped[0] else rows, merge(sides))
    return jnp.moveaxis(solved.reshape(jnp.moveaxis(sides, 0, axis).shape), axis, 0), True


def _size(z: Array) -> Array:
    return abs(z.real) + abs(z.imag)


def _inverse(z: Array) -> Array:
    """A complex division would branch."""
    scale = 1 / (z.real**2 + z.imag**2)
    return lax.complex(z.real * scale, -z.imag * scale)


def _eliminated(rows: Array, sides: Array, pivots: bool) -> Array:
    """Rows of the identity stand before and after the matrix, so that every turn of the loops is alike."""
    (_, band, lanes), columns = rows.shape, sides.shape[1]
    width, identity = band // 2, np.eye(band + columns, dtype=rows.dtype)[..., None].repeat(lanes, axis=2)
    reach = 2 * width if pivots else width  # the diagonals that the upper factor has above its own
    following = jnp.concatenate([jnp.concatenate([rows, sides], axis=1), identity[None, width].repeat(width, axis=0)])

    def eliminate(window: Array, row: Array) -> tuple[Array, Array]:
        top, rest = _pivot_and_rest(window, row) if pivots else (window[0], jnp.concatenate([window[1:], row[None]]))
        top = top * _inverse(top[:1])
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
        is_larger = _size(other[:1]) >= _size(top[:1])
        return jnp.where(is_larger, other, top), jnp.where(is_larger, top, other)

    return lax.scan(compare, row, window)


def _is_solved(rows: Array, sides: Array, x: Array) -> Array:
    """For each column and lane."""
    size, band, _ = rows.shape
    padded = jnp.pad(x, ((band // 2, band // 2), (0, 0), (0, 0)))
    residual = sides - sum(rows[:, k : k + 1] * padded[k : k + size] for k in range(band))
    worst, largest = reductions((_size(residual), _size(x)), 0.0, _larger_or_nan)
    info = jnp.finfo(x.dtype)
    return (worst <= _RESIDUAL * float(info.eps) * largest + float(info.tiny)) & jnp.isfinite(largest)


def _larger_or_nan(a: Array, b: Array) -> Array:
    return jnp.where((a > b) | (a != a), a, b)
