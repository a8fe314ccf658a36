"""Plan steps with a unitary best approximant, whose window needs to cover only the energies that the state occupies.

They win where H is stiff and a direct solve is cheap. The degree is chosen here. The search for the window then runs
with the cost of the next best plan as its budget, and where it gives up, that plan takes over.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np

from ...operators.spectrum import seems_hermitian
from ...runtime import costs
from ...runtime.devices import LONGEST_SECONDS
from ...runtime.loops import most_in_batch
from ...runtime.meshes import gathered
from ...runtime.progress import Pacing
from ...runtime.tracing import AnyArray, is_traced, is_tracing
from ...shifted.dense_lu import DenseLU
from ...shifted.iterative import Iterative
from ..facts import Facts, Look, Question
from ..plan import MOST_STEPS, Offer, Outcome, Plan
from ..request import Request
from ..result import RunStatus
from ..times import Stops
from ..window import HEADROOM, Window, half_width, widened
from . import derivative, schedule
from .chebyshev import ChebyshevPlan
from .rational_step import Rational
from .repeating import Course, repeated, span_of
from .schedule import Schedule
from .search import ALL_POLES, SPREADS, Search, approximants, find_steps
from .series import Series
from .solves import Solves

_FEWEST_SOLVES = 50  # that a run takes, with its search
_CHEAPEST_SOLVE = 10  # no solve costs less than this many products
_FEWEST_RADIANS = 8  # of a window that comes from a state, so that its degree suits a wider one too
_FOR_REUSE = 1.5  # the window of a plan is wider by this factor
_UNBOUNDED = (-math.inf, math.inf)


def offers(facts: Facts) -> Iterator[Offer]:
    spectrum = facts.settings.spectrum
    if spectrum is None and not facts.has_product:
        raise TypeError("An Operator without a matvec says nothing of its spectrum. Pass spectrum=(low, high).")
    if facts.structure is None:
        solving = 0 if facts.has_mass or not facts.has_product else _CHEAPEST_SOLVE * facts.product_seconds[0]
        yield Question(3 * costs.COMPILATION_PER_CALL + _FEWEST_SOLVES * solving, Look.SOLVES)
        return
    solves = Solves.of(facts)
    at_least = costs.COMPILATION_PER_CALL + _FEWEST_SOLVES * solves.cost.once / 2
    facts.require_affordable(at_least, solves.cost.memory)
    if facts.stops is None or facts.is_general:
        yield _for_any_window(facts, at_least)
    elif facts.knows_H and facts.bounds is None and (spectrum is None or solves.solver is Iterative):
        yield Question(at_least, Look.SPECTRUM)
    elif spectrum is not None:
        yield _for_window(facts, spectrum)
    elif facts.energies is not None:
        yield _for_state(facts, at_least)
    else:
        yield _for_any_window(facts, at_least)


def _for_any_window(facts: Facts, at_least: float) -> "RationalPlan":
    """Only the device will see the energies. Its seconds are those of the fewest steps."""
    steps = schedule.for_unknown_window(facts.stops, facts.time_count, facts.eps)
    window = None if facts.is_general else facts.settings.spectrum
    return RationalPlan(seconds=at_least, facts=facts, window=window, schedule=steps)


def _for_state(facts: Facts, at_least: float) -> Offer:
    assert facts.energies is not None
    assert facts.bounds is not None
    (mean, spread), whole = facts.energies, half_width(facts.bounds)
    reach = max(SPREADS * spread, _FEWEST_RADIANS / facts.span) * (_FOR_REUSE if facts.is_reusable else 1)
    # Gershgorin's bounds may be far too wide, which matters if the window nears them and their rounding shows.
    if facts.tight_bounds is None and reach > whole / 4 and facts.rounding(facts.bounds) > facts.tol / 100:
        return Question(at_least, Look.SPECTRUM)
    return _for_window(facts, _within_bounds(facts, (mean - reach, mean + reach)))


def _within_bounds(facts: Facts, window: Window) -> Window:
    """A plan passes them a little, to suit an H that differs."""
    low, high = facts.bounds or _UNBOUNDED
    slack = (HEADROOM - 1) * min(half_width(window), half_width((low, high))) if facts.is_reusable else 0
    return max(window[0], low - slack), min(window[1], high + slack)


def _for_window(facts: Facts, window: Window) -> "RationalPlan":
    solves, reach = Solves.of(facts), max(map(abs, window))
    radius = reach if solves.is_paired else half_width(window)
    facts.require_reachable(facts.rounding((-radius, radius)))
    steps = solves.schedule(facts, radius)
    facts.require_affordable(seconds := costs.COMPILATION_PER_CALL + steps.seconds, solves.cost.memory)
    return RationalPlan(seconds=seconds, facts=facts, window=window, schedule=steps)


@dataclass(frozen=True, eq=False, kw_only=True)
class RationalPlan(Plan):
    method = "rational"
    seconds: float  # if the window stays as it is
    facts: Facts
    window: Window | None  # the least that the steps cover
    schedule: Schedule
    otherwise: Plan | None = None  # under a trace, only the series

    def details(self) -> dict[str, object]:
        degree, steps = self.schedule.degree, self.schedule.steps
        solves = steps * -(-degree // self._solves.poles_per_solve)
        return {"spectrum": self.window, "degree": degree, "steps": steps, "solves": solves}

    def tried_on(self, request: Request) -> Plan:
        """The cheaper of the other plan and one for the window that the search finds."""
        found = jax.tree.map(gathered, self._rational(request, self.facts.bounds, None).found)
        plan, window = replace(self, otherwise=None), tuple(found.window.tolist())
        if not np.isfinite(found.steps.error).all() or self.facts.is_general:
            return self.otherwise or plan  # whose run will say why
        if self.window is None or half_width(window) > HEADROOM * half_width(self.window):
            plan = _for_window(self.facts, _within_bounds(self.facts, widened(window, HEADROOM)))
        return min([plan, self.otherwise or plan], key=lambda plan: plan.seconds)

    def error(self, request: Request) -> AnyArray:
        """It takes only the search."""
        if self.otherwise is not None:
            return super().error(request)
        return self._rational(request, self._bounds, None).steps.error

    def run(self, request: Request) -> Outcome:
        stops = self.facts.stops or Stops.of(request.timeline)
        if is_tracing():
            series = self.otherwise.series(request) if isinstance(self.otherwise, ChebyshevPlan) else None
            rational = self._rational(request, self._bounds, series)
            run = derivative.Run(Course.of(request, stops), rational, series)
            outcome = derivative.run_traced(run, is_traced(request.H, request.mass, request.v))
        else:
            rational = self._rational(request, self._bounds, None)
            rational = replace(rational, found=jax.tree.map(gathered, rational.found))
            if self.otherwise is not None and rational.steps.cause == RunStatus.TOO_LONG:
                return self.otherwise.run(request)
            outcome = repeated(
                rational, Course.of(request, stops), Pacing(request.settings.progress, self._step_seconds)
            )
        return outcome._replace(outputs=stops.as_asked(outcome.outputs))

    @cached_property
    def _solves(self) -> Solves:
        return Solves.of(self.facts)

    @property
    def _bounds(self) -> Window | None:
        return None if self.facts.is_reusable else self.facts.bounds  # a plan may meet another H

    @property
    def _step_seconds(self) -> float:
        return self.schedule.degree * self._solves.each(self.facts, self.schedule)

    def _rational(self, request: Request, bounds: Window | None, series: Series | None) -> Rational:
        """With the steps that suit the state."""
        solves, steps = self._solves, self.schedule
        resolvent, search = solves.resolvent(request), self._search(request, bounds, series)
        return Rational(
            solves=resolvent,
            search=search,
            found=find_steps(search, resolvent, request.block, None),
            degree=steps.degree if is_tracing() or steps.width is not None else None,
            width=steps.width and min(steps.width, request.output_room(16)),
            factors=solves.kept_factors(self.facts, steps) if isinstance(resolvent, DenseLU) else 0,
            checks_growth=is_traced(request.H) and not request.constant.without_mass.is_hermitian_by_type,
        )

    def _search(self, request: Request, bounds: Window | None, series: Series | None) -> Search:
        real, steps = request.settings.dtype, self.schedule
        has_loss: AnyArray | None = np.array(True) if request.is_general else None
        if has_loss is None and not self.facts.cannot_lose and is_traced(request.H) and self.facts.has_product:
            if series is not None and series.checks_growth:  # then it has looked already
                has_loss = ~series.is_hermitian
            else:
                has_loss = ~seems_hermitian(request.constant_for_products, request.block)
        budget = real.type(math.inf if self.otherwise is None or is_tracing() else self.otherwise.seconds)
        if series is not None:
            budget = most_in_batch(series.seconds_within(request.settings.tol))
        return Search(
            approximants=approximants(steps.degree, steps.level, steps.degree + 1 if is_tracing() else ALL_POLES, real),
            degree=np.int32(steps.degree),
            span=span_of(request),
            multiple=real.type(steps.multiple),
            least=None if self.window is None else np.array(self.window, real),
            bounds=np.array(bounds or _UNBOUNDED, real) if series is None else series.cover.bounds,
            tol=real.type(request.settings.tol),
            most_steps=real.type(min(max(LONGEST_SECONDS / self._step_seconds, 2 * steps.steps), MOST_STEPS)),
            budget=budget / real.type(self._step_seconds),
            factoring=np.int32(steps.degree * self._solves.cost.factor / self._step_seconds),
            has_loss=has_loss,
            is_centred=self._solves.is_paired,
            has_traced_times=self.facts.stops is None,
        )
