"""rexpi-jax solve"""

import sys
from argparse import Namespace

import jax

from .. import plot, precise
from ..choosing.estimates import estimate_degree
from ..choosing.search import find_degree, find_frequency
from ..precise.budget import digits_for_poles
from ..solver.lanes import SMALL_DEGREES
from ..solver.solution import Solution
from ..solver.solve import solve
from ..solver.status import Status
from .arguments import given_options, unknown_of
from .coefficients import as_json, cancellation_note, printable, stages_in_float64, stages_with_digits
from .files import check_picture, write_picture

_SPARE_DIGITS = 3


def _room_for(degree: float) -> int | None:
    """A `max_degree` that similar problems share, so that they run the programs that were kept."""
    return SMALL_DEGREES if degree <= SMALL_DEGREES else None


def _solution(arguments: Namespace) -> Solution:
    """It may be padded beyond its degree."""
    unknown = unknown_of(arguments)
    degree, omega, error = arguments.degree, arguments.omega, arguments.error
    options = given_options(arguments)
    if "tol" in options:
        options["tol"] = float(options["tol"])
    if unknown == "error":
        return solve(degree, float(omega), max_degree=_room_for(degree), **options)
    if unknown == "omega":
        return find_frequency(degree, float(error), max_degree=_room_for(degree), **options)
    omega, error = float(omega), float(error)
    return find_degree(omega, error, max_degree=_room_for(int(estimate_degree(omega, error)) + 2))


def _precise_solution(arguments: Namespace) -> precise.PreciseSolution:
    """By default it is so close to the best approximant that all the digits which are printed are the best one's."""
    unknown, degree, omega, error = unknown_of(arguments), arguments.degree, arguments.omega, arguments.error
    if arguments.json and degree is not None:
        digits_for_poles(degree, arguments.digits)  # it refuses now what would take days after the solve
    tol = f"1e-{arguments.digits + _SPARE_DIGITS}" if arguments.tol is None else arguments.tol
    if unknown == "error":
        return precise.solve(degree, omega, digits=None, tol=tol)
    if unknown == "omega":
        return precise.find_frequency(degree, error, tol=tol)
    return precise.find_degree(omega, error, tol=tol)


def report(solution: Solution | precise.PreciseSolution, digits: int | None) -> str:
    status = Status(int(solution.status))
    numbers = solution.omega, solution.error, solution.lower_bound, solution.delta
    omega, error, lower_bound, delta = (printable(number, digits) for number in numbers)
    if status == Status.ROUNDOFF:
        verdict = "as good as float64 allows, and --digits goes further"
    else:
        verdict = f"at most {delta:.1e} of its error above the best possible"
    decimals = (digits or 10) - 1
    lines = {
        "degree": int(solution.degree),
        "omega": f"{omega:.{digits or 15}g}",
        "error": f"{error:.{decimals}e}   max |r(ix) - exp(i omega x)| on [-1, 1]",
        "lower bound": f"{lower_bound:.{decimals}e}   no unitary approximant of this degree does better",
        "status": f"{status.name}: {verdict}" if solution.success else status.name,
        "passes": int(solution.steps),
    }
    return "\n".join(f"{name:<12} {value}" for name, value in lines.items())


def run(arguments: Namespace) -> int:
    if arguments.stages is not None and not arguments.json:
        raise ValueError("--stages goes with --json")
    check_picture(arguments.plot)
    digits = arguments.digits
    solution = _precise_solution(arguments) if digits else jax.device_get(_solution(arguments))
    if arguments.json:
        in_stages = (
            stages_in_float64(solution) if isinstance(solution, Solution) else stages_with_digits(solution, digits)
        )
        print(as_json(solution, in_stages, arguments.stages, digits), flush=True)
        if note := cancellation_note(solution.error, in_stages, arguments.stages, digits):
            print(f"rexpi-jax: {note}", file=sys.stderr)
    else:
        print(report(solution, digits), flush=True)
    if arguments.plot:
        write_picture(arguments.plot, lambda ax: plot.error(solution, ax))
    return 0 if solution.success else 1
