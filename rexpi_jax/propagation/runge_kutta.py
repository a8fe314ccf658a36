"""A step of Krogstad's exponential Runge–Kutta method, of order four, for u′ = -iHu + N(t, u).

Each stage replaces N by a polynomial through the values so far, and solves that forced equation by the approximant. The
poles are made for a window about 0 that widens as the step shortens, so they need no knowledge of H.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..linear.fractions import Fractions
from ..operators.blocks import multiplied
from ..runtime.loops import fold
from ..runtime.meshes import varying_like
from ..shifted.forced import Forced
from ..shifted.resolvent import Resolvent
from . import table
from .step import apply_poles, shortened, solved_time

ORDER = 4
# The error of a stage reaches the result only through N, times the length of the step, so a low degree serves there.
_STAGE_DEGREE, _DEGREE = 3, 6
_LEVEL = table.LEVELS[-1]
# The fraction of the step at which the polynomial through the stages is worst. It is irrational, so a sinusoid that
# vanishes at every stage does not vanish there.
_CHECKED_PART = (3 - 3**0.5) / 6
_FAINT = 1e-3  # a term beside H times the state, below which the steps begin to follow the state's own energies

Increment = Callable[[Any, Array], Array]
"""The step's length times N, after a number of half steps and for a state. The stages ask only at 0, 1 and 2."""


class ForcedPath(NamedTuple):
    """The solution over one step, where `length` · N is the polynomial Σ θ^k/k! c_k in the part θ of the step."""

    solves: Resolvent
    start: Array
    length: Array
    coefficients: tuple[Array, ...]

    def at(self, part: Array | float, degree: int = _DEGREE) -> Array:
        return _state_at(self, jnp.asarray(part, self.length.dtype), degree)

    def end_by(self, groups: Fractions) -> Array:
        """Return the end of a step of length 1, by another approximant: the product of these groups."""
        forced = Forced.of(self.solves, self.coefficients, self.length)
        end = fold(
            lambda block, group: forced.apply_fractions(group, block)[0], forced.with_powers(self.start), groups, None
        )
        return end[: len(self.start)]

    def through(self, *coefficients: Array) -> "ForcedPath":
        return self._replace(coefficients=coefficients)


@jax.jit(static_argnums=2)
def _state_at(path: ForcedPath, part: Array, degree: int) -> Array:
    unit, poles = jnp.where(path.length == 0, 1, path.length), table.entry(degree, _LEVEL).poles
    forced = Forced.of(path.solves, [multiplied(1 / unit, term) for term in path.coefficients], unit)
    t, block = part * path.length, forced.with_powers(path.start)
    time = solved_time(poles, abs(unit), t)
    return shortened(t, time, block, apply_poles(forced, poles, time, block)[0])[: len(path.start)]


def _defect_of_vanishing_term(term: Array, start: Array, checked: Array, middle: Array, end: Array) -> Array:
    """What the polynomial would miss of a term like H times the state, wherever the true one is faint beside that.

    Where N vanishes, the step is exact at any length, but its derivative in N is not. This keeps it short enough.
    """
    part, norm = _CHECKED_PART, jnp.linalg.norm
    parabola = start + part * (4 * middle - 3 * start - end) + 2 * part**2 * (start - 2 * middle + end)
    moved = jnp.minimum(norm(checked - start) / part, norm(start))
    weight = moved / norm(start) / (1 + norm(term) / (_FAINT * moved))
    return multiplied(jnp.where(moved > 0, weight, 0), checked - parabola)


def krogstad_path(solves: Resolvent, increment: Increment, start: Array, length: Array) -> tuple[ForcedPath, Array]:
    """Take the stages of a step. Return its path, and the better of the two states in its middle."""
    first = increment(np.int32(0), start)
    path = ForcedPath(solves, start, length, (first,))

    # One loop, so that the solves compile once.
    def stage(before: Array, row: Any) -> tuple[Array, tuple[Array, Array]]:
        node, gain = row
        state = path.through(first, multiplied(gain, before - first)).at(node.astype(length.dtype) / 2, _STAGE_DEGREE)
        found = increment(node, state)
        return found, (state, found)

    nodes, gains = np.array([1, 1, 2], np.int32), np.array([0, 4, 2], length.dtype)
    states, (second, third, last) = lax.scan(stage, varying_like(first, path), (nodes, gains))[1]
    slope, curvature = 2 * (second + third) - 3 * first - last, 4 * (first - second - third + last)
    return path.through(first, slope, curvature), states[1]


def exponential_step(
    solves: Resolvent, increment: Increment, start: Array, length: Array, has_terms: bool
) -> tuple[ForcedPath, Array, Array]:
    """Return the path, its end, and an estimate of its error that covers the states within the step too."""
    path, middle = krogstad_path(solves, increment, start, length)
    end, (first, slope, curvature) = path.at(1.0), path.coefficients

    # What the polynomial misses of N, summed over half of the step, is the error of the path in its middle. One
    # comparison takes that and the error of the approximant, whose neighbour in degree differs wherever it is wrong.
    polynomial = first + _CHECKED_PART * slope + _CHECKED_PART**2 / 2 * curvature
    checked = path.at(_CHECKED_PART, _STAGE_DEGREE)
    defect = increment(2 * _CHECKED_PART, checked) - polynomial
    if has_terms:
        defect += _defect_of_vanishing_term(*lax.stop_gradient((polynomial, start, checked, middle, end)))
    return path, end, path.through(first + defect / 3, slope, curvature).at(1.0, _DEGREE - 1) - end
