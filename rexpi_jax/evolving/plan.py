"""What every method answers to a request."""

from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np

from ..runtime.tracing import AnyArray
from .facts import Question
from .request import Request

MOST_STEPS = 10**9
DERIVATIVE_SLACK = 30  # a derivative may err by this many times tol, relative to its size

Chosen = Literal["rational", "chebyshev", "eigh", "expm", "magnus", "explicit"]


class Outcome(NamedTuple):
    outputs: Any  # what the observer gives, with the flat times in front
    error: AnyArray  # an estimate for each column, over its norm
    cause: AnyArray | int  # the `RunStatus` if that misses tol
    steps: AnyArray | int = 0
    stopped_at: AnyArray | float = np.inf  # the time, if the run did not go to its end


class Plan:
    """How one method gets from v to the outputs. It holds neither H nor v."""

    method: Chosen
    seconds: float  # on its machine, by the cost model

    def details(self) -> dict[str, object]:
        """What the `repr` of an `Evolution` shows."""
        return {}

    def tried_on(self, request: Request) -> Self:
        """The plan to keep, with whatever a run on this concrete request teaches."""
        return self

    def run(self, request: Request) -> Outcome:
        """A run that fails says so in its outcome, and does not raise."""
        raise NotImplementedError

    def error(self, request: Request) -> AnyArray:
        """The sharpest estimate."""
        return self.run(request.quietly()).error


Offer: TypeAlias = Plan | Question
