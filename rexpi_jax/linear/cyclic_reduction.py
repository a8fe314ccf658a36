"""Solve with a banded matrix in a number of kernels that grows with the logarithm of its rows. It does not pivot.

With w diagonals on each side, the matrix is tridiagonal in blocks of w rows. Each block row is kept in the form

    a x[i - 1] + x[i] + c x[i + 1] = d.

Eliminating its two neighbours gives a row of the same form, whose neighbours are twice as far away. While there is work
enough to fill a card, only every other row does that, and the rest is substituted afterwards. Then all rows do, which
leaves nothing to substitute. See Zhang, Cohen and Owens, Fast tridiagonal solvers on the GPU (2010).

Each array has the shape (row in block, column in block, lane, block), so that a kernel's threads run along the blocks.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..runtime.arrays import eps_of
from ..runtime.primitives import stored
from .entries import reciprocal, size_of, small_product

_FILLS_THE_CARD = 2**16  # entries
_WIDEST_FUSED = 4  # larger blocks go to the library's batched products and inverses
_LEVELS_UNROLLED = 4

_times = partial(small_product, largest_unrolled=_WIDEST_FUSED)


class _Rows(NamedTuple):
    a: Array
    c: Array
    d: Array


def solve_by_reduction(rows: Array, sides: Array) -> Array:
    """For rows of norm 1 and of the shape (size, band, lanes), and sides of the shape (size, columns, lanes)."""
    (size, band, lanes), columns = rows.shape, sides.shape[1]
    width = band // 2
    fillings = size * max(columns, width**2) * lanes // _FILLS_THE_CARD
    halvings = min(max(fillings - 1, 0).bit_length(), max(size // width, 1).bit_length() - 1)
    extra = -size % (width << halvings)
    identity = jnp.broadcast_to(np.eye(band, dtype=rows.dtype)[width, :, None], (extra, band, lanes))
    rows, d = (
        part.reshape(-1, width, *part.shape[1:]).transpose(1, 2, 3, 0)
        for part in (jnp.concatenate([rows, identity]), jnp.pad(sides, ((0, extra), (0, 0), (0, 0))))
    )
    aligned = jnp.stack([jnp.pad(rows[k], ((k, width - 1 - k), (0, 0), (0, 0))) for k in range(width)])
    a, b, c = jnp.split(aligned, 3, axis=1)
    x = _by_halving(stored(_divided(b, _Rows(a, c, d))), halvings)
    return x.transpose(3, 0, 1, 2).reshape(size + extra, columns, lanes)[:size]


def _by_halving(rows: _Rows, halvings: int) -> Array:
    """Each level is stored, or the compiler would compute it again wherever it is read."""
    if not halvings:
        return _all_at_once(rows)
    even, odd = (_Rows(*(part[..., first::2] for part in rows)) for first in (0, 1))
    before = _Rows(*(jnp.roll(part, 1, axis=-1) for part in odd))  # what wraps around meets a block of zeros
    x = _by_halving(stored(_reduced(even, before, odd)), halvings - 1)
    between = odd.d - _times(odd.a, x) - _times(odd.c, jnp.roll(x, -1, axis=-1))
    return stored(jnp.stack([x, between], axis=-1).reshape(rows.d.shape))


def _all_at_once(rows: _Rows) -> Array:
    count = rows.d.shape[-1]

    def neighbours(rows: _Rows, distance: Array) -> _Rows:
        indices = jnp.clip(jnp.arange(count, dtype=np.int32) + distance, 0, count - 1)  # beyond the ends, a or c is 0
        return _Rows(*(part.at[..., indices].get(mode="promise_in_bounds") for part in rows))

    def double(level: Array, rows: _Rows) -> _Rows:
        return stored(_reduced(rows, neighbours(rows, -(1 << level)), neighbours(rows, 1 << level)))

    return lax.fori_loop(np.int32(0), np.int32((count - 1).bit_length()), double, rows, unroll=_LEVELS_UNROLLED).d


def _reduced(own: _Rows, before: _Rows, after: _Rows) -> _Rows:
    b = np.eye(len(own.a), dtype=own.a.dtype)[..., None, None] - _times(own.a, before.c) - _times(own.c, after.a)
    d = own.d - _times(own.a, before.d) - _times(own.c, after.d)
    return _divided(b, _Rows(-_times(own.a, before.a), -_times(own.c, after.c), d))


def _divided(b: Array, rows: _Rows) -> _Rows:
    inverse = _inverse(b)
    return _Rows(*(_times(inverse, part) for part in rows))


def _inverse(b: Array) -> Array:
    """Of each block, by Cramer's rule or by Gauss–Jordan elimination in place.

    A pivot that is lost in rounding is taken to be √eps, which leaves an error that a refinement can mend.
    """
    size, eps, is_diagonal = len(b), eps_of(b), np.eye(len(b), dtype=bool)[..., None, None]

    def over(pivot: Array) -> Array:
        return jnp.where(size_of(pivot) < eps, eps**-0.5, reciprocal(pivot))

    if size > _WIDEST_FUSED:
        return jnp.linalg.inv(b.transpose(2, 3, 0, 1)).transpose(2, 3, 0, 1)
    if size == 1:
        return over(b)
    if size == 2:
        products = b[0, 0] * b[1, 1], b[0, 1] * b[1, 0]
        is_lost = size_of(products[0] - products[1]) <= eps * size_of(products[0])
        b = b + jnp.where(is_lost[None, None], eps**0.5 * is_diagonal.astype(b.dtype), 0)
        adjugate = jnp.where(is_diagonal, b[::-1, ::-1], -b)
        return adjugate * reciprocal(b[0, 0] * b[1, 1] - b[0, 1] * b[1, 0])[None, None]
    i, j = (lax.broadcasted_iota(np.int32, b.shape, axis) for axis in (0, 1))
    for k in range(size):
        row = jnp.where(j[:1] == k, 1, b[None, k]) * over(b[k, k])[None, None]
        b = jnp.where(i == k, row, jnp.where(j == k, 0, b) - b[:, k, None] * row)
        b = stored(b)
    return b
