"""When the exponentials of the slices are cheaper than steps, and the plan that takes them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import jax
import numpy as np

from ...operators.kind import Matrix
from ...operators.sums import as_dense
from ...operators.time_dependent import Terms
from ...runtime import costs
from ...runtime.meshes import gathered
from ...runtime.programs import shared_capacity
from ...runtime.tracing import is_tracing
from ..adaptive import offers as adaptive
from ..adaptive.plan import AdaptivePlan
from ..constant.expm import TAYLOR_TERMS, TICK
from ..facts import Drive, Facts
from ..plan import Offer, Outcome, Plan
from ..request import Request
from ..result import RunStatus
from ..times import leading
from .run import run
from .slices import edges_of, in_parts

_LARGEST, _LARGEST_UNCOMPARED = 64, 16  # rows, with and without a known cost of the steps to compare with
_GUESSED_RADIANS = 1e4
_MANY_JUMPS = 256  # with fewer, steps are the safer choice for a traced H that may be stiff
_MOST_STATE_BYTES = 2**28


def offers(facts: Facts) -> Iterator[Offer]:
    """Beside those of adaptive steps."""
    for steps in adaptive.offers(facts):
        yield steps
        if isinstance(steps, AdaptivePlan) and facts.drive is not None and _is_suited(facts, facts.drive, steps):
            count = facts.break_count + facts.time_count
            squarings = math.log2(1 + np.nan_to_num(facts.drive.width * facts.span) / (count * TICK))
            work, machine = costs.SLICE.of((TAYLOR_TERMS + squarings) * facts.size**3), facts.machine
            yield SlicesPlan(count * machine.seconds(work, kernels=2, waits=1 / machine.series_turns), steps)


def _is_suited(facts: Facts, drive: Drive, steps: Plan) -> bool:
    """A state that shrinks and grows back would lose digits here, as would one in imaginary time."""
    if not drive.structure.is_stored or facts.has_mass or not facts.settings.hermitian or drive.is_imaginary:
        return False
    # The rounding goes with the whole spectrum, where that of steps goes with the state's energies. If a part of H is
    # traced, there must be room for a large one.
    is_known = drive.knows_all_terms and drive.frequency is not None
    radians = max(np.nan_to_num(drive.width * facts.span), 0 if is_known else _GUESSED_RADIANS)
    largest = _LARGEST if math.isfinite(steps.seconds) else _LARGEST_UNCOMPARED
    fits = facts.size <= largest and facts.time_count * facts.state_bytes <= _MOST_STATE_BYTES
    # Steps round the time of each jump, at about eps · span · spread · √jumps. Slices lose 4 eps · span · width.
    jumps = facts.break_count
    steps_round_more = jumps >= _MANY_JUMPS and 4 * drive.width <= drive.spread * math.sqrt(jumps)
    return fits and (4 * facts.eps * radians <= facts.tol or steps_round_more)


def _padded(times: np.ndarray) -> np.ndarray:
    return np.pad(times, (0, shared_capacity(times.size, 8) - times.size), "edge")


@dataclass(frozen=True, eq=False)
class SlicesPlan(Plan):
    method = "expm"
    shares_cotangents = True
    seconds: float
    otherwise: AdaptivePlan  # for an H that is not held, or is too stiff, which a plan may meet later

    def run(self, request: Request) -> Outcome:
        H, timeline, real = request.generator, request.timeline, request.settings.dtype
        if not isinstance(H, Terms) or set(H.orders) != {0} or not all(isinstance(term, Matrix) for term in H.matrices):
            return self.otherwise.run(request)
        start, times, breaks, rests = timeline.start, timeline.times.ravel(), timeline.breaks, request.break_rests
        signs = (1, -1) if not timeline.is_known or (times < start).any() else (1,)
        if not is_tracing():  # so that other counts seldom compile again
            times, breaks, rests = jax.tree.map(_padded, (times, breaks, rests))
        outcome = run(
            replace(H, matrices=as_dense(H.matrices)),
            request.block,
            in_parts(start, real),
            in_parts(times, real),
            [edges_of(breaks, rests, sign, real) for sign in signs],
            request.observer,
            self.otherwise.imaginary_time(request),
            request.precision,
        )
        if not is_tracing() and not (error := gathered(outcome.error).max()) <= request.settings.tol:
            by_steps = self.otherwise.run(request)
            is_still_better = gathered(outcome.cause) == RunStatus.ROUNDING and error < gathered(by_steps.error).max()
            if not is_still_better:
                return by_steps
        return outcome._replace(outputs=leading(outcome.outputs, timeline.times.size))
