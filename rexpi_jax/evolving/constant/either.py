"""The series or one other method, by what the device sees of a traced H or of traced times."""

from dataclasses import dataclass

from jax import lax

from ...runtime.loops import most_in_batch
from ...runtime.meshes import gathered, varying_like
from ...runtime.tracing import is_traced
from ..plan import Chosen, Outcome, Plan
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
        if not is_traced(takes_other):
            return self.other.run(request) if gathered(takes_other) else self.chebyshev.run_of(series, request)

        def alike(outcome: Outcome) -> Outcome:
            return varying_like(outcome.in_common_types(request.block), request)

        return lax.cond(
            takes_other, lambda: alike(self.other.run(request)), lambda: alike(self.chebyshev.run_of(series, request))
        )
