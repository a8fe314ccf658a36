"""How the rational steps of a constant H solve, and what that costs."""

from typing import NamedTuple

from ...linear.fractions import group_size
from ...linear.kept import KEPT_BYTES
from ...operators.kind import Kind
from ...runtime import costs
from ...runtime.tracing import is_tracing
from ...shifted.banded_lu import BandedLU
from ...shifted.choice import cheapest_solver, prepared, solve_cost
from ...shifted.dense_lu import DenseLU
from ...shifted.iterative import Iterative
from ...shifted.real_skew import RealSkew
from ...shifted.resolvent import Resolvent, Reuse, SolveCost, Solver
from ...shifted.tridiagonal_lu import TridiagonalLU
from ..facts import Facts
from ..request import Purpose, Request
from ..window import half_width
from . import schedule
from .schedule import Schedule
from .search import ALL_POLES


class Solves(NamedTuple):
    solver: Solver
    in_program: Solver  # which takes its place under a trace
    is_paired: bool  # a real system, about the centre 0
    poles_per_solve: int
    cost: SolveCost  # for each pole, of a step so short that an iterative solve takes its fewest products

    @classmethod
    def of(cls, facts: Facts) -> "Solves":
        assert facts.structure is not None
        solver, in_program = (
            cheapest_solver(facts.structure, Reuse.OFTEN, facts.purpose.may_call_back, is_in_program)
            for is_in_program in (False, True)
        )
        is_paired = facts.is_real_skew and solver is not DenseLU
        poles = 2 if is_paired and (facts.machine.pairs_poles or solver not in (BandedLU, TridiagonalLU)) else 1
        cost = solve_cost(solver, facts.structure._replace(phase_range=0), facts.columns)
        in_program = in_program if in_program is BandedLU else solver
        return cls(solver, in_program, is_paired, poles, SolveCost(*(part / poles for part in cost)))

    def resolvent(self, request: Request) -> Resolvent:
        assert isinstance(request.H, Kind)
        solver = self.in_program if is_tracing() else self.solver
        solves = prepared(request.H, request.mass, solver, request.purpose.may_call_back, request.settings.dtype)
        return RealSkew(solves) if self.is_paired else solves

    def each(self, facts: Facts, steps: Schedule) -> float:
        """The seconds for one pole of these steps."""
        return float(self.cost.each(group_size(steps.degree, facts.machine.poles_at_once)))

    def kept_factors(self, facts: Facts, steps: Schedule) -> int:
        """On the device. They come in a few shared counts, so that few degrees compile anew."""
        count = steps.degree
        if steps.width is None and facts.purpose is not Purpose.TRACED_CALL:
            count = ALL_POLES if facts.size <= 128 else max(32, 2 ** (steps.degree - 1).bit_length())
        fits = self.cost.memory * count <= min(2**31, facts.memory_limit / 4)
        return count if self.solver is DenseLU and not facts.has_mass and fits else 0

    def schedule(self, facts: Facts, radius: float) -> Schedule:
        """For a window of this radius."""
        steps = self._schedule(facts, radius, self.cost)
        if self.solver.calls_back:
            keeps = self.cost.memory * steps.degree <= KEPT_BYTES
        else:
            keeps = self.kept_factors(facts, steps) > 0
        if keeps or not self.cost.factor:
            return steps
        return self._schedule(facts, radius, SolveCost(0, self.cost.once, self.cost.memory))

    def _schedule(self, facts: Facts, radius: float, solve: SolveCost) -> Schedule:
        per_time, bounds = 0.0, facts.bounds or facts.settings.spectrum
        if self.solver is Iterative and bounds is not None:
            per_radian = solve.solve * costs.ITERATIVE_PRODUCTS_PER_RADIAN / costs.FEWEST_ITERATIVE_PRODUCTS
            per_time = 2 * half_width(bounds) * per_radian
        prices = schedule.Costs(
            solve=solve,
            solve_per_time=per_time,
            term=facts.machine.seconds(costs.TERM_PER_INTERPOLATED_ENTRY * facts.size * facts.columns),
            most_states=facts.memory_limit / max(facts.state_bytes, 1),
            poles_at_once=facts.machine.poles_at_once,
        )
        # The device rounds the centre, which widens a window by up to this factor.
        radius = max(radius, 1 / facts.span) * (1 + 2**-8)
        return schedule.cheapest(facts.stops, radius, facts.tol, facts.eps, prices)
