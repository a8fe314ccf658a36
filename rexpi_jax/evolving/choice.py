"""Choose the method for a request, and plan it."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from ..operators.dense import Dense
from ..operators.observers import States
from ..operators.spectrum import NotHermitian
from ..operators.time_dependent import Generator
from ..runtime.meshes import running_now
from ..runtime.tracing import AnyArray, is_traced, nans_unwatched
from .adaptive.choice import adaptive_plan
from .adaptive.plan import AdaptivePlan
from .constant import dense, rational
from .constant.choice import cheapest_plan
from .constant.problem import Problem
from .limits import Block, output_bytes
from .plan import Chosen, Outcome, Plan
from .request import ADAPTIVE_METHODS, HERMITIAN_METHODS, Purpose, Request
from .result import RunStatus
from .times import Times

_FEW_OUTPUTS = 16
_RADIANS_PER_STEP = 10  # of the largest loss, in a rational step


@dataclass(frozen=True, eq=False)
class _Identity(Plan):
    """No time passes, or there is no state."""

    method: Chosen

    def run(self, request: Request) -> Outcome:
        v, (start, times, _) = jnp.asarray(request.block), request.timeline
        observed = request.observer(jnp.asarray(start, request.settings.dtype), v)
        outputs = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (times.size, *leaf.shape)), observed)
        return Outcome(outputs, np.zeros(v.shape[1]), int(RunStatus.ROUNDING))


def choose_plan(request: Request) -> Plan:
    timeline, method = request.timeline, request.settings.method
    must_adapt = isinstance(request.H, Generator) or method in ADAPTIVE_METHODS
    if not request.v.size or not timeline.times.size or timeline.span == 0:
        return _Identity("magnus" if must_adapt or request.is_general else "chebyshev")
    if must_adapt:
        return adaptive_plan(request)
    if request.is_general:
        return _for_any_matrix(request)
    if not timeline.is_known or (is_traced(request.H, request.mass) and request.settings.spectrum is None):
        if method in ("auto", "eigh"):
            return dense.plan_unseen(request) or adaptive_plan(request)
        if method == "rational":
            return rational.plan_unseen(request)
        if not timeline.is_known:
            raise TypeError(
                f"The method {method!r} fixes its steps in advance, so times and t0 cannot be traced. Leave it out."
            )
    try:
        return _for_hermitian_matrix(request)
    except NotHermitian as found:  # a matrix-free H shows its loss only now
        if not found.is_loss or method in HERMITIAN_METHODS:
            raise
    return adaptive_plan(request)


def _for_any_matrix(request: Request) -> Plan:
    """A constant H that need not be Hermitian."""
    by_matrix = dense.plan_exponential(request)
    if by_matrix is not None and by_matrix.seconds <= dense.NEGLIGIBLE_SECONDS:
        return by_matrix
    chosen = adaptive_plan(request, rival=by_matrix)
    return rational.plan_unseen(request) if _rational_steps_are_cheaper(request, chosen) else chosen


def _rational_steps_are_cheaper(request: Request, chosen: Plan) -> bool:
    """Whether equal steps through a known loss beat adaptive ones, by giving many outputs within each."""
    if not isinstance(chosen, AdaptivePlan) or chosen.method != "magnus" or isinstance(request.H, Dense):
        return False
    timeline, purpose = request.timeline, request.purpose
    is_eligible = request.settings.hermitian and request.mass is None and timeline.is_known
    # Without a run of its own, a derivative would need steps for the whole spectrum.
    has_cheap_derivative = purpose is Purpose.TRACED_CALL and isinstance(request.observer, States)
    has_cheap_solves = chosen.layout in ("tridiagonal", "direct")
    if not (is_eligible and has_cheap_solves and (purpose is Purpose.CALL or has_cheap_derivative)):
        return False
    return _FEW_OUTPUTS + chosen.loss * timeline.span / _RADIANS_PER_STEP <= timeline.times.size


def _for_hermitian_matrix(request: Request) -> Plan:
    times = Times.of(np.asarray(request.timeline.times), float(request.timeline.start))
    settings, outputs = request.settings, output_bytes(request)
    with running_now(request) as (request,), nans_unwatched():
        if request.unsharded_H is not None:
            request = replace(request, H=request.unsharded_H)
        v = _known_of(request.v)
        problem = Problem(request.constant, v, times, settings.tol, settings.spectrum, request.purpose, outputs)
        return cheapest_plan(problem, settings.method)


def _known_of(v: AnyArray) -> Block:
    """Planning reads only the shape of a traced state."""
    return jax.ShapeDtypeStruct((len(v), v.size // len(v)), v.dtype) if is_traced(v) else v.reshape(len(v), -1)
