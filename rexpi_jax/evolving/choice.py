"""Choose the method for a request, and plan it."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from .. import checks
from ..operators.spectrum import NotHermitian
from ..operators.time_dependent import Generator
from ..runtime.meshes import running_now
from ..runtime.tracing import AnyArray, is_traced, nans_unwatched
from .adaptive import magnus
from .constant.choice import cheapest_plan
from .constant.problem import Problem
from .limits import Block
from .plan import Chosen, Outcome, Plan
from .request import Purpose, Request
from .times import Times


@dataclass(frozen=True, eq=False)
class _Identity(Plan):
    """No time passes, or there is no state."""

    method: Chosen

    def run(self, request: Request, enough: float) -> Outcome:
        v = request.block
        return Outcome(jnp.broadcast_to(v, (request.timeline.times.size, *v.shape)), np.zeros(v.shape[1]))


def choose_plan(request: Request) -> Plan:
    times = Times.of(np.asarray(request.timeline.times), float(request.timeline.start))
    needs_steps = isinstance(request.H, Generator) or request.has_loss
    if not times.span or not request.v.size:
        return _Identity("magnus" if needs_steps else "chebyshev")
    with running_now(request) as (concrete,), nans_unwatched():
        if needs_steps:
            return _by_steps(concrete, times)
        try:
            return _by_matrix_function(concrete, times)
        except NotHermitian as found:  # a matrix-free H shows its loss only now
            if not found.is_loss or request.settings.method != "auto":
                raise
        return _by_steps(concrete, times)


def _by_matrix_function(request: Request, times: Times) -> Plan:
    settings = request.settings
    if request.unsharded_H is not None:
        request = replace(request, H=request.unsharded_H)
    problem = Problem(request.constant, _known_of(request.v), times, settings.tol, settings.spectrum, request.purpose)
    return cheapest_plan(problem, settings.method)


def _by_steps(request: Request, times: Times) -> Plan:
    settings, reusable = request.settings, request.purpose is Purpose.PLAN
    breaks, v = np.asarray(request.timeline.breaks), _known_of(request.v)
    plan = magnus.plan(
        request.generator, v, times, breaks, settings.tol, request.precision, settings.progress, reusable
    )
    if reusable and isinstance(request.H, Generator) and plan.saw_no_change:
        checks.warn("H(t) does not change, so the plan will suit no pulse. Plan on one that is typical.")
    return plan


def _known_of(v: AnyArray) -> Block:
    """Planning reads only the shape of a traced state."""
    return jax.ShapeDtypeStruct((len(v), v.size // len(v)), v.dtype) if is_traced(v) else v.reshape(len(v), -1)
