"""Decide how finely H(t) must be scanned, before any step is taken.

A step sees H only at its nodes, so it could pass over a short pulse. A scan samples H's signal on an even grid, and
ever more closely towards both ends of the run. Pulses come in trains, so once it meets a feature that is only a few
cells wide, the whole grid gets finer.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...operators.time_dependent import Terms
from ...runtime.loops import when_any, where, while_any
from ..plan import DERIVATIVE_SLACK
from .ivp import InitialValueProblem

_CELLS, _CELLS_OF_LARGE_FUNCTION, _SMALL_FUNCTION = 2**14, 2**11, 16
_REFINEMENT, _MOST_REFINED = 8, 8**3
_STRIDE = 4  # a feature that is narrower than this many cells makes the grid finer
_MOST_UNRESOLVED = 8  # more narrow features than this on the finest grid are a train, of which others will be missed
_END_DISTANCES = 11.5 * 2 ** (-np.arange(160) / 8)  # in cells
END_POINTS = 2 * _END_DISTANCES.size


class PulseScan(NamedTuple):
    signal_weights: Array
    weights_change: Array | None  # along the direction of a derivative
    change_area: Array  # ∫ |the signal's derivative along that direction| dt
    cell: Array
    noise: Array  # the rounding of the signal
    sees_change: Array
    is_unresolved: Array

    def signal(self, ivp: InitialValueProblem, times: Array) -> tuple[Array, Array]:
        """H's signal and the size of its terms. Under differentiation its derivative is mixed in."""
        if self.weights_change is None:
            return ivp.H.signal(self.signal_weights, times)
        values, sizes, changes = _with_change(ivp, self, times)
        weight = 1 / (DERIVATIVE_SLACK * jnp.where(self.change_area > 0, jnp.maximum(self.change_area, 1e-30), 1))
        return values + weight * changes, sizes + weight * abs(changes)


def _with_change(ivp: InitialValueProblem, scan: PulseScan, times: Array) -> tuple[Array, Array, Array]:
    assert scan.weights_change is not None
    (values, sizes), (changes, _) = ivp.with_derivative(
        lambda H, signal_weights: H.signal(signal_weights, times), scan.signal_weights, scan.weights_change
    )
    return values, sizes, changes


def end_points(ivp: InitialValueProblem, cell: Array) -> Array:
    (first, last), distances = ivp.ends, cell * _END_DISTANCES.astype(cell.dtype)
    return jnp.concatenate([first + distances, last - distances])


def _largest(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0).max()


class _Sweep(NamedTuple):
    scan: PulseScan
    fineness: Array
    part: Array  # the next of the `fineness` parts of the run
    narrow: Array  # how many samples on the even grid were in narrow features
    is_done: Array


def first_grid(ivp: InitialValueProblem) -> tuple[Array, Array]:
    """The times of the even grid before any refinement, and the length of a cell."""
    is_cheap = isinstance(ivp.H, Terms) or len(ivp.v) <= _SMALL_FUNCTION
    cells, (first, last) = _CELLS if is_cheap else _CELLS_OF_LARGE_FUNCTION, ivp.ends
    # With a fraction of a cell, the grid is out of step with any train whose period divides the run.
    cell = (last - first) / (cells - 0.381966)
    return first + cell * jnp.arange(cells, dtype=cell.dtype), cell


def scanned(ivp: InitialValueProblem) -> PulseScan:
    grid, cell = first_grid(ivp)
    cells, zero, no = grid.size, jnp.zeros_like(ivp.ends[0]), jnp.bool(False)
    if ivp.direction is None:
        scan = PulseScan(ivp.H.signal_weights(ivp.v), None, zero, cell, zero, no, no)
    else:
        weights = ivp.with_derivative(lambda H, v: H.signal_weights(v), ivp.v, jnp.zeros_like(ivp.v))
        scan = PulseScan(weights[0], weights[1], zero, cell, zero, no, no)
        changes = abs(_with_change(ivp, scan, grid)[2])
        scan = scan._replace(change_area=cell * jnp.where(jnp.isfinite(changes), changes, 0).sum())

    def sweep_part(sweep: _Sweep) -> _Sweep:
        scan, on_grid, at_ends = _looked_at(ivp, sweep.scan, cells, sweep.part)
        narrow, is_finest = sweep.narrow + on_grid, sweep.fineness == _MOST_REFINED
        onwards = _Sweep(scan, sweep.fineness, sweep.part + 1, narrow, sweep.part + 1 == sweep.fineness)
        none = jnp.zeros_like(narrow)
        finer = _Sweep(scan._replace(cell=scan.cell / _REFINEMENT), sweep.fineness * _REFINEMENT, none, none, no)
        return where(sweep.is_done, sweep, where((on_grid + at_ends > 0) & ~is_finest, finer, onwards))

    sweep = while_any(
        lambda sweep: ~sweep.is_done, sweep_part, _Sweep(scan, jnp.int32(1), jnp.int32(0), jnp.int32(0), no)
    )
    return sweep.scan._replace(is_unresolved=sweep.narrow > _STRIDE * _MOST_UNRESOLVED)


def _looked_at(ivp: InitialValueProblem, scan: PulseScan, cells: int, part: Array) -> tuple[PulseScan, Array, Array]:
    """Sample one part of the grid and the ends. Also count the samples of each that lie in narrow features."""
    (first, last), cell, real = ivp.ends, scan.cell, scan.cell.dtype
    reach = 2 * _STRIDE * cell
    grid = first + cell * (part.astype(real) * cells + jnp.arange(-2 * _STRIDE, cells + 2 * _STRIDE, dtype=real))
    ends, inwards = end_points(ivp, cell), reach * np.repeat([1, -1], END_POINTS // 2).astype(real)
    times = jnp.concatenate([grid, ends, ends + inwards / 2, ends + inwards])
    values, sizes = scan.signal(ivp, jnp.clip(times, first, last))
    noise = jnp.maximum(scan.noise, 16 * ivp.eps * _largest(sizes))

    # Each sample gets two neighbours on either side. Near an end, those inside stand in for those outside.
    at_ends = values[grid.size :].reshape(3, -1)
    y = [jnp.concatenate([values[k * _STRIDE : k * _STRIDE + cells], at_ends[abs(k - 2)]]) for k in range(5)]
    centres = jnp.concatenate([grid[2 * _STRIDE : -2 * _STRIDE], ends])
    excess = abs(y[2] - (4 * (y[1] + y[3]) - y[0] - y[4]) / 6)
    unevenness = abs(y[0] + y[4] - y[1] - y[3]) + abs(y[4] - y[0] - 2 * (y[3] - y[1]))
    to_end = jnp.minimum(centres - first, last - centres)
    has_neighbours = (to_end > reach) | (np.arange(centres.size) >= cells)
    matters = excess * jnp.minimum(to_end, reach) > ivp.limits.tol / 100
    is_narrow = (excess > 4 * (unevenness + noise)) & matters & has_neighbours

    if (breaks := ivp.breaks) is not None:

        def undeclared(is_narrow: Array) -> Array:
            return is_narrow & (breaks[jnp.searchsorted(breaks, centres - reach)] > centres + reach)

        is_narrow = when_any(is_narrow.any(), undeclared, is_narrow)
    scan = scan._replace(noise=noise, sees_change=scan.sees_change | (values != values[0]).any())
    return scan, is_narrow[:cells].sum(dtype=np.int32), is_narrow[cells:].sum(dtype=np.int32)
