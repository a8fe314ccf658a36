"""Solve with a banded matrix on the device: row by row on a CPU, and by cyclic reduction on a GPU.

A shift off the real axis keeps the pivots of a Hermitian matrix away from 0, so neither pivots at first. Each solution
is then checked by its residual. Where that is too large, a CPU solves again with pivoting. A GPU refines the solution,
and gives NaN if that does not help.

Under `vmap` the matrices lie side by side on the last axis, as lanes. So the rows have the shape (size, band, lanes),
and the sides (size, columns, lanes).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from ..runtime.forms import reductions
from ..runtime.loops import when_any, while_any
from ..runtime.machine import Machine
from ..runtime.meshes import is_vmapped_over_mesh, varying_like
from ..runtime.primitives import when_lowered
from .cyclic_reduction import solve_by_reduction
from .entries import scaled, size_of
from .row_by_row import solve_row_by_row
from .tridiagonal import solve_tridiagonal

_RESIDUAL = 32  # what is allowed, in eps times a row's norm and the solution's largest entry
_MOST_REFINEMENTS = 12

_Solve = Callable[[Array, Array], Array]


def solve_banded(rows: Array, shifts: Array, blocks: Array) -> Array:
    """Solve with the matrix less each shift for its own block. `rows` has each row's entries in the band.

    It has no derivative, and gives NaN for a singular matrix.
    """
    return when_lowered(_solved_on, *varying_like((rows, shifts, blocks)))


@partial(jax.jit, static_argnums=0)
def _solved_on(machine: Machine, rows: Array, shifts: Array, blocks: Array) -> Array:
    band = rows.shape[1]
    if machine.walks_rows and band == 3:
        return solve_tridiagonal(rows, shifts, blocks)
    solve = _with_pivoting_if_needed if machine.walks_rows else _refined_if_needed
    shifted = rows[..., None] - np.eye(band, dtype=rows.dtype)[None, band // 2, :, None] * shifts[None, None]
    return jnp.moveaxis(_with_lanes_for_batches(solve)(*_equilibrated(shifted, jnp.moveaxis(blocks, 0, -1))), -1, 0)


def _equilibrated(rows: Array, sides: Array) -> tuple[Array, Array]:
    """With rows of norm 1, entries may span many powers of ten, and no square of a pivot overflows."""
    scales = jnp.reciprocal(sum(size_of(rows[:, k : k + 1]) for k in range(rows.shape[1])))
    return scaled(rows, scales), scaled(sides, scales)


def _with_pivoting_if_needed(rows: Array, sides: Array) -> Array:
    first = solve_row_by_row(rows, sides, pivots=False)
    is_good = _is_rounding(_residual(rows, sides, first), first)[None]
    return when_any(~is_good.all(), lambda x: jnp.where(is_good, x, solve_row_by_row(rows, sides, pivots=True)), first)


class _Refinement(NamedTuple):
    iterations: Array
    x: Array
    residual: Array
    is_good: Array  # for each column and lane


def _refined_if_needed(rows: Array, sides: Array) -> Array:
    """The first iteration refines 0, so that the reduction compiles once."""

    def goes_on(last: _Refinement) -> Array:
        # A member of a batch that has failed before must not hold up the others.
        return (last.iterations <= _MOST_REFINEMENTS) & (~last.is_good & jnp.isfinite(last.residual[0])).any()

    def refine(last: _Refinement) -> _Refinement:
        x = jnp.where(last.is_good[None], last.x, last.x + solve_by_reduction(rows, last.residual))
        residual = _residual(rows, sides, x)
        return _Refinement(last.iterations + 1, x, residual, _is_rounding(residual, x))

    start = _Refinement(jnp.int32(0), jnp.zeros_like(sides), sides, jnp.zeros_like(sides[0], bool))
    end = while_any(goes_on, refine, start)
    return jnp.where(end.is_good[None], end.x, np.nan)


def _with_lanes_for_batches(solve: _Solve) -> _Solve:
    """Under `vmap`, other matrices become further lanes, and other sides for the same matrix further columns."""
    merging = custom_vmap(solve)

    @merging.def_vmap
    def merged(size: int, mapped: list[bool], rows: Array, sides: Array) -> tuple[Array, bool]:
        if not any(mapped):
            return merging(rows, sides), False
        if not size or is_vmapped_over_mesh():  # merged, the axis would no longer be sharded
            return jax.vmap(solve, [0 if is_mapped else None for is_mapped in mapped])(rows, sides), True
        sides = sides if mapped[1] else jnp.broadcast_to(sides, (size, *sides.shape))
        axis = 2 if mapped[0] else 1

        def merge(array: Array) -> Array:
            moved = jnp.moveaxis(array, 0, axis)
            return moved.reshape(*moved.shape[:axis], -1, *moved.shape[axis + 2 :])

        solved = merging(merge(rows) if mapped[0] else rows, merge(sides))
        return jnp.moveaxis(solved.reshape(jnp.moveaxis(sides, 0, axis).shape), axis, 0), True

    return merging


def _residual(rows: Array, sides: Array, x: Array) -> Array:
    size, band, _ = rows.shape
    padded = jnp.pad(x, ((band // 2, band // 2), (0, 0), (0, 0)))
    return sides - sum(rows[:, k : k + 1] * padded[k : k + size] for k in range(band))


def _is_rounding(residual: Array, x: Array) -> Array:
    """For each column and lane."""
    worst, largest = reductions((size_of(residual), size_of(x)), 0.0, _larger_or_nan)
    info = jnp.finfo(x.dtype)
    return (worst <= _RESIDUAL * float(info.eps) * largest + float(info.tiny)) & jnp.isfinite(largest)


def _larger_or_nan(a: Array, b: Array) -> Array:
    return jnp.where((a > b) | (a != a), a, b)
