"""rexpi-jax solve"""

from argparse import Namespace

import jax

from .. import plot
from ..choosing.estimates import estimate_degree
from ..choosing.search import find_degree, find_frequency
from ..solver.lanes import SMALL_DEGREES
from ..solver.solution import Solution
from ..solver.solve import solve
from ..solver.status import Status
from .coefficients import as_json
from .files import check_picture, write_picture


def _room_for(degree: float) -> int | None:
    """A `max_degree` that similar problems share, so that they run the programs that were kept."""
    return SMALL_DEGREES if degree <= SMALL_DEGREES else None


def _solution(arguments: Namespace) -> Solution:
    """It may be padded beyond its degree."""
    degree, omega, error = arguments.degree, arguments.omega, arguments.error
    if [degree, omega, error].count(None) != 1:
        raise ValueError("give exactly two of --degree, --omega and --error")
    options = {
        name: value
        for name in ("tol", "strategy", "start", "max_steps")
        if (value := getattr(arguments, name)) is not None
    }
    if error is None:
        return solve(degree, omega, max_degree=_room_for(degree), **options)
    if unused := sorted(options.keys() - ({"tol"} if omega is None else set())):
        raise ValueError(
            f"--{unused[0].replace('_', '-')} does not go with --error and --{'degree' if omega is None else 'omega'}"
        )
    if omega is None:
        return find_frequency(degree, error, max_degree=_room_for(degree), **options)
    return find_degree(omega, error, max_degree=_room_for(int(estimate_degree(omega, error)) + 2))


def report(solution: Solution) -> str:
    status = Status(int(solution.status))
    if status == Status.ROUNDOFF:
        verdict = "as good as float64 allows"
    else:
        verdict = f"at most {float(solution.delta):.1e} of its error above the best possible"
    lines = {
        "degree": int(solution.degree),
        "omega": f"{float(solution.omega):.15g}",
        "error": f"{float(solution.error):.9e}   max |r(ix) - exp(i omega x)| on [-1, 1]",
        "lower bound": f"{float(solution.lower_bound):.9e}   no unitary approximant of this degree does better",
        "status": f"{status.name}: {verdict}" if solution.success else status.name,
        "passes": int(solution.steps),
    }
    return "\n".join(f"{name:<12} {value}" for name, value in lines.items())


def run(arguments: Namespace) -> int:
    if arguments.stages is not None and not arguments.json:
        raise ValueError("--stages goes with --json")
    check_picture(arguments.plot)
    solution = jax.device_get(_solution(arguments))
    print(as_json(solution, arguments.stages) if arguments.json else report(solution), flush=True)
    if arguments.plot:
        write_picture(arguments.plot, lambda ax: plot.error(solution, ax))
    return 0 if solution.success else 1
