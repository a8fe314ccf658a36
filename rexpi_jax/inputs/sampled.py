"""`Sampled`: an amplitude that is given by its values at some times."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .. import checks
from ..checks import Numbers
from ..operators.band import Band
from ..operators.blocks import in_dtype_of
from ..runtime.arrays import or_one, xp
from ..runtime.marks import count_up_to, marked
from ..runtime.meshes import on_host
from ..runtime.programs import shared_capacity
from ..runtime.tracing import AnyArray, detached, is_traced
from ..shifted.banded_lu import BandedLU


class Sampled:
    """A function of t through given samples, as an amplitude for `Driven`. Outside them, the end values hold.

    Its times are breaks, also where an amplitude calls it, as in `lambda t: envelope(t - delay) * jnp.cos(t)`. It is a
    pytree, and differentiable in both arrays. Similar lengths share a program.

    Args:
        times: Strictly ascending.
        values: One real or complex number for each time.
        order: 0 holds each value until the next time, 1 is linear, and 3 is a cubic spline with not-a-knot ends.

    Examples:
        >>> pulse = rx.Sampled([0.0, 1.0, 2.0], [0.0, 1.0, 0.0])
        >>> print(pulse(0.25))
        0.25
        >>> X = np.array([[0, 1], [1, 0]])
        >>> print(f"{rx.evolve(rx.Driven(0 * X, (X, pulse)), [1, 0], 3.0)[0].real:.8f}")  # the pulse has area 1
        0.54030231
    """

    def __init__(self, times: Numbers, values: Numbers, order: int = 1) -> None:
        times, values = checks.instants("times", times), checks.finite_on_host("values", values, "biufc")
        if times.ndim != 1 or not times.size or values.shape != times.shape:
            has_edges = values.ndim == 1 and times.shape == (values.size + 1,)
            remedy = (
                " For values that are held between edges, write Sampled(edges[:-1], values, order=0), or for a pulse "
                "that is 0 after them, Sampled(edges, jnp.append(values, 0), order=0)."
            )
            raise ValueError(
                f"Sampled needs one value for each of one or more times, but the shapes of times and values are "
                f"{times.shape} and {values.shape}.{remedy if has_edges else ''}"
            )
        if order not in (0, 1, 3):
            raise ValueError(f"order must be 0, 1 or 3, not {order!r}.")
        if not is_traced(times):
            checks.require(np.r_[True, times[1:] > times[:-1]], "times", times, "strictly ascending")
        self._times, self._values, self._order = times, _inexact(values), int(order)
        self._polynomials: Polynomials | None = None
        self._polynomials = polynomials_of(self)

    def __call__(self, t: ArrayLike) -> Array:
        """The value at t.

        Args:
            t: One time, or an array of them.

        Returns:
            An array of the same shape.

        Examples:
            >>> print(rx.Sampled([0, 1], [2, 3], order=0)(np.array([-1, 0.5, 1])))
            [2. 2. 3.]
        """
        return polynomials_of(self)(t)

    def __repr__(self) -> str:
        return f"Sampled({np.shape(self._times)[-1]} samples, order={self._order})"


def _inexact(array: AnyArray) -> AnyArray:
    """A copy."""
    return array.astype(array.dtype if array.dtype.kind in "fc" else float)


def _rebuilt(order: int, leaves: tuple[AnyArray, AnyArray]) -> Sampled:
    pulse = object.__new__(Sampled)
    (pulse._times, pulse._values), pulse._order, pulse._polynomials = leaves, order, None
    return pulse


jax.tree_util.register_pytree_node(Sampled, lambda pulse: ((pulse._times, pulse._values), pulse._order), _rebuilt)


class Polynomials(NamedTuple):
    """For each knot, the coefficients of the powers of (t - knot) / unit. Both are padded with their last rows."""

    knots: AnyArray
    coefficients: AnyArray
    unit: AnyArray | float = 1.0  # the mean gap, without which a cubic's coefficients could leave the range of float32

    def __call__(self, t: ArrayLike, marks: bool = True) -> Array:
        """Evaluate them, and with `marks` tell a run that the knots are breaks."""
        t, dtype = jnp.asarray(t), jax.dtypes.canonicalize_dtype(self.knots.dtype)
        t = t.astype(np.result_type(t.dtype, dtype) if t.dtype.kind == "f" else dtype)
        knots = in_dtype_of(self.knots, t)
        count = count_up_to(knots, t)
        count = marked(count, t, knots) if marks else count
        index = jnp.maximum(count - 1, 0)
        rows, offset = jnp.asarray(self.coefficients)[index], jnp.where(count == 0, 0, t - knots[index])
        offset = (offset / in_dtype_of(self.unit, t)).astype(rows.dtype)
        value = rows[..., -1]
        for power in reversed(range(rows.shape[-1] - 1)):
            value = value * offset + rows[..., power]
        return value


def polynomials_of(pulse: Sampled) -> Polynomials:
    if pulse._polynomials is not None:
        return pulse._polynomials
    times, values = on_host((pulse._times, pulse._values))
    dtype = np.result_type(values.dtype, times.dtype)
    values = values.astype(jax.dtypes.canonicalize_dtype(dtype) if is_traced(times, values) else dtype)
    unit = or_one(detached(times[-1] - times[0]) / max(times.size - 1, 1)).astype(times.dtype)
    gaps = (xp.diff(times) / unit).astype(values.dtype)
    secants, higher = xp.diff(values) / gaps, []
    if pulse._order == 1 or (pulse._order == 3 and times.size <= 2):
        higher = [secants]
    elif pulse._order == 3:
        slopes = _spline_slopes(gaps, secants)
        bend = (slopes[:-1] + slopes[1:] - 2 * secants) / gaps
        higher = [slopes[:-1], (secants - slopes[:-1]) / gaps - bend, bend / gaps]
    coefficients = xp.stack([values, *(xp.pad(column, (0, 1)) for column in higher)], axis=1)
    padding = (0, shared_capacity(times.size, 32) - times.size)
    if is_traced(times):  # they could not be checked
        coefficients, padding = coefficients * checks.nan_unless((times[1:] >= times[:-1]).all(), values.dtype), (0, 0)
    knots = xp.pad(times, padding, "edge")
    return Polynomials(knots, xp.pad(coefficients, (padding, (0, 0)), "edge"), unit)


def since(origin: float, times: AnyArray) -> AnyArray:
    return xp.asarray(times.astype(float) - origin) if origin else times


def _spline_slopes(gaps: AnyArray, secants: AnyArray) -> AnyArray:
    """The second derivative is continuous at each knot, and the third at the two knots next to the ends."""
    if gaps.size == 2:  # one parabola
        curvature = (secants[1] - secants[0]) / (gaps[0] + gaps[1])
        return secants[0] + curvature * xp.stack([-gaps[0], gaps[0], gaps[0] + 2 * gaps[1]])

    def end_side(near: int, far: int) -> AnyArray:
        both = gaps[near] + gaps[far]
        return ((gaps[near] + 2 * both) * gaps[far] * secants[near] + gaps[near] ** 2 * secants[far]) / both

    lower, upper = (
        xp.hstack([0 * gaps[0], gaps[1:], gaps[-1] + gaps[-2]]),
        xp.hstack([gaps[0] + gaps[1], gaps[:-1], 0 * gaps[0]]),
    )
    diagonal = xp.hstack([gaps[1], 2 * (gaps[:-1] + gaps[1:]), gaps[-2]])
    sides = xp.hstack([end_side(0, 1), 3 * (gaps[1:] * secants[:-1] + gaps[:-1] * secants[1:]), end_side(-1, -2)])
    if is_traced(sides):
        return BandedLU(Band(diagonal, jnp.stack([lower, upper]))).solve(0 * sides[0], sides[:, None])[:, 0]
    from scipy import linalg

    return linalg.solve_banded((1, 1), [np.roll(upper, 1), diagonal, np.roll(lower, -1)], sides)


def as_amplitude(pulse: Sampled, origin: float) -> Callable[[Array], Array]:
    """As a function of the time since the origin. It marks its knots only if `breaks_of` does not give them."""
    polynomials = polynomials_of(pulse)
    shifted = polynomials._replace(knots=since(origin, polynomials.knots))
    return partial(shifted.__call__, marks=is_traced(pulse._times))


def breaks_of(pulse: Sampled) -> np.ndarray:
    """Its times if they are concrete, less those at which it is known to go on as the same polynomial, as on a ramp."""
    if is_traced(pulse._times):
        return np.zeros(0)
    times = np.asarray(pulse._times)
    if is_traced(pulse._values) or times.size <= 2:
        return times
    (_, coefficients, unit), gaps, values = polynomials_of(pulse), np.diff(times), np.asarray(pulse._values)
    kinks = abs(np.diff(coefficients[: gaps.size, -1])) * (np.minimum(gaps[1:], gaps[:-1]) / unit) ** pulse._order
    moved_by_times = abs(times).max() * abs(np.diff(values) / gaps).max()
    rounding = 32 * np.finfo(float).eps * (abs(values).max() + moved_by_times) * (pulse._order > 0)
    return times[np.r_[True, kinks > rounding, True]]
