"""rexpi-jax solve"""

import json
from argparse import Namespace
from typing import Any

import jax
import numpy as np

from .. import plot
from ..choosing.estimates import estimate_degree
from ..choosing.search import find_degree, find_frequency
from ..rational.forms import PartialFractions
from ..solver.lanes import SMALL_DEGREES
from ..solver.solution import Solution
from ..solver.solve import solve
from ..solver.status import Status
from .files import check_picture, write_picture

JSON_FORMAT_VERSION = 1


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


def _fractions_as_json(fractions: PartialFractions) -> dict[str, Any]:
    fractions = jax.device_get(fractions)
    finite = np.isfinite(fractions.poles)
    if not np.isfinite([fractions.constant, *fractions.residues[finite]]).all():
        raise RuntimeError("this approximant has no partial fractions in float64; leave out --json to see its error")

    def pairs(values: Any) -> Any:
        return np.stack([values.real, values.imag], axis=-1).tolist()

    return {
        "constant": pairs(fractions.constant),
        "poles": pairs(fractions.poles[finite]),
        "residues": pairs(fractions.residues[finite]),
        "rounding_error": float(fractions.rounding_error),
    }


def as_json(solution: Solution, stages: int | None) -> str:
    fields, degree = ("degree", "omega", "error", "lower_bound", "delta", "steps"), int(solution.degree)
    document = {
        "format_version": JSON_FORMAT_VERSION,
        "status": Status(int(solution.status)).name,
        "success": bool(solution.success),
        **{name: np.asarray(getattr(solution, name)).tolist() for name in fields},
        "nodes": np.asarray(solution.nodes)[: 2 * degree + 1].tolist(),
        "extrema": np.asarray(solution.extrema)[: 2 * degree + 2].tolist(),
        **_fractions_as_json(solution.approximant.partial_fractions()),
    }
    if stages is not None:
        document["stages"] = [*map(_fractions_as_json, solution.approximant.staged_fractions(stages))]
    return (
        "{\n"
        + ",\n".join(f'  "{key}": {json.dumps(value, allow_nan=False)}' for key, value in document.items())
        + "\n}"
    )


def run(arguments: Namespace) -> int:
    if arguments.stages is not None and not arguments.json:
        raise ValueError("--stages goes with --json")
    check_picture(arguments.plot)
    solution = jax.device_get(_solution(arguments))
    print(as_json(solution, arguments.stages) if arguments.json else report(solution), flush=True)
    if arguments.plot:
        write_picture(arguments.plot, lambda ax: plot.error(solution, ax))
    return 0 if solution.success else 1
