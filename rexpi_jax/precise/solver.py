"""`precise.solve`: the prolate start and Newton's correction, in arbitrary precision."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from .. import checks
from ..choosing.estimates import elliptic_log_error
from ..kernels.start import prolate_start
from ..solver.lanes import shared_degree
from ..solver.status import Status
from .approximant import PreciseApproximant
from .budget import USUAL_DIGITS, checked_digits, digits_for
from .newton import Interpolant, find_peaks, interpolate, newton_correction
from .numbers import Exact, each, flint, precision, real
from .solution import PreciseSolution, warn_of_failure

_MAX_STEPS = 30


class Start(NamedTuple):
    """Nodes and a guess at the extrema, in the folded layout of `kernels`."""

    nodes: np.ndarray
    extrema: np.ndarray

    @classmethod
    def of(cls, solution: PreciseSolution) -> "Start":
        return cls(*(np.array(points[::-1][: solution.degree + 1]) for points in (solution.nodes, solution.extrema)))


@partial(jax.jit, static_argnums=2)
def _start(degree: jax.Array, omega: jax.Array, capacity: int) -> tuple[jax.Array, ...]:
    nodes, extrema, _ = prolate_start(degree, omega, capacity, resolvable=False)
    return nodes, extrema, elliptic_log_error(degree.astype(omega.dtype), omega)


def _unfolded(r: Interpolant, omega: Any, digits: int) -> PreciseApproximant:
    acb = flint().acb
    terms = {}
    for y, cosine, sine in zip(r.support, r.cosine, r.sine, strict=True):
        for side in (1, -1):
            b = acb(side * sine, cosine) if r.degree % 2 else acb(cosine, -side * sine)
            # Negative ω is the mirror image, r(-z).
            terms[side * float(y)] = (side * y, (2 * b if y == 0 else b.conjugate() if omega < 0 else b).mid())
    support, coefficients = zip(*(terms[key] for key in sorted(terms)), strict=True)
    return PreciseApproximant(omega, digits, support, coefficients)


def _iterate(degree: int, omega: Any, nodes: np.ndarray, guess: np.ndarray, digits: int, tol: Any) -> PreciseSolution:
    signs, pi, one = -((-1) ** np.arange(degree + 1)), flint().arb.pi(), guess[:1]
    for steps in range(1, _MAX_STEPS + 1):
        r = interpolate(degree, abs(omega), nodes)
        peaks = find_peaks(r, nodes, guess, tol)
        if not ((signs * peaks.value > 0) & (signs * peaks.value < pi)).all():
            raise ArithmeticError("the phase error does not alternate")
        errors = each("mid", 2 * each("sin", abs(peaks.value) / 2))
        # The polish leaves under tol/50.
        error, lower_bound = min((max(errors) * (1 + tol / 50)).mid(), flint().arb(2)), min(errors)
        delta = (1 - lower_bound / error).mid()
        if delta <= tol or steps == _MAX_STEPS:
            break
        place = (peaks.points - nodes) / (np.concatenate([one, nodes[:-1]]) - nodes)
        nodes = newton_correction(r, nodes, peaks)
        guess = np.concatenate([one, each("mid", nodes + place * (np.concatenate([one, nodes[:-1]]) - nodes))[1:]])
    status = Status.CONVERGED if delta <= tol else Status.MAX_STEPS
    points = (*-nodes[:-1], *nodes[::-1]), (*-peaks.points, *peaks.points[::-1])
    return PreciseSolution(
        degree, omega, _unfolded(r, omega, digits), error, lower_bound, delta, steps, *points, status
    )


def first_guess(degree: int, omega: Any) -> tuple[Start, Any]:
    """Return the prolate start for 0 < |ω| < (n + 1) π, and the law's estimate of the error."""
    arb, frequency = flint().arb, max(abs(float(omega)), 1e-300)
    with jax.enable_x64():
        *start, log_error = jax.device_get(_start(np.int32(degree), np.float64(frequency), shared_degree(degree)))
    nodes, extrema = (np.array([arb(x) for x in half[: degree + 1]]) for half in start)
    return Start(nodes, extrema), arb(float(log_error)).exp() * (abs(omega) / frequency) ** (2 * degree + 1)


def solved_from(start: Start, omega: Any, digits: int, tol: Any) -> PreciseSolution:
    try:
        with precision(digits):
            return _iterate(start.nodes.size - 1, omega, *start, digits, tol)
    except ArithmeticError as failure:
        raise RuntimeError(
            f"No certificate, because {failure}. Move omega away from (degree + 1) pi, or the error from 2."
        ) from None


def checked_tol(tol: Exact) -> Any:
    tol = real("tol", tol)
    if not 0 < tol < 1:
        raise ValueError(f"tol must be between 0 and 1, both excluded, not {float(tol):g}.")
    return tol


def solve_quietly(degree: int, omega: Exact, digits: int | None, tol: Exact) -> PreciseSolution:
    """`solve` for callers that look at the status themselves."""
    arb = flint().arb
    with precision(digits or USUAL_DIGITS):
        frequency, tol = real("omega", omega), checked_tol(tol)
        is_trivial = not abs(frequency) < (degree + 1) * arb.pi()
        if is_trivial or frequency == 0:
            status, error = (Status.TRIVIAL, arb(2)) if is_trivial else (Status.CONVERGED, arb(0))
            constant = PreciseApproximant(frequency, digits or USUAL_DIGITS, (arb(0),), (flint().acb(1),))
            return PreciseSolution(degree, frequency, constant, error, error, arb(0), 0, (), (), status)
        start, estimate = first_guess(degree, frequency)
        digits = digits_for(degree, estimate, tol, digits)
    with precision(digits):  # ω is read again, now with all the digits
        return solved_from(start, real("omega", omega), digits, tol)


def solve(degree: int, omega: Exact, *, digits: int | None = USUAL_DIGITS, tol: Exact = 1e-12) -> PreciseSolution:
    """One best approximant in arbitrary precision. It works with JAX's x64 mode on or off.

    Args:
        degree: One whole number, up to 8192.
        omega: One real number. Text such as "84.16", a `Fraction`, a `Decimal`, and the numbers of mpmath and flint
            are not rounded to a float.
        digits: The decimal digits to compute with. None takes as many as the error and `tol` need, and at least 50.
        tol: The δ to reach.

    Returns:
        The approximant with its certificate.

    Raises:
        ValueError: If `digits` is too few for the error and `tol`, and then the message says how many are needed. Also
            if the problem would take days.

    Examples:
        >>> print(f"{float(rx.precise.solve(32, '32.7').error):.6e}")
        9.685023e-31
    """
    solution = solve_quietly(checks.one_degree(degree), omega, checked_digits(digits), tol)
    warn_of_failure(solution)
    return solution
