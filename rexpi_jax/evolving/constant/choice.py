"""Pick the method that a small model of its cost says is fastest."""

import math

from ...runtime.tracing import is_traced
from ..limits import Unsuited
from ..plan import Plan
from ..request import HERMITIAN_METHODS
from . import chebyshev, dense, rational
from .problem import CostsMore, Problem

# A planner gives up once it cannot beat the best so far, so those that plan quickly come first.
_PLANNERS = (
    ("eigh", dense.plan_eigh),
    ("chebyshev", chebyshev.plan),
    ("rational", rational.plan),
    ("chebyshev", chebyshev.tightened_plan),
)


def _candidates(problem: Problem, method: str) -> list[str]:
    if method != "auto":
        return [method]
    if is_traced(problem.H):
        return ["rational"]
    return list(HERMITIAN_METHODS) if problem.H.has_product else ["rational"]


def cheapest_plan(problem: Problem, method: str) -> Plan:
    best: Plan | None = None
    candidates, reasons = _candidates(problem, method), {}
    for name, planner in _PLANNERS:
        try:
            if name in candidates:
                best = planner(problem, math.inf if best is None else best.seconds)
        except CostsMore:
            pass
        except Unsuited as reason:
            reasons[name] = f"With method {name!r}: {reason}"
    if best is None:
        raise ValueError("\n".join(reasons.values()))
    return best
