"""The JSON of one approximant, with its poles and residues, and what its sums lose to cancellation."""

import json
import math
from collections.abc import Callable
from decimal import Decimal
from functools import cache
from typing import Any

import jax
import numpy as np

from ..precise import PreciseSolution
from ..precise.numbers import flint
from ..rational.forms import expanded_in_stages
from ..solver.solution import Solution
from ..solver.status import Status

JSON_FORMAT_VERSION = 1

Stages = Callable[[int], list[dict[str, Any]]]
"""For a number of stages, the JSON's objects of their partial fractions."""


def printable(number: Any, digits: int | None) -> float | Decimal:
    """A real number that can be formatted. One of flint's keeps enough digits to be rounded to these."""
    return float(number) if digits is None or number == 0 else Decimal(number.str(digits + 10, radius=False))


def _sum(constant: Any, poles: Any, residues: Any, rounding_error: Any) -> dict[str, Any]:
    return {"constant": constant, "poles": poles, "residues": residues, "rounding_error": rounding_error}


def stages_in_float64(solution: Solution) -> Stages:
    product = jax.device_get(solution.approximant.product_form())

    def without_padding(part: Any) -> dict[str, Any]:
        finite = np.isfinite(part.poles)
        if not np.isfinite([part.constant, *part.residues[finite]]).all():
            raise RuntimeError(
                "this approximant has no partial fractions in float64; add --digits, or leave out --json"
            )
        return _sum(part.constant, part.poles[finite], part.residues[finite], part.rounding_error)

    return cache(lambda count: [*map(without_padding, expanded_in_stages(product, count))])


def stages_with_digits(solution: PreciseSolution, digits: int) -> Stages:
    if solution.success and solution.error > 0:
        # Rounding the poles moves the phase by about ω units. That has to be a small part of the error.
        needed = math.ceil(2 + float(((1 + abs(solution.omega)) / solution.error).log()) / math.log(10))
        if digits < needed:
            error = printable(solution.error, 2)
            raise ValueError(f"{digits} digits cannot hold the error {error:.1e}: use --digits {needed} or more")

    def rounded(part: Any) -> dict[str, Any]:
        return _sum(part.constant, part.poles, part.residues, part.rounding_error_at(digits))

    return cache(lambda count: [*map(rounded, solution.approximant.staged_fractions(count))])


def _text(value: Any, digits: int | None) -> str:
    """As `json.dumps`, which could write neither complex numbers nor more digits than a float has."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, str | int | float):
        return json.dumps(value, allow_nan=False)
    if isinstance(value, dict):
        return "{" + ", ".join(f'"{key}": {_text(entry, digits)}' for key, entry in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(_text(entry, digits) for entry in value)}]"
    if digits and isinstance(value, flint().arb):
        return f"{printable(value, digits):.{digits - 1}e}"
    return _text([value.real, value.imag], digits)


def as_json(solution: Solution | PreciseSolution, in_stages: Stages, stages: int | None, digits: int | None) -> str:
    degree = int(solution.degree)
    document = {
        "format_version": JSON_FORMAT_VERSION,
        "status": Status(int(solution.status)).name,
        "success": bool(solution.success),
        **{name: getattr(solution, name) for name in ("degree", "omega", "error", "lower_bound", "delta", "steps")},
        "nodes": solution.nodes[: 2 * degree + 1],
        "extrema": solution.extrema[: 2 * degree + 2],
        **in_stages(1)[0],
    }
    if stages is not None:
        document["stages"] = in_stages(stages)
    return "{\n" + ",\n".join(f'  "{key}": {_text(value, digits)}' for key, value in document.items()) + "\n}"


def cancellation_note(error: Any, in_stages: Stages, stages: int | None, digits: int | None) -> str | None:
    """What to do if the sums lose more than the approximant's error."""

    def lost(count: int) -> Any:
        return sum(part["rounding_error"] for part in in_stages(count))

    count = stages or 1
    if not lost(count) > error > 0:
        return None
    # More stages cancel less, until only their own rounding is left.
    while lost(count) > error and lost(count + 1) < lost(count):
        count += 1
    remedy = f"Use --stages {count}, or the product." if lost(count) <= error else "Use the product over the poles."
    return (
        f"summing these {'stages' if stages else 'partial fractions'} loses about "
        f"{printable(lost(stages or 1), digits):.0e} to cancellation, which is more than the error "
        f"{printable(error, digits):.1e}. {remedy}"
    )
