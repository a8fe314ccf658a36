"""Choose the method by rules on the structure of H. `constant/choice.py` goes on where the spectrum decides."""

import math

import numpy as np

from ..operators.abstract import AbstractOperator
from ..operators.dense import Dense
from ..runtime import costs
from ..runtime.tracing import is_traced
from ..shifted.banded_lu import BandedLU
from ..shifted.host_lu import HostLU
from .adaptive.method import adaptive_method
from .constant import dense
from .constant.choice import Constant, is_small
from .limits import require_memory
from .method import Identity, Method
from .piecewise.method import piecewise_method
from .request import ADAPTIVE_METHODS, Purpose, Request

_FEW_OUTPUTS = 16
_RADIANS_PER_STEP = 10  # of the largest loss


def choose(request: Request) -> Method:
    settings, H, span = request.settings, request.H, request.timeline.span
    require_memory(request)
    takes_any_H = not isinstance(H, AbstractOperator) or request.is_general or settings.method in ADAPTIVE_METHODS
    if not request.v.size or not request.timeline.times.size or span == 0:
        return Identity("magnus" if takes_any_H else "chebyshev")
    if not isinstance(H, AbstractOperator):
        return piecewise_method(request) if set(H.orders) == {0} else adaptive_method(request)
    # The series and the approximant divide by the time, and that must not overflow.
    info = np.finfo(settings.dtype)
    if settings.method in ADAPTIVE_METHODS or (span < 16 * float(info.tiny / info.eps) and settings.method != "eigh"):
        return adaptive_method(request)
    if request.is_general:
        return _for_any_constant(request)
    if settings.method != "auto":
        return Constant(settings.method)
    if settings.spectrum is not None and (not H.has_product or (is_traced(H, request.mass) and not math.isnan(span))):
        return Constant("rational")
    if request.purpose is Purpose.TRACED_CALL and (not H.has_product or (request.has_loss_by_type and not is_small(H))):
        return adaptive_method(request)
    return Constant("auto" if H.has_product else "rational")


def _for_any_constant(request: Request) -> Method:
    """Choose for a non-Hermitian constant H: `expm` if cheap, rational steps for many outputs, or else adaptive steps.

    With a loss every equal step must be checked, so they beat adaptive ones only by giving many outputs in each.
    """
    steps = adaptive_method(request)
    if dense.seconds_of_expm(request) < max(steps.seconds, costs.COMPILATION):
        return Constant("expm")
    enough = _FEW_OUTPUTS + steps.loss * request.timeline.span / _RADIANS_PER_STEP
    has_cheap_solves = steps.solver in (BandedLU, HostLU) and not isinstance(request.H, Dense)
    is_plain = request.mass is None and request.settings.hermitian and request.purpose is not Purpose.PLANNING
    if is_plain and has_cheap_solves and request.timeline.times.size >= enough:
        return Constant("rational")
    return steps
