"""Steps with a unitary best approximant, whose window needs to cover only the energies that the state occupies.

It wins where H is stiff and a direct solve is cheap. The degree is chosen here, from what is known of those energies.
The device then finds the steps, in `search.py`, and takes them, in `repeating.py`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from ...linear.kept import KEPT_BYTES
from ...runtime import costs
from ...shifted.banded_lu import BandedLU
from ...shifted.choice import cheapest_solver, solve_cost
from ...shifted.dense_lu import DenseLU
from ...shifted.iterative import Iterative
from ...shifted.resolvent import Reuse, SolveCost, Solver
from ...shifted.tridiagonal_lu import TridiagonalLU
from ..facts import Facts, Look, Question
from ..plan import Offer
from ..request import Purpose
from ..window import HEADROOM, Window, half_width
from . import schedule
from .rational_plan import ALL_POLES, PROBE_DEGREE, UNBOUNDED, Probe, RationalPlan, Solves
from .repeating import Derivative
from .schedule import Schedule
from .search import MARGIN, SPREADS

_FEWEST_SOLVES, _FEWEST_WITHOUT_PROBE = 50, 10  # that a run takes
_CHEAPEST_SOLVE = 10  # no solve costs less than this many products
_USUAL_PROBES = 4  # of a search, with its last check
_FOR_REUSE = 1.5  # the window of a plan is wider by this factor
_FEW_OUTPUTS = 16
_RADIANS_PER_STEP = 10  # of the largest loss


def offers(facts: Facts) -> Iterator[Offer]:
    spectrum = facts.settings.spectrum
    if facts.stops is None or (spectrum is None and not facts.knows_H):
        yield from unseen_offers(facts, math.inf)
        return
    _require_product_or_spectrum(facts)
    fewest = _FEWEST_SOLVES if spectrum is None and facts.knows_state else _FEWEST_WITHOUT_PROBE
    if facts.structure is None:
        solving = 0 if facts.has_mass else fewest * _CHEAPEST_SOLVE * facts.product_seconds[0]
        yield Question(3 * costs.COMPILATION_PER_CALL + solving, Look.PATTERN)
        return
    planner = _Planner(facts)
    at_least = costs.COMPILATION_PER_CALL + fewest * planner.solve.once / 2
    facts.require_affordable(at_least, planner.solve.memory)
    if facts.bounds is None and (spectrum is None or (planner.solver is Iterative and facts.knows_H)):
        yield Question(at_least, Look.SPECTRUM)
    elif spectrum is not None:
        yield planner.for_window(spectrum)
    else:
        yield from planner.for_state(at_least)


def beats_adaptive_steps(facts: Facts) -> bool:
    """A loss has every step checked, and equal steps then win only by giving many outputs within each."""
    assert facts.drive is not None
    if not facts.has_product or not facts.is_stored or facts.is_dense:
        return False
    if not facts.is_general:
        return facts.cannot_lose and cheapest_solver(facts.drive.structure, Reuse.OFTEN, False) is not Iterative
    if not facts.settings.hermitian or facts.has_mass or facts.stops is None or facts.is_reusable:
        return False
    # Without a run of its own, a derivative would need steps for the whole spectrum.
    has_cheap_derivative = facts.purpose is Purpose.CALL or facts.keeps_states
    solver = cheapest_solver(facts.drive.structure, Reuse.NEVER, facts.purpose.may_call_back)
    has_many_outputs = facts.time_count >= _FEW_OUTPUTS + facts.drive.loss * facts.span / _RADIANS_PER_STEP
    return has_cheap_derivative and solver not in (Iterative, DenseLU) and has_many_outputs


def unseen_offers(facts: Facts, seconds: float) -> Iterator[Offer]:
    """For traced times, a traced H with no `spectrum`, or a loss. Nothing is known of the energies then."""
    _require_product_or_spectrum(facts)
    if facts.structure is None:
        yield Question(seconds, Look.PATTERN)
        return
    planner, steps = _Planner(facts), schedule.for_unknown_window(facts.stops, facts.time_count, facts.eps)
    facts.require_affordable(0, planner.solve.memory)
    window = None if facts.is_general else facts.settings.spectrum
    solves = planner.solves(steps)
    step_seconds = steps.degree * planner.solve.each()
    yield RationalPlan(seconds, step_seconds, facts.stops, window, UNBOUNDED, steps, solves, _derivative(facts, window))


def _require_product_or_spectrum(facts: Facts) -> None:
    if facts.settings.spectrum is None and not facts.has_product:
        raise TypeError("An Operator without a matvec says nothing of its spectrum. Pass spectrum=(low, high).")


def _derivative(facts: Facts, window: Window | None) -> Derivative:
    if window is not None:
        return Derivative.IN_WINDOW
    if facts.knows_H and facts.stops is not None:
        return Derivative.OWN_RUN if facts.keeps_states else Derivative.WHOLE_SPECTRUM
    return Derivative.SMOOTH if facts.settings.method == "auto" else Derivative.WHOLE_SPECTRUM


@dataclass(frozen=True, eq=False)
class _Planner:
    """For facts that include the structure."""

    facts: Facts

    @cached_property
    def solver(self) -> Solver:
        assert self.facts.structure is not None
        return cheapest_solver(self.facts.structure, Reuse.OFTEN, self.facts.purpose.may_call_back)

    @property
    def is_paired(self) -> bool:
        return self.facts.is_real_skew and self.solver is not DenseLU

    @property
    def poles_per_solve(self) -> int:
        is_band = self.solver in (BandedLU, TridiagonalLU)
        return 2 if self.is_paired and (self.facts.machine.pairs_poles or not is_band) else 1

    @property
    def bounds(self) -> Window:
        bounds = self.facts.bounds or self.facts.settings.spectrum
        assert bounds is not None
        return bounds

    @cached_property
    def solve(self) -> SolveCost:
        """For each pole, of a step so short that an iterative solve takes its fewest products."""
        assert self.facts.structure is not None
        cost = solve_cost(self.solver, self.facts.structure._replace(phase_range=0), self.facts.columns)
        return SolveCost(*(part / self.poles_per_solve for part in cost))

    def _costs(self, solve: SolveCost) -> schedule.Costs:
        facts, per_time = self.facts, 0.0
        if self.solver is Iterative:
            per_radian = solve.solve * costs.ITERATIVE_PRODUCTS_PER_RADIAN / costs.FEWEST_ITERATIVE_PRODUCTS
            per_time = 2 * half_width(self.bounds) * per_radian
        term = facts.machine.seconds(costs.TERM_PER_INTERPOLATED_ENTRY * facts.size * facts.columns)
        most_states = facts.memory_limit / max(facts.state_bytes, 1)
        return schedule.Costs(solve, per_time, term, most_states, facts.machine.poles_at_once)

    @property
    def probe_seconds(self) -> float:
        return costs.WINDOW_PROBE + (2 * PROBE_DEGREE + 1) * self.solve.once

    def _schedule(self, windows: list[Window], solve: SolveCost) -> Schedule:
        facts = self.facts
        radii = [max(map(abs, window)) if self.is_paired else half_width(window) for window in windows]
        # The device rounds the centre, which widens a window by up to this factor.
        radii = [max(radius, 1 / facts.span) * (1 + 2**-9) for radius in radii]
        return schedule.cheapest(facts.stops, tuple(radii), facts.tol, facts.eps, self._costs(solve))

    def kept_factors(self, steps: Schedule) -> int:
        """On the device. They come in a few shared counts, so that few degrees compile anew."""
        facts, count = self.facts, steps.degree
        if steps.width is None and facts.purpose is not Purpose.TRACED_CALL:
            count = ALL_POLES if facts.size <= 128 else max(32, 2 ** (steps.degree - 1).bit_length())
        fits = self.solve.memory * count <= min(2**31, facts.memory_limit / 4)
        return count if self.solver is DenseLU and not facts.has_mass and fits else 0

    def solves(self, steps: Schedule) -> Solves:
        assert self.facts.structure is not None
        in_program = cheapest_solver(
            self.facts.structure, Reuse.OFTEN, self.facts.purpose.may_call_back, is_in_program=True
        )
        return Solves(
            solver=self.solver,
            in_program=in_program if in_program is BandedLU else self.solver,
            factors=self.kept_factors(steps),
            is_paired=self.is_paired,
            poles_per_solve=self.poles_per_solve,
        )

    def _plan(self, windows: list[Window], least: Window | None) -> RationalPlan:
        """For a state that occupies one of these windows."""
        facts, cost = self.facts, self.solve
        facts.require_reachable(facts.rounding(windows[0]))
        steps = self._schedule(windows, cost)
        keeps = cost.memory * steps.degree <= KEPT_BYTES if self.solver.calls_back else self.kept_factors(steps) > 0
        if cost.factor and not keeps:
            cost = SolveCost(0, cost.once, cost.memory)
            steps = self._schedule(windows, cost)
        seconds = costs.COMPILATION_PER_CALL + steps.seconds
        facts.require_affordable(seconds, cost.memory)
        bounds = UNBOUNDED if facts.is_reusable else facts.bounds or UNBOUNDED  # a plan may meet another H
        solves = self.solves(steps)
        step_seconds = steps.degree * cost.each()
        return RationalPlan(seconds, step_seconds, facts.stops, least, bounds, steps, solves, _derivative(facts, least))

    def for_window(self, window: Window) -> RationalPlan:
        reach = max(map(abs, window))
        return self._plan([(-reach, reach) if self.is_paired else window], window)

    def for_state(self, at_least: float) -> Iterator[Offer]:
        """Of the window that the state occupies, or of the whole spectrum if a search would not repay its probes."""
        facts = self.facts
        if not facts.is_reusable and facts.rounding(self.bounds) < facts.tol / 100:
            searching = _USUAL_PROBES * self.probe_seconds
            if self._schedule([self.bounds], self.solve).seconds < searching:
                yield self.for_window(self.bounds)
                return
            at_least = max(at_least, searching)
        if facts.energies is None:
            yield Question(at_least, Look.STATE)
        elif not facts.knows_state:
            yield self._for_traced_state(at_least)
        elif facts.reach != math.inf:
            yield self._for_known_state(at_least)

    def _for_traced_state(self, at_least: float) -> Offer:
        """On a fine grid, the states of interest are smooth and lie near the energy 0. But v may be any other too."""
        assert self.facts.energies is not None
        (mean, spread, _), whole = self.facts.energies, half_width(self.bounds)
        radius = max(abs(mean) + SPREADS * spread, whole / costs.GUESSED_STIFFNESS)
        if radius <= whole / 4:
            return self._plan([(-radius, radius), self.bounds], None)
        return Question(at_least, Look.SPECTRUM) if self.facts.tight_bounds is None else self.for_window(self.bounds)

    def _for_known_state(self, at_least: float) -> Offer:
        """Before the probe its window comes from the state's spread, and after it from the probe."""
        facts = self.facts
        assert facts.energies is not None
        mean, spread, neighbouring_reach = facts.energies
        reach = max(SPREADS * spread, 4 / facts.span)
        if facts.reach is None and self._about(mean, reach) != self.bounds:
            return self._question_of_bounds(reach, at_least) or self._question_of_window(mean, reach)
        reach = MARGIN * max(facts.reach or reach, neighbouring_reach) * (_FOR_REUSE if facts.is_reusable else 1)
        window = self._about(mean, reach, HEADROOM - 1 if facts.is_reusable else 0)
        return self._question_of_bounds(reach, at_least) or self.for_window(window)

    def _about(self, mean: float, reach: float, slack: float = 0) -> Window:
        """It passes the bounds of the spectrum by no more than this part of its reach."""
        slack *= min(reach, half_width(self.bounds))
        return max(mean - reach, self.bounds[0] - slack), min(mean + reach, self.bounds[1] + slack)

    def _question_of_bounds(self, reach: float, at_least: float) -> Question | None:
        """Gershgorin's may be far too wide, which matters if the window nears them and their rounding shows."""
        facts = self.facts
        matters = reach > half_width(self.bounds) / 4 and facts.rounding(self.bounds) > facts.tol / 100
        return Question(at_least, Look.SPECTRUM) if matters and facts.tight_bounds is None else None

    def _question_of_window(self, mean: float, reach: float) -> Question:
        """Probes are lost if another method wins in the end, so they count twice."""
        plan = self.for_window(self._about(mean, reach))
        at_best = self.solve.each(self.facts.machine.poles_at_once)
        probe = Probe(mean, reach, self.bounds, plan.solves._replace(factors=0), at_best)
        return Question(plan.seconds + 2 * self.probe_seconds, Look.WINDOW, probe)
