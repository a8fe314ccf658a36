"""A plan for adaptive steps holds only what must be static: the method, the layout and the room for steps."""

from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, Literal, Self, cast

import numpy as np
from jax import Array, lax

from ... import checks
from ...operators.dense import Dense
from ...operators.kind import Matrix
from ...operators.matrix_free import MatrixFree
from ...operators.structure import Structure
from ...operators.sums import as_dense, as_sparse, for_products
from ...operators.time_dependent import Generator, Layout, Terms
from ...runtime import costs
from ...runtime.devices import LONGEST_SECONDS
from ...runtime.meshes import gathered, on_device
from ...runtime.programs import program
from ...runtime.progress import Pacing, in_stretches
from ...runtime.tracing import AnyArray, Scalar, held_fixed, is_traced, is_tracing, namespace
from ...shifted.banded_lu import BandedLU
from ...shifted.choice import laid_out, prepared_mass
from ...shifted.resolvent import Solver
from ..growth import is_imaginary_time
from ..observers import Expectations
from ..plan import MOST_STEPS, Outcome, Plan
from ..report import reported, result_of
from ..request import Purpose, Request
from ..times import Stops, Timeline
from .derivative import follow
from .explicit import Explicit
from .ivp import InitialValueProblem, Limits, sorted_breaks
from .loop import advance
from .magnus import Magnus
from .progress import NEVER, Progress, begin
from .pulses.pieces import Scanned, scan_of

_HEADROOM = 8  # a plan has room for this many times the steps that it saw
_MOST_RADIANS = 1e4  # of a usual run, for telling whether the rounding of t may matter

_ENTRIES_AT_ONCE, _MOST_LANES, _FEWEST_DENSE_LANES = 4096, 256, 64
_FEWEST_LANES = 8  # fewer members side by side are slower than one at a time


@program
def _begin(ivp: InitialValueProblem) -> tuple[Scanned | None, Progress]:
    scanned = scan_of(ivp)
    return scanned, begin(ivp, scanned)


class Products(Enum):
    """How explicit steps multiply by a sum of matrices."""

    FUSED = "the entries of small matrices are added, and XLA fuses that with one product"
    BY_ENTRIES = "small matrices are taken apart into the entries that are not 0"
    BY_TERMS = "each term has a product of its own"

    @classmethod
    def for_terms(cls, structure: Structure, purpose: Purpose) -> "Products":
        """A program for a pattern serves no other, so that pays only where the caller compiles anyway."""
        if structure.size > costs.LARGEST_FUSED_MATRIX or not structure.is_stored:
            return cls.BY_TERMS
        is_sparse = structure.width is not None and 3 * (structure.entries + structure.size) <= structure.size**2
        return cls.BY_ENTRIES if is_sparse and structure.keeps_pattern and purpose is Purpose.TRACED_CALL else cls.FUSED


@dataclass(frozen=True, eq=False)
class AdaptivePlan(Plan):
    method: Literal["magnus", "explicit"]
    seconds: float
    step_seconds: float
    way: Solver | Products  # to apply H
    loss: float  # the largest rate that is known
    is_imaginary: bool | None  # whether iH is Hermitian, if that is known
    follows_errors: bool  # since iH may be Hermitian
    steps: int | None = None  # of the run that was planned for

    def details(self) -> dict[str, object]:
        return {"steps": self.steps} | ({} if isinstance(self.way, Products) else {"solver": self.way.name})

    def tried_on(self, request: Request) -> Self:
        """With the count of its steps, which sets the room for them."""
        request = _unobserved(request)
        result = result_of(self.run(request), request, full_output=False)
        if not np.isfinite(result.error):
            reported(result, request)
        return replace(self, steps=int(result.steps))

    def run(self, request: Request) -> Outcome:
        ivp, stops = self._ivp(request)
        if is_tracing():
            scanned, outcome = None, follow(ivp)
        else:
            scanned, outcome = _in_stretches(ivp, Pacing(request.settings.progress, self.step_seconds))
        if request.settings.dtype == np.float32:
            is_lost = _is_rounded_away(request.timeline, request.settings.dtype)
            outcome = outcome._replace(error=namespace(is_lost, outcome.error).where(is_lost, np.inf, outcome.error))
        if scanned is None:
            return outcome._replace(outputs=stops.as_asked(outcome.outputs))
        may_change = ivp.H.of_time is not None and ivp.H.of_time.reads_last_argument
        is_unchanged = may_change and not gathered(scanned.scan.sees_change)
        has_ended = np.isfinite(gathered(outcome.error)).all()
        if is_unchanged and has_ended and request.purpose is Purpose.CALL and not request.timeline.breaks.size:
            checks.warn("No change was seen in H(t). If it has a very short pulse, list the pulse's ends in breaks.")
        return outcome._replace(outputs=stops.as_asked(outcome.outputs))

    def error(self, request: Request) -> AnyArray:
        ivp = self._ivp(_unobserved(request))[0]
        return (
            follow(lax.stop_gradient(ivp)).error
            if is_tracing()
            else _in_stretches(ivp, Pacing(False, self.step_seconds))[1].error
        )

    def imaginary_time(self, request: Request) -> Any:
        """Whether iH is Hermitian, or None if it is known not to be. A plan may meet another H than it saw."""
        if self.is_imaginary is not None and request.purpose is not Purpose.PLAN:
            return np.True_ if self.is_imaginary else None
        H = request.generator
        return is_imaginary_time(H, request.block, request.timeline) if H.has_product else None

    def _ivp(self, request: Request) -> tuple[InitialValueProblem, Stops]:
        """Also its stops before they are padded."""
        settings, v, real = request.settings, request.block, request.settings.dtype
        timeline = request.timeline.astype(real)
        stops, room = Stops.of(timeline), request.output_room(32)
        span = stops.latest - stops.earliest
        shortest = float(np.finfo(real).eps) ** 0.5 * namespace(span).where(span > 0, span, real.type(1e-20))
        H, solver = self._laid_out(request)
        method = Explicit() if solver is None else Magnus(real.type(self.loss), shortest, solver)
        usual_room = max(method.default_room, _HEADROOM * (self.steps or 0), 2 * (room + timeline.breaks.size))
        max_steps = settings.max_steps and min(settings.max_steps + request.found_breaks, int(NEVER))
        affordable = LONGEST_SECONDS / self.step_seconds
        is_imaginary, follows_errors = self.imaginary_time(request), self.follows_errors or not settings.hermitian
        ivp = InitialValueProblem(
            H,
            cast(Array, v),  # NumPy's arrays become JAX's as they enter a program
            stops.padded(room),
            sorted_breaks(timeline.breaks),
            request.observer,
            method,
            Limits(
                real.type(settings.tol),
                np.int32(max_steps or NEVER),
                real.type(min(MOST_STEPS, affordable)),
                _time_rounding(request),
                np.bool(None in H.orders) | (request.break_rests is not None and request.break_rests.any()),
                np.False_ if follows_errors and is_imaginary is None else is_imaginary,
            ),
            None if request.traced_breaks is None else request.traced_breaks.astype(real),
            hermitian=settings.hermitian,
            follows_errors=follows_errors,
            room=(max_steps or usual_room) if is_tracing() else 0,
            lanes=self._lanes(request),
        )
        return ivp, stops

    def _laid_out(self, request: Request) -> tuple[Generator, Solver | None]:
        """H for the steps, and the solver that Magnus steps take."""
        H, may_call_back = request.generator, request.purpose.may_call_back
        terms = H.matrices if isinstance(H, Terms) else []
        if not isinstance(self.way, Products):
            terms, mass, solver = laid_out(terms, H.mass, self.way, may_call_back)
            return H.laid_out(terms, mass, Layout(solver.laid_out, solver.adds_entries)), solver
        mass, mass_solver = prepared_mass(request.machine, H.mass, may_call_back)
        if self.way is Products.FUSED and all(isinstance(term, Matrix) for term in terms):
            return H.laid_out(as_dense(terms), mass, Layout(as_dense, True, mass_solver)), None
        terms = [*map(as_sparse, terms)] if self.way is Products.BY_ENTRIES else terms
        return H.laid_out(for_products(terms), mass, Layout(for_products, False, mass_solver)), None

    def _lanes(self, request: Request) -> int:
        """As many as the cache holds. But dense products and banded solves are faster for each member of many."""
        if self.way is BandedLU:
            return _FEWEST_LANES
        H = request.generator
        is_sparse = isinstance(H, Terms) and not any(isinstance(term, Dense | MatrixFree) for term in H.matrices)
        lanes = min(max(_ENTRIES_AT_ONCE // request.v.size, 0 if is_sparse else _FEWEST_DENSE_LANES), _MOST_LANES)
        return lanes if lanes >= _FEWEST_LANES else 1


def _time_rounding(request: Request) -> Scalar | None:
    """The steps keep t in their own dtype. That moves the given times, and far from 0 the nodes at which H is read."""
    start, times, real = held_fixed(request.timeline.start), held_fixed(request.timeline.times), request.settings.dtype
    of_nodes = namespace(start).abs(start) * (0 if request.generator.is_constant else float(np.finfo(real).eps) / 2)
    if real == np.float64:
        least_span = np.nan_to_num(request.timeline.span)
        is_harmless = not is_traced(start) and of_nodes * _MOST_RADIANS <= request.settings.tol * least_span
        return None if is_harmless or request.generator.is_constant else of_nodes
    of_given = sum(abs(given - given.astype(real).astype(given.dtype)).max() for given in (start, times))
    return (of_nodes + of_given).astype(real)


def _is_rounded_away(timeline: Timeline, real: np.dtype) -> AnyArray:
    """Whether the whole run is shorter than the rounding of its start, so that no step is taken to count that."""
    start, times, _ = timeline
    return (start != 0) & (times != start).any() & (times.astype(real) == start.astype(real)).all()


def _unobserved(request: Request) -> Request:
    """It keeps no outputs, unless they are so few that sharing the program of the run is worth more."""
    is_small = request.timeline.times.size * request.state_bytes < 2**26
    return request if is_small else replace(request, observer=Expectations([], request.v.shape))


def _advance_and_report(
    ivp: InitialValueProblem, scanned: Scanned | None, progress: Progress, pause: Array
) -> tuple[Progress, Array, Outcome]:
    progress = advance(ivp, scanned, progress, pause)
    return progress, progress.goes_on(ivp), progress.outcome(ivp)._replace(outputs=None)


_stretch = program(_advance_and_report, donate_argnums=(2,))


def _in_stretches(ivp: InitialValueProblem, pacing: Pacing) -> tuple[Scanned | None, Outcome]:
    start, times = float(ivp.stops.start), np.asarray(ivp.stops.times, float)
    ahead, behind = max(times.max() - start, 0), max(start - times.min(), 0)
    attempts, outcome = 0, None
    scanned, progress = _begin(ivp)

    def advance_by(steps: int) -> float | None:
        nonlocal ivp, progress, attempts, outcome
        progress, goes_on, outcome = _stretch(ivp, scanned, progress, np.int32(min(attempts + steps, int(NEVER))))
        if not gathered(goes_on):
            return None
        ivp = on_device(ivp)
        t, attempts = float(gathered(progress.integrator.t)), int(gathered(progress.integrator.control.attempts))
        return t - start if t >= start else ahead + start - t

    in_stretches(advance_by, ahead + behind, pacing)
    assert outcome is not None
    return scanned, outcome._replace(outputs=progress.outputs)
