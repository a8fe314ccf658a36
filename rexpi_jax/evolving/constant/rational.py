"""Steps with a unitary best approximant, whose window needs to cover only the energies that the state occupies.

It wins where H is stiff and a direct solve is cheap.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...linear.kept import KEPT_BYTES
from ...operators.dense import Dense
from ...operators.kind import DenseFactors, Kind, SolveCost
from ...operators.real_skew import RealSkew, is_real_skew
from ...operators.sparse import HostSolved, Sparse
from ...propagation import table
from ...propagation.phases import offset_rounding
from ...propagation.step import Product, drift
from ...runtime import costs, hardware
from ...runtime.meshes import gathered
from ...runtime.tracing import AnyArray, is_traced, is_tracing
from ..plan import Outcome, Plan
from ..request import Request
from ..times import Times
from . import schedule
from .events import follow_events
from .problem import Problem, Window, centred, half_width, widened
from .window import PROBE_DEGREE, occupied_window

_FEWEST_SOLVES = 50  # that a search for the window and a run take together
_CHEAPEST_SOLVE = 10  # no solve costs less than this many products
_USUAL_PROBES = 4  # of a search, with its last check
_ROOM = max(table.STORED_DEGREES)


def plan(problem: Problem, budget: float) -> Plan:
    searching = problem.spectrum is None and problem.knows_state
    if problem.spectrum is None:
        problem.require_bounds()
    fewest = _FEWEST_SOLVES if searching else 10
    if budget < math.inf and problem.H.mass is None:  # spare the analysis of the pattern
        problem.require_affordable(
            3 * costs.COMPILATION_PER_CALL + fewest * _CHEAPEST_SOLVE * problem.H.product_cost(1), 0, budget
        )
    H = problem.H.for_solves(problem.may_call_back)
    cost, per_time = _solve_cost(problem, H)
    solved_on_host = isinstance(H.without_mass, HostSolved)
    paired = problem.knows_state and not is_traced(H) and not isinstance(H, Dense) and bool(is_real_skew(H, problem.v))
    if paired:
        H, cost, per_time = RealSkew(H), SolveCost(*np.divide(cost, 2)), per_time / 2
    problem.require_affordable(costs.COMPILATION_PER_CALL + fewest * cost.once / 2, cost.memory, budget)
    three_diagonals = problem.reusable and isinstance(problem.H, Sparse) and problem.H.stores_three_diagonals()
    probe_seconds = costs.WINDOW_PROBE + (2 * PROBE_DEGREE + 1) * cost.once

    def scheduled(window: Window, probes: int = 0) -> _Plan:
        window = (-max(map(abs, window)), max(map(abs, window))) if paired else window
        # Even for a single energy, the window keeps some width, so that derivatives in H are right.
        centre, radius = centred(widened(window, 1, 1 / problem.times.span), problem.dtype)
        problem.require_reachable(problem.rounding(window))
        steps = schedule.cheapest(problem.times, radius, problem.tol, problem.eps, cost, per_time)
        kept = KEPT_BYTES if solved_on_host else _kept_bytes(problem.v)
        if cost.memory * _room_for(H, steps.degree) > kept:
            unkept = SolveCost(0, cost.once)
            steps = schedule.cheapest(problem.times, radius, problem.tol, problem.eps, unkept, per_time)
        # Probes are lost if another method wins in the end, so they count twice.
        probing = probes * probe_seconds
        problem.require_affordable(
            costs.COMPILATION_PER_CALL + steps.seconds + 2 * probing, cost.memory + 100 * steps.depth, budget
        )
        reuse = isinstance(H, Dense) and cost.memory * _room_for(H, steps.degree) <= kept
        layout = _Layout(
            may_call_back=problem.may_call_back, three_diagonals=three_diagonals, reuse=reuse, paired=paired
        )
        return _Plan(costs.COMPILATION_PER_CALL + steps.seconds, problem.times, window, centre, steps, layout)

    if not searching:
        return scheduled(problem.spectrum or problem.tight_bounds)
    if not problem.reusable:  # a search must repay its probes in this one run
        whole = widened(problem.loose_bounds or problem.tight_bounds, 1, 1 / problem.times.span)
        steps = schedule.cheapest(problem.times, half_width(whole), problem.tol, problem.eps, cost, per_time)
        if min(steps.seconds, budget) < _USUAL_PROBES * probe_seconds and problem.rounding(whole) < problem.tol / 100:
            return scheduled(whole)

    def probed(window: Window, probes: int, level: float) -> float:
        """How far one step of a low degree is from the next degree's."""
        trial = scheduled(window, probes)
        step = table.entry(PROBE_DEGREE, level).omega / max(half_width(window), 1 / problem.times.span)
        steps = schedule.Schedule(step, 1, PROBE_DEGREE, level, 0)
        return float(gathered(replace(trial, steps=steps).drift(H, problem.v, 0)).max())

    def missed(window: Window, enough: float) -> float:
        return float(gathered(scheduled(window).drift(H, problem.v, enough)).max())

    window, error = occupied_window(problem, probed, missed)
    return replace(scheduled(window), checked_error=None if problem.reusable else error)


def _solve_cost(problem: Problem, H: Kind) -> tuple[SolveCost, float]:
    """The cost of a solve, and what an iterative one adds for each unit of its step's length."""
    cost = H.solve_cost(problem.columns)
    if cost is not None:
        return cost, 0.0
    product = 3 * problem.H.product_cost(problem.columns)
    spectrum = problem.spectrum if is_traced(H) else problem.loose_bounds or problem.tight_bounds
    assert spectrum is not None
    return SolveCost(0, 20 * product), 4 * half_width(spectrum) * product


def _kept_bytes(v: AnyArray) -> float:
    return min(2**31, hardware.memory_limit(hardware.device_of(v)) / 4)


def _room_for(H: Kind, degree: int) -> int:
    """The factors that are kept. Dense ones come in a few shared counts, so that few degrees compile anew."""
    if not isinstance(H, Dense):
        return degree
    return _ROOM if H.size <= 128 else max(32, 2 ** (degree - 1).bit_length())


@dataclass(frozen=True)
class _Layout:
    may_call_back: bool
    three_diagonals: bool  # a sparse H was tridiagonal when it was planned for, which a traced one cannot show
    reuse: bool  # dense factors are made once for the whole chain
    paired: bool  # a real system, about the centre 0

    def of(self, H: Kind) -> Kind:
        if self.three_diagonals and isinstance(H, Sparse) and is_traced(H):
            H = H.three_diagonals()
        H = H.for_solves(self.may_call_back)
        return RealSkew(H) if self.paired else H


@dataclass(frozen=True, eq=False)
class _Plan(Plan):
    method = "rational"
    seconds: float
    times: Times
    window: Window
    centre: float
    steps: schedule.Schedule
    layout: _Layout
    checked_error: float | None = None  # known only if it will run on just the H and v that it was planned for

    def details(self) -> dict[str, object]:
        degree, steps = self.steps.degree, self.steps.depth
        solves = steps * ((degree + 1) // 2 if self.layout.paired else degree)
        return {"spectrum": self.window, "degree": degree, "steps": steps, "solves": solves}

    def _product(self, degree: int, room: int | None, dtype: np.dtype) -> Product:
        poles, step = (
            table.entry(degree, self.steps.level).poles.astype(dtype),
            np.finfo(dtype).dtype.type(self.steps.step),
        )
        if room is None:
            return Product(poles, None, step)
        return Product(np.pad(poles, (0, room - degree), "edge"), np.int32(degree), step)

    def drift(self, H: Kind, v: AnyArray, enough: float) -> Array:
        real = np.finfo(v.dtype).dtype.type
        pair = (self._product(self.steps.degree + more, _ROOM, v.dtype) for more in (0, 1))
        return drift(H.shifted(real(self.centre)), *pair, v, np.int32(self.steps.depth), real(enough))

    def error(self, request: Request) -> Array:
        # Inside the window the two degrees may err alike.
        H, v = request.constant, request.block
        rounding = offset_rounding(H, self.centre, self.times.span, v.dtype)
        return self.drift(self.layout.of(H), v, 0) + self.steps.depth * float(self.steps.level) + rounding

    def run(self, request: Request, enough: float) -> Outcome:
        H, v = self.layout.of(request.constant), request.block
        real, degree = np.finfo(v.dtype).dtype.type, self.steps.degree
        reuse = self.layout.reuse and isinstance(H, Dense)
        product = self._product(degree, None if is_tracing() else _room_for(H, degree) if reuse else _ROOM, v.dtype)
        centred_H, chains = H.shifted(real(self.centre)), []
        for sign, slots in self.times.sides:
            events = schedule.events(self.times, sign, slots, self.steps.step, np.dtype(real))
            factors = _factor(product, centred_H, sign * product.max_time) if reuse else None
            chains.append((_Stepper(centred_H, product, factors), events))
        outputs, error = follow_events(chains, request, self.times, self.centre, self.seconds)
        error = error + offset_rounding(request.constant, self.centre, self.times.span, v.dtype)
        if self.checked_error is not None:
            return Outcome(outputs, gathered(error) + self.checked_error)
        missed = self.drift(H, v, enough)
        return Outcome(outputs, error + missed if is_tracing() else gathered(error) + gathered(missed))


_factor = jax.jit(Product.factor)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Stepper:
    H: Kind
    product: Product
    factors: DenseFactors | None  # for the steps of the chain

    def __call__(self, state: Array, step: schedule.Step) -> tuple[Array, Array, float]:
        move = partial(self.product.apply, self.H, jnp.asarray(step.length), state)
        moved = move() if self.factors is None else lax.cond(step.is_link, partial(move, self.factors), move)
        return jnp.where(step.is_link, moved, state), moved[None], 0.0
