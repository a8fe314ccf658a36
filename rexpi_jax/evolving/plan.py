"""What every method answers to a request."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..runtime.meshes import varying_like
from ..runtime.tracing import AnyArray, Scalar
from .facts import Question
from .request import Request

MOST_STEPS = 10**9
DERIVATIVE_SLACK = 30  # a derivative may err by this many times tol, relative to its size
LARGEST_KEPT_ERROR = 1e-3  # a value or a derivative that misses its aim is NaN beyond this, unless tol is larger

Chosen = Literal["rational", "chebyshev", "eigh", "expm", "magnus", "explicit"]


class Outcome(NamedTuple):
    outputs: Any  # what the observer gives, with the flat times in front
    error: AnyArray  # an estimate for each column, over its norm
    cause: AnyArray | int  # the `RunStatus` if that misses tol
    steps: AnyArray | int = 0
    stopped_at: AnyArray | float = np.inf  # the time, if the run did not go to its end

    def in_common_types(self, v: AnyArray) -> "Outcome":
        """Those that every method's outcome for this block has, so that two can be the branches of one program."""
        real = np.finfo(v.dtype).dtype
        error = jnp.broadcast_to(jnp.asarray(self.error, real), v.shape[1:])
        cause, steps = (jnp.asarray(count, np.int32) for count in (self.cause, self.steps))
        return Outcome(self.outputs, error, cause, steps, jnp.asarray(self.stopped_at, real))


def either_outcome(
    takes_first: Array, first: Callable[[], Outcome], second: Callable[[], Outcome], v: AnyArray, inputs: object
) -> Outcome:
    """One of two methods for the block v, by a condition on the device. They read only these inputs."""

    def branch(run: Callable[[], Outcome]) -> Outcome:
        return varying_like(run().in_common_types(v), inputs)

    return lax.cond(takes_first, partial(branch, first), partial(branch, second))


def derivative_limit(tol: Scalar) -> Array:
    return jnp.maximum(tol, LARGEST_KEPT_ERROR)


def derivative_aim(tol: Scalar) -> Array:
    return jnp.minimum(DERIVATIVE_SLACK * tol, derivative_limit(tol))


class Plan:
    """How one method gets from v to the outputs. It holds neither H nor v."""

    method: Chosen
    seconds: float  # on its machine, by the cost model
    shares_cotangents = False  # a batch adds them up as it goes, where each member could not afford its own

    def details(self) -> dict[str, object]:
        """What the `repr` of an `Evolution` shows."""
        return {}

    def tried_on(self, request: Request) -> "Plan":
        """The plan to keep, with whatever a run on this concrete request teaches."""
        return self

    def run(self, request: Request) -> Outcome:
        """A run that fails says so in its outcome, and does not raise."""
        raise NotImplementedError

    def error(self, request: Request) -> AnyArray:
        """The sharpest estimate."""
        return self.run(request.quietly()).error


Offer: TypeAlias = Plan | Question
