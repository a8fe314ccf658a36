"""Choose the rational function for a step: the least degree whose measured error meets the tolerance."""

from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np

from .. import checks
from ..planning.estimates import estimate_degree
from ..solver.lanes import shared_capacity
from ..solver.solve import solve_quietly
from ..tracing import outside_trace


class Rational(NamedTuple):
    """R(Z) ≈ exp(Z) on i[-ω, ω]: partial fractions, or a product if there are no residues."""

    poles: Any
    residues: Any | None


def least_tolerance(degree: Any, dtype: np.dtype) -> Any:
    """What rounding in the poles and in one step's solves may cost."""
    return np.finfo(dtype).eps * (200 + 3 * degree)


@lru_cache(maxsize=64)
def design(omega: float, tol: float, form: str, dtype: np.dtype) -> tuple[Rational, Rational, float]:
    """The function, a product of one degree more to compare it with, and its error."""
    with outside_trace():
        guess = int(estimate_degree(min(omega, 1e7), tol, dtype=dtype))
        if guess + 2 > checks.MAX_DENSE_DEGREE:
            raise ValueError(
                f"max_time times half the width of the spectrum is {omega:.6g}, which needs a degree above "
                f"{checks.MAX_DENSE_DEGREE}. Take shorter steps, as evolve does, or narrow the window."
            )
        floor = least_tolerance(guess, dtype)
        if tol < floor:
            raise ValueError(
                f"tol = {tol:.3g} is out of reach: rounding in {dtype} leaves about {floor:.2g} at degree {guess}."
            )
        degrees = np.maximum(guess - 1, 1) + np.arange(4)
        solution = solve_quietly(degrees, omega, 1e-3, shared_capacity(int(degrees[-1])), dtype=dtype)
        fractions = solution.approximant.partial_fractions()
        poles, residues, cancellation, errors = jax.device_get(
            (fractions.poles, fractions.residues, fractions.rounding_error, solution.error)
        )

    errors = errors + least_tolerance(degrees, dtype) / 2 + (3 * cancellation if form == "sum" else 0)
    usable = np.isfinite(poles[:, 0])
    meets = np.flatnonzero((errors[:-1] <= tol) & usable[:-1] & usable[1:])
    if not meets.size:
        cause = (
            "the partial fractions cancel. Use form='product', a shorter step"
            if form == "sum"
            else "of rounding. Use a shorter step"
        )
        raise ValueError(
            f"tol = {tol:.3g} is out of reach, with {errors[:-1].min():.2g} at best, because {cause} or a larger tol."
        )
    i, n = meets[0], degrees[meets[0]]
    chosen = Rational(omega * poles[i, :n], omega * residues[i, :n] if form == "sum" else None)
    return chosen, Rational(omega * poles[i + 1, : n + 1], None), float(errors[i])
