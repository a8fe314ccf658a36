"""Choose a way to take adaptive steps, and run them. The method holds only what must be static."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from ...operators.abstract import AbstractOperator, are_stored
from ...operators.band import Band
from ...operators.blocks import rounded_off
from ...operators.dense import Dense
from ...operators.layouts import for_products
from ...operators.matrix_free import MatrixFree
from ...operators.sums import as_dense, require_products
from ...operators.time_dependent import Generator, Layout
from ...runtime import costs
from ...runtime.arrays import eps_of, xp
from ...runtime.devices import LONGEST_SECONDS
from ...runtime.loops import surely
from ...runtime.programs import program
from ...runtime.progress import Pacing, fraction_of, in_stretches
from ...runtime.tracing import AnyArray, Scalar, detached, is_tracing
from ...shifted.choice import Solves, laid_out, prepared_mass, solves_for
from ...shifted.dense_lu import DenseLU
from ...shifted.iterative import Iterative
from ...shifted.own import OwnSolve
from ...shifted.resolvent import Reuse, Solver
from ..method import MOST_STEPS, Method, Outcome
from ..report import reported, result_of
from ..request import ADAPTIVE_METHODS, Purpose, Request, unobserved
from ..times import NEVER
from .derivative import follow
from .explicit import Explicit
from .exponential import Exponential
from .interpolation import FEWEST_TIMES
from .ivp import InitialValueProblem, Limits, sorted_breaks
from .loop import advance
from .magnus import Magnus
from .progress import Progress, begin
from .pulses.pieces import Scanned, scan_of
from .step import StepMethod
from .survey import Survey, survey_of

_PRODUCTS_PER_STEP, _SOLVES_PER_STEP = 12, 48
_STABLE_STEP = 5.7  # the longest explicit step, times the largest energy
# At tol = 1e-8, for each radian that the state and the drive turn.
_EXPLICIT_STEPS, _MAGNUS_STEPS, _CONSTANT_MAGNUS_STEPS, _EXPONENTIAL_STEPS = 5.0, 2.4, 0.6, 5.5
_MARGIN = 2  # by which exponential steps must seem cheaper, since they suffer most from a drive that is misjudged
_HEADROOM = 8  # a plan has room for this many times the steps that it saw
_MOST_RADIANS = 1e4  # of a usual run, for telling whether the rounding of t may matter
_ENTRIES_AT_ONCE, _MOST_LANES, _FEWEST_DENSE_LANES = 4096, 256, 64
_FEWEST_LANES = 8  # fewer members side by side are slower than one at a time


def adaptive_method(request: Request, survey: Survey | None = None) -> "Adaptive":
    survey, H, name = survey or survey_of(request), request.generator, request.settings.method
    is_fused = len(request.v) <= costs.LARGEST_FUSED_MATRIX and are_stored(survey.terms)
    of_sum, of_first = (_solves_of(request, terms) for terms in (survey.terms, survey.terms[:1]))
    steps = _estimated_steps(request, survey, of_sum, of_first, is_fused)
    if name == "exponential" and H.is_constant:
        name = "magnus"  # which then solves with the constant part too, at a far higher order
    elif name not in ADAPTIVE_METHODS:
        name = _by_rules(request, survey, of_sum.solver, is_fused, steps)

    require_products(survey.terms if name == "explicit" or not H.is_constant else [])
    is_foreseen = all(survey.is_seen) and request.mass is None and request.timeline.is_known
    # Following the errors takes more columns. So if a trace hides H, that is only for a constant one that may be -iA.
    is_imaginary, is_likely = request.is_imaginary, H.is_constant and not request.has_loss_by_type
    follows_errors = is_imaginary is not None and (is_likely or surely(is_imaginary))
    solver = {"magnus": of_sum.solver, "exponential": of_first.solver}.get(name)
    seconds = request.timeline.span * steps[name].cost if is_foreseen else math.inf
    return Adaptive(name, solver, is_fused, seconds, steps[name].seconds, survey.loss, follows_errors)


class _Steps(NamedTuple):
    rate: float  # for each unit of time
    seconds: float  # of one

    @property
    def cost(self) -> float:
        return self.rate * self.seconds


def _by_rules(request: Request, survey: Survey, of_sum: Solver, is_fused: bool, steps: dict[str, _Steps]) -> str:
    """Name the method, given the solver for all of H(t)."""
    if request.mass is not None or of_sum is OwnSolve:
        is_explicit = False  # each product would need a solve too, or the user has given one
    elif survey.has_gain_apart and not request.settings.hermitian:
        return "explicit"  # steps with solves would not follow a faint part of the state there, and so miss its growth
    elif of_sum is Iterative:
        is_explicit = True  # iterative solves take more products than explicit steps do
    elif not survey.is_seen[0]:
        is_explicit = of_sum is DenseLU or is_fused
    else:
        is_explicit = steps["explicit"].cost <= steps["magnus"].cost
    name = "explicit" if is_explicit else "magnus"
    has_known_drive = len(survey.terms) > 1 and all(survey.is_seen[1:])
    return "exponential" if has_known_drive and _MARGIN * steps["exponential"].cost < steps[name].cost else name


def _solves_of(request: Request, terms: list[AbstractOperator]) -> Solves:
    is_function, may_call_back = not request.generator.matrices, request.purpose.may_call_back
    return solves_for(terms, request.mass, request.machine, Reuse.NEVER, may_call_back, is_function, is_function)


def _estimated_steps(
    request: Request, survey: Survey, of_sum: Solves, of_first: Solves, is_fused: bool
) -> dict[str, _Steps]:
    H, machine, timeline, columns = request.generator, request.machine, request.timeline, request.block.shape[1]
    overhead = costs.CALL / (5 if is_fused else 2)
    beside = machine.seconds(7 * costs.ENTRY * request.v.size + overhead, kernels=4, waits=0.1)

    def products(terms: list[AbstractOperator]) -> float:
        entries = sum(term.product_entries(columns) for term in terms) if H.has_product else math.inf
        return _PRODUCTS_PER_STEP * (beside + machine.seconds(costs.ENTRY * entries))

    def solves(of: Solves) -> float:
        return _SOLVES_PER_STEP * (beside + of.factoring + of.seconds * columns)

    # A step ends at each break, and at each output or, where there are many, at each node of their interpolation.
    stops = (
        max(min(timeline.times.size, FEWEST_TIMES), timeline.breaks.size) / timeline.span if timeline.is_known else 0
    )

    def rate(per_radian: float, order: float, largest_energy: float = 0) -> float:
        accurate = per_radian * (survey.spread + survey.frequency) * (1e-8 / request.tol) ** (1 / order)
        return max(accurate, largest_energy / _STABLE_STEP, stops)

    magnus = rate(_CONSTANT_MAGNUS_STEPS, math.inf) if H.is_constant else rate(_MAGNUS_STEPS, Magnus.order)
    return {
        "explicit": _Steps(rate(_EXPLICIT_STEPS, Explicit.order, survey.width), products(survey.terms)),
        "magnus": _Steps(magnus, solves(of_sum)),
        "exponential": _Steps(
            rate(_EXPONENTIAL_STEPS, Exponential.order, survey.drive), solves(of_first) + products(survey.terms[1:])
        ),
    }


@dataclass(frozen=True, eq=False)
class Adaptive(Method):
    name: str
    solver: Solver | None  # unless the steps are explicit
    is_fused: bool  # explicit steps add up the entries of small matrices, and XLA fuses that with one product
    seconds: float  # of the run, or infinite if too little is known
    step_seconds: float
    loss: float  # the largest rate that is known
    follows_errors: bool  # since iH may be Hermitian
    steps: int = 0  # of the run that was planned for

    def planned_on(self, request: Request) -> tuple[Method, dict[str, object]]:
        """Return the method and its details, with the step count of a trial run, which sizes the tape."""
        details: dict[str, object] = {"solver": self.solver.name} if self.solver else {}
        if request.purpose is not Purpose.PLANNING:
            return self, details
        request = unobserved(request)
        result = result_of(self.run(request)._replace(outputs=None), request, full_output=False)
        if not np.isfinite(result.error):
            reported(result, request)
        return replace(self, steps=int(result.steps)), {"steps": int(result.steps)} | details

    def run(self, request: Request) -> Outcome:
        ivp = self._problem(request)
        outcome = (
            follow(ivp) if is_tracing() else _in_stretches(ivp, Pacing(request.settings.progress, self.step_seconds))
        )
        if request.real == np.float64:
            return outcome
        # No step is taken to count the rounding of a run that is shorter than the rounding of its start.
        (start, times, _), stops = request.timeline, ivp.stops
        is_lost = (start != 0) & (times[-1] != start) & (stops.times[-1] == stops.start)
        return outcome._replace(error=xp.where(is_lost, np.inf, outcome.error))

    def _problem(self, request: Request) -> InitialValueProblem:
        settings, real, breaks = request.settings, request.real, request.timeline.breaks
        stops, (H, method) = request.stops(request.padded_times(32)), self._stepping(request)
        usual_capacity = max(method.default_capacity, _HEADROOM * self.steps, 2 * (stops.times.size + breaks.size))
        max_steps = settings.max_steps and min(settings.max_steps + request.found_breaks, NEVER)
        is_imaginary, follows_errors = request.is_imaginary, self.follows_errors or not settings.hermitian
        limits = Limits(
            real.type(settings.tol),
            np.int32(max_steps or NEVER),
            real.type(min(MOST_STEPS, LONGEST_SECONDS / self.step_seconds)),
            _time_rounding(request),
            np.bool(None in H.orders) | (request.break_rests is not None and request.break_rests.any()),
            np.False_ if follows_errors and is_imaginary is None else is_imaginary,
        )
        return InitialValueProblem(
            H,
            request.block,
            stops,
            sorted_breaks(breaks.astype(real)),
            request.observer,
            method,
            limits,
            None if request.traced_breaks is None else request.traced_breaks.astype(real),
            hermitian=settings.hermitian,
            follows_errors=follows_errors,
            capacity=(max_steps or usual_capacity) if is_tracing() else 0,
            lanes=_lanes(H, request.v),
        )

    def _stepping(self, request: Request) -> tuple[Generator, StepMethod]:
        """Return H laid out for the steps, and the way to take them. A plan may meet terms of another structure."""
        H, real = request.generator, request.real
        if self.solver is None:
            mass, mass_solver = prepared_mass(request.machine, H.mass, request.purpose.may_call_back)
            is_fused = self.is_fused and are_stored(H.matrices)
            layout = Layout(as_dense if is_fused else for_products, is_fused, mass_solver)
            return replace(H, matrices=layout.lay_out(H.matrices) or [], mass=mass, layout=layout), Explicit()
        solved, multiplied = (H.matrices[:1], H.matrices[1:]) if self.name == "exponential" else (H.matrices, [])
        solver = _solves_of(request, solved).solver if solved else self.solver
        terms, mass = laid_out(solver, solved, H.mass)
        layout = Layout(solver.laid_out, solver.adds_entries and not multiplied)
        H = replace(H, matrices=terms + for_products(multiplied), mass=mass, layout=layout)
        shortest = eps_of(real) ** 0.5 * (request.span + (request.span == 0).astype(real) * 1e-20)
        return H, (
            Exponential(shortest, solver=solver)
            if multiplied
            else Magnus(shortest, real.type(self.loss), solver=solver)
        )


def _lanes(H: Generator, v: AnyArray) -> int:
    """Return how many members of a `vmap` to step together: what fits the cache, but more for a dense or banded H."""
    terms = H.matrices
    if H.layout.adds_entries and any(isinstance(term, Band) and term.width > 1 for term in terms):
        return _FEWEST_LANES
    is_sparse = terms and not any(isinstance(term, Dense | MatrixFree) for term in terms)
    lanes = min(max(_ENTRIES_AT_ONCE // v.size, 0 if is_sparse else _FEWEST_DENSE_LANES), _MOST_LANES)
    return lanes if lanes >= _FEWEST_LANES else 1


def _time_rounding(request: Request) -> Scalar | None:
    """Return the error in time from rounding t0, the output times and the quadrature nodes, or None if negligible."""
    (start, times, _), real = detached(request.timeline), request.real
    of_nodes = xp.abs(start) * (0 if request.generator.is_constant else eps_of(real) / 2)
    if real == np.float32:
        return of_nodes.astype(real) + sum(xp.abs(rounded_off(given, real)).max() for given in (start, times))
    is_harmless = surely(of_nodes * _MOST_RADIANS <= request.tol * np.nan_to_num(request.timeline.span))
    return None if is_harmless or request.generator.is_constant else of_nodes


@program
def _begin(ivp: InitialValueProblem) -> tuple[Scanned | None, Progress]:
    scanned = scan_of(ivp)
    return scanned, begin(ivp, scanned)


@partial(program, donate_argnums=(1,))
def _stretch(
    fixed: tuple[InitialValueProblem, Scanned | None], progress: Progress, attempts: Array
) -> tuple[Progress, Array, Outcome]:
    ivp, scanned = fixed
    progress = advance(ivp, scanned, progress, progress.integrator.control.attempts + attempts)
    outcome = progress.outcome(ivp)._replace(outputs=None)
    if scanned is not None and scanned.waveform.signal.function.reads_last_argument:
        outcome = outcome._replace(saw_no_change=~scanned.scan.sees_change)
    done = fraction_of(progress.integrator.t - ivp.start, ivp.stops.times[-1] - ivp.start, progress.goes_on(ivp))
    return progress, done, outcome


def _in_stretches(ivp: InitialValueProblem, pacing: Pacing) -> Outcome:
    scanned, progress = _begin(ivp)
    progress, outcome = in_stretches(_stretch, (ivp, scanned), progress, pacing)
    return outcome._replace(outputs=progress.outputs)
