"""The interface of a method, its outcome, and the choice between two methods on the device."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..runtime.loops import largest_in_batch, surely
from ..runtime.meshes import varying_like
from ..runtime.tracing import AnyArray, Scalar
from .request import Request
from .result import ROUNDING

MOST_STEPS = 10**9
DERIVATIVE_SLACK = 30  # a derivative may err by this many times tol, relative to its size
LARGEST_KEPT_ERROR = 1e-3  # a value or a derivative that misses its aim is NaN beyond this, unless tol is larger

Chosen = Literal["rational", "chebyshev", "eigh", "expm", "magnus", "explicit", "exponential"]


class Outcome(NamedTuple):
    outputs: Any  # what the observer gives, with the times in front. Padding may follow them.
    error: AnyArray  # an estimate for each column, over its norm
    cause: AnyArray | int  # the `RunStatus` if that misses tol
    steps: AnyArray | int = 0
    stopped_at: AnyArray | float = np.inf  # the time, if the run did not go to its end
    saw_no_change: AnyArray | bool = False  # in a function of t, which may hide a pulse

    def in_common_types(self, v: AnyArray) -> "Outcome":
        """Cast to the types that every outcome for this block has, so that two can be the branches of one program."""
        real = np.finfo(v.dtype).dtype
        error = jnp.broadcast_to(jnp.asarray(self.error, real), v.shape[1:])
        cause, steps = (jnp.asarray(count, np.int32) for count in (self.cause, self.steps))
        return Outcome(
            self.outputs, error, cause, steps, jnp.asarray(self.stopped_at, real), jnp.bool(self.saw_no_change)
        )


class Method:
    """A way from v to the outputs. It holds neither H nor v, so a plan can keep it."""

    name: str
    shares_samples = False  # a batch keeps one copy of its samples and of their cotangents, or memory would not last

    def run(self, request: Request) -> Outcome:
        """Run to times that are sorted in the request's direction. A run that fails says so in its outcome."""
        raise NotImplementedError

    def planned_on(self, request: Request) -> tuple["Method", dict[str, object]]:
        """Return the method for a plan to keep, and what the plan's `repr` shows of it."""
        return self, {}


@dataclass(frozen=True)
class Identity(Method):
    """For a run in which no time passes, or there is no state. It bears the name of a method that takes such an H."""

    name: str = "magnus"

    def run(self, request: Request) -> Outcome:
        v, (start, times, _) = jnp.asarray(request.block), request.timeline
        observed = request.observer(jnp.asarray(start, request.real), v)
        outputs = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (times.size, *leaf.shape)), observed)
        return Outcome(outputs, np.zeros(v.shape[1]), ROUNDING)


class Run(NamedTuple):
    """A method that has found its steps for one request."""

    name: str
    outcome: Callable[[], Outcome]
    details: dict[str, Any] = {}  # noqa: RUF012


def either(condition: Any, if_any: Callable[[], Run], otherwise: Callable[[], Run], request: Request) -> Run:
    """Take the first run if any member of a batch meets the condition. If that is traced, compile both."""
    if surely(~condition):
        return otherwise()
    if surely(largest_in_batch(condition)):
        return if_any()
    runs = if_any(), otherwise()

    def outcome_of(run: Run) -> Outcome:
        return varying_like(run.outcome().in_common_types(request.block), request)

    return Run(runs[0].name, lambda: lax.cond(largest_in_batch(condition), *(partial(outcome_of, run) for run in runs)))


class Candidate(NamedTuple):
    """A method whose steps are not yet prepared, and its estimated seconds. They are infinite if it would miss tol."""

    seconds: Scalar
    run: Callable[[], Run]
