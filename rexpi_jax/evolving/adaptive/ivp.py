"""All that the loop is given for one run."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...operators.time_dependent import Generator
from ...runtime.arrays import eps_of, xp
from ...runtime.programs import shared_capacity
from ...runtime.tracing import AnyArray, Scalar, Tangents, pytree, static
from ..observers import Observer
from ..times import Stops
from .step import StepMethod


class Limits(NamedTuple):
    tol: Any
    steps: Scalar  # a run fails when it has taken this many
    projected_steps: Scalar  # or when its pace says that it would take this many
    time_rounding: Any  # by which the times are off, if that may matter
    has_rounded_jumps: Scalar | np.bool  # or else H jumps only at times that the dtype holds exactly
    is_imaginary: Any  # whether iH is Hermitian. None if it is known not to be, and errors are not followed.


class Direction(NamedTuple):
    """A change of the leaves of H, by their indices, and of v. The steps must suit the derivative along it too."""

    H: Tangents
    v: Array
    moves_listed: Array
    moves_kinks: Array | None  # whether it moves any breaks. Only for a higher derivative, to which kinks are jumps.


@pytree
class InitialValueProblem:
    H: Generator
    v: Array
    stops: Stops
    breaks: Array | None  # ascending, from -∞ to ∞
    observer: Observer
    method: StepMethod
    limits: Limits
    listed: Array | None  # the breaks that the user lists, if they are traced
    direction: Direction | None = None  # only under differentiation
    hermitian: bool = static(True)  # or lossy
    follows_errors: bool = static(False)  # since they may grow: see `drift.py`
    capacity: int = static(0)  # for steps under differentiation
    lanes: int = static(1)  # the members of a batch that a CPU takes at once

    @property
    def eps(self) -> float:
        return eps_of(self.v)

    @property
    def centre_dtype(self) -> np.dtype:
        return self.v.dtype if self.follows_errors else self.start.dtype

    @property
    def start(self) -> Array:
        return self.stops.start

    @property
    def ends(self) -> tuple[Array, Array]:
        return jnp.minimum(self.start, self.stops.times[-1]), jnp.maximum(self.start, self.stops.times[-1])

    def resolution(self, t: Array) -> Array:
        """Times that are closer than this count as one."""
        first, last = self.ends
        return 4 * self.eps * (abs(t) + 1e-6 * (last - first)) + float(jnp.finfo(t.dtype).tiny)

    def inside(self, a: Array, b: Array) -> tuple[Array, Array]:
        """The earliest and the latest time between these two that do not count as one of them."""
        low, high = jnp.minimum(a, b), jnp.maximum(a, b)
        middle = low + (high - low) / 2
        return jnp.minimum(low + self.resolution(low), middle), jnp.maximum(high - self.resolution(high), middle)


def sorted_breaks(breaks: AnyArray) -> Array | None:
    if not breaks.size:
        return None
    capacity = shared_capacity(breaks.size + 2, 64)
    return xp.pad(xp.sort(breaks), (1, capacity - breaks.size - 1), constant_values=(-np.inf, np.inf))
