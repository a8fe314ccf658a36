"""The two searches in arbitrary precision. They have the law and the rules of those in float64."""

from bisect import bisect_left
from dataclasses import replace
from functools import cache
from typing import Any

import jax
import numpy as np

from .. import checks
from ..choosing.estimates import log_frequency
from ..choosing.rules import LOWER_THE_DEGREE, SOLVE_TOL, Walk, half_band
from ..runtime.programs import program
from ..solver.status import Status
from .budget import USUAL_DIGITS, checked_digits, digits_for
from .numbers import Exact, flint, precision, real
from .solution import PreciseSolution, warn_of_failure
from .solver import Start, checked_tol, first_guess, solve_quietly, solved_from

_MAX_ROUNDS = 40  # each secant step multiplies the digits by 1.6
_SAFE_ROOM = 0.01  # below (n + 1) π
_LAW_MISS = 0.01  # of the error
_TIE_TOL = 1e-3  # of `tol`. The guard digits have room for it.

_law = program(log_frequency)


def _by_the_law(degree: int, error: Any) -> tuple[Any, float]:
    """Return the estimated ω, and the derivative of its log in that of the error."""
    with jax.enable_x64():
        log_omega, slope = map(float, _law(np.float64(degree), np.float64(float(error.log()))))
    return flint().arb(log_omega).exp().mid(), slope


def _checked_error(error: Exact) -> Any:
    error = real("error", error)
    if not 0 < error < 2:
        raise ValueError(
            f"error must be between 0 and 2, both excluded, not {float(error):g}. Pass one below 1e-308 as text."
        )
    return error


def _by_secants(degree: int, error: Any, digits: int, tol: Any) -> PreciseSolution:
    """The secant method on the log of the error over log ω. Late solves start from the nodes of the one before."""
    arb, margin = flint().arb, half_band(error, tol)
    aim, edge = error - margin, (degree + 1) * arb.pi()
    omega, slope = _by_the_law(degree, error)
    start, last, miss = first_guess(degree, omega)[0], None, arb(_LAW_MISS) * min(1, 2 - error)
    for _ in range(_MAX_ROUNDS):
        # Early solves may be loose. Two more secant steps raise a miss to the power 2.6, so its cube is close enough.
        solution = solved_from(start, omega, digits, max(abs(miss) ** 3, 2 * SOLVE_TOL * margin / error).mid())
        if abs(solution.error - aim) <= margin and solution.delta <= tol:
            return solution
        miss = (solution.error / aim).log().mid()
        if last is not None and omega != last.omega:
            slope = (omega / last.omega).log() / (solution.error / last.error).log()
        last, omega = solution, min((omega * (-slope * miss).exp()).mid(), ((omega + edge) / 2).mid())
        # The old nodes are a better start than the law's only after a short step. Near the edge they move so fast
        # with ω that the step must shrink as the cube of the room.
        is_near = abs(omega - last.omega) < min(edge - omega, (edge - omega) ** 3) / 1000
        start = Start.of(last) if is_near else first_guess(degree, omega)[0]
    return replace(solution, status=Status.MAX_STEPS)


def find_frequency(degree: int, error: Exact, *, digits: int | None = None, tol: Exact = 1e-12) -> PreciseSolution:
    """The largest frequency at which a degree attains an error of any size, with its certificate.

    Args:
        degree: One whole number, up to 8192.
        error: The target, between 0 and 2. Pass one that a float cannot hold as text, such as "1e-400".
        digits: The decimal digits to compute with. By default, as many as `error` and `tol` need, and at least 50.
        tol: The δ to reach, and how far below the target the error may end, relative to it.

    Returns:
        The solution at that ω > 0.

    Examples:
        >>> print(f"{float(rx.precise.find_frequency(16, 2**-53).omega):.6f}")
        15.631122
    """
    degree, digits = checks.one_degree(degree), checked_digits(digits)
    with precision(digits or USUAL_DIGITS):
        digits = digits_for(degree, _checked_error(error), checked_tol(tol), digits)
    with precision(digits):
        solution = _by_secants(degree, _checked_error(error), digits, checked_tol(tol))
    warn_of_failure(solution)
    return solution


def find_degree(omega: Exact, error: Exact, *, digits: int | None = None, tol: Exact = 1e-12) -> PreciseSolution:
    """The least degree n that attains an error of any size at a frequency, with its certificate.

    Args:
        omega: One real number, as for `precise.solve`.
        error: The target, between 0 and 2. Pass one that a float cannot hold as text, such as "1e-400".
        digits: The decimal digits to compute with. By default, as many as the result and `tol` need, and at least 50.
        tol: The δ to reach.

    Returns:
        The solution of degree n. Its own error proves that n is enough, and the lower bound at n - 1 that less is not.

    Warns:
        RuntimeWarning: If degree n - 1 comes within a thousandth of `tol` of the target, so that nothing is proved.

    Examples:
        >>> print(rx.precise.find_degree(10, 2**-53).degree)
        14
    """
    digits, limit = checked_digits(digits), checks.MAX_DENSE_DEGREE
    with precision(digits or USUAL_DIGITS):
        tol, frequency = checked_tol(tol), abs(real("omega", omega))
        target = _checked_error(error)
        working = digits_for(0, target, tol, digits)
        guess = bisect_left(range(limit + 1), frequency, key=lambda degree: _by_the_law(degree, target)[0])

    @cache
    def solution_at(degree: int) -> PreciseSolution:
        # A solve may fail very near the edge. The error grows with ω, so a miss further inside proves one there.
        inside = ((degree + 1) * flint().arb.pi() - _SAFE_ROOM).mid()
        if frequency > inside and (solution := solve_quietly(degree, inside, digits, tol)).lower_bound > target:
            return solution
        solution = solve_quietly(degree, omega, digits, tol)
        if solution.lower_bound <= target < solution.error:  # a near tie needs a tighter certificate
            tighter = _TIE_TOL * 2 * half_band(target, tol) / target
            solution = solved_from(Start.of(solution), solution.omega, solution.approximant.digits, tighter)
        return solution

    with precision(working):
        target, walk = _checked_error(error), Walk.between(0, limit, np.array(guess))
        while guess <= limit and walk.goes_on:
            attains = solution_at(int(walk.tried)).error <= target
            walk = walk.after(attains, not attains)
    if walk.enough > limit:
        raise ValueError(f"omega must be low enough for degree {limit} to attain that error. {LOWER_THE_DEGREE}")
    if walk.too_low >= 0 and not solution_at(int(walk.too_low)).lower_bound > target:
        checks.warn("The degree found attains the error, but one less comes within tol of it and may too.")
    solution = solution_at(int(walk.enough))
    warn_of_failure(solution)
    return solution
