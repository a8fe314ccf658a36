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
from .course import Course

_CELLS, _CELLS_OF_LARGE_FUNCTION, _SMALL_FUNCTION = 2**14, 2**11, 16
_REFINEMENT, _MOST_REFINED = 8, 8**3
_STRIDE = 4  # a feature that is narrower than this many cells makes the grid finer
_MOST_UNRESOLVED = 8  # more narrow features than this on the finest grid are a train, of which others will be missed
_END_DISTANCES = 11.5 * 2 ** (-np.arange(160) / 8)  # in cells
END_POINTS = 2 * _END_DISTANCES.size
DERIVATIVE_SLACK = 30  # a derivative may err by this many times tol, relative to its size


class Survey(NamedTuple):
    gauge: Array
    gauge_change: Array | None  # along the direction of a derivative
    change_area: Array  # ∫ |the signal's derivative along that direction| dt
    cell: Array
    noise: Array  # the rounding of the signal
    sees_change: Array
    is_unresolved: Array

    def signal(self, course: Course, times: Array) -> tuple[Array, Array]:
        """H's signal and the size of its terms. Under differentiation its derivative is mixed in."""
        if self.gauge_change is None:
            return course.H.signal(self.gauge, times)
        values, sizes, changes = _with_change(course, self, times)
        weight = 1 / (DERIVATIVE_SLACK * jnp.where(self.change_area > 0, jnp.maximum(self.change_area, 1e-30), 1))
        return values + weight * changes, sizes + weight * abs(changes)


def _with_change(course: Course, survey: Survey, times: Array) -> tuple[Array, Array, Array]:
    assert survey.gauge_change is not None
    (values, sizes), (changes, _) = course.with_derivative(
        lambda H, gauge: H.signal(gauge, times), survey.gauge, survey.gauge_change
    )
    return values, sizes, changes


def end_points(course: Course, cell: Array) -> Array:
    (first, last), distances = course.ends, cell * _END_DISTANCES.astype(cell.dtype)
    return jnp.concatenate([first + distances, last - distances])


def _largest(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0).max()


class _Scan(NamedTuple):
    survey: Survey
    fineness: Array
    part: Array  # the next of the `fineness` parts of the run
    narrow: Array  # how many samples on the even grid were in narrow features
    is_done: Array


def first_grid(course: Course) -> tuple[Array, Array]:
    """The times of the even grid before any refinement, and the length of a cell."""
    is_cheap = isinstance(course.H, Terms) or len(course.v) <= _SMALL_FUNCTION
    cells, (first, last) = _CELLS if is_cheap else _CELLS_OF_LARGE_FUNCTION, course.ends
    # With a fraction of a cell, the grid is out of step with any train whose period divides the run.
    cell = (last - first) / (cells - 0.381966)
    return first + cell * jnp.arange(cells, dtype=cell.dtype), cell


def survey_of(course: Course) -> Survey:
    grid, cell = first_grid(course)
    cells, zero, no = grid.size, jnp.zeros_like(course.ends[0]), jnp.bool(False)
    if course.direction is None:
        survey = Survey(course.H.gauge(course.v), None, zero, cell, zero, no, no)
    else:
        gauges = course.with_derivative(lambda H, v: H.gauge(v), course.v, jnp.zeros_like(course.v))
        survey = Survey(gauges[0], gauges[1], zero, cell, zero, no, no)
        changes = abs(_with_change(course, survey, grid)[2])
        survey = survey._replace(change_area=cell * jnp.where(jnp.isfinite(changes), changes, 0).sum())

    def scan_part(scan: _Scan) -> _Scan:
        survey, on_grid, at_ends = _looked_at(course, scan.survey, cells, scan.part)
        narrow, is_finest = scan.narrow + on_grid, scan.fineness == _MOST_REFINED
        onwards = _Scan(survey, scan.fineness, scan.part + 1, narrow, scan.part + 1 == scan.fineness)
        none = jnp.zeros_like(narrow)
        finer = _Scan(survey._replace(cell=survey.cell / _REFINEMENT), scan.fineness * _REFINEMENT, none, none, no)
        return where(scan.is_done, scan, where((on_grid + at_ends > 0) & ~is_finest, finer, onwards))

    scan = while_any(lambda scan: ~scan.is_done, scan_part, _Scan(survey, jnp.int32(1), jnp.int32(0), jnp.int32(0), no))
    return scan.survey._replace(is_unresolved=scan.narrow > _STRIDE * _MOST_UNRESOLVED)


def _looked_at(course: Course, survey: Survey, cells: int, part: Array) -> tuple[Survey, Array, Array]:
    """Sample one part of the grid and the ends. Also count the samples of each that lie in narrow features."""
    (first, last), cell, real = course.ends, survey.cell, survey.cell.dtype
    reach = 2 * _STRIDE * cell
    grid = first + cell * (part.astype(real) * cells + jnp.arange(-2 * _STRIDE, cells + 2 * _STRIDE, dtype=real))
    ends, inwards = end_points(course, cell), reach * np.repeat([1, -1], END_POINTS // 2).astype(real)
    times = jnp.concatenate([grid, ends, ends + inwards / 2, ends + inwards])
    values, sizes = survey.signal(course, jnp.clip(times, first, last))
    noise = jnp.maximum(survey.noise, 16 * course.eps * _largest(sizes))

    # Each sample gets two neighbours on either side. Near an end, those inside stand in for those outside.
    at_ends = values[grid.size :].reshape(3, -1)
    y = [jnp.concatenate([values[k * _STRIDE : k * _STRIDE + cells], at_ends[abs(k - 2)]]) for k in range(5)]
    centres = jnp.concatenate([grid[2 * _STRIDE : -2 * _STRIDE], ends])
    excess = abs(y[2] - (4 * (y[1] + y[3]) - y[0] - y[4]) / 6)
    unevenness = abs(y[0] + y[4] - y[1] - y[3]) + abs(y[4] - y[0] - 2 * (y[3] - y[1]))
    to_end = jnp.minimum(centres - first, last - centres)
    has_neighbours = (to_end > reach) | (np.arange(centres.size) >= cells)
    matters = excess * jnp.minimum(to_end, reach) > course.limits.tol / 100
    is_narrow = (excess > 4 * (unevenness + noise)) & matters & has_neighbours

    if (breaks := course.breaks) is not None:

        def undeclared(is_narrow: Array) -> Array:
            return is_narrow & (breaks[jnp.searchsorted(breaks, centres - reach)] > centres + reach)

        is_narrow = when_any(is_narrow.any(), undeclared, is_narrow)
    survey = survey._replace(noise=noise, sees_change=survey.sees_change | (values != values[0]).any())
    return survey, is_narrow[:cells].sum(dtype=np.int32), is_narrow[cells:].sum(dtype=np.int32)
