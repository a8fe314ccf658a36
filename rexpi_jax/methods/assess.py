"""Measure any approximant, knowing nothing of how it was made."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import checks
from ..kernels.arrays import select
from ..kernels.extrema import chord
from ..kernels.phase import arctan
from ..rational.approximant import AN_APPROXIMANT, Approximant, phase_error_at, turned_denominator
from ..runtime.arrays import quotient
from ..runtime.batches import each, in_blocks
from ..runtime.meshes import varying_like
from ..runtime.programs import program
from ..runtime.tracing import with_derivatives_of
from ..solver.certificate import rounding_noise

_SAMPLES_PER_DEGREE = 48
_MOST_SECTIONS = 50
_FLAT = 1e-6  # once a bracket falls off by this part of its peak, a parabola finds the height to the square of that
_GOLDEN = (3 - 5**0.5) / 2


class Assessment(NamedTuple):
    """The maximum error on [-1, 1]. Where the paper's bound does not apply, `lower_bound` is 0 and `delta` NaN."""

    error: Array
    lower_bound: Array
    delta: Array


class _Point(NamedTuple):
    x: Array
    height: Array


def _summits(
    function: Callable[[Array], Array], bracket: tuple[_Point, _Point, _Point], is_peak: Array, noise: Array
) -> _Point:
    """Find the top of each peak by golden sections, and one last parabola. A bracket's middle point is its highest."""

    def narrow(state: tuple[Array, Array, tuple[_Point, _Point, _Point]]) -> tuple[Array, Array, Any]:
        count, _, (low, best, high) = state
        (left, fall_left), (right, fall_right) = ((end.x - best.x, best.height - end.height) for end in (low, high))
        is_last = ~(is_peak & (jnp.maximum(fall_left, fall_right) > _FLAT * best.height + noise)).any()
        to_vertex = quotient(right**2 * fall_left - left**2 * fall_right, 2 * (right * fall_left - left * fall_right))
        x = best.x + jnp.where(
            is_last, jnp.clip(to_vertex, left, right), _GOLDEN * jnp.where(right > -left, right, left)
        )
        new = _Point(x, function(x))
        better, worse = select(new.height > best.height, (new, best), (best, new))
        return count + 1, is_last, select(worse.x < better.x, (worse, better, high), (low, better, worse))

    start = varying_like((jnp.int32(0), jnp.bool(False), bracket))
    return lax.while_loop(lambda state: (state[0] < _MOST_SECTIONS) & ~state[1], narrow, start)[2][1]


def _height_at_peak(r: Approximant, x: Array) -> Array:
    """The error at a peak x. One step of Newton's method moves an inner peak with r, as a second derivative needs."""

    def slope(r: Approximant, x: Array) -> Array:
        return jax.jvp(partial(phase_error_at, r), (x,), (jnp.ones_like(x),))[1]

    curvature = lax.stop_gradient(jax.jvp(partial(slope, r), (x,), (jnp.ones_like(x),))[1])
    step = slope(r, x) / jnp.where((abs(x) < 1) & (curvature != 0), curvature, jnp.inf)
    return chord(abs(phase_error_at(r, x - (step - lax.stop_gradient(step)))))


def _changes_at_peaks(r: Approximant, peaks: Array) -> Array:
    """Zeros with the derivatives of the error at these peaks."""
    heights = jax.vmap(partial(_height_at_peak, r))(peaks)
    return jnp.where(jnp.isfinite(heights), heights - lax.stop_gradient(heights), 0)


def _assess_one(given: Approximant) -> Assessment:
    r = lax.stop_gradient(given)
    size, dtype = r.support.size, r.support.dtype
    noise = rounding_noise(r.degree, dtype)
    grid = jnp.sin(jnp.linspace(-math.pi / 2, math.pi / 2, _SAMPLES_PER_DEGREE * (size + 1), dtype=dtype))
    turned = in_blocks(lambda x: turned_denominator(r, x), grid, size)
    phase = -2 * arctan(turned.imag / turned.real)
    # The real part changes sign where the error is 2, however narrow the spike of a nearby pole.
    below_two = (jnp.all(turned.real > 0) | jnp.all(turned.real < 0)) & (
        jnp.abs(r.omega) < (r.degree + 1).astype(dtype) * math.pi
    )

    # e' has at most 2n zeros, so any further peaks are noise.
    signs, heights, padded = jnp.sign(phase), jnp.abs(phase), jnp.pad(phase, 1, mode="edge")
    is_peak = (heights >= signs * padded[:-2]) & (heights >= signs * padded[2:])
    _, peaks = lax.top_k(jnp.where(is_peak, heights, -1).astype(jnp.float32), 2 * size)  # only float32 is fast
    neighbours = (jnp.clip(peaks + side, 0, grid.size - 1) for side in (-1, 0, 1))
    low, middle, high = (_Point(grid[index], signs[peaks] * phase[index]) for index in neighbours)
    places, refined = _summits(
        lambda x: signs[peaks] * phase_error_at(r, x), (low, middle, high), is_peak[peaks], noise
    )
    places = jnp.where(refined > heights[peaks] + noise / 4, places, grid[peaks])  # so a peak at an end stays there
    grid, heights = grid.at[peaks].set(places), heights.at[peaks].set(refined)

    # Number the runs of one sign. Samples within rounding of 0 belong to the run before them.
    index, clear = jnp.arange(grid.size), jnp.abs(phase) > noise / 2
    runs = signs[lax.cummax(jnp.where(clear, index, clear.argmax()))]
    run = jnp.cumsum(jnp.diff(runs, prepend=runs[:1]) != 0, dtype=jnp.int32)
    tops = jax.ops.segment_max(heights, run, 2 * size)
    lowest = jnp.where(jnp.arange(2 * size, dtype=jnp.int32) <= run[-1], tops, jnp.inf).argmin().astype(jnp.int32)

    decisive = jnp.stack([heights.argmax(), jnp.where(run == lowest, heights, -1).argmax()])
    changes = with_derivatives_of(_changes_at_peaks, lambda _, peaks: jnp.zeros_like(peaks))(given, grid[decisive])
    largest, least = chord(heights[decisive]) + changes
    error = jnp.where(jnp.any(jnp.isnan(phase)), jnp.nan, jnp.where(below_two, largest, 2))
    applies = below_two & (run[-1] == 2 * r.degree + 1)
    delta = 1 - least / jnp.where(applies, error, 1)
    return Assessment(error, jnp.where(applies, least, 0), jnp.where(applies, delta, jnp.nan))


@program
def _assess_all(r: Approximant) -> Assessment:
    return each(_assess_one, r, r.shape, _SAMPLES_PER_DEGREE * r.support.shape[-1] ** 2)


def assess(r: Approximant) -> Assessment:
    """Measure any approximant, or a batch, on a fine grid.

    Args:
        r: Of degree up to 8192.

    Returns:
        Its `error`, a `lower_bound` on the best error of its degree, and `delta`. The bound (Corollary 2.4 of the
            paper) needs an error below 2 and a phase error that alternates at 2n + 2 points, clear of rounding.

    Examples:
        >>> print(f"{rx.assess(rx.solve(8, 13.99).approximant).error:.2e}")
        9.42e-05
    """
    if not isinstance(r, Approximant):
        raise TypeError(f"assess takes {AN_APPROXIMANT}, not a {type(r).__name__}.")
    checks.require_dense_degree("assess", r.support.shape[-1] - 1)
    return _assess_all(r)
