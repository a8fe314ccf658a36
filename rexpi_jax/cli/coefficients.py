"""The JSON of one approximant, with its poles and residues."""

import json
from typing import Any

import jax
import numpy as np

from ..rational.forms import PartialFractions
from ..solver.solution import Solution
from ..solver.status import Status

JSON_FORMAT_VERSION = 1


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
