"""When the exponentials of the slices are cheaper than steps, and the method that takes them."""

import math
from dataclasses import dataclass

import jax
import numpy as np

from ...operators.abstract import are_stored
from ...operators.time_dependent import Generator, Terms
from ...runtime import costs
from ...runtime.arrays import eps_of
from ...runtime.meshes import gathered
from ...runtime.programs import padded
from ...runtime.tracing import is_tracing
from ..adaptive.method import Adaptive, adaptive_method
from ..adaptive.survey import survey_of
from ..constant.expm import TAYLOR_TERMS, TICK
from ..method import Method, Outcome
from ..request import Request
from ..result import ROUNDING
from .run import run
from .slices import edges_of, in_parts

_LARGEST, _LARGEST_UNCOMPARED = 64, 16  # rows, with and without a known cost of the steps to compare with
_GUESSED_RADIANS = 1e4
_MANY_JUMPS = 256  # with fewer, steps are the safer choice for a traced H that may be stiff
_MOST_STATE_BYTES = 2**28


def piecewise_method(request: Request) -> Method:
    survey, settings, (_, times, breaks), size = survey_of(request), request.settings, request.timeline, len(request.v)
    steps = adaptive_method(request, survey)
    # A state that shrinks and grows back would lose digits here, as would one in imaginary time.
    is_plain = settings.method == "auto" and settings.hermitian and request.mass is None and not steps.follows_errors
    fits = (
        size <= (_LARGEST if steps.seconds < math.inf else _LARGEST_UNCOMPARED)
        and times.size * request.state_bytes <= _MOST_STATE_BYTES
    )
    # The rounding goes with the whole spectrum, where that of steps goes with the state's energies. If a part of H is
    # traced, there must be room for a large one.
    radians = float(np.nan_to_num(survey.width * request.timeline.span))
    assumed = max(radians, 0 if all(survey.is_seen) and survey.knows_amplitudes else _GUESSED_RADIANS)
    # Steps round the time of each jump, at about eps · span · spread · √jumps. Slices lose 4 eps · span · width.
    steps_round_more = breaks.size >= _MANY_JUMPS and 4 * survey.width <= survey.spread * math.sqrt(breaks.size)
    is_accurate = 4 * eps_of(settings.dtype) * assumed <= settings.tol or steps_round_more
    count = breaks.size + times.size
    work = costs.CALL / 4 + costs.ENTRY / 2 * size**3 * (TAYLOR_TERMS + math.log2(1 + radians / (count * TICK)))
    is_cheaper = count * request.machine.seconds(work, kernels=2, waits=1 / request.machine.unroll) < steps.seconds
    return (
        PiecewiseConstant(steps)
        if is_plain and fits and is_accurate and is_cheaper and _is_piecewise_constant(request.generator)
        else steps
    )


def _is_piecewise_constant(H: Generator) -> bool:
    return isinstance(H, Terms) and set(H.orders) == {0} and are_stored(H.matrices)


@dataclass(frozen=True, eq=False)
class PiecewiseConstant(Method):
    name = "expm"
    shares_samples = True

    steps: Adaptive  # for an H that is not held, or is too stiff, which a plan may meet later

    def run(self, request: Request) -> Outcome:
        H, (start, _, breaks), rests, real = (
            request.generator,
            request.timeline,
            request.break_rests,
            request.real,
        )
        if not _is_piecewise_constant(H):
            return self.steps.run(request)
        if not is_tracing():  # so that other counts seldom compile again
            breaks, rests = jax.tree.map(lambda times: padded(times, 8), (breaks, rests))
        sign, times = request.direction, (in_parts(part, real) for part in (start, request.padded_times(8)))
        edges = edges_of(breaks, rests, sign, real)
        outcome = run(H, request.block, sign, *times, edges, request.observer, request.is_imaginary, request.precision)
        if is_tracing() or (error := gathered(outcome.error).max()) <= request.tol:
            return outcome
        by_steps = self.steps.run(request)
        is_still_better = gathered(outcome.cause) == ROUNDING and error < gathered(by_steps.error).max()
        return outcome if is_still_better else by_steps
