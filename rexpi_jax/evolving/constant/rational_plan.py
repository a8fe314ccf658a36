"""A plan for rational steps holds their degree and the least window. This hands those to the device."""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...operators.kind import Kind
from ...propagation import table
from ...runtime.devices import LONGEST_SECONDS
from ...runtime.meshes import gathered
from ...runtime.progress import Pacing
from ...runtime.tracing import is_traced, is_tracing, namespace
from ...shifted.choice import prepared
from ...shifted.dense_lu import DenseLU
from ...shifted.real_skew import RealSkew
from ...shifted.resolvent import Resolvent, Solver
from ..plan import MOST_STEPS, Outcome, Plan
from ..request import Request
from ..result import RunStatus
from ..times import NOWHERE, Side, Stops
from ..window import Window
from .events import Writer
from .repeating import Derivative, Run, outcome_of
from .schedule import Schedule
from .search import Search, StepPoles, find_steps

PROBE_DEGREE = 12
ALL_POLES = max(table.STORED_DEGREES)
UNBOUNDED = (-math.inf, math.inf)
_FEWEST_SOLVES_PER_RADIAN = 0.35  # at the highest degree


class Solves(NamedTuple):
    solver: Solver
    in_program: Solver  # which takes its place under a trace
    factors: int = 0  # how many dense ones are made once for the whole run
    is_paired: bool = False  # a real system, about the centre 0
    poles_per_solve: int = 1

    def of(self, request: Request) -> Resolvent:
        assert isinstance(request.H, Kind)
        solver = self.in_program if is_tracing() else self.solver
        solves = prepared(request.H, request.mass, solver, request.purpose.may_call_back, request.settings.dtype)
        return RealSkew(solves) if self.is_paired else solves


class Probe(NamedTuple):
    """The device's search with single steps of a low degree, which cost little."""

    mean: float
    first_reach: float
    bounds: Window
    solves: Solves
    solve_seconds: float

    def reach(self, request: Request, budget: float) -> float:
        """Of the state's energies from their mean. It is infinite once the steps would take more than these seconds."""
        dtype, tol = request.settings.dtype, request.settings.tol
        real, eps = dtype.type, float(np.finfo(dtype).eps)
        level = table.level_below(max(tol / 400, eps))
        radians = budget / (_FEWEST_SOLVES_PER_RADIAN * self.solve_seconds)
        search = Search(
            _approximants(PROBE_DEGREE, level, ALL_POLES, dtype),
            degree=np.int32(PROBE_DEGREE),
            span=real(request.timeline.span),
            multiple=real(1),
            least=np.array([self.mean - self.first_reach, self.mean + self.first_reach], real),
            bounds=np.array(self.bounds, real),
            tol=real(max(tol, 200 * eps)),
            most_steps=real(radians / table.entry(PROBE_DEGREE, level).omega + 1),
            is_probe=np.array(True),
            is_centred=self.solves.is_paired,
        )
        found = find_steps(search, self.solves.of(request), request.block)
        low, high = map(float, gathered(found.window))
        return math.inf if gathered(found.cause) == RunStatus.TOO_LONG else max(self.mean - low, high - self.mean)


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


@dataclass(frozen=True, eq=False)
class RationalPlan(Plan):
    method = "rational"
    seconds: float
    step_seconds: float
    stops: Stops | None  # None if they are traced
    window: Window | None  # the least that the steps cover
    bounds: Window
    schedule: Schedule
    solves: Solves
    derivative: Derivative

    def details(self) -> dict[str, object]:
        degree, steps = self.schedule.degree, self.schedule.steps
        solves = steps * -(-degree // self.solves.poles_per_solve)
        return {"spectrum": self.window, "degree": degree, "steps": steps, "solves": solves}

    def tried_on(self, request: Request) -> Self:
        """With the window that the whole run needs, which a probe may have taken too narrow."""
        found = find_steps(self._search(request), self.solves.of(request), request.block)
        if not np.isfinite(gathered(found.error)).all():
            return self  # a run will say why
        low, high = map(float, gathered(found.window))
        return replace(self, window=(low, high), schedule=self.schedule._replace(steps=int(gathered(found.total))))

    def _search(self, request: Request) -> Search:
        dtype, (start, times, _), steps = request.settings.dtype, request.timeline, self.schedule
        span = jnp.abs(lax.stop_gradient(times - start)).max() if self.stops is None else np.float64(self.stops.span)
        low, high = self.bounds
        bounds = self.bounds if self.window is None else (min(low, self.window[0]), max(high, self.window[1]))
        affordable = LONGEST_SECONDS / self.step_seconds
        return Search(
            _approximants(steps.degree, steps.level, steps.degree + 1 if is_tracing() else ALL_POLES, dtype),
            np.int32(steps.degree),
            span.astype(dtype),
            dtype.type(steps.multiple),
            None if self.window is None else np.array(self.window, dtype),
            np.array(bounds, dtype),
            dtype.type(request.settings.tol),
            dtype.type(min(max(affordable, 2 * steps.steps), MOST_STEPS)),
            np.array(False),
            self.solves.is_paired,
            request.is_general,
            self.stops is None,
        )

    def error(self, request: Request) -> Array:
        """It takes only the search."""
        return find_steps(self._search(request), self.solves.of(request), request.block).error

    def run(self, request: Request) -> Outcome:
        solves, steps, dtype = self.solves.of(request), self.schedule, request.settings.dtype
        writer, stops = Writer.of(request), self.stops or Stops.of(request.timeline)
        run = Run(
            solves,
            request.block,
            self._search(request),
            [_padded(side, writer.times.size, dtype) for side in stops.sides],
            writer,
            degree=steps.degree if is_tracing() or steps.width is not None else None,
            interpolates=steps.width is not None,
            width=min(steps.width or 1, writer.times.size),
            factors=self.solves.factors if isinstance(solves, DenseLU) else 0,
            derivative=self.derivative,
            checks_growth=is_traced(request.H),
        )
        outcome = outcome_of(run, Pacing(request.settings.progress, self.step_seconds))
        return outcome._replace(outputs=stops.as_asked(outcome.outputs))


def _padded(side: Side, room: int, dtype: np.dtype) -> Side:
    xp, padding = namespace(side), (0, room - side.slots.size)
    durations, slots = xp.pad(side.durations, padding), xp.pad(side.slots, padding, constant_values=NOWHERE)
    return Side(side.sign.astype(dtype), durations.astype(dtype), slots)
