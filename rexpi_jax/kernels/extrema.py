"""The maxima of the error between the nodes: sampled on a grid, then polished."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..runtime.primitives import stored
from .arrays import across, alternating_sign, everywhere, in_use, largest, outer_neighbour, position, select
from .interpolation import Interpolant, is_unwrapped, phase_error

_MAX_POLISH_STEPS = 40


def chord(phase: Array) -> Array:
    """|r - exp(iωx)| for a phase error of this size."""
    return 2 * jnp.sin(jnp.minimum(phase, jnp.pi) / 2)


def sample_maxima(function: Callable[[Array], Array], low: Array, high: Array, samples: int = 16) -> Array:
    """In each interval, the equispaced sample at which |function| is largest.

    Args:
        function: From one point in each interval to a value for each.
        low: The lower ends of the intervals.
        high: Their upper ends.
        samples: How many to try in each.

    Returns:
        One point for each interval.

    Examples:
        >>> print(rx.kernels.sample_maxima(jnp.sin, jnp.zeros(1), jnp.full(1, 3.0), samples=3))
        [1.5]
    """

    def try_sample(i: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        x = low + (high - low) * ((i.astype(low.dtype) + 0.5) / samples)
        height = jnp.abs(function(x))
        return select(height > best[1], (x, height), best)

    middle = (low + high) / 2
    return lax.fori_loop(0, samples, try_sample, (middle, jnp.zeros_like(middle)))[0]


class Peaks(NamedTuple):
    """The phase error near its extrema."""

    points: Array  # where it was measured
    value: Array  # e there
    modulus_squared: Array  # |d|² there
    height: Array  # |e| at the extremum itself, rounded up
    extrema: Array  # the extrema, one Newton step beyond `points`
    settled: Array  # for each problem: every height is as accurate as was asked
    unwrapped: Array  # for each problem: |e| stays below π

    def alternate(self, degree: Array) -> Array:
        """Whether e has the signs of the best approximant's, and the error is below 2."""
        signs = -alternating_sign(position(self.value), self.value.dtype)
        return self.unwrapped & everywhere(signs * self.value > 0, degree)


def polish_extrema(
    r: Interpolant,
    nodes: Array,
    guess: Array,
    tol: Array | float,
    noise: Array | float = 0.0,
    exact: Array | bool = True,
) -> Peaks:
    """Climb to a maximum of |e| in each gap between the nodes, by Newton's method inside a bracket.

    e' has at most 2n zeros, so while signs alternate each maximum is the only one in its gap.

    Args:
        r: The result of `interpolate`.
        nodes: Its folded nodes.
        guess: One point in each gap.
        tol: The climb ends when what is left to gain is below tol/4 of the error.
        noise: It also ends when that is below this.
        exact: If False, it also ends when the gain is small beside the differences between the peaks.

    Returns:
        The peaks, with their `extrema` and the `height` of |e| there.

    Examples:
        >>> n, omega = jnp.int32(8), jnp.float64(13.99)
        >>> nodes, guess, _ = jax.jit(rx.kernels.prolate_start, static_argnums=2)(n, omega, 8)
        >>> r = jax.jit(rx.kernels.interpolate)(n, omega, nodes)
        >>> peaks = jax.jit(rx.kernels.polish_extrema)(r, nodes, guess, 1e-6)
        >>> print(f"{peaks.height[:9].min():.1e} {peaks.height[:9].max():.1e}")
        9.4e-05 9.4e-05
    """
    degree, end = r.degree, jnp.maximum(guess[:1], 1)
    omega, tol, noise, exact = (across(value, nodes) for value in (r.omega, tol, noise, exact))
    width = outer_neighbour(nodes, end) - nodes

    def climb(state: tuple[Array, Peaks, Array, Array]) -> tuple[Array, Peaks, Array, Array]:
        count, previous, low, high = state
        x = select(previous.settled, previous.points, previous.extrema)  # a problem that has settled repeats itself
        e = stored(phase_error(r, x))
        size, sign = jnp.abs(e.value), jnp.sign(e.value)
        slope, bend = sign * e.slope, -sign * e.curvature
        low, high = jnp.where(slope > 0, x, low), jnp.where(slope > 0, high, x)

        # The step is Newton's for 1/(ω + e'), which stays smooth at the sharp peaks of errors near 2.
        newton = x + slope / bend * (1 + e.slope / omega)
        in_bracket = (bend > 0) & (low <= newton) & (newton <= high)
        level = ((x == end) & (slope >= 0)) | (jnp.abs(slope) * width <= 3 * noise)
        gain = jnp.where(in_bracket & ~level, slope * slope / (2 * bend), 0)

        spread = jnp.where(exact, 0, (largest(size, degree) + largest(-size, degree))[None])
        margin = jnp.minimum(size, jnp.pi - size)  # the scale on which a peak is a parabola
        allowed = jnp.minimum(jnp.maximum(tol / 4 * size, spread / 16), margin / 200) + noise
        found = level | (in_bracket & (gain <= allowed))
        height = size + gain * (1 + 2 * jnp.sqrt(jnp.minimum(gain / (margin + noise), 1)))
        extrema = jnp.where(level, x, jnp.where(in_bracket, newton, (low + high) / 2))
        extrema = jnp.where(in_use(x, degree), extrema, x)
        peaks = Peaks(
            x,
            e.value,
            e.modulus_squared,
            height,
            extrema,
            everywhere(found, degree),
            everywhere(is_unwrapped(e), degree),
        )
        return count + 1, peaks, low, high

    def unsettled(state: tuple[Array, Peaks, Array, Array]) -> Array:
        return (state[0] < _MAX_POLISH_STEPS) & ~jnp.all(state[1].settled)

    # The first climb overwrites the blanks. They differ only so that XLA does not make them as one array and copies.
    no, blanks = jnp.zeros_like(guess[0], dtype=bool), [jnp.full_like(guess, value) for value in (1, 2, 3, 4)]
    state = (jnp.int32(0), Peaks._make([*blanks, guess, no, no]), nodes, outer_neighbour(nodes, end))
    return lax.while_loop(unsettled, climb, state)[1]
