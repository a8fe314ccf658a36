"""Steps with a unitary best approximant, whose window needs to cover only the energies that the state occupies.

It wins where H is stiff and a direct solve is cheap. The host chooses the degree here, from what it knows of those
energies. The device then finds the steps, in `search.py`, and takes them, in `repeating.py`.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...linear.kept import KEPT_BYTES
from ...operators.dense import Dense
from ...operators.kind import Kind, SolveCost, chirp
from ...operators.observers import States
from ...operators.real_skew import RealSkew, is_real_skew
from ...operators.sparse import HostSolved, Sparse
from ...operators.spectrum import mean_and_spread
from ...propagation import table, within
from ...runtime import costs, hardware
from ...runtime.meshes import gathered
from ...runtime.tracing import AnyArray, is_traced, is_tracing, namespace
from ..limits import Block, state_bytes
from ..plan import MOST_STEPS, Outcome, Plan
from ..request import Request
from ..result import RunStatus
from ..times import Times, sides_of
from . import schedule
from .events import Pacing, Writer, in_order_asked
from .problem import HEADROOM, CostsMore, Problem, Window, half_width
from .repeating import Derivative, Run, outcome_of
from .schedule import Schedule
from .search import MARGIN, SPREADS, Search, StepPoles, find_steps

_FEWEST_SOLVES = 50  # that a search for the window and a run take together
_CHEAPEST_SOLVE = 10  # no solve costs less than this many products
_FEWEST_SOLVES_PER_RADIAN = 0.35  # at the highest degree
_PROBE_DEGREE = 12
_USUAL_PROBES = 4  # of a search, with its last check
_FOR_REUSE = 1.5  # the window of a plan is wider by this factor
_ALL_POLES = max(table.STORED_DEGREES)
_UNBOUNDED = (-math.inf, math.inf)


def plan(problem: Problem, budget: float) -> Plan:
    if problem.spectrum is None:
        problem.require_bounds()
    fewest = _FEWEST_SOLVES if problem.spectrum is None and problem.knows_state else 10
    if budget < math.inf and problem.H.mass is None:  # spare the analysis of the pattern
        problem.require_affordable(
            3 * costs.COMPILATION_PER_CALL + fewest * _CHEAPEST_SOLVE * problem.H.product_cost(1), 0, budget
        )
    planner = _Planner(problem, budget)
    cost = planner.costs.solve
    problem.require_affordable(costs.COMPILATION_PER_CALL + fewest * cost.once / 2, cost.memory, budget)
    if problem.spectrum is not None:
        return planner.for_window(problem.spectrum)
    if not problem.reusable and planner.is_whole_spectrum_cheap():
        return planner.for_window(planner.bounds)
    return planner.for_window(planner.occupied_window()) if problem.knows_state else planner.for_traced_state()


def plan_unseen(request: Request) -> Plan:
    """For traced times, a traced H with no `spectrum`, or a loss. Nothing is known of the energies then."""
    H, settings, (start, given, _) = request.constant, request.settings, request.timeline
    if settings.spectrum is None and not H.has_product:
        raise TypeError("An Operator without a matvec says nothing of its spectrum. Pass spectrum=(low, high).")
    times = Times.of(np.asarray(given), float(start)) if request.timeline.is_known else None
    steps = schedule.for_unknown_window(times, given.size, float(np.finfo(settings.dtype).eps))
    solved = H.for_solves(request.purpose.may_call_back)
    cost = solved.solve_cost(request.block.shape[1]) or SolveCost(0, 20 * H.product_cost(1))
    reuse = isinstance(solved, Dense) and cost.memory * steps.degree <= _kept_bytes(request.v)
    layout = _Layout(request.purpose.may_call_back, reuse=reuse)
    return _Plan(
        math.nan,
        steps.degree * cost.solve,
        times,
        None if request.is_general else settings.spectrum,
        _UNBOUNDED,
        steps,
        layout,
    )


@dataclass(frozen=True, eq=False)
class _Planner:
    problem: Problem
    budget: float

    @cached_property
    def solved(self) -> Kind:
        """H as the steps see it."""
        return self.problem.H.for_solves(self.problem.may_call_back)

    @cached_property
    def is_paired(self) -> bool:
        H, problem = self.solved, self.problem
        return (
            problem.knows_state and not is_traced(H) and not isinstance(H, Dense) and bool(is_real_skew(H, problem.v))
        )

    @property
    def bounds(self) -> Window:
        return self.problem.loose_bounds or self.problem.tight_bounds

    @cached_property
    def costs(self) -> schedule.Costs:
        problem, share = self.problem, 0.5 if self.is_paired else 1
        cost, per_time = self.solved.solve_cost(problem.columns), 0.0
        if cost is None:  # an iterative solve
            product = 3 * problem.H.product_cost(problem.columns)
            spectrum = problem.spectrum if is_traced(self.solved) else self.bounds
            assert spectrum is not None
            cost, per_time = SolveCost(0, 20 * product), 4 * half_width(spectrum) * product
        states = hardware.memory_limit(hardware.device_of(problem.v)) / state_bytes(problem.v)
        term = costs.TERM_PER_INTERPOLATED_ENTRY * problem.v.size
        return schedule.Costs(SolveCost(*np.multiply(cost, share)), share * per_time, term, states)

    @property
    def probe_seconds(self) -> float:
        return costs.WINDOW_PROBE + (2 * _PROBE_DEGREE + 1) * self.costs.solve.once

    def _schedule(self, windows: list[Window], costs: schedule.Costs) -> Schedule:
        problem = self.problem
        radii = [max(map(abs, window)) if self.is_paired else half_width(window) for window in windows]
        # The device rounds the centre, which widens a window by up to this factor.
        radii = [max(radius, 1 / problem.times.span) * (1 + 2**-9) for radius in radii]
        return schedule.cheapest(problem.times, radii, problem.tol, problem.eps, costs)

    def _plan(self, windows: list[Window], least: Window | None, probes: int = 0) -> "_Plan":
        """For a state that occupies one of these windows."""
        problem, H, cost = self.problem, self.solved, self.costs.solve
        problem.require_reachable(problem.rounding(windows[0]))
        steps = self._schedule(windows, self.costs)
        kept = KEPT_BYTES if isinstance(H.without_mass, HostSolved) else _kept_bytes(problem.v)
        if cost.memory * _kept_factors(H, steps) > kept:
            cost = SolveCost(0, cost.once, cost.memory)
            steps = self._schedule(windows, self.costs._replace(solve=cost))
        seconds = costs.COMPILATION_PER_CALL + steps.seconds
        # Probes are lost if another method wins in the end, so they count twice.
        problem.require_affordable(seconds + 2 * probes * self.probe_seconds, cost.memory, self.budget)
        layout = _Layout(
            problem.may_call_back,
            three_diagonals=problem.reusable and isinstance(problem.H, Sparse) and problem.H.stores_three_diagonals(),
            reuse=isinstance(H, Dense) and cost.memory * _kept_factors(H, steps) <= kept,
            paired=self.is_paired,
        )
        # A plan may meet another H. With a `spectrum`, only bounds that cost nothing are worth having.
        is_bounded = not problem.reusable and not is_traced(H)
        bounds = (problem.loose_bounds if problem.spectrum else self.bounds) if is_bounded else None
        return _Plan(seconds, steps.degree * cost.solve, problem.times, least, bounds or _UNBOUNDED, steps, layout)

    def for_window(self, window: Window) -> "_Plan":
        return self._plan([(-max(map(abs, window)), max(map(abs, window))) if self.is_paired else window], window)

    def is_whole_spectrum_cheap(self) -> bool:
        """Whether a search would not repay its probes in this one run."""
        seconds, problem = self._schedule([self.bounds], self.costs).seconds, self.problem
        is_accurate = problem.rounding(self.bounds) < problem.tol / 100
        return is_accurate and min(seconds, self.budget) < _USUAL_PROBES * self.probe_seconds

    def for_traced_state(self) -> "_Plan":
        """On a fine grid, the states of interest are smooth and lie near the energy 0. But v may be any other too."""
        hill = np.sin(np.linspace(0, np.pi, self.problem.H.size + 2)[1:-1, None]) ** 2
        mean, spread = mean_and_spread(self.problem.H, hill.astype(self.problem.v.dtype))
        radius = max(abs(mean) + SPREADS * spread, half_width(self.bounds) / costs.GUESSED_STIFFNESS)
        if radius > half_width(self.bounds) / 4:
            return self.for_window(self.problem.tight_bounds)
        return self._plan([(-radius, radius), self.bounds], None)

    def occupied_window(self) -> Window:
        """By the device's search with single steps of a low degree, which cost little."""
        problem, bounds = self.problem, self.bounds
        column, least_reach = _mixed_equally(problem.v), 4 / problem.times.span
        mean, spread = mean_and_spread(problem.H, column)

        def about_mean(reach: float, slack: float = 0) -> Window:
            nonlocal bounds
            if reach > half_width(bounds) / 4 and problem.rounding(bounds) > problem.tol / 100:
                bounds = problem.tight_bounds  # discs may be far too wide
            slack *= min(reach, half_width(bounds))
            return max(mean - reach, bounds[0] - slack), min(mean + reach, bounds[1] + slack)

        reach = max(SPREADS * spread, least_reach)
        if (window := about_mean(reach)) != bounds:
            self._plan([window], window, probes=1)  # which gives up if even this costs too much
            low, high = self._probed((mean - reach, mean + reach), bounds)
            reach = max(mean - low, high - mean)
        if not problem.reusable:
            return about_mean(MARGIN * reach)
        if SPREADS * spread < least_reach:
            reach = max(reach, _neighbouring_reach(problem, column, mean))
        return about_mean(_FOR_REUSE * MARGIN * reach, HEADROOM - 1)

    def _probed(self, first: Window, bounds: Window) -> Window:
        problem, real = self.problem, self.problem.dtype.type
        level = table.level_below(max(problem.tol / 400, problem.eps))
        radians = self.budget / (_FEWEST_SOLVES_PER_RADIAN * self.costs.solve.solve)
        search = Search(
            _approximants(_PROBE_DEGREE, level, _ALL_POLES, problem.dtype),
            np.int32(_PROBE_DEGREE),
            real(problem.times.span),
            real(1),
            np.array(first, real),
            np.array(bounds, real),
            real(max(problem.tol, 200 * problem.eps)),
            real(radians / table.entry(_PROBE_DEGREE, level).omega + 1),
            np.array(True),
            self.is_paired,
        )
        found = find_steps(search, RealSkew(self.solved) if self.is_paired else self.solved, problem.v)
        if gathered(found.cause) == RunStatus.TOO_LONG:
            raise CostsMore
        low, high = map(float, gathered(found.window))
        return low, high


def _mixed_equally(v: AnyArray) -> AnyArray:
    """One column to which each column of v contributes equally."""
    largest = gathered(namespace(v).abs(v).max(axis=0))
    weights = chirp(v.shape[1], v.dtype, xp=np)
    return (v / np.where(largest > 0, largest, 1).astype(v.dtype)[None] * weights[None]).sum(axis=1, keepdims=True)


def _neighbouring_reach(problem: Problem, column: AnyArray, mean: float) -> float:
    """How far from a stationary state's energy a smooth potential takes it.

    Such a state alone would get a window too narrow for derivatives in H.
    """

    def inner(x: AnyArray, y: AnyArray) -> complex:
        return complex((x.conj() * y).sum())

    reaches, angles = [], 2 * np.pi * np.arange(len(column))[:, None] / len(column)
    for potential in (np.sin(angles), np.cos(angles)):
        moved = column * potential.astype(column.dtype)
        moved -= column * column.dtype.type(inner(column, moved) / max(inner(column, column).real, 1))
        if inner(moved, moved).real > problem.eps:
            other, spread = mean_and_spread(problem.H, moved)
            reaches.append(abs(other - mean) + 4 * spread)
    return max(reaches, default=np.inf)


def _kept_bytes(v: Block) -> float:
    return min(2**31, hardware.memory_limit(hardware.device_of(v)) / 4)


def _kept_factors(H: Kind, steps: Schedule) -> int:
    """Dense ones come in a few shared counts, so that few degrees compile anew."""
    if not isinstance(H, Dense) or steps.width is not None:
        return steps.degree
    return _ALL_POLES if H.size <= 128 else max(32, 2 ** (steps.degree - 1).bit_length())


def _levels(level: float, dtype: np.dtype) -> tuple[float, float]:
    """The one that was planned, and the one for any count of steps."""
    return level, min(level, table.level_below(float(np.finfo(dtype).eps)))


@cache
def _approximants(degree: int, level: float, room: int, dtype: np.dtype) -> StepPoles:
    def with_companions(level: float) -> StepPoles:
        own, following = table.entry(degree, level), table.entry(degree + 1, level)
        rows = [np.pad(poles, (0, room - len(poles)), "edge") for poles in (own.poles, following.poles, [own.omega])]
        return StepPoles(np.array(rows, np.result_type(dtype, np.complex64)), dtype.type(own.omega), dtype.type(level))

    return jax.tree.map(lambda *leaves: np.stack(leaves), *map(with_companions, _levels(level, dtype)))


@dataclass(frozen=True)
class _Layout:
    may_call_back: bool
    three_diagonals: bool = False  # a sparse H was tridiagonal when it was planned for, which a traced one cannot show
    reuse: bool = False  # dense factors are made once for the whole chain
    paired: bool = False  # a real system, about the centre 0

    def of(self, H: Kind) -> Kind:
        if self.three_diagonals and isinstance(H, Sparse) and is_traced(H):
            H = H.three_diagonals()
        H = H.for_solves(self.may_call_back)
        return RealSkew(H) if self.paired else H


@dataclass(frozen=True, eq=False)
class _Plan(Plan):
    method = "rational"
    seconds: float
    step_seconds: float
    times: Times | None  # None if they are traced
    window: Window | None  # the least that the steps cover
    bounds: Window
    schedule: Schedule
    layout: _Layout

    def details(self) -> dict[str, object]:
        degree, steps = self.schedule.degree, self.schedule.steps
        solves = steps * ((degree + 1) // 2 if self.layout.paired else degree)
        return {"spectrum": self.window, "degree": degree, "steps": steps, "solves": solves}

    def tried_on(self, request: Request) -> Self:
        """With the window that the whole run needs, which a probe may have taken too narrow."""
        found = find_steps(self._search(request), self.layout.of(request.constant), request.block)
        if not np.isfinite(gathered(found.error)).all():
            return self  # a run will say why
        low, high = map(float, gathered(found.window))
        return replace(self, window=(low, high), schedule=self.schedule._replace(steps=int(gathered(found.total))))

    def _search(self, request: Request) -> Search:
        dtype, (start, times, _), steps = request.settings.dtype, request.timeline, self.schedule
        span = jnp.abs(lax.stop_gradient(times - start)).max() if self.times is None else np.float64(self.times.span)
        low, high = self.bounds
        bounds = self.bounds if self.window is None else (min(low, self.window[0]), max(high, self.window[1]))
        affordable = hardware.time_limit(hardware.device_of(request.v)) / self.step_seconds
        return Search(
            _approximants(steps.degree, steps.level, steps.degree + 1 if is_tracing() else _ALL_POLES, dtype),
            np.int32(steps.degree),
            span.astype(dtype),
            dtype.type(steps.multiple),
            None if self.window is None else np.array(self.window, dtype),
            np.array(bounds, dtype),
            dtype.type(request.settings.tol),
            dtype.type(min(max(affordable, 2 * steps.steps), MOST_STEPS)),
            np.array(False),
            self.layout.paired,
            request.is_general,
            self.times is None,
        )

    def error(self, request: Request) -> Array:
        """It takes only the search."""
        return find_steps(self._search(request), self.layout.of(request.constant), request.block).error

    def run(self, request: Request) -> Outcome:
        H, steps, dtype = self.layout.of(request.constant), self.schedule, request.settings.dtype
        coefficients = None
        if steps.width is not None:
            coefficients = within.chebyshev_coefficients(steps.degree, steps.level).astype(request.v.dtype)
        writer = Writer.of(request, self.times)
        run = Run(
            H,
            request.block,
            self._search(request),
            sides_of(self.times or request.timeline[:2], writer.times.size, dtype),
            writer,
            coefficients,
            degree=steps.degree if is_tracing() or steps.width is not None else None,
            width=min(steps.width or 1, writer.times.size),
            factors=_kept_factors(H, steps) if self.layout.reuse and isinstance(H, Dense) else 0,
            derivative=self._derivative(request),
        )
        outcome = outcome_of(run, Pacing(request.settings.progress, self.step_seconds))
        return outcome._replace(outputs=in_order_asked(outcome.outputs, self.times))

    def _derivative(self, request: Request) -> Derivative:
        if self.window is not None:
            return Derivative.IN_WINDOW
        is_linear = not is_traced(request.H, request.mass, request.timeline)
        return Derivative.OWN_RUN if is_linear and isinstance(request.observer, States) else Derivative.WHOLE_SPECTRUM
