"""What every method answers to a request."""

from typing import Literal, NamedTuple

from ..runtime.tracing import AnyArray
from .request import Request

Chosen = Literal["rational", "chebyshev", "eigh", "magnus"]


class Outcome(NamedTuple):
    states: AnyArray  # at the flat times
    error: AnyArray  # an estimate for each column, over its norm


class Plan:
    """How one method gets from v to the states. It holds neither H nor v."""

    method: Chosen
    seconds: float  # on a CPU, by the cost model

    def details(self) -> dict[str, object]:
        """What the `repr` of an `Evolution` shows."""
        return {}

    def run(self, request: Request, enough: float) -> Outcome:
        """Below `enough`, the estimate of the error need not be sharp."""
        raise NotImplementedError

    def error(self, request: Request) -> AnyArray:
        """The sharpest estimate."""
        return self.run(request.quietly(), 0.0).error
