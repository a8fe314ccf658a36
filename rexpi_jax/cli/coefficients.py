"""The JSON of one approximant, with its poles and residues, and what its sums lose to cancellation."""

import json
import math
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import jax
import numpy as np

from ..precise import PreciseSolution
from ..rational.forms import expanded_in_stages
from ..solver.solution import Solution
from ..solver.status import Status

JSON_FORMAT_VERSION = 1


def decimal(number: Any, digits: int) -> Decimal:
    """One of flint's real numbers, with enough digits to be rounded to these."""
    return Decimal(number.str(digits + 10, radius=False))


class Coefficients:
    """A solution as the command prints it: in float64 if `digits` is None, and otherwise rounded to those."""

    def __init__(self, solution: Solution | PreciseSolution, digits: int | None) -> None:
        self.solution, self.digits = solution, digits
        if isinstance(solution, Solution):
            self._product = jax.device_get(solution.approximant.product_form())
        elif digits and solution.error > 0:
            # Rounding the poles moves the phase by about ω units. That has to be a small part of the error.
            needed = math.ceil(2 + float(((1 + abs(solution.omega)) / solution.error).log()) / math.log(10))
            if digits < needed and solution.success:
                error = decimal(solution.error, 2)
                raise ValueError(f"{digits} digits cannot hold the error {error:.1e}: use --digits {needed} or more")

    def _fractions(self, stages: int) -> list[dict[str, Any]]:
        if isinstance(self.solution, Solution):
            sums = [*map(_in_float64, expanded_in_stages(self._product, stages))]
        else:
            parts = self.solution.approximant.staged_fractions(stages)
            sums = [(part.constant, part.poles, part.residues, part.loss_at(self.digits or 0)) for part in parts]
        return [dict(zip(("constant", "poles", "residues", "rounding_error"), one, strict=True)) for one in sums]

    def _text(self, value: Any) -> str:
        if isinstance(value, dict):
            return "{" + ", ".join(f'"{key}": {self._text(entry)}' for key, entry in value.items()) + "}"
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, str | int | float):
            return json.dumps(value, allow_nan=False)
        if isinstance(value, Sequence):
            return f"[{', '.join(map(self._text, value))}]"
        if hasattr(value, "man_exp") and self.digits:  # flint's real numbers
            return f"{decimal(value, self.digits):.{self.digits - 1}e}" if value != 0 else "0.0"
        return self._text([value.real, value.imag])

    def as_json(self, stages: int | None) -> str:
        solution, degree = self.solution, int(self.solution.degree)
        document = {
            "format_version": JSON_FORMAT_VERSION,
            "status": Status(int(solution.status)).name,
            "success": bool(solution.success),
            **{name: getattr(solution, name) for name in ("degree", "omega", "error", "lower_bound", "delta", "steps")},
            "nodes": solution.nodes[: 2 * degree + 1],
            "extrema": solution.extrema[: 2 * degree + 2],
            **self._fractions(1)[0],
        }
        if stages is not None:
            document["stages"] = self._fractions(stages)
        return "{\n" + ",\n".join(f'  "{key}": {self._text(value)}' for key, value in document.items()) + "\n}"

    def _loss(self, stages: int) -> Any:
        return sum(part["rounding_error"] for part in self._fractions(stages))

    def cancellation_note(self, stages: int | None) -> str | None:
        """What to do if the sums lose more than the approximant's error."""
        error, count = self.solution.error, stages or 1
        first = loss = self._loss(count)
        if not loss > error > 0:
            return None
        # More stages cancel less, until only their own rounding is left.
        while loss > error and (less := self._loss(count + 1)) < loss:
            count, loss = count + 1, less
        remedy = f"Add --stages {count}, or use the product." if loss <= error else "Use the product over the poles."
        shown = [decimal(number, 2) if self.digits else number for number in (first, error)]
        return (
            f"summing these {'stages' if stages else 'partial fractions'} loses about {shown[0]:.0e} to cancellation, "
            f"which is more than the error {shown[1]:.1e}. {remedy}"
        )


def _in_float64(fractions: Any) -> tuple[Any, ...]:
    finite = np.isfinite(fractions.poles)
    if not np.isfinite([fractions.constant, *fractions.residues[finite]]).all():
        raise RuntimeError("this approximant has no partial fractions in float64; add --digits, or leave out --json")
    return fractions.constant, fractions.poles[finite], fractions.residues[finite], fractions.rounding_error
