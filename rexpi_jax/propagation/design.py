"""Choose the rational function for a step: the least degree whose measured error meets the tolerance."""

from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

from .. import checks
from ..choosing.estimates import estimate_degree
from ..linear.fractions import Grouping, cayley_fractions, group_size
from ..rational.forms import ProductForm, dealt, expanded, from_outside_in
from ..runtime.arrays import eps_of, xp
from ..runtime.machine import Machine
from ..runtime.meshes import running_now
from ..runtime.tracing import AnyArray, Scalar
from ..solver.lanes import shared_degree
from ..solver.solve import solve_quietly


class Rational(NamedTuple):
    """R(Z) ≈ exp(Z) on i[-ω, ω]: a product if there are no residues, or else partial fractions.

    In several stages, the residues have the shape of the `grouping`, with 0 where that repeats a pole.
    """

    poles: AnyArray
    residues: AnyArray | None
    constant: AnyArray | None = None  # a further factor of modulus 1

    @property
    def stages(self) -> int:
        if self.residues is None:
            return self.poles.shape[-1]
        return self.residues.shape[-2] if self.residues.ndim > self.poles.ndim else 1

    @property
    def grouping(self) -> Grouping | None:
        """The poles of each stage, or None for a product."""
        return None if self.residues is None else in_stages(self.poles.size, self.stages)


def in_stages(degree: int, stages: int) -> Grouping:
    groups = [np.sort(from_outside_in(group, degree)) for group in dealt(degree, stages)]
    indices = np.array([np.resize(group, groups[0].size) for group in groups], np.int32)
    return Grouping(indices, np.array([np.arange(groups[0].size) < group.size for group in groups]))


def staged(poles: np.ndarray, stages: int) -> tuple[np.ndarray, float]:
    """The residues of stages that are each 1 at 0, and what their cancellation costs."""
    rows, is_used = in_stages(poles.size, stages)
    parts = [
        expanded(ProductForm((-1.0) ** used.sum(), poles[row[used]])) for row, used in zip(rows, is_used, strict=True)
    ]
    residues = np.array([np.pad(part.residues, (0, rows.shape[1] - part.residues.size)) for part in parts])
    return residues, 3 * sum(float(part.rounding_error) for part in parts)


def grouped_cancellation(poles: AnyArray, machine: Machine) -> Scalar:
    """What the cancellation costs where a product takes its poles in groups, beyond what `least_tolerance` allows."""
    grouping = Grouping.dealt(poles.size, group_size(poles.size, machine.poles_at_once))
    excess = xp.abs(cayley_fractions(1j * poles, grouping).weights).sum() - 100 - 1.5 * poles.size
    return eps_of(poles) / 2 * excess.clip(0)


def least_tolerance(degree: Any, dtype: np.dtype) -> Any:
    """What rounding in the poles and in one step's solves may cost."""
    return np.finfo(dtype).eps * (200 + 3 * degree)


def design(omega: float, tol: float, form: str, dtype: np.dtype, machine: Machine) -> tuple[Rational, Rational, float]:
    """The function, a product of one degree more to compare it with, and its error."""
    with running_now():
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

    @cache
    def solved(n: int) -> tuple[np.ndarray, float]:
        """Return the poles and the error with its rounding. One problem at a time compiles soonest."""
        with running_now():
            solution = solve_quietly(n, omega, 1e-3, shared_degree(degrees[-1] + 1), dtype=dtype)
            poles, error = jax.device_get((solution.approximant.poles(), solution.error))
        return poles[:n], error + least_tolerance(n, dtype) / 2

    degrees, best = range(max(guess - 1, 1), max(guess - 1, 1) + 3), np.inf
    # The fewest stages, and for those the least degree.
    for stages in range(1, (degrees[-1] + 1) // 2 + 1 if form == "staged" else 2):
        for n in degrees:
            (own, error), (following, _) = solved(n), solved(n + 1)
            if n + 1 < 2 * stages or not np.isfinite([own[0], following[0]]).all():
                continue
            residues, cancellation = (
                (None, grouped_cancellation(own, machine)) if form == "product" else staged(own, stages)
            )
            best = min(best, float(error + cancellation))
            if best <= tol:
                chosen = Rational(omega * own, None if residues is None else omega * residues)
                return chosen, Rational(omega * following, None), best
        if min(solved(n)[1] for n in degrees) > tol:
            break
    cause = (
        "the partial fractions cancel. Use form='staged' or form='product', a"
        if form == "sum"
        else "of rounding. Use a"
    )
    raise ValueError(
        f"tol = {tol:.3g} is out of reach, with {best:.2g} at best, because {cause} shorter step or a larger tol."
    )
