"""The series or one other method, by what the device sees of a traced H or of traced times."""

from dataclasses import dataclass
from functools import partial

from ...runtime.loops import most_in_batch
from ...runtime.meshes import gathered
from ...runtime.tracing import is_traced
from ..plan import Chosen, Outcome, Plan, either_outcome
from ..request import Request
from .chebyshev import ChebyshevPlan


@dataclass(frozen=True, eq=False)
class Either(Plan):
    """A batch takes the series if that suits every member, and is cheaper."""

    chebyshev: ChebyshevPlan
    other: Plan

    @property
    def method(self) -> Chosen:  # type: ignore[override]
        """A plan checks each later H by its method's name, and the other takes whatever the series does."""
        return self.other.method

    @property
    def seconds(self) -> float:  # type: ignore[override]
        return self.other.seconds

    def run(self, request: Request) -> Outcome:
        series = self.chebyshev.series(request)
        takes_other = most_in_batch(series.seconds_within(request.settings.tol)) >= self.other.seconds
        by_other, by_series = partial(self.other.run, request), partial(self.chebyshev.run_of, series, request)
        if not is_traced(takes_other):
            return by_other() if gathered(takes_other) else by_series()
        return either_outcome(takes_other, by_other, by_series, request.block, request)
